//! Step 2: turns a request into a draft payment. Names become accounts, and the rail says what the bytes do.

use agentpay_ledger::{Payment, Settings, Token};
use agentpay_policy::{Action, Need, Payer, Purpose};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::call::{Labels, Operation, Quantity, Spend, TransactionOptions};
use agentpay_protocol::payment_link::PaymentLink;
use agentpay_protocol::plan::{Flow, FlowKind, PayeeTerms, Plan};
use agentpay_protocol::swap::SWAP;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, Error, Period, Result, U256, Violation, Wei};
use agentpay_rail::endpoint::parse_url;
use agentpay_rail::{Draft, Order, Rails, Step};
use jiff::Timestamp;
use serde_json::json;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::checks::{checked_key, checked_labels};
use crate::context::NetworkContext;
use crate::{names, treasury};

const DEFAULT_VALIDITY: Period = Period::from_seconds(600);

/// Without an agent, it is the admin's own act.
pub fn resolve(
    rails: Rails,
    settings: &Settings,
    payer: Payer,
    agent: Option<Uuid>,
    spend: Spend,
    now: Timestamp,
) -> Result<Payment> {
    resolve_on_terms(rails, settings, payer, agent, spend, PayeeTerms::default(), now)
}

/// As [`resolve`], but a transfer comes from the wallet's treasury for its token, unless the request names
/// the wallet as its sender.
pub fn resolve_drawing(
    rails: Rails,
    settings: &Settings,
    payer: Payer,
    agent: Option<Uuid>,
    spend: Spend,
    now: Timestamp,
) -> Result<Payment> {
    let may_draw = matches!(spend.operation, Operation::Transfer { .. }) && spend.from.is_none();
    let (mut payment, terms) = resolve_all(rails, settings, payer, agent, spend, PayeeTerms::default(), now)?;
    if may_draw {
        let context = NetworkContext::of(rails, settings, &payment.action.network)?;
        treasury::draw_if_saved(&context, &mut payment, terms)?;
    }
    Ok(payment)
}

/// As [`resolve`], for a transfer of which a seller asks more than its amount.
pub fn resolve_on_terms(
    rails: Rails,
    settings: &Settings,
    payer: Payer,
    agent: Option<Uuid>,
    spend: Spend,
    terms: PayeeTerms,
    now: Timestamp,
) -> Result<Payment> {
    Ok(resolve_all(rails, settings, payer, agent, spend, terms, now)?.0)
}

/// Also returns the terms, with those of a link and a public memo.
fn resolve_all(
    rails: Rails,
    settings: &Settings,
    payer: Payer,
    agent: Option<Uuid>,
    spend: Spend,
    mut terms: PayeeTerms,
    now: Timestamp,
) -> Result<(Payment, PayeeTerms)> {
    let context = NetworkContext::named(rails, settings, &spend.network)?;
    let is_transfer =
        matches!(spend.operation, Operation::Transfer { .. } | Operation::TransferNative { .. });
    if spend.public_memo.is_some() && !is_transfer {
        return Err(Error::invalid("only a transfer can have a public memo"));
    }
    terms.memo = terms.memo.or(spend.public_memo);
    let wallet = context.account_of(&payer.wallet)?;
    let mut resolver = Resolver { context, wallet, terms, now, by_admin: agent.is_none() };
    let mut operation = spend.operation;
    let mut labels = spend.labels;
    let link_references = resolver.unfold_link(&mut operation, &mut labels)?;
    resolver.check_sender(spend.from.as_deref())?;
    let labels = checked_labels(labels)?;

    let mut action = Action::new(payer, context.network.id.clone(), Purpose::Spend);
    action.category = labels.category.as_deref().map(str::to_lowercase);
    action.has_memo = labels.memo.is_some();
    if matches!(operation, Operation::Call { delegation_enabled: true, .. }) {
        action.needs.push(Need::Delegation);
    }
    let command = command_of(&operation);
    let order = resolver.order(operation)?;
    let draft = context.rail.resolve(context.network, &resolver.wallet, order, &spend.transaction)?;
    let description = resolver.fill_in(&mut action, &draft)?;
    check_delivery(&draft.plan, spend.broadcast || spend.reserve, &spend.transaction)?;

    let mut summary = context.summary(&action, command, description)?;
    if !resolver.terms.splits.is_empty() {
        // The price is all that the payees get together.
        let total = action.legs.iter().fold(U256::ZERO, |sum, leg| sum.saturating_add(leg.base_units.0));
        summary.amount = Amount::from_base(total, summary.decimals);
        summary.amount_wei = Wei(total);
    }
    let mut payment = Payment::new(now, agent, action, summary, Some(draft.plan));
    payment.set_account(resolver.wallet);
    payment.broadcast = spend.broadcast && !spend.reserve;
    payment.awaits_execution = spend.reserve;
    payment.options = spend.transaction;
    payment.fingerprint = fingerprint(&payment, &labels);
    payment.labels = labels;
    payment.link_references = link_references;
    if let Some(key) = spend.idempotency_key {
        payment.idempotency_key = Some(checked_key(key)?);
    }
    if let Some(url) = spend.rpc_url {
        parse_url(&url)?;
        payment.rpc_url = Some(url.trim().into());
    }
    Ok((payment, resolver.terms))
}

fn command_of(operation: &Operation) -> &'static str {
    match operation {
        Operation::Transfer { .. } => "transfer",
        Operation::TransferNative { .. } => "transfer-native",
        Operation::Approve { .. } => "approve",
        Operation::Swap { .. } => SWAP,
        Operation::Call { .. } | Operation::Register { .. } => "broadcast",
        Operation::Bridge { .. } => "bridge",
        Operation::Authorize { .. } | Operation::Message { .. } | Operation::TypedData { .. } => "sign",
    }
}

fn check_delivery(plan: &Plan, will_be_sent: bool, options: &TransactionOptions) -> Result<()> {
    match plan {
        Plan::Transaction { simulated, delegate, .. } => {
            if (*simulated || delegate.is_some()) && !will_be_sent {
                let message = "a call that is judged by simulation must be sent at once, not only signed";
                return Err(Error::invalid(message));
            }
        }
        Plan::Authorize { .. } | Plan::Signature { .. } => {
            if will_be_sent || *options != TransactionOptions::default() {
                return Err(Error::invalid(
                    "a signature is not a transaction, so it takes neither --broadcast nor gas and fee flags",
                ));
            }
        }
    }
    Ok(())
}

/// Equal for equal requests of one agent. Fingerprints are stored, so their form must not change.
fn fingerprint(payment: &Payment, labels: &Labels) -> String {
    let delivery = if payment.awaits_execution { json!("reserved") } else { json!(payment.broadcast) };
    let network = &payment.action.network;
    let mut request = json!([payment.agent, network, payment.plan, delivery, payment.options, labels]);
    request.sort_all_objects();
    hex::encode(&Sha256::digest(request.to_string())[..20])
}

pub(crate) fn zero_amount() -> Error {
    Error::invalid("the amount is zero").hint("give an amount above zero")
}

pub(crate) fn base_units(amount: Quantity, token: &Token) -> Result<U256> {
    match amount {
        Quantity::Wei(Wei(units)) => Ok(units),
        Quantity::Units(amount) => amount.to_base(token.decimals).map_err(|error| {
            Error::invalid(format!("{} has {} decimals: {error}", token.symbol, token.decimals))
                .hint(error.hint())
        }),
    }
}

pub(crate) fn not_set_up(context: &NetworkContext, token: &Token) -> Error {
    let settings = context.settings;
    let address = &token.symbol;
    let network = context.network.key();
    let mut message = format!("the token {address} is not set up on {network}, so it has no limit");
    if let Some(other) = settings.tokens.iter().find(|other| other.asset.id == token.asset.id)
        && let Some(its_network) = settings.network(&other.asset.network)
    {
        message.push_str(&format!("; it is {} on {}", other.symbol, its_network.key()));
    }
    let hint = format!(
        "an admin can run `agentpay admin token set-chain NAME {network} --address {address} \
         --daily AMOUNT`"
    );
    Error::denied(vec![Violation::new("default", "no_limit", message)]).hint(hint)
}

fn parse_nonce(typed: &str) -> Result<U256> {
    match typed.trim().parse() {
        Ok(nonce) if !typed.trim().is_empty() => Ok(nonce),
        _ => Err(Error::invalid(format!("the nonce {} is not a number", quoted(typed)))
            .hint("write it in decimal, or as 0x and hex digits")),
    }
}

struct Resolver<'a> {
    context: NetworkContext<'a>,
    wallet: AccountId,
    terms: PayeeTerms,
    now: Timestamp,
    by_admin: bool,
}

impl Resolver<'_> {
    /// Puts a link's recipient in its place. Whatever else the link says must be what the request says.
    /// Returns the keys by which the payee knows this one request, if the link has any.
    fn unfold_link(&mut self, operation: &mut Operation, labels: &mut Labels) -> Result<Vec<String>> {
        let (token, to, amount) = match operation {
            Operation::Transfer { token, to, amount } => (Some(token), to, *amount),
            Operation::TransferNative { to, amount } => (None, to, *amount),
            _ => return Ok(Vec::new()),
        };
        let Some(link) = PaymentLink::parse(to)? else { return Ok(Vec::new()) };
        let differs_in = |what: &str| {
            Error::invalid(format!("the link asks for a different {what} from the request"))
                .hint("leave that flag out, or give the address")
        };
        if !self.context.is_network_of(&link) {
            return Err(differs_in("network"));
        }
        let token = match token {
            Some(typed) => self.context.token(typed)?,
            None => self.context.token_at(None),
        };
        if !self.context.is_token_of(&link, &token.asset.id)? {
            return Err(differs_in("token"));
        }
        if let Some(asked) = link.amount
            && Ok(base_units(asked, &token)?) != base_units(amount, &token)
        {
            return Err(differs_in("amount"));
        }
        // A link without an amount is there to be paid many times.
        let mut references = Vec::new();
        if link.amount.is_some() {
            references.extend(link.terms.references.iter().map(|key| key.as_str().to_owned()));
        }
        *to = link.to;
        self.terms.references.extend(link.terms.references);
        self.terms.memo = self.terms.memo.take().or(link.terms.memo);
        labels.memo = labels.memo.take().or(link.purpose);
        Ok(references)
    }

    fn check_sender(&self, from: Option<&str>) -> Result<()> {
        let Some(from) = from else { return Ok(()) };
        let named = names::wallet(self.context.settings, Some(self.context.without_prefix(from)?));
        if named.is_ok_and(|wallet| wallet.has_account(self.wallet.as_str())) {
            return Ok(());
        }
        let wallet = self.context.show(&self.wallet);
        Err(Error::invalid(format!("--from {} is not this agent's wallet, {wallet}", quoted(from)))
            .hint("leave --from out"))
    }

    fn order(&self, operation: Operation) -> Result<Order> {
        match operation {
            Operation::Transfer { token, to, amount } => self.transfer(&self.token(&token)?, &to, amount),
            Operation::TransferNative { to, amount } => {
                self.transfer(&self.context.token_at(None), &to, amount)
            }
            Operation::Approve { token, spender, amount } => {
                let flow = self.flow(&token, &spender, amount, FlowKind::SetAllowance)?;
                Ok(Order::Approve { token: flow.token, spender: flow.to, amount: flow.amount })
            }
            Operation::Call { to, value_wei, data_hex, delegation_enabled, delegate } => {
                let to = self.optional_address(to)?;
                let delegate = self.optional_address(delegate)?;
                if delegate.is_some() && !delegation_enabled {
                    return Err(Error::invalid("--delegate needs --delegation-enabled"));
                }
                Ok(Order::Call { to, value: value_wei.0, data_hex, delegate })
            }
            Operation::Register { uri, agent_id } => Ok(Order::Register { uri: uri.trim().into(), agent_id }),
            Operation::Authorize { scheme, token, to, amount, valid_for, deadline, nonce } => {
                Ok(Order::Authorize {
                    scheme,
                    flow: self.flow(&token, &to, amount, FlowKind::of_scheme(scheme))?,
                    valid_for: valid_for.unwrap_or(DEFAULT_VALIDITY).seconds(),
                    deadline,
                    nonce: nonce.as_deref().map(parse_nonce).transpose()?,
                })
            }
            Operation::Swap { .. } => Err(Error::invalid("a swap cannot be asked for in this way")),
            Operation::Message { text } => Ok(Order::Message { text }),
            Operation::TypedData { data } => Ok(Order::TypedData { data }),
            Operation::Bridge { .. } => Err(Error::invalid("a bridge can only be asked for by itself")),
        }
    }

    fn optional_address(&self, typed: Option<String>) -> Result<Option<AccountId>> {
        match typed {
            Some(typed) => Ok(Some(self.context.address(&typed)?)),
            None => Ok(None),
        }
    }

    /// Without settings its decimals are unknown, so not even the amount can be read.
    fn token(&self, typed: &str) -> Result<Token> {
        let token = self.context.token(typed)?;
        if !token.keys.is_empty() || self.by_admin {
            return Ok(token);
        }
        Err(not_set_up(&self.context, &token))
    }

    fn flow(&self, token: &str, to: &str, amount: Quantity, kind: FlowKind) -> Result<Flow> {
        let token = self.token(token)?;
        let Some(contract) = self.context.rail.token_of(&token.asset.id) else {
            let message = format!("{} is the network's own coin, which has no allowances", token.symbol);
            return Err(Error::invalid(message));
        };
        Ok(Flow {
            token: contract,
            owner: self.wallet.clone(),
            to: self.context.address(to)?,
            amount: base_units(amount, &token)?,
            kind,
        })
    }

    fn transfer(&self, token: &Token, to: &str, amount: Quantity) -> Result<Order> {
        let to = self.context.address(to)?;
        let amount = base_units(amount, token)?;
        if amount.is_zero() {
            return Err(zero_amount());
        }
        let token = self.context.rail.token_of(&token.asset.id);
        Ok(Order::Transfer { token, to, amount, terms: self.terms.clone() })
    }

    /// Puts what the draft does into the action, and returns it in words.
    fn fill_in(&self, action: &mut Action, draft: &Draft) -> Result<String> {
        action.needs.extend(draft.needs.iter().cloned());
        action.valid_for = self.lifetime(&draft.plan)?;
        if let Some(contract) = &draft.contract {
            let trust = self.context.settings.trust(&action.network, contract.as_str());
            action.contract = Some((contract.as_str().into(), trust));
        }
        let mut words = Vec::new();
        for step in &draft.steps {
            match step {
                Step::Tokens { flow, label: None } => words.push(self.add_flow(action, flow)?),
                Step::Tokens { flow, label: Some(label) } => {
                    words.push(format!("{label}: {}", self.add_flow(action, flow)?))
                }
                Step::Native { to, amount } => {
                    let leg = self.context.leg(None, to, *amount);
                    words.push(self.context.describe(&leg, FlowKind::Transfer));
                    action.legs.push(leg);
                }
                Step::Other(text) => words.push(text.clone()),
            }
        }
        if self.only_zeroes_an_allowance(action, &draft.plan) {
            action.purpose = Purpose::Upkeep;
        }
        Ok(words.join("; "))
    }

    fn add_flow(&self, action: &mut Action, flow: &Flow) -> Result<String> {
        if flow.amount.is_zero() && flow.kind == FlowKind::Transfer {
            return Err(zero_amount());
        }
        let leg = self.context.leg_of_flow(flow);
        let mut words = self.context.describe(&leg, flow.kind);
        if flow.owner != self.wallet {
            words.push_str(&format!(", from {}", self.context.show(&flow.owner)));
        }
        if leg.unlimited {
            action.needs.push(Need::UnlimitedAllowance);
        }
        action.legs.push(leg);
        Ok(words)
    }

    /// The seconds for which an authorization can be used.
    fn lifetime(&self, plan: &Plan) -> Result<Option<u64>> {
        let end = match plan {
            Plan::Authorize { deadline: None, valid_for, .. } => return Ok(Some(*valid_for)),
            Plan::Authorize { deadline: Some(deadline), .. } => *deadline,
            Plan::Signature { authorization: Some(authorization), .. } => authorization.lasts_until,
            Plan::Signature { .. } | Plan::Transaction { .. } => return Ok(None),
        };
        let left = end.saturating_sub(self.now.as_second().unsigned_abs());
        if left == 0 {
            return Err(Error::invalid(format!("the deadline {end} has passed"))
                .hint("give a Unix time in seconds, or --valid-for"));
        }
        Ok(Some(left))
    }

    /// On a contract that is not known to be a token, the same bytes could give away collectible number 0.
    fn only_zeroes_an_allowance(&self, action: &Action, plan: &Plan) -> bool {
        let Plan::Transaction { flows, .. } = plan else { return false };
        let ([flow], [leg]) = (&flows[..], &action.legs[..]) else { return false };
        flow.amount.is_zero()
            && flow.owner == self.wallet
            && flow.kind.overwrites()
            && action.needs.is_empty()
            && (self.by_admin || self.context.settings.token(&leg.asset).is_some())
    }
}
