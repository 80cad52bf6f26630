//! Takes each burn to its mint. It never gives up: what stops a mint only puts it off.
//!
//! The destination takes a message once, so a mint that is made again can waste gas but never pay twice.
//! What the minter keeps in memory only spaces out its work.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use agentpay_ledger::{Blame, Config, Mandate, Payment, Progress, Stage, StepRole, Transit, Tx, WorkStep};
use agentpay_protocol::cctp::{Attested, Crossing};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Code, Error, Result};
use agentpay_rail::{Attester, CctpReader, MintStep, Minted};
use futures_util::{StreamExt, stream};
use jiff::{SignedDuration, Timestamp};
use uuid::Uuid;

use crate::admit::Origin;
use crate::cctp::{MINT, deployment};
use crate::pay::Payments;
use crate::{ending, names};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// Circle bars a caller for five minutes after 35 requests in a second.
const AT_ONCE: usize = 4;
const LOOKS_PER_PASS: usize = 16;
const PAUSE_BETWEEN_FULL_PASSES: Duration = Duration::from_secs(1);
/// A mint that failed on the chain is made again after 2^tries seconds, and at least about once an hour.
const MOST_DOUBLINGS: u32 = 12;
/// Circle's standard speed takes about 20 minutes from most networks.
const OVERDUE: SignedDuration = SignedDuration::from_hours(2);
const OPEN_ACCOUNT: &str = "open-account";

/// A burn whose mint is not final.
struct Open {
    head: Payment,
    hash: String,
    transit: Transit,
    step: WorkStep,
    /// The newest payment of that step.
    own: Option<Payment>,
}

/// What has to change for a burn to be looked at before its pause is over.
type Mark = (String, Option<(Uuid, Status, Stage)>);

impl Open {
    fn mark(&self) -> Mark {
        (self.hash.clone(), self.own.as_ref().map(|own| (own.id, own.status, own.stage())))
    }
}

fn open_burns(tx: &Tx) -> Result<Vec<Open>> {
    let mut found = Vec::new();
    for head in tx.payments(&tx.open_works()?)? {
        if let (Some(hash), Some(transit), Some(step)) =
            (head.gone_through_in(), head.transit(), head.completion())
            && step.progress != Progress::Done
        {
            let own = step.payment.map(|id| tx.payment(id)).transpose()?;
            let (hash, transit, step) = (hash.to_owned(), transit.clone(), step.clone());
            found.push(Open { head, hash, transit, step, own });
        }
    }
    Ok(found)
}

struct Wait {
    mark: Mark,
    pause: Duration,
    /// As the ledger's clock counts what has elapsed.
    until: Duration,
}

pub struct Minter {
    payments: Arc<Payments>,
    waits: HashMap<Uuid, Wait>,
    config: Arc<Config>,
    /// No pass begins before this.
    rests_until: Duration,
}

impl Minter {
    pub fn new(payments: Arc<Payments>) -> Self {
        let config = payments.ledger.config();
        Self { payments, waits: HashMap::new(), config, rests_until: Duration::ZERO }
    }

    /// Looks at the burns that are due. Returns when the next is, if any is open.
    pub async fn pass(&mut self) -> Result<Option<Timestamp>> {
        let payments = Arc::clone(&self.payments);
        let ledger = &payments.ledger;
        let mut open = ledger.run(|tx| open_burns(tx)).await?;
        // A thaw or a higher fee budget may be what they waited for.
        if !Arc::ptr_eq(&self.config, &ledger.config()) {
            self.config = ledger.config();
            self.waits.clear();
        }
        let now = ledger.clock().elapsed();
        self.waits.retain(|id, wait| open.iter().any(|it| it.head.id == *id && it.mark() == wait.mark));
        for burn in &open {
            let wait = Wait { mark: burn.mark(), pause: Duration::ZERO, until: now };
            self.waits.entry(burn.head.id).or_insert(wait);
        }
        let due_at = |burn: &Open| self.waits.get(&burn.head.id).map_or(now, |wait| wait.until);
        open.retain(|burn| due_at(burn).max(self.rests_until) <= now);
        open.sort_by_key(due_at);
        if open.len() >= LOOKS_PER_PASS {
            open.truncate(LOOKS_PER_PASS);
            self.rests_until = now + PAUSE_BETWEEN_FULL_PASSES;
        }

        let mut looks = Vec::new();
        for burn in open {
            if let Some(wait) = self.waits.get_mut(&burn.head.id) {
                wait.pause = (wait.pause * 3 / 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
                wait.until = now + wait.pause;
            }
            looks.push(Look { payments: &payments, burn }.run());
        }
        let outcomes: Vec<Result<()>> = stream::iter(looks).buffer_unordered(AT_ONCE).collect().await;
        outcomes.into_iter().collect::<Result<()>>()?;

        let Some(next) = self.waits.values().map(|wait| wait.until).min() else { return Ok(None) };
        let left = next.max(self.rests_until).saturating_sub(ledger.clock().elapsed());
        Ok(Some(ledger.clock().now() + left))
    }
}

/// One look at one burn. What it learns goes into `burn`, and from there into the ledger.
struct Look<'a> {
    payments: &'a Payments,
    burn: Open,
}

fn waiting(message: &str) -> Error {
    Error::new(Code::Timeout, message)
}

impl Look<'_> {
    async fn run(mut self) -> Result<()> {
        let obstacle = self.move_on().await.err();
        let burn = self.burn;
        self.payments.ledger.run(move |tx| write_down(tx, burn, obstacle)).await
    }

    /// An error says why the mint has to wait.
    async fn move_on(&mut self) -> Result<()> {
        if let Some(own) = &self.burn.own {
            if own.status == Status::Confirmed && own.summary.command == MINT {
                self.burn.step.progress = if own.is_final { Progress::Done } else { Progress::Mined };
                return Ok(());
            }
            if self.burn.transit.minted_by.is_none() {
                self.burn.step.progress = Progress::Pending;
            }
        }
        let config = self.payments.ledger.config();
        let network = names::stored_network(&config.settings, &self.burn.transit.crossing.to.network)?;
        let is_fresh = self.burn.transit.attested.is_none();
        let attested = match self.burn.transit.attested.clone() {
            Some(attested) => attested,
            None => self.fetch_attestation().await?,
        };
        let chain = self.payments.networks.trusted(network)?;
        let reader = chain.cctp()?;
        // The receipt of a mint that is under way will tell whose it was.
        if self.is_under_way() || self.is_minted(reader, &attested).await? {
            return Ok(());
        }
        self.require_pause_is_over()?;

        // A renewed one may have come. Where the service fails, the one at hand may still do.
        let attested = if is_fresh { attested } else { self.fetch_attestation().await.unwrap_or(attested) };
        let outcome = self.mint(reader, &attested).await;
        // Only its contract knows which block numbers an expiry goes by, so any refusal may be that.
        let is_refused = |error: &Error| matches!(error.code, Code::WouldRevert | Code::Reverted);
        if outcome.as_ref().is_err_and(is_refused) && attested.can_expire() {
            self.attester()?.renew(attested.nonce()).await?;
            return Err(waiting("the destination refuses the attestation, and Circle was asked to renew it"));
        }
        outcome
    }

    /// The admin may have saved another since the burn.
    fn attester(&self) -> Result<Arc<dyn Attester>> {
        let source = &self.burn.transit.crossing.from;
        let networks = &self.payments.networks;
        let config = self.payments.ledger.config();
        let current = config.settings.network(&source.network).and_then(|it| deployment(networks.rails, it));
        networks.connector.attester(&current.as_ref().unwrap_or(&source.deployment).api_url)
    }

    async fn fetch_attestation(&mut self) -> Result<Attested> {
        let crossing = &self.burn.transit.crossing;
        let attester = self.attester()?;
        let offered = attester.attestations(crossing.from.deployment.domain, &self.burn.hash).await?;
        if offered.is_empty() {
            return Err(waiting("Circle has not attested the burn yet"));
        }
        let Some(attested) = offered.into_iter().find(|attested| attested.is_for(crossing)) else {
            return Err(Error::invalid("the attestation service gives a message that is not this burn's"));
        };
        self.burn.transit.attested = Some(attested.clone());
        Ok(attested)
    }

    /// One that is no longer sent gives its nonce to the next. One without a nonce has to expire first.
    fn is_under_way(&self) -> bool {
        self.burn.own.as_ref().is_some_and(|own| match own.stage() {
            Stage::Cleared | Stage::Sending => true,
            Stage::Yielded => own.nonce().is_none(),
            _ => false,
        })
    }

    async fn is_minted(&mut self, reader: &dyn CctpReader, attested: &Attested) -> Result<bool> {
        let Open { transit, step, .. } = &mut self.burn;
        let minted =
            reader.minted(&transit.crossing.to.deployment, attested.nonce(), transit.minted_by).await?;
        (step.progress, transit.minted_by) = match minted {
            Minted::No => (Progress::Pending, None),
            Minted::By(block) => (Progress::Mined, Some(block)),
            Minted::Finally => (Progress::Done, transit.minted_by),
        };
        Ok(minted != Minted::No)
    }

    fn require_pause_is_over(&self) -> Result<()> {
        let Some(own) = &self.burn.own else { return Ok(()) };
        let tries = self.burn.transit.tries;
        if own.status == Status::Confirmed && tries == 1 {
            return Ok(());
        }
        let pause = SignedDuration::from_secs(1 << tries.min(MOST_DOUBLINGS));
        if self.payments.ledger.clock().now().duration_since(own.created_at) >= pause {
            return Ok(());
        }
        Err(match &own.failure {
            Some(why) => waiting(&format!("it is tried again, since {}", why.message)),
            None => waiting("it is tried again shortly"),
        })
    }

    async fn mint(&self, reader: &dyn CctpReader, attested: &Attested) -> Result<()> {
        let Open { head, step, transit, .. } = &self.burn;
        let crossing: &Crossing = &transit.crossing;
        let account = step.draft.account();
        let mut summary = step.draft.summary.clone();
        let plan = match reader.mint(&account, crossing, attested).await? {
            MintStep::Mint(plan) => plan,
            MintStep::OpenAccount(plan) => {
                summary.command = OPEN_ACCOUNT.into();
                summary.description = format!("open a token account, to {}", summary.description);
                plan
            }
        };
        let now = self.payments.ledger.clock().now();
        let mut draft = Payment::new(now, None, step.draft.action.clone(), summary, Some(plan));
        draft.set_account(account);
        draft.broadcast = true;
        draft.fingerprint = draft.id.to_string();
        draft.labels.category.clone_from(&head.labels.category);
        draft.mandate = Some(Mandate::Step { of: head.id, role: StepRole::Completion });
        Box::pin(self.payments.run(Origin::Completion { previous: step.payment }, draft)).await?;
        Ok(())
    }
}

/// A mint that only the owner can help along, or that takes far too long, raises an alert.
fn alert_if_stuck(tx: &Tx, head: &Payment, obstacle: &Error) -> Result<()> {
    let burnt_at = head.attempts().last().map_or(head.created_at, |attempt| attempt.recorded_at);
    let needs_the_owner = matches!(obstacle.code, Code::InsufficientFunds | Code::PolicyDenied);
    if !needs_the_owner && tx.now.duration_since(burnt_at) < OVERDUE {
        return Ok(());
    }
    let message = format!("payment {} is burnt and not minted yet: {obstacle}", head.id);
    let subject = format!("{} {needs_the_owner}", head.id);
    tx.alert_about(Blame::Wallet(head.lane().wallet), "stuck", &subject, &message)
}

fn write_down(tx: &mut Tx, burn: Open, obstacle: Option<Error>) -> Result<()> {
    let mut head = tx.payment(burn.head.id)?;
    let was_in_flight = head.is_in_flight();
    if let Some(obstacle) = &obstacle {
        alert_if_stuck(tx, &head, obstacle)?;
    }
    let mut has_changed = false;
    if let Some(transit) = head.transit_mut() {
        has_changed |=
            transit.attested != burn.transit.attested || transit.minted_by != burn.transit.minted_by;
        transit.attested = burn.transit.attested;
        transit.minted_by = burn.transit.minted_by;
    }
    if let Some(step) = head.completion_mut() {
        let waits_for = obstacle.map(|obstacle| obstacle.message);
        has_changed |= step.progress != burn.step.progress || step.waits_for != waits_for;
        step.progress = burn.step.progress;
        step.waits_for = waits_for;
        if step.progress != Progress::Pending {
            ending::release(tx, &mut step.draft)?;
        }
        // The head's lane may not have read its step yet, and the arrival is to name the mint.
        if let Some(own) = burn.own.filter(|own| step.payment == Some(own.id) && own.mined.is_some()) {
            step.status = Some(own.status);
            step.tx_hash = own.mined.map(|mined| mined.receipt.tx_hash);
        }
    }
    if was_in_flight && !head.is_in_flight() {
        tx.announce_arrival(&head)?;
    }
    if has_changed {
        tx.save(&mut head)?;
    }
    Ok(())
}
