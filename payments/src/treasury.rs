//! Drawing on an account that is not the wallet's, and keeping agents from reaching it in any other way.

use agentpay_ledger::{Payment, Settings, Token};
use agentpay_policy::Need;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::plan::{PayeeTerms, Plan};
use agentpay_protocol::treasury::{Source, Treasury};
use agentpay_protocol::{Amount, Code, Error, Result, U256, Violation, words};
use agentpay_rail::{Chain, Order, TreasuryReading, unsupported};
use jiff::Timestamp;

use crate::context::NetworkContext;

/// Has a transfer that was resolved as the wallet's own come from its treasury. It keeps its action and its
/// fingerprint, so the rules see the same payment, and a retry is known whatever was set up meanwhile.
pub(crate) fn draw_if_saved(
    context: &NetworkContext,
    payment: &mut Payment,
    terms: PayeeTerms,
) -> Result<()> {
    let [leg] = &payment.action.legs[..] else { return Ok(()) };
    let Some(token) = context.rail.token_of(&leg.asset.id) else { return Ok(()) };
    let Some(Treasury { source, .. }) =
        context.settings.treasury(&payment.action.payer.wallet, &context.network.id, &token)
    else {
        return Ok(());
    };
    let to = AccountId::from_canonical(&leg.recipient);
    if to == source.owner {
        return Err(Error::invalid("the recipient is the treasury that this transfer would come from")
            .hint(format!("to send the wallet's own tokens back, add --from {}", payment.summary.from)));
    }
    let order = Order::Transfer { token: Some(token), to, amount: leg.base_units.0, terms };
    let mut plan =
        context.rail.draw(context.network, &payment.account(), source, order, &payment.options)?.plan;
    let Plan::Transaction { message, .. } = &mut plan else {
        return Err(Error::internal("a draw is no transaction"));
    };
    message.treasury = Some(Box::new(source.clone()));
    payment.plan = Some(plan);
    payment.summary.description += &format!(", from the treasury {}", context.show(&source.owner));
    Ok(())
}

/// What a plan takes from this source.
pub(crate) fn drawn(plan: &Plan, source: &Source) -> U256 {
    let mut total = U256::ZERO;
    if let Plan::Transaction { flows, .. } = plan {
        for flow in flows {
            if flow.token == source.token && flow.is_transfer_from(&source.owner) {
                total = total.saturating_add(flow.amount);
            }
        }
    }
    total
}

pub async fn read(chain: &dyn Chain, wallet: &AccountId, source: &Source) -> Result<TreasuryReading> {
    chain.treasuries().ok_or_else(|| unsupported("treasuries"))?.read(wallet, source).await
}

pub fn time_of(seconds: u64) -> Option<Timestamp> {
    Timestamp::from_second(seconds.try_into().ok()?).ok()
}

/// `in_flight` was sent, and may not be in the reading yet.
pub(crate) fn require_room(
    context: &NetworkContext,
    source: &Source,
    reading: &TreasuryReading,
    in_flight: U256,
    need: U256,
) -> Result<()> {
    let available = reading.available().saturating_sub(in_flight);
    if need <= available {
        return Ok(());
    }
    let Token { symbol, decimals, .. } = context.token_at(Some(&source.token));
    let owner = context.show(&source.owner);
    let have = Amount::from_base(available, decimals);
    let need = Amount::from_base(need, decimals);
    let (message, hint) = if let Some(why) = &reading.revoked {
        let hint = "its owner can grant it again, or an admin can run `agentpay admin treasury remove`";
        (format!("nothing can be drawn from the treasury {owner}: {why}"), hint.into())
    } else if reading.balance < reading.left {
        let hint = format!("send {symbol} to {owner} on {}", context.network.key());
        (format!("the treasury {owner} has {have} {symbol} to spend, and this needs {need}"), hint)
    } else {
        let hint = match reading.resets_at.and_then(time_of) {
            Some(at) => format!("the limit is renewed at {}; only its owner can raise it", words::time(at)),
            None => "only the treasury's owner can raise the limit".into(),
        };
        let limit = format!("the limit on chain of the treasury {owner}");
        (format!("{limit} has {have} {symbol} left, and this needs {need}"), hint)
    };
    Err(Error::new(Code::InsufficientFunds, message).hint(hint))
}

/// What could reach the treasury with no amount that the rules see.
fn way_round(need: &Need, wallet: &AccountId, treasury: &Treasury) -> Option<&'static str> {
    let source = &treasury.source;
    match need {
        // Besides the module's own, that of a smart account or an entry point can stand for any call.
        Need::TypedData => Some("signs no unknown typed data"),
        Need::Delegation => Some("is delegated to no code that an agent names"),
        Need::Call { contract, .. } => {
            let guarded = [Some(wallet), Some(&source.owner), source.access.contract()];
            let is_guarded = guarded.into_iter().flatten().any(|account| account.as_str() == contract);
            is_guarded.then_some("makes no raw call to itself, the treasury or the contract that guards it")
        }
        _ => None,
    }
}

/// No rule and no approval lifts this. A removed treasury counts too, as the chain may still grant it.
pub(crate) fn require_no_way_round(settings: &Settings, payment: &Payment) -> Result<()> {
    if payment.is_remedy() {
        return Ok(());
    }
    let action = &payment.action;
    for treasury in settings.treasuries_of(&action.payer.wallet, &action.network) {
        for need in &action.needs {
            if let Some(refusal) = way_round(need, &payment.account(), treasury) {
                let message = format!("this wallet has a treasury, so it {refusal}");
                return Err(Error::denied(vec![Violation::new("default", "treasury", message)])
                    .hint("pay with `agentpay transfer`; for anything else, use a wallet with no treasury"));
            }
        }
    }
    Ok(())
}

/// A draw may have waited for a person, for its turn or for its signer.
pub(crate) fn require_still_saved(settings: &Settings, payment: &Payment) -> Result<()> {
    let Some(source) = payment.plan.as_ref().and_then(Plan::treasury) else { return Ok(()) };
    let saved = settings.treasury(&payment.action.payer.wallet, &payment.action.network, &source.token);
    if saved.is_some_and(|treasury| treasury.source == *source) {
        return Ok(());
    }
    Err(Error::new(Code::Cancelled, "its treasury was removed before it was signed").hint("ask again"))
}
