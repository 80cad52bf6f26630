//! Finding payments.

use agentpay_ledger::{Lane, Ledger, Payment, Tx, Way};
use agentpay_payments::Principal;
use agentpay_payments::principal::require_scope;
use agentpay_protocol::call::{Direction, HistoryFilter, Scope};
use agentpay_protocol::{Error, Result, view};
use futures_util::future::maybe_done;
use jiff::Timestamp;
use uuid::Uuid;

use super::indexing::index_newest;
use super::reports::Reports;
use super::shared::{own_or_shared_payment, payment_view_for};
use super::sieve::Sieve;
use super::views::payment_view;

const DEFAULT_LIMIT: u32 = 50;
const MAX_LIMIT: u32 = 1_000;
/// Read in one job, so that a long search never keeps a payment waiting.
const PAGE: u32 = 100;

/// The last entry of the page before, in a history that has incoming transfers too.
enum PageEnd {
    Incoming(Timestamp),
    Outgoing(Timestamp),
}

fn no_such_start(id: Uuid) -> Error {
    Error::invalid(format!("there is no payment {id} to go on from"))
}

fn page_end(tx: &Tx, id: Uuid) -> Result<PageEnd> {
    if let Some(transfer) = tx.incoming(id)? {
        return Ok(PageEnd::Incoming(transfer.created_at));
    }
    let payment = tx.find_payment(id)?.ok_or_else(|| no_such_start(id))?;
    Ok(PageEnd::Outgoing(payment.created_at))
}

/// Both are newest first. Payments keep their own order, which paging follows.
fn merge_by_time(payments: &mut Vec<Payment>, incoming: Vec<Payment>) {
    let mut position = 0;
    for transfer in incoming {
        while payments.get(position).is_some_and(|payment| payment.created_at >= transfer.created_at) {
            position += 1;
        }
        payments.insert(position, transfer);
    }
}

/// An agent can always follow a payment that it made itself.
fn visible_payment(tx: &Tx, principal: &Principal, id: Uuid) -> Result<(view::Payment, Lane)> {
    let settings = &tx.config().settings;
    let call = tx.find_call(id)?;
    let payment = own_or_shared_payment(tx, principal, call.as_ref().map_or(id, |call| call.channel))?;
    if let Principal::Agent(asker) = principal {
        let agent = principal.agent(settings, tx.now)?;
        if payment.agent != Some(*asker) {
            require_scope(settings, agent, Scope::Read)?;
        }
    }
    let shown = match call {
        Some(call) => super::calls::call_view(tx, &call)?,
        None => payment_view_for(settings, principal, &payment)?,
    };
    Ok((shown, payment.lane()))
}

/// Calls `visit` with each payment that the principal sees and the sieve passes,
/// until it returns false.
pub async fn scan(
    ledger: &Ledger,
    principal: &Principal,
    sieve: &Sieve,
    way: Way,
    mut visit: impl FnMut(Payment) -> Result<bool>,
) -> Result<()> {
    let config = ledger.config();
    let settings = &config.settings;
    let reader = principal.reader(settings, ledger.clock().now())?;
    let root = reader.map(|agent| settings.payer(agent).root().to_owned());
    let is_wanted = |payment: &Payment| principal.sees(payment) && sieve.passes(settings, payment);

    let mut end = i64::MAX;
    if let Some(before) = sieve.filter.before {
        let position = ledger.run(move |tx| tx.position_of(before)).await?;
        end = position.ok_or_else(|| no_such_start(before))?;
    } else if let Some(key) = sieve.filter.idempotency_key.clone() {
        for payment in ledger.run(move |tx| tx.all_with_key(&key)).await? {
            if is_wanted(&payment) && !visit(payment)? {
                break;
            }
        }
        return Ok(());
    }

    let start = if way == Way::NewestFirst { end } else { 0 };
    let terms = sieve.terms(settings, root.as_deref());
    if terms.is_some() {
        index_newest(ledger).await;
    }
    let page_past = |position: i64| {
        let root = root.clone();
        let terms = terms.clone();
        ledger.run(move |tx| match terms {
            Some(terms) => tx.page_with(&terms, way, position, PAGE),
            None => tx.page(way, position, root.as_deref(), PAGE),
        })
    };
    let mut page = page_past(start).await?;
    while let Some((last, _)) = page.last() {
        // The writer reads the next page while this one is parsed.
        let mut next = std::pin::pin!(maybe_done(page_past(*last)));
        let _ = futures_util::poll!(&mut next);
        for (position, stored) in &page {
            if *position >= end {
                return Ok(());
            }
            let payment = stored.read()?;
            if is_wanted(&payment) && !visit(payment)? {
                return Ok(());
            }
        }
        next.as_mut().await;
        let Some(next_page) = next.take_output() else { break };
        page = next_page?;
    }
    Ok(())
}

pub async fn payment(ledger: &Ledger, principal: Principal, id: Uuid) -> Result<(view::Payment, Lane)> {
    ledger.run(move |tx| visible_payment(tx, &principal, id)).await
}

impl Reports {
    pub async fn history(
        &self,
        principal: &Principal,
        mut filter: HistoryFilter,
    ) -> Result<Vec<view::Payment>> {
        let limit = filter.limit.unwrap_or(DEFAULT_LIMIT);
        if !(1..=MAX_LIMIT).contains(&limit) {
            return Err(Error::invalid(format!("a page holds from 1 to {MAX_LIMIT} payments")));
        }
        let limit = limit as usize;
        let config = self.ledger.config();
        let settings = &config.settings;
        principal.expand_agent(settings, &mut filter.agent)?;
        let direction = filter.direction.unwrap_or_default();

        let mut outgoing_filter = filter.clone();
        let mut incoming_before = (Timestamp::MAX, Uuid::max());
        if let Some(id) = filter.before
            && direction != Direction::Out
        {
            // What came in at the very time of a payment counts as older than it.
            match self.ledger.run(move |tx| page_end(tx, id)).await? {
                PageEnd::Incoming(at) => {
                    incoming_before = (at, id);
                    outgoing_filter.before = None;
                    outgoing_filter.until = Some(filter.until.map_or(at, |until| until.min(at)));
                }
                PageEnd::Outgoing(at) => incoming_before = (at, Uuid::max()),
            }
        }

        let mut found = Vec::new();
        if direction != Direction::In {
            let sieve = Sieve::new(settings, outgoing_filter)?;
            let collect = |payment| {
                found.push(payment);
                Ok(found.len() < limit)
            };
            scan(&self.ledger, principal, &sieve, Way::NewestFirst, collect).await?;
        }
        if direction != Direction::Out {
            let sieve = Sieve::new(settings, filter)?;
            let incoming = self.incoming(principal, &sieve, incoming_before, limit).await?;
            merge_by_time(&mut found, incoming);
        }
        found.iter().take(limit).map(|payment| payment_view(settings, payment)).collect()
    }
}
