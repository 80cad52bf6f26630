//! Offers signed transactions to a node until they are mined, and answers its refusals.

use std::time::Duration;

use agentpay_chain::address::chain_id;
use agentpay_chain::fees::Market;
use agentpay_chain::node::At;
use agentpay_chain::refusal::{Refusal, classify, stated_minimum};
use agentpay_chain::{Node, RpcError};
use agentpay_ledger::{Attempt, Intention, Network, Payment, Stage, Tx};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Code, Error, Result};
use futures_util::try_join;
use serde_json::json;

use super::reprice::Cause;
use super::{BATCH, Follower};
use crate::pay::price;
use crate::principal::require_movable;

/// A node that took a transaction may forget it, so it is offered again, ever more rarely.
const RESEND: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(30));
const RETRY: (Duration, Duration) = (Duration::from_millis(200), Duration::from_secs(5));
/// A transaction that the market has outgrown is replaced after this long.
const STUCK: Duration = Duration::from_secs(12);
/// A transaction that somebody else put on our nonce gets this long to be mined before we outbid it.
const GIVE_WAY: Duration = Duration::from_secs(5);
/// A payment that cannot get on gives its nonce up after holding others back this long.
pub const BLOCKING: Duration = Duration::from_secs(45);
/// And only once this many blocks have passed it over, since a chain may simply stand still.
const BLOCKS_PASSED: u64 = 5;

pub struct Offer {
    first_at: Duration,
    due_at: Duration,
    pause: Duration,
    is_taken: bool,
}

/// How a version stands after it was offered.
struct Standing {
    index: usize,
    is_taken: bool,
    blocks_others: bool,
    is_overdue: bool,
}

/// The version to send: the newest that no node has refused, and never the payment once it is to be cancelled.
fn current(payment: &Payment) -> Option<(usize, &Attempt, &agentpay_ledger::Signed)> {
    let wanted = if payment.cancel_requested { Intention::Cancel } else { Intention::Pay };
    payment.versions().rfind(|(_, attempt, _)| attempt.intention == wanted && !attempt.refused)
}

pub fn is_filler(payment: &Payment) -> bool {
    payment.summary.command == super::gaps::FILL_COMMAND
}

/// Whether a node that says it has the transaction does not count it as pending, though no nonce is open below it.
/// Some nodes count nothing as pending, so this is believed of a payment's first version only.
async fn is_shelved(node: &Node, payment: &Payment) -> Result<bool> {
    let wallet = crate::pay::plan::wallet_of(payment)?;
    Ok(payment.versions().count() == 1 && Some(node.nonce(wallet, At::Pending).await?) == payment.nonce)
}

/// Stops sending. The payment still counts, since its signature may be mined until its nonce is used.
fn give_up(tx: &mut Tx, payment: &mut Payment, why: Error) -> Result<()> {
    let hint = format!(
        "it counts until its nonce is used; `agentpay payment cancel {}` uses it at once",
        payment.id
    );
    tx.audit("daemon", "gave_up", json!({ "payment_id": payment.id, "why": why.message }))?;
    (payment.yielded, payment.cancel_requested, payment.status) = (true, false, Status::Signed);
    payment.failure = Some(why.hint(hint).retryable(false));
    Ok(())
}

impl Follower {
    /// In nonce order, since some sequencers refuse a nonce that comes early.
    pub(super) async fn send(&mut self, node: &Node, network: &Network) -> Result<()> {
        let queue = self.job(|tx, lane| tx.in_lane(lane, Stage::Sending, None, BATCH)).await?;
        self.offers.retain(|hash, _| {
            queue.iter().any(|payment| payment.versions().any(|(.., signed)| signed.hash == *hash))
        });
        let (mut offered, mut market, mut outcome) = (Vec::new(), None, Ok(true));
        let config = self.engine.ledger.config();
        let movable: Vec<bool> =
            queue.iter().map(|payment| require_movable(&config.settings, payment).is_ok()).collect();
        for (position, payment) in queue.into_iter().enumerate() {
            let blocks_others = movable[position + 1..].contains(&true);
            outcome = match require_movable(&self.engine.ledger.config().settings, &payment) {
                Ok(()) => {
                    self.send_one(node, network, payment, blocks_others, &mut market, &mut offered).await
                }
                Err(frozen) => self.hold_back(node, &payment, frozen, blocks_others).await.map(|()| true),
            };
            if !matches!(outcome, Ok(true)) {
                break;
            }
        }
        if !offered.is_empty() {
            self.job(move |tx, _| {
                offered.into_iter().try_for_each(|(id, index, note)| mark_offered(tx, id, index, note))
            })
            .await?;
        }
        outcome.map(drop)
    }

    /// Says whether more was mined since the last pass. While that goes on, what a node has taken is not sent again.
    pub(super) fn note_count(&mut self, count: u64) -> bool {
        let (has_grown, later) =
            (self.last_count.replace(count).is_some_and(|last| last < count), self.elapsed() + RESEND.0);
        self.offers
            .values_mut()
            .filter(|offer| has_grown && offer.is_taken)
            .for_each(|offer| offer.due_at = offer.due_at.max(later));
        has_grown
    }

    /// A frozen payment is not sent again, and must not hold up those that are not frozen.
    async fn hold_back(
        &mut self,
        node: &Node,
        payment: &Payment,
        frozen: Error,
        blocks_others: bool,
    ) -> Result<()> {
        if !blocks_others || is_filler(payment) {
            return Ok(());
        }
        let pending = node.nonce(crate::pay::plan::wallet_of(payment)?, At::Pending).await?;
        if Some(pending) == payment.nonce || self.is_passed_over(node, payment).await? {
            return self.amend(payment, |tx, payment| give_up(tx, payment, frozen)).await;
        }
        Ok(())
    }

    /// Whether it has long been the wallet's next transaction, while blocks were made without it.
    async fn is_passed_over(&mut self, node: &Node, payment: &Payment) -> Result<bool> {
        let (head, count) =
            try_join!(node.head(), node.nonce(crate::pay::plan::wallet_of(payment)?, At::Latest))?;
        if payment.nonce != Some(count) {
            return Ok(false);
        }
        let now = self.elapsed();
        self.next_in_line.take_if(|(nonce, ..)| *nonce != count);
        let (_, since, block) = *self.next_in_line.get_or_insert((count, now, head.number));
        Ok(now >= since + BLOCKING - STUCK && head.number >= block + BLOCKS_PASSED)
    }

    /// Says whether the payments after this one can be sent too.
    pub(super) async fn send_one(
        &mut self,
        node: &Node,
        network: &Network,
        payment: Payment,
        blocks_others: bool,
        market: &mut Option<Market>,
        offered: &mut Vec<(uuid::Uuid, usize, Option<String>)>,
    ) -> Result<bool> {
        let payment = self.engine.sign_leftover(payment).await?;
        if current(&payment).is_none() {
            let why = Error::new(Code::TransactionRefused, "nodes have refused every version of it");
            let stop = |tx: &mut Tx, payment: &mut Payment| match payment.attempts.last() {
                Some(last) if last.signed.is_some() && current(payment).is_none() => {
                    give_up(tx, payment, why)
                }
                _ => Ok(()),
            };
            return self.amend(&payment, stop).await.map(|()| false);
        }
        let (Stage::Sending, Some((index, attempt, signed))) = (payment.stage(), current(&payment)) else {
            return Ok(true);
        };
        let now = self.elapsed();
        let offer = self.offers.entry(signed.hash.clone()).or_insert(Offer {
            first_at: now,
            due_at: now,
            pause: Duration::ZERO,
            is_taken: false,
        });
        if now < offer.due_at {
            return Ok(offer.pause >= RESEND.0 && attempt.offered);
        }
        if let Some(url) = payment.rpc_url.as_ref().filter(|_| offer.pause.is_zero() && !attempt.offered) {
            // What it answers is of no account, and it gets no time to hold up the lane.
            self.engine.nodes.send_and_forget(url, chain_id(&network.id)?, signed.raw.clone());
        }
        let answer = node.send(&signed.raw).await;
        let (refusal, words) = match &answer {
            Ok(()) => (Refusal::AlreadySent, String::new()),
            Err(error @ RpcError::Rejected { message, .. }) => (classify(message), error.to_string()),
            Err(error) => (Refusal::Unknown, error.to_string()),
        };
        let taken = matches!(refusal, Refusal::AlreadySent | Refusal::NonceUsed);
        let (least, most) = if taken { RESEND } else { RETRY };
        offer.pause = (offer.pause * 2).clamp(least, most);
        (offer.due_at, offer.is_taken) = (now + offer.pause, taken);
        let age = now.saturating_sub(offer.first_at);
        let cause = match refusal {
            Refusal::AlreadySent if age >= STUCK && answer.is_err() && is_shelved(node, &payment).await? => {
                Some(Cause::Shelved)
            }
            Refusal::AlreadySent if age >= STUCK => Some(Cause::Outgrown),
            Refusal::FeeTooLow => Some(Cause::TooCheap { least_tip: stated_minimum(&words) }),
            Refusal::UnderpricedReplacement if age >= GIVE_WAY || self.rival_is_ours(&payment).await? => {
                Some(Cause::Rival)
            }
            _ => None,
        };
        let code = if refusal == Refusal::InsufficientFunds {
            Code::InsufficientFunds
        } else {
            Code::TransactionRefused
        };
        let refused = Error::new(code, words.clone());
        let overdue = blocks_others && age >= BLOCKING;
        if age >= STUCK && now >= self.rotated_at + STUCK {
            node.0.rotate();
            self.rotated_at = now;
        }
        if matches!(refusal, Refusal::Invalid | Refusal::InsufficientFunds) {
            return self.refuse_version(&payment, index, refused).await.map(|()| false);
        }
        if let Some(cause) = cause {
            let market = match market {
                Some(market) => market,
                None => market.insert(Market::read(node, price::per_gas(network.min_tip)).await?),
            };
            let standing = Standing { index, is_taken: taken, blocks_others, is_overdue: overdue };
            if let Some(goes_on) = self.raise_or_give_up(node, &payment, market, cause, standing).await? {
                return Ok(goes_on);
            }
        } else if overdue && refusal == Refusal::Unknown && matches!(answer, Err(RpcError::Rejected { .. })) {
            return self.refuse_version(&payment, index, refused).await.map(|()| false);
        }
        if !attempt.offered {
            let note = (refusal == Refusal::Unknown).then(|| format!("the outcome of sending is unknown ({words}); the same bytes are sent again until it is known"));
            offered.push((payment.id, index, note));
        }
        Ok(taken)
    }

    /// Answers fees that do not get it mined. If that settles its turn, says whether the payments after it can be sent.
    async fn raise_or_give_up(
        &mut self,
        node: &Node,
        payment: &Payment,
        market: &Market,
        cause: Cause,
        standing: Standing,
    ) -> Result<Option<bool>> {
        let Standing { index, is_taken, blocks_others, is_overdue } = standing;
        // Once a node has taken it, it may well be mined when fees fall.
        let was_never_taken = matches!(cause, Cause::TooCheap { .. }) && !payment.attempts[index].offered;
        // A node that counts nothing as pending looks the same, so failing to free it is no reason to give up.
        let is_a_guess = matches!(cause, Cause::Shelved)
            && !market.has_outgrown(price::fees(&payment.attempts[index].price));
        let repriced = self.reprice(payment, index, market, cause).await?;
        let why = match repriced.or_else(|why| if is_a_guess { Ok(false) } else { Err(why) }) {
            Ok(true) => return Ok(Some(is_taken)),
            Ok(false) if is_taken && self.is_passed_over(node, payment).await? => {
                let why = Error::new(
                    Code::TransactionRefused,
                    "it is not being mined: nodes hold it, and its fees look high enough",
                );
                // Only flags of its own can set it apart from the payments behind it.
                if !blocks_others || payment.options.gas_limit.is_none() {
                    return self.note(payment, why.message).await.map(|()| None);
                }
                return self
                    .amend(payment, |tx, payment| give_up(tx, payment, why))
                    .await
                    .map(|()| Some(false));
            }
            Ok(false) => return Ok(None),
            Err(why) => why,
        };
        let must_give_way = was_never_taken || (is_overdue && why.code != Code::PolicyDenied);
        if !must_give_way {
            return self
                .note(payment, format!("it cannot be repriced: {}", why.message))
                .await
                .map(|()| None);
        }
        let stop = move |tx: &mut Tx, payment: &mut Payment| {
            if is_filler(payment) { Ok(()) } else { give_up(tx, payment, why) }
        };
        self.amend(payment, stop).await.map(|()| Some(false))
    }

    async fn note(&self, payment: &Payment, warning: String) -> Result<()> {
        // Amounts in a message change with the market, so only its start says whether it is news.
        let gist = |text: &str| text.split(':').next().map(str::to_owned);
        if payment.warnings.iter().any(|known| gist(known) == gist(&warning)) {
            return Ok(());
        }
        self.amend(payment, |tx, payment| {
            tx.alert_about(
                agentpay_ledger::Blame::Wallet(payment.lane().wallet),
                "stuck",
                &payment.id.to_string(),
                &format!("payment {} is stuck, and {warning}", payment.id),
            )?;
            payment.warn(warning);
            Ok(())
        })
        .await
    }

    /// Whether what holds the nonce in the pool is something that we mean to replace.
    async fn rival_is_ours(&self, payment: &Payment) -> Result<bool> {
        let (id, nonce) = (payment.id, payment.nonce.unwrap_or_default());
        let yielded =
            self.job(move |tx, lane| tx.in_lane(lane, Stage::Yielded, Some(nonce..nonce + 1), 2)).await?;
        Ok(payment.versions().count() > 1 || yielded.iter().any(|other| other.id != id))
    }

    async fn refuse_version(&self, payment: &Payment, index: usize, why: Error) -> Result<()> {
        // Nothing can pass a gap, so its filler is offered until it is taken.
        if is_filler(payment) {
            return self.note(payment, format!("it is refused: {}", why.message)).await;
        }
        self.amend(payment, move |tx, payment| {
            payment.attempts[index].refused = true;
            if current(payment).is_some() {
                payment.warn(format!(
                    "a replacement was refused, and the earlier version stands: {}",
                    why.message
                ));
                return Ok(());
            }
            give_up(tx, payment, why)
        })
        .await
    }
}

pub fn mark_offered(tx: &mut Tx, id: uuid::Uuid, index: usize, note: Option<String>) -> Result<()> {
    let mut payment = tx.payment(id)?;
    payment.attempts[index].offered = true;
    note.into_iter().for_each(|note| payment.warn(note));
    tx.save(&mut payment)
}
