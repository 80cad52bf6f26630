//! Replaces a transaction that its fees do not get mined.

use agentpay_chain::fees::{Fees, Market};
use agentpay_ledger::{Attempt, Intention, Payment, Stage};
use agentpay_protocol::{Code, Error, Result};

use super::Follower;
use super::send::is_filler;
use crate::pay::{amend, price};

const MAX_AUTOMATIC_VERSIONS: usize = 16;

/// Why a higher price is wanted.
pub enum Cause {
    Outgrown,
    /// The node keeps it among the transactions that wait for a nonce, and only a replacement frees it.
    Shelved,
    Rival,
    TooCheap {
        least_tip: Option<u128>,
    },
}

impl Follower {
    /// Signs a dearer version. The inner result says whether one was needed, or why there can be none.
    pub(super) async fn reprice(
        &self,
        payment: &Payment,
        index: usize,
        market: &Market,
        cause: Cause,
    ) -> Result<Result<bool>> {
        let (Attempt { intention, price: old_price, .. }, id, nonce) =
            (payment.attempts[index].clone(), payment.id, payment.nonce);
        let old = price::fees(&old_price);
        if matches!(cause, Cause::Outgrown) && !market.has_outgrown(old) {
            return Ok(Ok(false));
        }
        self.engine.check_chain(payment).await?;
        let (market, versions) = (market.clone(), payment.attempts.len());
        let recording = self.engine.ledger.record(move |tx| {
            let mut payment = tx.payment(id)?;
            if payment.stage() != Stage::Sending
                || payment.nonce != nonce
                || payment.attempts.len() != versions
            {
                return Ok(((), None));
            }
            // An agent cannot use up the versions that the admin's cancellation needs.
            if versions >= MAX_AUTOMATIC_VERSIONS && !(payment.is_remedy() && payment.agent.is_some()) {
                return Err(Error::new(
                    Code::TransactionRefused,
                    format!("it was signed {versions} times at rising fees, in vain"),
                ));
            }
            let rivals = tx.on_nonce(&payment.lane(), nonce.unwrap_or_default())?;
            let tip = match cause {
                Cause::TooCheap { least_tip: Some(least) } => least.max(market.tip),
                Cause::TooCheap { .. } if old.max >= market.base_fee() => {
                    old.tip.saturating_mul(2).max(market.gas_price)
                }
                _ => market.tip,
            };
            let outbid = amend::outbid(
                &rivals,
                matches!(cause, Cause::Rival) && (intention == Intention::Cancel || is_filler(&payment)),
            );
            let mut fees = market.offer(old_price.legacy, Some(tip)).at_least(old.outbid()).at_least(outbid);
            if intention == Intention::Pay {
                fees = within_flags(
                    &payment,
                    fees,
                    old,
                    tip,
                    !payment.attempts[index].offered && matches!(cause, Cause::TooCheap { .. }),
                )?;
            }
            payment.attempts[index].offered |= !matches!(cause, Cause::TooCheap { .. });
            Ok((
                (),
                amend::add_version(tx, &mut payment, intention, price::with_fees(old_price, fees), "daemon")?,
            ))
        });
        match recording.await {
            Ok(((), Some(recorded))) => self.engine.sign(recorded).await.map(|_| Ok(true)),
            Ok(((), None)) => Ok(Ok(true)),
            Err(why)
                if matches!(why.code, Code::PolicyDenied | Code::TransactionRefused | Code::InvalidInput) =>
            {
                Ok(Err(why))
            }
            // The check before signing has stopped the wallet, and the next pass holds the payment back.
            Err(why) if why.code == Code::Frozen => Ok(Ok(true)),
            Err(error) => Err(error),
        }
    }
}

/// A version that no node has taken needs no outbidding, so a higher tip under the same maximum may do.
fn within_flags(
    payment: &Payment,
    wanted: Fees,
    old: Fees,
    needed_tip: u128,
    never_taken: bool,
) -> Result<Fees> {
    let cap = |flag: Option<agentpay_protocol::Wei>| flag.map_or(u128::MAX, price::per_gas);
    let (max, tip) =
        (cap(payment.options.max_fee_per_gas_wei), cap(payment.options.max_priority_fee_per_gas_wei));
    let capped = Fees { max: wanted.max.min(max), tip: wanted.tip.min(tip).min(max) };
    let good_enough = if never_taken {
        capped != old && capped.tip >= needed_tip
    } else {
        capped.at_least(old.outbid()) == capped
    };
    if capped == wanted || good_enough {
        return Ok(capped);
    }
    let message = format!(
        "the network needs up to {} wei per gas with a tip of {}, and the fee flags do not allow that",
        wanted.max, wanted.tip
    );
    Err(Error::new(Code::TransactionRefused, message))
}
