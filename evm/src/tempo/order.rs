//! What Tempo makes of an order, beyond what any EVM network does, and the bytes to sign for it.

use agentpay_protocol::account::{AccountId, HexBytes};
use agentpay_protocol::attempt::{Intention, Price};
use agentpay_protocol::call::TransactionOptions;
use agentpay_protocol::guard::Guard;
use agentpay_protocol::network::Network;
use agentpay_protocol::plan::{self, Delivery, PayeeTerms, Plan, Split};
use agentpay_protocol::text::quoted;
use agentpay_protocol::treasury::{Access, Source};
use agentpay_protocol::{Error, Result, U256};
use agentpay_rail::{BuildRequest, Draft, Order, Step, unsupported};
use alloy_primitives::Address;

use crate::address::chain_id;
use crate::convert::{account, address, optional_address};
use crate::node::Message;
use crate::tempo_transaction::{Bid, Call, TYPE, Transaction};
use crate::tip20;
use crate::tip20::FEE_MANAGER;
use crate::{calldata, pricing, resolve};

/// As many as MPP allows.
const MAX_SPLITS: usize = 10;

pub fn resolve(
    network: &Network,
    wallet: Address,
    order: Order,
    options: &TransactionOptions,
) -> Result<Draft> {
    let draft = match order {
        Order::Transfer { token: None, .. } => return Err(network.no_native_token()),
        Order::Call { value, .. } if !value.is_zero() => return Err(network.no_native_token()),
        Order::Call { to: None, .. } => return Err(unsupported("creating a contract through AgentPay")),
        Order::Call { delegate: Some(_), .. } => return Err(unsupported("delegating through AgentPay")),
        Order::Transfer { token: Some(token), to, amount, terms } => {
            transfer(wallet, address(&token)?, to, amount, &terms)?
        }
        other => resolve::resolve(chain_id(&network.id)?, wallet, other)?,
    };
    let Plan::Transaction { message, flows, .. } = &draft.plan else { return Ok(draft) };
    if message.data.0.is_empty() {
        return Err(network.no_native_token());
    }
    for flow in flows {
        if flow.kind == plan::FlowKind::Transfer && address(&flow.to)? == FEE_MANAGER {
            return Err(Error::invalid("the recipient is the network's fee manager, where tokens are lost")
                .hint("give the payee's address"));
        }
    }
    check_options(options, message.delivery)?;
    Ok(draft)
}

/// A transfer that the owner's account makes, and that the wallet signs as its access key.
pub fn draw(
    network: &Network,
    wallet: &AccountId,
    source: &Source,
    order: Order,
    options: &TransactionOptions,
) -> Result<Draft> {
    let is_transfer =
        matches!(&order, Order::Transfer { terms, .. } if delivery_of(terms)? == Delivery::Queued);
    if !is_transfer || source.access != Access::AccessKey {
        return Err(unsupported("this kind of draw on a treasury"));
    }
    if options.nonce.is_some() {
        return Err(Error::invalid("a transfer from a treasury on Tempo takes none of the wallet's nonces")
            .hint("leave --nonce out"));
    }
    let mut draft = resolve(network, address(&source.owner)?, order, options)?;
    if let Plan::Transaction { message, .. } = &mut draft.plan {
        message.from = wallet.clone();
    }
    Ok(draft)
}

fn check_options(options: &TransactionOptions, delivery: Delivery) -> Result<()> {
    if options.tx_type.is_some_and(|kind| kind != TYPE) {
        return Err(
            Error::invalid("on Tempo every transaction has the type 0x76").hint("leave --tx-type out")
        );
    }
    if delivery != Delivery::Queued && options.nonce.is_some() {
        return Err(Error::invalid("a transaction that its payee sends takes no nonce"));
    }
    let mut others = options.clone();
    others.tx_type = None;
    pricing::check_options(&others)
}

fn delivery_of(terms: &PayeeTerms) -> Result<Delivery> {
    if !terms.references.is_empty() || terms.fee_payer.is_some() || terms.needs_some_memo {
        return Err(unsupported("a transfer with references, a named fee payer or an arbitrary memo"));
    }
    match (terms.is_sent_by_payee, terms.is_sponsored) {
        (false, false) => Ok(Delivery::Queued),
        (true, false) => Ok(Delivery::ByPayee),
        (true, true) => Ok(Delivery::Sponsored),
        (false, true) => Err(unsupported("a sponsor for a transaction that the daemon sends")),
    }
}

/// The payee's own share comes first, and is what the splits leave.
fn shares(to: AccountId, amount: U256, terms: &PayeeTerms) -> Result<Vec<Split>> {
    if terms.splits.len() > MAX_SPLITS {
        return Err(Error::invalid(format!("the payee asks for more than {MAX_SPLITS} splits")));
    }
    let mut left = amount;
    for split in &terms.splits {
        if split.amount.is_zero() || split.amount >= left {
            return Err(Error::invalid("each split must be above zero, and their sum below the amount"));
        }
        left -= split.amount;
    }
    let mut shares = vec![Split { to, amount: left, memo: terms.memo.clone() }];
    shares.extend(terms.splits.iter().cloned());
    Ok(shares)
}

/// Each share is a call of its own, and is judged by its bytes like any other.
fn transfer(
    wallet: Address,
    token: Address,
    to: AccountId,
    amount: U256,
    terms: &PayeeTerms,
) -> Result<Draft> {
    let delivery = delivery_of(terms)?;
    let mut calls = Vec::new();
    let mut flows = Vec::new();
    let mut steps = Vec::new();
    let mut memos = Vec::new();
    for share in shares(to, amount, terms)? {
        let to = address(&share.to)?;
        let data = match &share.memo {
            None => calldata::transfer(to, share.amount),
            Some(_) if !tip20::is_token(token) => {
                return Err(Error::invalid(format!("{token} is no TIP-20 token, so it takes no memo")));
            }
            Some(memo) => {
                memos.push(Step::Other(format!("publish the memo {}", quoted(memo))));
                tip20::transfer_with_memo(to, share.amount, tip20::parse_memo(memo)?)
            }
        };
        let call = Message { from: wallet, to: Some(token), value: U256::ZERO, data };
        let Draft { plan: Plan::Transaction { flows: found, simulated: false, .. }, steps: step, .. } =
            resolve::transaction(&call, None)?
        else {
            return Err(Error::internal("a transfer's own calldata was not understood"));
        };
        flows.extend(found);
        steps.extend(step);
        calls.push(call);
    }
    let mut message = plan::Message { delivery, ..(&calls[0]).into() };
    for call in &calls[1..] {
        let data = HexBytes(call.data.to_vec());
        message.further_calls.push(plan::Call { to: account(token), data });
    }
    steps.extend(memos);
    Ok(Draft::new(Plan::transaction(message, flows), steps))
}

pub fn build(request: &BuildRequest) -> Result<Vec<u8>> {
    let Plan::Transaction { message, .. } = request.plan else {
        return Err(Error::internal("the payment is no transaction"));
    };
    let calls = match request.intention {
        Intention::Pay => Call::all_of(message)?,
        Intention::Cancel => Call::all_of(&plan::Message::empty(&message.from))?,
        Intention::Enclose => return Err(Error::internal("nothing is enclosed on Tempo")),
    };
    let mut price = request.price;
    if message.delivery == Delivery::Sponsored {
        // The payment's own price is nothing, and the recipe has the sponsor's.
        price = serde_json::from_slice::<Price>(request.recipe).map_err(Error::internal)?;
    } else if request.fee_token.is_none() {
        return Err(Error::invalid("nothing says in which token the fee is to be paid").hint(
            "leave --nonce out, or have an admin set `agentpay admin chain add KEY --fee-token TOKEN`",
        ));
    }
    let chain_id = chain_id(&request.network.id)?;
    let nonce = request.guard.nonce().unwrap_or(0);
    let fees = pricing::fees(&price);
    let bid = Bid { gas_limit: price.gas_limit, max_fee: fees.max, tip: fees.tip };
    let mut transaction = Transaction::queued(chain_id, calls, nonce, bid);
    transaction.fee_token = optional_address(request.fee_token)?;
    if let Some(source) = request.plan.treasury() {
        let Guard::Expiring { until } = request.guard else {
            return Err(Error::internal("a draw must not take one of the owner's nonces"));
        };
        let transaction = transaction.expiring(until, request.payment, Delivery::Queued);
        return Ok(transaction.for_account(address(&source.owner)?));
    }
    match (request.guard, message.delivery) {
        (Guard::Sequence { .. }, Delivery::Queued) => Ok(transaction.payload()),
        (Guard::Expiring { until }, Delivery::ByPayee | Delivery::Sponsored) => {
            Ok(transaction.expiring(until, request.payment, message.delivery).payload())
        }
        _ => Err(Error::internal("the guard does not fit the way in which the transaction is sent")),
    }
}
