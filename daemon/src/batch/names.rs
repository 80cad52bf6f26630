//! The registries' names among a file's recipients. Each is read once for the whole file.

use std::collections::{BTreeSet, HashMap};

use agentpay_ledger::{Agent, NamedPayee, Network, Settings, Tx};
use agentpay_payments::errors::is_transient;
use agentpay_payments::{Payments, payees};
use agentpay_protocol::{Error, Result};
use futures_util::future::join_all;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::order::{Line, ROWS_PER_JOB};
use super::runs::{self, Run};
use crate::registries::Name;

/// Each takes a call to a node.
const MAX_NAMES: usize = 200;
const READ_AT_ONCE: usize = 8;

#[derive(Deserialize)]
struct Recipient {
    to: String,
}

/// What came of each, by its one spelling.
pub struct Names(HashMap<String, Result<Option<NamedPayee>>>);

/// A row that cannot be read is reported later, with its line.
fn name_in(settings: &Settings, row: &RawValue) -> Option<String> {
    let recipient: Recipient = serde_json::from_str(row.get()).ok()?;
    Some(Name::parse(settings, &recipient.to).ok()??.to_string())
}

impl Names {
    pub async fn read(
        payments: &Payments,
        settings: &Settings,
        agent: &Agent,
        network: &Network,
        rows: &[&RawValue],
    ) -> Result<Self> {
        let mut names = BTreeSet::new();
        for part in rows.chunks(ROWS_PER_JOB) {
            for row in part {
                names.extend(name_in(settings, row));
            }
            if names.len() > MAX_NAMES {
                let message = format!("a batch has at most {MAX_NAMES} different ENS or ERC-8004 names");
                return Err(Error::invalid(message).hint("split the file, or give addresses"));
            }
            if rows.len() > ROWS_PER_JOB {
                tokio::task::yield_now().await;
            }
        }
        let payer = settings.payer(agent);
        let names = Vec::from_iter(names);
        let mut found = HashMap::new();
        for part in names.chunks(READ_AT_ONCE) {
            let mut lookups = Vec::new();
            for name in part {
                lookups.push(payees::look_up(&payments.ledger, &payments.networks, network, name, &payer));
            }
            let outcomes = join_all(lookups).await;
            for (name, outcome) in part.iter().zip(outcomes) {
                match outcome {
                    Err(error) if is_transient(&error) => return Err(error),
                    outcome => found.insert(name.clone(), outcome),
                };
            }
        }
        Ok(Self(found))
    }

    /// `None` for a recipient that is no such name.
    pub fn of(&self, settings: &Settings, typed: &str) -> Result<Option<NamedPayee>> {
        let Some(name) = Name::parse(settings, typed)? else { return Ok(None) };
        self.0.get(&name.to_string()).cloned().unwrap_or(Ok(None))
    }
}

/// Gives each named row that is paid already the address that it was paid at.
pub fn with_paid_addresses(tx: &Tx, run: &Run, mut lines: Vec<Line>) -> Result<Vec<Line>> {
    for line in &mut lines {
        if line.order.payee_name.is_some()
            && let Some(row) = runs::row(tx, run.agent, &run.name, &line.order.key)?
            && row.is_paid(tx)?
        {
            line.order.to = row.order.to;
        }
    }
    Ok(lines)
}
