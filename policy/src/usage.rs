//! What a decision needs to know of the past.

use std::collections::{HashMap, HashSet};

use agentpay_protocol::Amount;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{Action, Asset, Leg, Payer, Rules};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    Amount,
    Gas,
    Count,
}

/// A digest of what is counted and for whom. A rule's name and limits are no part of it, so
/// changing them cannot reset what was spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct MeterId(pub [u8; 16]);

/// One running total.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Meter {
    pub id: MeterId,
    /// Whose share, where each wallet, agent or network has its own.
    pub member: String,
}

#[derive(Debug)]
pub struct Unreadable(pub String);

#[derive(Clone, Debug, Default)]
pub struct Standing {
    /// A person approved a payment to it, or this agent has paid it in this asset.
    pub paid_before: bool,
    /// A known address that it could be mistaken for, if it is not known itself.
    pub resembles: Option<String>,
}

pub trait Usage {
    /// What is signed and has not settled.
    fn held(&self, meter: &Meter) -> Result<Amount, Unreadable>;
    /// What settled at `since` or later.
    fn settled(&self, meter: &Meter, since: Timestamp) -> Result<Amount, Unreadable>;
    /// When the sum of what settled from `since` on first reached `amount`.
    fn reached(
        &self,
        meter: &Meter,
        since: Timestamp,
        amount: Amount,
    ) -> Result<Option<Timestamp>, Unreadable>;
    fn standing(&self, payer: &Payer, leg: &Leg) -> Result<Standing, Unreadable>;
}

/// The first and last four characters, which are all that many screens show of an address. Letter case is
/// left out, as the eye passes over it.
pub fn resemblance_key(address: &str) -> String {
    let bare = address.strip_prefix("0x").unwrap_or(address).to_ascii_lowercase();
    bare.chars().take(4).chain(bare.chars().rev().take(4)).collect()
}

/// Usage kept in memory, in which everything settles at once. It serves to replay a history.
#[derive(Default)]
pub struct MemoryUsage {
    /// Times with running totals.
    totals: HashMap<Meter, Vec<(Timestamp, Amount)>>,
    approved: HashSet<String>,
    paid: HashSet<(String, String, Asset)>,
    known: HashMap<String, Vec<String>>,
}

impl MemoryUsage {
    pub fn know(&mut self, address: &str) {
        let alike = self.known.entry(resemblance_key(address)).or_default();
        if !alike.iter().any(|known| known == address) {
            alike.push(address.into());
        }
    }

    /// Calls must come in the order of time.
    pub fn record(&mut self, rules: &Rules, action: &Action, at: Timestamp, approved: bool) {
        for (measure, footprint, amount) in action.charges() {
            for (meter, amount) in rules.meters(measure, &footprint).counting(amount) {
                let totals = self.totals.entry(meter.clone()).or_default();
                totals.push((at, totals.last().map_or(amount, |(_, total)| total.plus(amount))));
            }
        }
        for leg in &action.legs {
            self.know(&leg.recipient);
            self.paid.insert((leg.recipient.clone(), action.payer.root().into(), leg.asset.clone()));
            if approved {
                self.approved.insert(leg.recipient.clone());
            }
        }
    }

    /// The total before `since`, and the entries from then on.
    fn split(&self, meter: &Meter, since: Timestamp) -> (Amount, &[(Timestamp, Amount)]) {
        let totals = self.totals.get(meter).map_or(&[][..], Vec::as_slice);
        let (before, after) = totals.split_at(totals.partition_point(|(at, _)| *at < since));
        (before.last().map_or(Amount::ZERO, |(_, total)| *total), after)
    }
}

impl Usage for MemoryUsage {
    fn held(&self, _: &Meter) -> Result<Amount, Unreadable> {
        Ok(Amount::ZERO)
    }

    fn settled(&self, meter: &Meter, since: Timestamp) -> Result<Amount, Unreadable> {
        let (before, after) = self.split(meter, since);
        Ok(after.last().map_or(Amount::ZERO, |(_, total)| total.left_after(before)))
    }

    fn reached(
        &self,
        meter: &Meter,
        since: Timestamp,
        amount: Amount,
    ) -> Result<Option<Timestamp>, Unreadable> {
        let (before, after) = self.split(meter, since);
        Ok(after.get(after.partition_point(|(_, total)| *total < before.plus(amount))).map(|(at, _)| *at))
    }

    fn standing(&self, payer: &Payer, leg: &Leg) -> Result<Standing, Unreadable> {
        let alike =
            self.known.get(&resemblance_key(&leg.recipient)).filter(|alike| !alike.contains(&leg.recipient));
        Ok(Standing {
            paid_before: self.approved.contains(&leg.recipient)
                || self.paid.contains(&(leg.recipient.clone(), payer.root().into(), leg.asset.clone())),
            resembles: alike.and_then(|alike| alike.first().cloned()),
        })
    }
}
