//! Makes a statement, and keeps what it read of the chains for the next.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use agentpay_ledger::{Ledger, Network, Payment, Settings, Way};
use agentpay_payments::{NetworkContext, Principal};
use agentpay_protocol::books::{PreviousPeriod, Statement, StatementRequest};
use agentpay_protocol::timespan::Timespan;
use agentpay_protocol::{Error, Result};
use futures_util::future::join_all;
use jiff::Timestamp;
use uuid::Uuid;

use super::compose::{Composer, Sheet};
use super::evm::{ChainFacts, EvmPart};
use super::part::{Gathered, Part};
use super::selection::Selection;
use super::solana::{ClusterFacts, SolanaPart};
use crate::family::Family;
use crate::nodes::Connector;
use crate::rails::{self, is_test_network};
use crate::report::entries::save_settlements;
use crate::report::history::scan;
use crate::report::indexing::index_newest;
use crate::report::labels::batch_voters;
use crate::report::reports::Reports;
use crate::report::sieve::Sieve;

const FACTS_KEPT_FOR: Duration = Duration::from_secs(3_600);
const ARRIVALS_PER_JOB: u32 = 100;
const PAYMENTS_PER_JOB: usize = 100;
/// With more than these in reach, the index saves little.
const MOST_POSITIONS: u32 = 200_000;

/// What was read of one network. Only its own family's is used.
#[derive(Default)]
struct Facts {
    evm: ChainFacts,
    solana: ClusterFacts,
}

struct NetworkPart<'a> {
    network: &'a Network,
    part: Box<dyn Part + 'a>,
}

impl<'a> NetworkPart<'a> {
    fn new(
        context: NetworkContext<'a>,
        nodes: &'a dyn Connector,
        selection: &'a Selection<'a>,
        facts: &'a mut Facts,
    ) -> Result<Self> {
        let part: Box<dyn Part> = match Family::of(context.network) {
            Family::Evm => Box::new(EvmPart::new(context, nodes, selection, &mut facts.evm)?),
            Family::Solana => Box::new(SolanaPart::new(context, nodes, selection, &mut facts.solana)),
        };
        Ok(Self { network: context.network, part })
    }
}

fn part_for<'p, 'a>(parts: &'p mut [NetworkPart<'a>], payment: &Payment) -> Option<&'p mut (dyn Part + 'a)> {
    let found = parts.iter_mut().find(|it| it.network.id == payment.action.network)?;
    Some(found.part.as_mut())
}

/// `None` where the index cannot say which payments the parts need.
async fn positions_needed(ledger: &Ledger, parts: &[NetworkPart<'_>]) -> Result<Option<Vec<i64>>> {
    let mut reaches = Vec::new();
    for NetworkPart { part, .. } in parts {
        let Some(of_part) = part.reaches() else { return Ok(None) };
        reaches.extend(of_part);
    }
    index_newest(ledger).await;
    ledger.run(move |tx| tx.positions_in(&reaches, MOST_POSITIONS)).await
}

async fn read_payments(ledger: &Ledger, parts: &mut [NetworkPart<'_>]) -> Result<()> {
    let positions = positions_needed(ledger, parts).await?;
    let mut add = |payment: Payment| {
        if let Some(part) = part_for(parts, &payment) {
            part.add_payment(&payment)?;
        }
        Ok(true)
    };
    let Some(positions) = positions else {
        return scan(ledger, &Principal::Admin, &Sieve::default(), Way::OldestFirst, add).await;
    };
    for page in positions.chunks(PAYMENTS_PER_JOB) {
        let page = page.to_vec();
        for (_, stored) in ledger.run(move |tx| tx.at_positions(&page)).await? {
            add(stored.read()?)?;
        }
    }
    Ok(())
}

async fn read_arrivals(
    ledger: &Ledger,
    parts: &mut [NetworkPart<'_>],
    selection: &Selection<'_>,
) -> Result<()> {
    let since = selection.previous.as_ref().unwrap_or(&selection.period).since;
    let mut before = (selection.period.until, Uuid::nil());
    while before.0 >= since {
        let page = ledger.run(move |tx| tx.incoming_before(before, None, ARRIVALS_PER_JOB)).await?;
        let Some(oldest) = page.last() else { break };
        before = (oldest.created_at, oldest.id);
        for arrival in &page {
            if let Some(part) = part_for(parts, arrival) {
                part.add_arrival(arrival)?;
            }
        }
    }
    Ok(())
}

async fn read_batch_voters(
    ledger: &Ledger,
    by_network: &[Vec<Vec<Gathered>>],
) -> Result<HashMap<Uuid, Vec<String>>> {
    let mut voters = HashMap::new();
    for gathered in by_network.iter().flatten().flatten() {
        for payment in gathered.movements.iter().filter_map(|movement| movement.origin.payment.as_ref()) {
            voters.extend(payment.batch_approval.map(|request| (request, Vec::new())));
        }
    }
    for (request, names) in &mut voters {
        let request = *request;
        *names = ledger.run(move |tx| batch_voters(tx, request)).await?;
    }
    Ok(voters)
}

/// A test chain's clock may run ahead of ours.
fn require_begun(period: &Timespan, parts: &[NetworkPart], now: Timestamp) -> Result<()> {
    let latest = parts.iter().filter_map(|it| it.part.head_time()).fold(now, Timestamp::max);
    if latest < period.since {
        return Err(Error::invalid(format!("{} has not begun", period.title()))
            .hint("name this month or an earlier one"));
    }
    Ok(())
}

/// Totals go by symbol, and a test network's ETH or USDC has the symbol of the real one.
fn play_money_warning(selection: &Selection, sheet: &Sheet) -> Option<String> {
    let mut test_networks = Vec::new();
    let mut has_real_money = false;
    for network in &selection.networks {
        if !sheet.rows.iter().any(|row| row.network == network.key()) {
            continue;
        }
        if is_test_network(network) {
            test_networks.push(network.key());
        } else {
            has_real_money = true;
        }
    }
    if test_networks.is_empty() || !has_real_money {
        return None;
    }
    Some(format!(
        "The rows and totals mix real money with play money from {}. Give --network to keep them apart.",
        test_networks.join(" and ")
    ))
}

fn general_warnings(
    selection: &Selection,
    parts: &[NetworkPart],
    sheet: &Sheet,
    now: Timestamp,
) -> Vec<String> {
    let mut warnings = Vec::new();
    let period = &selection.period;
    for NetworkPart { network, part } in parts {
        if let Some(time) = part.head_time().filter(|time| *time < period.until)
            && period.until <= now
            && !selection.is_open_ended
        {
            warnings.push(format!(
                "The newest block of {} is from {}, before the period's end. \
                 The closing balances are those of that block.",
                network.key(),
                period.local_time(time)
            ));
        }
    }
    for network in &selection.removed_networks {
        warnings.push(format!(
            "The network {network} was removed, so its payments are left out. \
             `agentpay admin chain add` brings it back."
        ));
    }
    warnings.extend(play_money_warning(selection, sheet));
    if sheet.rows.iter().any(|row| row.time_is_estimate) {
        warnings.push(
            "The blocks of some rows could not be read. Their times are estimates, and those near the \
             period's start or end may belong to the next or the previous one."
                .into(),
        );
    }
    warnings
}

/// What one reader has read, by network.
#[derive(Default)]
struct Memory {
    networks: HashMap<String, Facts>,
    used_at: Option<Instant>,
}

/// Each top-level agent has a memory of its own and makes one statement at a time, and so have the people
/// together. So nobody's statement waits for another's.
#[derive(Default)]
pub struct Statements(Mutex<HashMap<Option<Uuid>, Arc<tokio::sync::Mutex<Memory>>>>);

impl Statements {
    fn memory_of(&self, family: Option<Uuid>) -> Arc<tokio::sync::Mutex<Memory>> {
        let mut memories = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        memories.retain(|_, memory| {
            let is_fresh = |memory: &Memory| memory.used_at.is_some_and(|at| at.elapsed() < FACTS_KEPT_FOR);
            Arc::strong_count(memory) > 1 || memory.try_lock().is_ok_and(|memory| is_fresh(&memory))
        });
        Arc::clone(memories.entry(family).or_default())
    }

    pub async fn make(
        &self,
        reports: &Reports,
        principal: &Principal,
        request: StatementRequest,
    ) -> Result<Statement> {
        let ledger = &reports.ledger;
        let config = ledger.config();
        let settings = &config.settings;
        let now = ledger.clock().now();
        let family = principal.reader(settings, now)?.and_then(|agent| settings.root_of(agent.id));
        let lanes = ledger.run(|tx| tx.lanes()).await?;
        let selection = Selection::new(&config, principal, &request, &lanes, now)?;

        let memory = self.memory_of(family);
        let mut memory = memory.lock().await;
        // They are taken out, so that a request which is dropped halfway leaves none half made.
        let mut facts = Vec::new();
        for network in &selection.networks {
            facts.push(memory.networks.remove(&network.id).unwrap_or_default());
        }
        let mut parts = Vec::new();
        for (network, facts) in selection.networks.iter().zip(&mut facts) {
            let context = rails::context(settings, network)?;
            parts.push(NetworkPart::new(context, reports.nodes.as_ref(), &selection, facts)?);
        }
        let statement = complete(ledger, settings, principal, &selection, &mut parts).await;
        drop(parts);
        for (network, facts) in selection.networks.iter().zip(facts) {
            memory.networks.insert(network.id.clone(), facts);
        }
        memory.used_at = Some(Instant::now());
        statement
    }
}

async fn complete(
    ledger: &Ledger,
    settings: &Settings,
    reader: &Principal,
    selection: &Selection<'_>,
    parts: &mut [NetworkPart<'_>],
) -> Result<Statement> {
    let period = &selection.period;
    let mut connections = Vec::new();
    for NetworkPart { part, .. } in parts.iter_mut() {
        connections.push(part.connect());
    }
    join_all(connections).await;
    let now = ledger.clock().now();
    require_begun(period, parts, now)?;
    read_payments(ledger, parts).await?;
    read_arrivals(ledger, parts, selection).await?;
    let mut gatherings = Vec::new();
    for NetworkPart { part, .. } in parts.iter_mut() {
        gatherings.push(part.gather());
    }
    let by_network = join_all(gatherings).await;
    let batch_voters = read_batch_voters(ledger, &by_network).await?;

    let mut sheets = [Sheet::default(), Sheet::default()];
    let mut settlements = Vec::new();
    for (part, by_period) in parts.iter().zip(by_network) {
        for ((period, by_wallet), sheet) in selection.periods().zip(by_period).zip(&mut sheets) {
            let agent = selection.agent.as_ref();
            let composer = Composer {
                settings,
                reader,
                agent,
                batch_voters: &batch_voters,
                network: part.network,
                period,
            };
            for gathered in by_wallet {
                composer.add_to(sheet, &gathered)?;
                settlements.extend(gathered.settlements);
            }
        }
    }
    save_settlements(ledger, &settlements).await;

    let [mut sheet, sheet_before] = sheets;
    sheet.rows.sort_by_key(|row| (row.time, row.block_number));
    let mut warnings = std::mem::take(&mut sheet.warnings);
    warnings.extend(general_warnings(selection, parts, &sheet, now));
    let mut previous = None;
    if let Some(before) = &selection.previous {
        warnings
            .extend(sheet_before.warnings.iter().map(|warning| format!("In {}: {warning}", before.title())));
        previous = Some(PreviousPeriod {
            period: before.title(),
            since: before.since,
            until: before.until,
            reconciled: sheet_before.is_reconciled(),
            totals: sheet_before.totals(),
        });
    }
    let more_to_read = parts.iter().any(|it| it.part.has_more_to_read());
    if more_to_read {
        warnings.push(
            "There is more to read. Ask for the same statement again, and it goes on from here.".into(),
        );
    }
    Ok(Statement {
        period: period.title(),
        since: period.since,
        until: period.until,
        timezone: period.zone.iana_name().unwrap_or("UTC").into(),
        is_final: if parts.is_empty() {
            period.until <= now
        } else {
            parts.iter().all(|it| it.part.is_final())
        },
        reconciled: sheet.is_reconciled() && selection.removed_networks.is_empty(),
        more_to_read,
        warnings,
        totals: sheet.totals(),
        balances: sheet.balances,
        previous,
        rows: sheet.rows,
    })
}
