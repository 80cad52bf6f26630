//! Finding payments.

use agentpay_chain::address::canonical;
use agentpay_ledger::{Payment, Settings, Way};
use agentpay_protocol::call::{Direction, HistoryFilter, Scope};
use agentpay_protocol::{Error, Result, view};
use jiff::{SignedDuration, Timestamp};
use uuid::Uuid;

use super::payment_view;
use crate::principal::require_scope;
use crate::{Engine, Principal, names};

const DEFAULT_LIMIT: u32 = 50;
const MAX_LIMIT: u32 = 1_000;
/// Read in one job, so that a long search never keeps a payment waiting.
const PAGE: u32 = 100;
/// Payments lie in the order of their times, to within this.
const RECORDED_WITHIN: SignedDuration = SignedDuration::from_hours(1);

/// A filter with its names resolved.
pub struct Sieve {
    filter: HistoryFilter,
    agent: Option<String>,
    wallet: Option<String>,
    network: Option<String>,
    recipient: Option<String>,
}

impl Sieve {
    pub fn new(settings: &Settings, filter: HistoryFilter) -> Result<Self> {
        Ok(Self {
            agent: filter
                .agent
                .as_deref()
                .map(|name| names::agent(settings, name).map(|agent| agent.id.to_string()))
                .transpose()?,
            wallet: filter
                .wallet
                .as_deref()
                .map(|name| names::wallet(settings, Some(name)).map(|it| it.account.clone()))
                .transpose()?,
            network: filter
                .network
                .as_deref()
                .map(|name| names::network(settings, name).map(|it| it.id.clone()))
                .transpose()?,
            recipient: filter
                .recipient
                .as_deref()
                .map(|to| names::address(settings, None, to).map(canonical))
                .transpose()?,
            filter: HistoryFilter { text: filter.text.as_deref().map(str::to_lowercase), ..filter },
        })
    }

    pub(super) fn passes(&self, settings: &Settings, payment: &Payment) -> bool {
        let (filter, action) = (&self.filter, &payment.action);
        let category = payment.shown_category();
        let words = [
            Some(&payment.summary.description),
            payment.labels.memo.as_ref(),
            payment.note.as_ref(),
            category,
            payment.idempotency_key.as_ref(),
        ];
        let is_token = |typed: &str| {
            let by_settings =
                |asset| settings.token(asset).is_some_and(|token| names::token_is_called(token, typed));
            action.legs.iter().any(|leg| names::same(&leg.symbol, typed) || by_settings(&leg.asset))
        };
        filter.since.is_none_or(|since| payment.created_at >= since)
            && filter.until.is_none_or(|until| payment.created_at < until)
            && filter.status.is_none_or(|status| payment.status == status)
            && self
                .agent
                .as_ref()
                .is_none_or(|agent| action.payer.lineage.iter().any(|member| member.agent == *agent))
            && self.wallet.as_ref().is_none_or(|wallet| action.payer.wallet == *wallet)
            && self.network.as_ref().is_none_or(|network| action.network == *network)
            && self
                .recipient
                .as_ref()
                .is_none_or(|to| action.footprint().targets.iter().any(|target| target.recipient == *to))
            && filter.token.as_deref().is_none_or(is_token)
            && filter.category.as_ref().is_none_or(|typed| {
                category.is_some_and(|category| category.to_lowercase() == typed.trim().to_lowercase())
            })
            && filter.idempotency_key.as_ref().is_none_or(|key| payment.idempotency_key.as_ref() == Some(key))
            && filter
                .text
                .as_ref()
                .is_none_or(|text| words.iter().flatten().any(|words| words.to_lowercase().contains(text)))
    }
}

fn no_such_start(id: Uuid) -> Error {
    Error::invalid(format!("there is no payment {id} to go on from"))
}

impl Engine {
    /// Calls `visit` with each payment that the principal sees and the sieve passes,
    /// until it returns false.
    pub(crate) async fn scan(
        &self,
        principal: &Principal,
        sieve: &Sieve,
        way: Way,
        mut visit: impl FnMut(Payment) -> Result<bool>,
    ) -> Result<()> {
        let config = self.ledger.config();
        let settings = &config.settings;
        let root = principal
            .reader(settings, self.ledger.clock().now())?
            .map(|agent| settings.payer(agent).root().to_owned());
        let mut position = i64::MAX;
        if let Some(before) = sieve.filter.before {
            position = self
                .ledger
                .run(move |tx| tx.position_of(before))
                .await?
                .ok_or_else(|| no_such_start(before))?;
        }
        if let Some(key) = sieve.filter.idempotency_key.clone().filter(|_| position == i64::MAX) {
            for payment in self.ledger.run(move |tx| tx.all_with_key(&key)).await? {
                if principal.sees(&payment) && sieve.passes(settings, &payment) && !visit(payment)? {
                    break;
                }
            }
            return Ok(());
        }
        let end = position;
        let since = sieve.filter.since.and_then(|since| since.checked_sub(RECORDED_WITHIN).ok());
        let until = sieve.filter.until.and_then(|until| until.checked_add(RECORDED_WITHIN).ok());
        if way == Way::OldestFirst {
            position =
                self.ledger.run(move |tx| since.map_or(Ok(0), |since| tx.position_before(since))).await?;
        }
        let page_past = |position: i64| {
            let root = root.clone();
            self.ledger.run(move |tx| tx.page(way, position, root.as_deref(), PAGE))
        };
        let is_past = |position: i64, payment: &Payment| match way {
            Way::NewestFirst => since.is_some_and(|since| payment.created_at < since),
            Way::OldestFirst => position >= end || until.is_some_and(|until| payment.created_at > until),
        };
        let mut page = page_past(position).await?;
        while let Some((last, _)) = page.last() {
            // The writer reads the next page while this one is parsed.
            let mut next = std::pin::pin!(futures_util::future::maybe_done(page_past(*last)));
            let _ = futures_util::poll!(&mut next);
            for (position, stored) in &page {
                let payment = stored.read()?;
                if is_past(*position, &payment)
                    || (principal.sees(&payment) && sieve.passes(settings, &payment) && !visit(payment)?)
                {
                    return Ok(());
                }
            }
            next.as_mut().await;
            page = next.take_output().transpose()?.unwrap_or_default();
        }
        Ok(())
    }

    pub async fn history(&self, principal: &Principal, filter: HistoryFilter) -> Result<Vec<view::Payment>> {
        let limit = filter.limit.unwrap_or(DEFAULT_LIMIT);
        if !(1..=MAX_LIMIT).contains(&limit) {
            return Err(Error::invalid(format!("a page holds from 1 to {MAX_LIMIT} payments")));
        }
        let (config, limit, mut found) = (self.ledger.config(), limit as usize, Vec::new());
        let (settings, direction) = (&config.settings, filter.direction.unwrap_or_default());
        // What came in at the very time of a payment counts as older than it.
        let (mut outgoing, mut incoming_before) = (filter.clone(), (Timestamp::MAX, Uuid::max()));
        if let Some(id) = filter.before.filter(|_| direction != Direction::Out) {
            match self.ledger.run(move |tx| Ok((tx.incoming(id)?, tx.find_payment(id)?))).await? {
                (Some(Payment { created_at, .. }), _) => {
                    incoming_before = (created_at, id);
                    (outgoing.before, outgoing.until) =
                        (None, Some(filter.until.map_or(created_at, |until| until.min(created_at))));
                }
                (None, Some(payment)) => incoming_before.0 = payment.created_at,
                (None, None) => return Err(no_such_start(id)),
            }
        }
        if direction != Direction::In {
            self.scan(principal, &Sieve::new(settings, outgoing)?, Way::NewestFirst, |payment| {
                found.push(payment);
                Ok(found.len() < limit)
            })
            .await?;
        }
        if direction != Direction::Out {
            // Payments keep their own order, which paging follows.
            let mut position = 0;
            for transfer in
                self.incoming(principal, &Sieve::new(settings, filter)?, incoming_before, limit).await?
            {
                position += found[position..]
                    .iter()
                    .take_while(|payment| payment.created_at >= transfer.created_at)
                    .count();
                found.insert(position, transfer);
            }
        }
        found.iter().take(limit).map(|payment| payment_view(settings, payment)).collect()
    }

    /// An agent can always follow a payment that it made itself.
    pub async fn payment(
        &self,
        principal: Principal,
        id: Uuid,
    ) -> Result<(view::Payment, agentpay_ledger::Lane)> {
        self.ledger
            .run(move |tx| {
                let (settings, payment) = (&tx.config().settings, principal.payment(tx, id)?);
                if let Principal::Agent(asker) = principal {
                    let agent = principal.agent(settings, tx.now)?;
                    if payment.agent != Some(asker) {
                        require_scope(settings, agent, Scope::Read)?;
                    }
                }
                Ok((payment_view(settings, &payment)?, payment.lane()))
            })
            .await
    }
}
