//! Calls that wait: for the chain, for a change of a payment, or for an event.

use std::sync::Arc;
use std::time::Duration;

use agentpay_protocol::Result;
use agentpay_protocol::view::{self, Status};
use tokio::time::Instant;
use uuid::Uuid;

use super::Server;
use crate::{Principal, Ticket};

/// How long a read waits for the follower to look at the chain first.
pub const FRESHEN: Duration = Duration::from_millis(1_500);
const MAX_WATCH: Duration = Duration::from_secs(60);
/// How often a watcher checks on its caller and, for a payment that others send, on the chain.
const WATCH_STEP: Duration = Duration::from_millis(500);

async fn caller_has_left(ticket: &Ticket) {
    while ticket.caller.is_connected() {
        tokio::time::sleep(WATCH_STEP).await;
    }
}

impl Server {
    /// One search runs at a time, and goes on when its caller has stopped waiting.
    pub(super) fn look_for_incoming(&self) -> tokio::task::JoinHandle<()> {
        let (engine, searching) = (Arc::clone(&self.engine), Arc::clone(&self.searching).try_lock_owned());
        tokio::spawn(async move {
            if let (Ok(_turn), Ok(lanes)) = (searching, engine.lanes_in_use(None).await) {
                futures_util::future::join_all(lanes.iter().map(|lane| engine.find_incoming(lane))).await;
            }
        })
    }

    pub(super) async fn fresh_payment(&self, principal: Principal, id: Uuid) -> Result<view::Payment> {
        let (payment, lane) = self.engine.payment(principal.clone(), id).await?;
        if payment.is_final && !payment.holds_budget {
            return Ok(payment);
        }
        self.hub.refresh(&lane, FRESHEN).await;
        Ok(self.engine.payment(principal, id).await?.0)
    }

    /// A refusal for the rate of payments can say when to try again only once those before it were seen mined.
    pub(super) async fn freshen_rate(&self, principal: &Principal) {
        if self.engine.rate_awaits_chain(principal).await {
            self.hub.refresh_all(FRESHEN).await;
        }
    }

    /// Asks again after each new event, until the answer is `enough` or the time is up.
    pub(super) async fn await_news<T, F: Future<Output = Result<T>>>(
        &self,
        ticket: &Ticket,
        timeout_ms: u64,
        ask: impl Fn() -> F,
        enough: impl Fn(&T) -> bool,
    ) -> Result<T> {
        let (deadline, mut news, mut stopping) = (
            Instant::now() + Duration::from_millis(timeout_ms).min(MAX_WATCH),
            self.hub.news.subscribe(),
            self.stopping.subscribe(),
        );
        loop {
            let answer = ask().await?;
            if enough(&answer) || !ticket.caller.is_connected() {
                return Ok(answer);
            }
            tokio::select! {
                _ = news.changed() => {}
                () = caller_has_left(ticket) => return Ok(answer),
                _ = stopping.wait_for(|stopping| *stopping) => return Ok(answer),
                () = tokio::time::sleep_until(deadline) => return Ok(answer),
            }
        }
    }

    /// A change is pushed to the watcher as soon as it is committed.
    pub(super) async fn watch(
        &self,
        ticket: Ticket,
        id: Uuid,
        revision: u64,
        patience: Duration,
    ) -> Result<view::Payment> {
        let (deadline, mut stopping) = (Instant::now() + patience.min(MAX_WATCH), self.stopping.subscribe());
        let mut changed = std::pin::pin!(self.hub.next_change(id));
        let (payment, lane) = self.engine.payment(ticket.principal.clone(), id).await?;
        if payment.revision > revision {
            return Ok(payment);
        }
        while Instant::now() < deadline && ticket.caller.is_connected() {
            tokio::select! {
                () = &mut changed => break,
                _ = stopping.wait_for(|stopping| *stopping) => break,
                () = tokio::time::sleep_until(deadline.min(Instant::now() + WATCH_STEP)) => {}
            }
            if !matches!(payment.status, Status::PendingApproval | Status::Broadcast)
                || payment.expires_at.is_some_and(|end| end <= self.engine.ledger.clock().now())
            {
                self.hub.refresh(&lane, Duration::ZERO).await;
            }
        }
        Ok(self.engine.payment(ticket.principal, id).await?.0)
    }
}
