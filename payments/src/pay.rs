//! The one way of a payment. [`Payments::six_steps`] reads from top to bottom, and all else here leads to it.

use std::sync::Arc;
use std::time::Duration;

use agentpay_ledger::{Lane, Ledger, Payment, Stage, Tx};
use agentpay_policy::{Action, Asset};
use agentpay_protocol::call::{Operation, Spend};
use agentpay_protocol::external::WAITS_FOR_SIGNER;
use agentpay_protocol::view::{Forecast, Status};
use agentpay_protocol::{Amount, Code, Error, Result, U256};
use agentpay_rail::{Rails, Traffic};
use agentpay_signer::Signer;
use jiff::Timestamp;
use uuid::Uuid;

use crate::admit::{Admitted, Origin};
use crate::callers::Callers;
use crate::checks::checked_key;
use crate::context::NetworkContext;
use crate::decide::{self, Decided, decide, screen};
use crate::errors::{busy, is_transient};
use crate::keyed_mutex::KeyedMutex;
use crate::networks::Networks;
use crate::outside::ChainCheck;
use crate::principal::require_scopes_for;
use crate::quote::{Quoted, Quoter, offline_quote};
use crate::record::{note_readings, record};
use crate::resolve::resolve_drawing;
use crate::sign::Signing;
use crate::ticket::Ticket;
use crate::{
    approval, default_network, denial, ending, float, names, payees, prerequisite, prices, reference,
    treasury, work,
};

/// Others may use up a refill before the payment that asked for it has its turn.
const MOST_REFILLS: usize = 8;
/// A payment waits a minute for a refill to be mined.
const LOOK_AT_REFILL_EVERY: Duration = Duration::from_millis(100);
const LOOKS_AT_REFILL: usize = 600;
const NODES_CATCH_UP_IN: Duration = Duration::from_secs(1);

/// Takes payments from their request to their signature.
pub struct Payments {
    pub ledger: Ledger,
    pub networks: Networks,
    pub callers: Arc<Callers>,
    pub chain_check: Arc<ChainCheck>,
    quoter: Quoter,
    pub(crate) signing: Signing,
    /// By the scope of a channel.
    pub(crate) channel_turns: Arc<KeyedMutex<String>>,
    pub(crate) route_turns: KeyedMutex<Lane>,
}

/// The payment that a request stands for.
pub struct Found {
    pub payment: Payment,
    pub is_new: bool,
}

pub enum Paid {
    Payment(Box<Found>),
    DryRun(Box<Forecast>),
}

/// Whether a quote may skip a round trip, and whether it did.
#[derive(Clone, Copy, PartialEq)]
enum Haste {
    Allowed,
    Used,
    Forbidden,
}

impl Payments {
    pub fn new(ledger: Ledger, networks: Networks, signer: Arc<dyn Signer>) -> Self {
        let chain_check = Arc::new(ChainCheck::new(ledger.clone(), networks.clone()));
        let signing = Signing::new(ledger.clone(), networks.rails, Arc::clone(&signer));
        let quoter = Quoter {
            ledger: ledger.clone(),
            networks: networks.clone(),
            chain_check: Arc::clone(&chain_check),
            signer,
        };
        Self {
            ledger,
            networks,
            callers: Arc::default(),
            chain_check,
            quoter,
            signing,
            channel_turns: Arc::default(),
            route_turns: KeyedMutex::default(),
        }
    }

    /// Takes a draft to its signature, or to the queue for a person or a nonce.
    async fn six_steps(&self, origin: Origin, draft: Payment, haste: &mut Haste) -> Result<Found> {
        let rails = self.networks.rails;

        // 1. Admit. A repeated request ends here, with no node asked.
        let screened = match self.look_ahead(&origin, &draft).await? {
            Admitted::Answered(payment) => return Ok(Found { payment: *payment, is_new: false }),
            Admitted::New(screened) => screened,
        };

        // 2. Resolve. The draft has its accounts and amounts; a node adds the price and the effects.
        // A refusal so far waits for the next step, since an equal request may have been paid meanwhile,
        // with the very budget or funds that are now short.
        let quoted = self.quote_screened(&draft, screened, haste).await;

        // Admitting, deciding and recording are one commit, so no two payments get the same budget or nonce.
        let _turn = self.signing.turn(draft.id).await;
        let decide_and_record = move |tx: &mut Tx| {
            let mut payment = match origin.admit(tx, draft)? {
                Admitted::Answered(payment) => return Ok((Found { payment: *payment, is_new: false }, None)),
                Admitted::New(payment) => *payment,
            };
            let quoted = quoted.map_err(|error| clearest_refusal(tx, rails, &origin, &payment, error))?;
            note_readings(tx, rails, &payment, &quoted)?;
            // A reservation is decided again, with what it holds as its own.
            let was_reserved = payment.holds_budget();
            ending::release(tx, &mut payment)?;
            ending::release_steps(tx, &mut payment)?;

            // 3. Decide.
            let config = tx.config();
            let decided = decide(tx, &config, rails, &mut payment, &quoted)?;
            reference::note(tx, &payment)?;
            let written = match decided {
                Decided::NeedsPeople(question) => {
                    approval::ask(tx, rails, &mut payment, &question)?;
                    None
                }
                // 4. Record.
                Decided::Allowed(permit) => record(tx, rails, permit, &mut payment, &quoted, was_reserved)?,
            };
            Ok((Found { payment, is_new: true }, written))
        };
        let (mut found, recorded) = self.ledger.record(decide_and_record).await?;

        // 5. Sign.
        let Some(recorded) = recorded else { return Ok(found) };
        self.chain_check.note_signed(&found.payment);
        match self.signing.sign(recorded).await {
            Ok(signed) => found.payment = signed,
            // The follower asks again for the signature of a payment that the daemon sends.
            Err(error) if found.payment.broadcast && is_transient(&error) => {
                if error.code == Code::DaemonUnavailable {
                    found.payment.warn(WAITS_FOR_SIGNER);
                }
            }
            Err(error) => return Err(error.payment(found.payment.id)),
        }

        // 6. Follow. The commits have woken the lane's follower, which sends it and settles it from evidence.
        Ok(found)
    }

    pub(crate) async fn run(&self, origin: Origin, draft: Payment) -> Result<Found> {
        if float::treasury_for(&self.ledger.config().settings, &draft).is_none() {
            return Box::pin(self.run_with_care(origin, draft)).await;
        }
        Box::pin(self.run_with_refills(origin, draft)).await
    }

    /// A payment that is allowed, and that the float does not cover, waits for a refill and starts again.
    async fn run_with_refills(&self, origin: Origin, draft: Payment) -> Result<Found> {
        for round in 0..2 * MOST_REFILLS {
            let read_at = self.ledger.clock().now();
            let outcome = Box::pin(self.run_with_care(origin.clone(), draft.clone())).await;
            let Some(lacks) = outcome.as_ref().err().and_then(float::lacking) else { return outcome };
            if round % 2 == 1 {
                // The node that was asked may not have the refill's block yet.
                self.networks.connector.pause(NODES_CATCH_UP_IN).await;
                continue;
            }
            let refill = Box::pin(self.refill(&draft, lacks, read_at)).await.map_err(float::not_refilled)?;
            self.await_refill(refill).await.map_err(float::not_refilled)?;
        }
        Err(busy("other purchases have used up each refill of the wallet's float".into()))
    }

    /// One that is under way will do, so that many purchases, and a retry after a crash, make only one.
    async fn refill(&self, draft: &Payment, lacks: U256, read_at: Timestamp) -> Result<Uuid> {
        let config = self.ledger.config();
        let settings = &config.settings;
        let treasury =
            float::treasury_for(settings, draft).ok_or_else(|| busy("its treasury has changed".into()))?;
        let chain = self.networks.trusted(names::stored_network(settings, &treasury.network)?)?;
        let reading = treasury::read(chain.as_ref(), &draft.account(), &treasury.source).await?;
        let token = treasury.source.token.clone();
        let find = move |tx: &mut Tx, lane: &Lane| float::unseen_refill(tx, lane, &token, read_at);
        if let Some(earlier) = self.ledger.run_in_lane(&draft.lane(), find).await? {
            return Ok(earlier.id);
        }
        let now = self.ledger.clock().now();
        let refill = float::refill(self.networks.rails, settings, draft, treasury, &reading, lacks, now)?;
        Ok(self.run_with_care(Origin::Refill { read_at }, refill).await?.payment.id)
    }

    async fn await_refill(&self, id: Uuid) -> Result<()> {
        for _ in 0..LOOKS_AT_REFILL {
            let refill = self.ledger.run(move |tx| tx.payment(id)).await?;
            if refill.status == Status::Confirmed {
                return Ok(());
            }
            if !float::is_under_way(&refill) {
                let why = refill.failure.map_or(refill.status.to_string(), |failure| failure.message);
                return Err(Error::new(Code::InsufficientFunds, why)
                    .hint(format!("nothing was paid; see `agentpay payment show {id}`")));
            }
            self.networks.connector.pause(LOOK_AT_REFILL_EVERY).await;
        }
        Err(busy(format!("payment {id}, which refills it, is not mined yet")))
    }

    /// A refusal that may come from a hasty quote alone gets a second, careful look.
    async fn run_with_care(&self, origin: Origin, draft: Payment) -> Result<Found> {
        let mut haste = Haste::Allowed;
        match Box::pin(self.six_steps(origin.clone(), draft.clone(), &mut haste)).await {
            Err(error)
                if haste == Haste::Used
                    && matches!(error.code, Code::InsufficientFunds | Code::PolicyDenied) =>
            {
                Box::pin(self.six_steps(origin, draft, &mut Haste::Forbidden)).await
            }
            Err(error) if prerequisite::is_missing(&error) => {
                // Its id is not the one that the caller asks about.
                Box::pin(self.sign_prerequisite(&draft))
                    .await
                    .map_err(|error| Error { payment_id: None, ..error })?;
                Box::pin(self.six_steps(origin, draft, &mut Haste::Forbidden)).await
            }
            outcome => outcome,
        }
    }

    async fn sign_prerequisite(&self, payment: &Payment) -> Result<()> {
        let lane = payment.lane();
        let _turn = self.signing.turn(prerequisite::turn_of(&lane)).await;
        if let Some(open) = self.ledger.run_in_lane(&lane, |tx, lane| prerequisite::open(tx, lane)).await? {
            self.signing.resume(open).await?;
        }
        let Some(needed) = self.quote(payment).await?.quote.prerequisite else { return Ok(()) };
        let config = self.ledger.config();
        let context = NetworkContext::of(self.networks.rails, &config.settings, &lane.network)?;
        let draft = prerequisite::draft(&context, needed, payment, self.ledger.clock().now())?;
        let found = Box::pin(self.six_steps(Origin::Daemon, draft, &mut Haste::Forbidden)).await?;
        found.payment.failure.map_or(Ok(()), Err)
    }

    async fn look_ahead(&self, origin: &Origin, draft: &Payment) -> Result<Admitted<Result<Traffic>>> {
        let rails = self.networks.rails;
        let config = self.ledger.config();
        let context = NetworkContext::of(rails, &config.settings, &draft.action.network)?;
        let spares_no_node = matches!(offline_quote(&context, draft), Ok(Some(_)));
        if !origin.is_screened() || spares_no_node {
            return Ok(Admitted::New(Ok(Traffic::Unknown)));
        }
        let origin = origin.clone();
        let draft = draft.clone();
        self.ledger.run(move |tx| origin.look_ahead(tx, rails, &draft)).await
    }

    async fn quote_screened(
        &self,
        draft: &Payment,
        screened: Result<Traffic>,
        haste: &mut Haste,
    ) -> Result<Quoted> {
        let mut traffic = screened?;
        if *haste == Haste::Forbidden {
            traffic = Traffic::Unknown;
        }
        let quoted = self.quoter.quote(draft, traffic).await?;
        if quoted.quote.is_hasty {
            *haste = Haste::Used;
        }
        Ok(quoted)
    }

    /// An agent's request to spend.
    pub async fn pay(&self, ticket: Ticket, spend: Spend) -> Result<Paid> {
        if matches!(spend.operation, Operation::Swap { .. }) {
            return Box::pin(self.swap(ticket, &spend)).await;
        }
        if matches!(spend.operation, Operation::Bridge { .. }) {
            return Box::pin(self.bridge(ticket, spend)).await;
        }
        let Spend { dry_run, again, .. } = spend;
        let drafted = if spend.network.is_empty() {
            self.draft_on_default_network(&ticket, spend).await
        } else {
            self.draft(&ticket, spend).await
        };
        let draft = match drafted {
            Ok(draft) => draft,
            Err(error) => return Err(self.refuse(ticket, None, error).await),
        };
        if dry_run {
            return match self.dry_run(&ticket, draft).await {
                Ok(forecast) => Ok(Paid::DryRun(Box::new(forecast))),
                Err(error) => Err(self.refuse(ticket, None, error).await),
            };
        }
        let mut found = match Box::pin(self.pay_or_route(&ticket, &draft, again)).await {
            Ok(found) => found,
            Err(error) => return Err(self.refuse(ticket, Some(draft), error).await),
        };
        // A crash or an approval may have left the earlier payment unsigned, and no follower signs this kind.
        if !found.payment.broadcast {
            let id = found.payment.id;
            found.payment = self.advance(found.payment).await.map_err(|error| error.payment(id))?;
        }
        Ok(Paid::Payment(Box::new(found)))
    }

    async fn draft(&self, ticket: &Ticket, mut spend: Spend) -> Result<Payment> {
        let settings = &self.ledger.config().settings;
        let now = self.ledger.clock().now();
        let agent = ticket.principal.agent(settings, now)?;
        let payer = settings.payer(agent);
        let Self { ledger, networks, callers, .. } = self;
        let named =
            Box::pin(payees::fix_recipient(ledger, networks, callers, agent.id, &payer, &mut spend)).await?;
        let mut draft = resolve_drawing(self.networks.rails, settings, payer, Some(agent.id), spend, now)?;
        if let Some(named) = named {
            named.apply(self.networks.rails, &mut draft);
        }
        require_scopes_for(settings, agent, &draft, draft.plan()?)?;
        Ok(draft)
    }

    async fn draft_on_default_network(&self, ticket: &Ticket, mut spend: Spend) -> Result<Payment> {
        let agent =
            ticket.principal.agent(&self.ledger.config().settings, self.ledger.clock().now())?.clone();
        let agent_id = agent.id;
        let key = spend.idempotency_key.clone().map(checked_key).transpose()?;
        let may_be_keyless_retry = key.is_none() && !spend.again;
        let rails = self.networks.rails;
        let operation = spend.operation.clone();
        let choose =
            move |tx: &mut Tx| default_network::for_spend(tx, rails, &agent, &operation, key.as_deref());
        spend.network = self.ledger.run(choose).await?;
        let draft = self.draft(ticket, spend).await?;
        if !may_be_keyless_retry {
            return Ok(draft);
        }
        let callers = Arc::clone(&self.callers);
        let check = move |tx: &mut Tx| {
            default_network::require_no_retry_from_elsewhere(tx, &callers, agent_id, &draft)?;
            Ok(draft)
        };
        self.ledger.run(check).await
    }

    /// An agent's request that the caller has resolved.
    pub async fn pay_draft(&self, ticket: &Ticket, draft: Payment, again: bool) -> Result<Found> {
        let callers = Arc::clone(&self.callers);
        self.run(Origin::Request { ticket: ticket.clone(), again, callers }, draft).await
    }

    /// Signs a sign-in that the caller has resolved.
    pub async fn sign_in(&self, ticket: Ticket, draft: Payment) -> Result<Payment> {
        Ok(self.run(Origin::SignIn(ticket), draft).await?.payment)
    }

    /// Pays a bill, unless it has a payment that may still settle.
    pub async fn pay_bill(&self, ticket: Ticket, bill: Uuid, draft: Payment) -> Result<Found> {
        match self.run(Origin::Bill { ticket: ticket.clone(), bill }, draft.clone()).await {
            Ok(found) => Ok(found),
            Err(error) => Err(self.refuse(ticket, Some(draft), error).await),
        }
    }

    /// What the admin can sign even during a freeze.
    pub async fn pay_as_admin(&self, ticket: Ticket, mut draft: Payment) -> Result<Payment> {
        draft.by_admin = true;
        Ok(self.run(Origin::Admin(ticket), draft).await?.payment)
    }

    pub(crate) async fn pay_for_upkeep(&self, draft: Payment) -> Result<Payment> {
        Ok(self.run(Origin::Daemon, draft).await?.payment)
    }

    /// Takes a stored payment on to its signature, if it is cleared or half-way there.
    pub async fn advance(&self, payment: Payment) -> Result<Payment> {
        if payment.stage() != Stage::Cleared {
            return self.resume_signing(payment).await;
        }
        if payment.waits_for_steps() {
            return if payment.has_open_work() { Ok(payment) } else { self.sign_cleared(payment).await };
        }
        // A purchase is signed only with its request at hand, for a challenge of that moment.
        if payment.purchase.is_some() || payment.reserved_until.is_some() {
            return Ok(payment);
        }
        self.sign_cleared(payment).await
    }

    /// Signs an attempt that was recorded and left unsigned.
    pub async fn resume_signing(&self, payment: Payment) -> Result<Payment> {
        self.signing.resume(payment).await
    }

    /// Nobody may be there to hear of a refusal, so one that will last ends the payment.
    pub async fn sign_cleared(&self, payment: Payment) -> Result<Payment> {
        let id = payment.id;
        let head = payment.work.is_some().then(|| payment.clone());
        let may_lag = |error: &Error| {
            head.as_ref().is_some_and(|head| work::may_lag(head, error, self.ledger.clock().now()))
        };
        match self.run(Origin::Cleared, payment).await {
            Ok(found) => Ok(found.payment),
            Err(error) if is_transient(&error) || may_lag(&error) => Err(error),
            Err(error) => self.ledger.run(move |tx| deny_if_cleared(tx, id, error)).await,
        }
    }

    /// What the draft would cost and do. It decides nothing.
    pub async fn quote(&self, draft: &Payment) -> Result<Quoted> {
        self.quoter.quote(draft, Traffic::Unknown).await
    }

    /// Dollars for one whole token.
    pub async fn usd_price(&self, asset: &Asset) -> Result<Amount> {
        let config = self.ledger.config();
        prices::usd_price(&self.networks, &config.settings, asset, self.ledger.clock().now()).await
    }

    /// Gives its prices to an action that is decided without a quote.
    pub async fn price(&self, action: &mut Action) -> Result<()> {
        let config = self.ledger.config();
        let now = self.ledger.clock().now();
        action.prices = prices::prices_for(&self.networks, &config, action, &[], false, now).await?;
        Ok(())
    }

    pub async fn forecast(&self, draft: Payment) -> Result<Forecast> {
        let rails = self.networks.rails;
        let early = draft.clone();
        self.ledger.run(move |tx| screen(tx, rails, &early)).await?;
        let quoted = self.quote(&draft).await?;
        self.ledger.run(move |tx| decide::dry_run(tx, rails, draft, &quoted)).await
    }

    /// As [`Self::forecast`], and uses up the request's id.
    pub async fn dry_run(&self, ticket: &Ticket, draft: Payment) -> Result<Forecast> {
        let forecast = Box::pin(self.forecast_or_route(draft)).await;
        ticket.run_once(&self.ledger, |_| forecast).await
    }

    /// Records a refusal, unless it is about a payment that is on record. Returns the error to answer with.
    pub async fn refuse(&self, ticket: Ticket, draft: Option<Payment>, error: Error) -> Error {
        if error.payment_id.is_some() {
            return error;
        }
        let principal = ticket.principal.clone();
        let error = denial::refuse(&self.ledger, ticket, draft, error).await;
        Box::pin(self.with_advice(&principal, error)).await
    }
}

/// That the rules forbid it is better to know than that a node has failed.
fn clearest_refusal(tx: &Tx, rails: Rails, origin: &Origin, payment: &Payment, error: Error) -> Error {
    if origin.is_screened()
        && let Err(denial) = screen(tx, rails, payment)
    {
        return denial;
    }
    error
}

fn deny_if_cleared(tx: &mut Tx, id: Uuid, error: Error) -> Result<Payment> {
    let mut payment = tx.payment(id)?;
    if payment.stage() == Stage::Cleared {
        ending::deny(tx, &mut payment, error)?;
    }
    Ok(payment)
}
