//! Drafts a bridge. All that could keep its mint from being made is looked at first.

use agentpay_ledger::{Payment, Token, Transit, Work};
use agentpay_policy::{Action, Asset, Payer, Purpose};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::call::{Operation, Spend};
use agentpay_protocol::cctp::{BurnTerms, Crossing, End};
use agentpay_protocol::plan::Plan;
use agentpay_protocol::{Amount, Error, Result, U256, Violation, Wei};
use futures_util::try_join;
use jiff::Timestamp;
use uuid::Uuid;

use super::fee::{BridgeAmount, amount_and_fee};
use crate::cctp::{end_on, mint_step};
use crate::context::NetworkContext;
use crate::freeze::require_unfrozen;
use crate::pay::{Paid, Payments};
use crate::payees;
use crate::resolve::base_units;
use crate::ticket::Ticket;

const COMMAND: &str = "bridge";

pub struct BridgeTerms {
    pub from: Asset,
    /// Its id.
    pub to_network: String,
    /// Without one, it is the wallet's own account there.
    pub recipient: Option<AccountId>,
    pub amount: BridgeAmount,
    pub fast: bool,
    /// The caller's own bound on Circle's fee, in base units.
    pub max_fee: Option<U256>,
}

struct Side<'a> {
    context: NetworkContext<'a>,
    end: End,
    token: Token,
    /// The wallet's.
    account: AccountId,
}

impl<'a> Side<'a> {
    fn new(context: NetworkContext<'a>, payer: &Payer) -> Result<Self> {
        let end = end_on(&context)?;
        let token = context.token_at(Some(&end.deployment.token));
        if token.keys.is_empty() {
            let (address, network) = (&token.symbol, context.network.key());
            let message = format!("the USDC of {network}, {address}, is not set up, so it has no limit");
            let hint = format!(
                "an admin can run `agentpay admin token set-chain usdc {network} --address {address} \
                 --daily AMOUNT`"
            );
            return Err(Error::denied(vec![Violation::new("default", "no_limit", message)]).hint(hint));
        }
        Ok(Self { account: context.account_of(&payer.wallet)?, context, end, token })
    }

    fn name(&self) -> &str {
        self.context.network.key()
    }

    fn units(&self, base_units: U256) -> Amount {
        Amount::from_base(base_units, self.token.decimals)
    }
}

fn check_pair(from: &Side, to: &Side, asked: &Asset) -> Result<()> {
    let (here, there) = (from.name(), to.name());
    if from.end.network == to.end.network {
        return Err(Error::invalid(format!("{here} is on both sides")).hint("name another --to-network"));
    }
    if from.token.asset != *asked {
        let address = from.context.show(&from.end.deployment.token);
        return Err(Error::invalid(format!(
            "only Circle's USDC can be bridged, which on {here} is {address}"
        )));
    }
    // A test network has the domain of its main one, where the tokens would then be minted.
    let (source, destination) = (&from.end.deployment, &to.end.deployment);
    if source.api_url != destination.api_url || source.domain == destination.domain {
        let message = format!("CCTP does not join {here} and {there}");
        return Err(Error::invalid(message).hint("a test network bridges only to other test networks"));
    }
    if from.token.decimals != to.token.decimals {
        let message = format!("USDC is set up with other decimals on {here} than on {there}");
        return Err(
            Error::invalid(message).hint("an admin corrects it with `agentpay admin token set-chain`")
        );
    }
    Ok(())
}

fn require_fee_within(from: &Side, fee: U256, most: Option<U256>) -> Result<()> {
    let Some(most) = most.filter(|most| fee > *most) else { return Ok(()) };
    let (fee, most) = (from.units(fee), from.units(most));
    let message = format!("the bridge's fee, {fee} {}, is over the limit of {most}", from.token.symbol);
    let violation = Violation::new("--max-fee", "max_fee", message).over(most, fee);
    Err(Error::stopped_by_caller(vec![violation]).hint("allow a higher fee, or bridge at the standard speed"))
}

/// A bridge that both sides would take.
struct Route<'a> {
    from: Side<'a>,
    to: Side<'a>,
    recipient: AccountId,
    terms: BurnTerms,
}

impl Route<'_> {
    fn is_to_own_account(&self) -> bool {
        self.recipient == self.to.account
    }

    fn crossing(&self) -> Result<Crossing> {
        Ok(Crossing {
            from: self.from.end.clone(),
            to: self.to.end.clone(),
            sender_word: self.from.context.rail.cctp()?.word_of(&self.from.account)?,
            recipient: Some(self.recipient.clone()),
            terms: self.terms,
        })
    }

    fn description(&self) -> String {
        let Self { from, to, terms, .. } = self;
        let symbol = &from.token.symbol;
        let mut payee = to.context.show(&self.recipient);
        if self.is_to_own_account() {
            payee = "the wallet's own account".into();
        }
        let speed = if terms.is_fast { "fast" } else { "at the standard speed" };
        let mut fee = format!("for up to {} {symbol} of it", from.units(terms.max_fee));
        if terms.max_fee.is_zero() {
            fee = "with no fee but gas".into();
        }
        format!("bridge {} {symbol} to {payee} on {}, {speed}, {fee}", from.units(terms.amount), to.name())
    }

    /// What stays the wallet's own is not spent, so only the fee counts then.
    fn burn(&self, payer: Payer, agent: Option<Uuid>, plan: Plan, now: Timestamp) -> Result<Payment> {
        let Self { from, terms, .. } = self;
        let context = &from.context;
        let token = Some(&from.end.deployment.token);
        let mut action = Action::new(payer, from.end.network.clone(), Purpose::Spend);
        action.is_bridge = true;
        action.legs.push(if self.is_to_own_account() {
            context.leg(token, &from.account, terms.max_fee)
        } else {
            context.leg(token, &self.recipient, terms.amount)
        });
        let mut summary = context.summary(&action, COMMAND, self.description())?;
        summary.amount = from.units(terms.amount);
        summary.amount_wei = Wei(terms.amount);
        summary.counterparty = self.to.context.show(&self.recipient);
        let mut draft = Payment::new(now, agent, action, summary, Some(plan));
        draft.set_account(from.account.clone());
        draft.broadcast = true;
        draft.fingerprint = draft.id.to_string();
        Ok(draft)
    }

    /// It is paid on the destination, so that network's rules on tokens, sizes and recipients apply too.
    fn delivery(&self, payer: Payer) -> Action {
        let to = &self.to;
        let amount = if self.is_to_own_account() { U256::ZERO } else { self.terms.amount };
        let mut action = Action::new(payer, to.end.network.clone(), Purpose::Prepaid);
        action.legs.push(to.context.leg(Some(&to.end.deployment.token), &self.recipient, amount));
        action
    }
}

impl Payments {
    /// An agent's request.
    pub(crate) async fn bridge(&self, ticket: Ticket, mut spend: Spend) -> Result<Paid> {
        // A retry is known by the request's words. A malformed name is refused with the plan.
        if let Operation::Bridge { to: Some(to), .. } = &mut spend.operation
            && let Ok(Some(name)) = payees::name_in(&self.networks, to)
        {
            *to = name;
        }
        let plan = self.plan_as_asked(&ticket, &spend);
        self.pay_planned(ticket.clone(), &spend, Box::pin(plan)).await
    }

    async fn plan_as_asked(&self, ticket: &Ticket, spend: &Spend) -> Result<Payment> {
        let Operation::Bridge { token, to_network, to, amount, fast, max_fee } = &spend.operation else {
            return Err(Error::internal("the request is no bridge"));
        };
        let config = self.ledger.config();
        let settings = &config.settings;
        let agent = ticket.principal.agent(settings, self.ledger.clock().now())?;
        require_unfrozen(settings, &agent.wallet, Some(agent.id))?;
        let source = NetworkContext::named(self.networks.rails, settings, &spend.network)?;
        let destination = NetworkContext::named(self.networks.rails, settings, to_network)?;
        let token = source.token(token)?;
        let payer = settings.payer(agent);
        let mut named = None;
        let mut recipient = None;
        if let Some(typed) = to {
            named = payees::look_up(&self.ledger, &self.networks, destination.network, typed, &payer).await?;
            recipient = Some(match &named {
                Some(payee) => payee.account.clone(),
                None => destination.address(typed)?,
            });
        }
        let terms = BridgeTerms {
            to_network: destination.network.id.clone(),
            recipient,
            amount: BridgeAmount::Sent(base_units(*amount, &token)?),
            fast: *fast,
            max_fee: max_fee.map(|fee| fee.to_base(token.decimals)).transpose()?,
            from: token.asset,
        };
        let mut draft = self.plan_bridge(payer, Some(agent.id), &terms).await?;
        if let Some(payee) = named {
            payees::attach(self.networks.rails, &mut draft, &payee.name, payee.account.as_str());
        }
        Ok(draft)
    }

    async fn route<'a>(&self, from: Side<'a>, to: Side<'a>, asked: &BridgeTerms) -> Result<Route<'a>> {
        check_pair(&from, &to, &asked.from)?;
        let (source, destination) = (&from.end.deployment, &to.end.deployment);
        let attester = self.networks.connector.attester(&source.api_url)?;
        let Some(rate) = attester.fee_rate(source.domain, destination.domain, asked.fast).await? else {
            let speed = if asked.fast { "fast" } else { "standard" };
            let message = format!("Circle offers no {speed} transfer from {} to {}", from.name(), to.name());
            return Err(Error::invalid(message));
        };
        let (amount, max_fee) = amount_and_fee(asked.amount, rate)?;
        require_fee_within(&from, max_fee, asked.max_fee)?;
        let recipient = asked.recipient.clone().unwrap_or_else(|| to.account.clone());
        let recipient_word = to.context.rail.cctp()?.recipient_word(&recipient, &destination.token)?;
        let to_domain = destination.domain;
        let terms = BurnTerms { to_domain, recipient_word, amount, max_fee, is_fast: asked.fast };
        Ok(Route { from, to, recipient, terms })
    }

    /// The burn, with its allowance and its mint as steps. It decides and signs nothing.
    pub async fn plan_bridge(
        &self,
        payer: Payer,
        agent: Option<Uuid>,
        terms: &BridgeTerms,
    ) -> Result<Payment> {
        let config = self.ledger.config();
        let side = |network: &str| {
            Side::new(NetworkContext::of(self.networks.rails, &config.settings, network)?, &payer)
        };
        let (from, to) = (side(&terms.from.network)?, side(&terms.to_network)?);
        let route = self.route(from, to, terms).await?;
        let Route { from, to, .. } = &route;
        let crossing = route.crossing()?;
        let source = self.networks.trusted(from.context.network)?;
        let destination = self.networks.trusted(to.context.network)?;
        let (burner, minter) = (source.cctp()?, destination.cctp()?);
        let (burn, mint_price) =
            try_join!(burner.burn(&from.account, &crossing), minter.check_mint(&crossing))?;

        let now = self.ledger.clock().now();
        let mut head = route.burn(payer.clone(), agent, burn.plan, now)?;
        let mut mint = mint_step(&to.context, payer.clone(), &crossing, now)?;
        let in_gas = mint_price.map(|price| to.context.fee(&price, None, 0));
        mint.draft.action.fee = to.context.fee_of_paymaster(0)?.or(in_gas);
        mint.delivers = Some(route.delivery(payer));
        let mut steps = vec![mint];
        if let Some(gas) = burn.gas_after_allowance {
            let (token, messenger) = (&from.end.deployment.token, &from.end.deployment.messenger);
            steps.insert(0, self.allowance_step(&head, token, messenger, route.terms.amount).await?);
            steps.push(self.cleanup_step(&head, token, messenger, true)?);
            self.estimate_fee(&mut head, gas).await?;
        }
        head.work = Some(Box::new(Work { transit: Some(Transit::new(crossing)), ..Work::new(steps) }));
        Ok(head)
    }
}
