//! Takes events from the outbox to their receivers.

pub mod telegram;
pub mod webhook;

use agentpay_ledger::{Delivery, TELEGRAM};
use agentpay_protocol::standing::Events;
use agentpay_protocol::{Code, Error, Result};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::{Engine, Principal, Ticket};

/// After the attempt that is made at once.
const RETRY_MINUTES: [i64; 4] = [1, 5, 30, 120];
const AT_ONCE: u32 = 16;
const EVENTS_READ: u32 = 500;

/// An attempt before its time, as after a start, does not use up a retry.
fn conclude(delivery: &mut Delivery, outcome: Result<()>, now: Timestamp) {
    let was_due = delivery.next_attempt_at.is_some_and(|due| due <= now);
    match outcome {
        Ok(()) => {
            (delivery.delivered_at, delivery.next_attempt_at, delivery.attempts) =
                (Some(now), None, delivery.attempts + 1)
        }
        Err(error) => {
            delivery.last_error = Some(error.message);
            if was_due {
                let pause = RETRY_MINUTES
                    .get(delivery.attempts as usize)
                    .map(|minutes| SignedDuration::from_mins(*minutes));
                (delivery.next_attempt_at, delivery.attempts) =
                    (pause.and_then(|pause| now.checked_add(pause).ok()), delivery.attempts + 1);
            }
        }
    }
}

fn delivery_view(delivery: &Delivery) -> Value {
    let status = if delivery.delivered_at.is_some() {
        "delivered"
    } else {
        delivery.next_attempt_at.map_or("failed", |_| "pending")
    };
    let receiver =
        if delivery.webhook_id == TELEGRAM { json!("telegram") } else { json!(delivery.webhook_id) };
    json!({
        "id": delivery.id, "webhook_id": receiver, "event_id": delivery.event.id, "type": delivery.event.kind, "status": status,
        "attempts": delivery.attempts, "next_attempt_at": delivery.next_attempt_at, "delivered_at": delivery.delivered_at, "last_error": delivery.last_error,
    })
}

impl Engine {
    /// Makes one receiver's attempts that are due, or with `early` its next ones in any case. Returns when to call again.
    pub async fn deliver(&self, receiver: Uuid, early: bool) -> Result<Option<Timestamp>> {
        // A chat takes about one message a second, and should read in order.
        let most = if receiver == TELEGRAM { 1 } else { AT_ONCE };
        let (mut open, now) =
            self.ledger.run(move |tx| Ok((tx.open_deliveries(receiver, most)?, tx.now))).await?;
        let next = open.first().and_then(|first| first.next_attempt_at);
        open.retain(|delivery| early || delivery.next_attempt_at <= Some(now));
        if open.is_empty() {
            return Ok(next);
        }
        let attempt = async |delivery: &Delivery| match self
            .ledger
            .config()
            .settings
            .webhooks
            .iter()
            .find(|hook| hook.id == receiver)
        {
            Some(hook) => webhook::post(hook, &delivery.event).await,
            None if receiver == agentpay_ledger::TELEGRAM => self.tell_telegram(&delivery.event).await,
            None => Err(Error::new(Code::NotFound, "the webhook was removed")),
        };
        let outcomes = futures_util::future::join_all(open.iter().map(attempt)).await;
        let noting = self.ledger.run(move |tx| {
            let is_back = outcomes.iter().any(Result::is_ok);
            for (mut delivery, outcome) in open.into_iter().zip(outcomes) {
                conclude(&mut delivery, outcome, tx.now);
                tx.save_delivery(&delivery)?;
            }
            // The receiver is up again, so the rest need not wait either.
            for delivery in if early && is_back { tx.open_deliveries(receiver, 10_000)? } else { Vec::new() }
            {
                tx.save_delivery(&Delivery { next_attempt_at: Some(tx.now), ..delivery })?;
            }
            Ok(Some(tx.now))
        });
        noting.await
    }

    pub(crate) async fn deliveries(&self) -> Result<Value> {
        self.ledger.run(|tx| Ok(tx.deliveries(1_000)?.iter().map(delivery_view).collect())).await
    }

    pub(crate) async fn redeliver(&self, ticket: Ticket, id: Uuid) -> Result<Value> {
        self.once(&ticket, move |tx| {
            let has_receiver = |old: &Delivery| {
                old.webhook_id == TELEGRAM
                    || tx.config().settings.webhooks.iter().any(|hook| hook.id == old.webhook_id)
            };
            let old = tx.delivery(id)?.filter(has_receiver).ok_or_else(|| {
                Error::new(Code::NotFound, format!("there is no delivery {id}, or its webhook is gone"))
            })?;
            Ok(delivery_view(&tx.deliver_anew(old.webhook_id, old.event)?))
        })
        .await
    }

    /// The events after a cursor that the principal may see. Without a cursor, none, and the cursor for now.
    pub(crate) async fn events(&self, principal: Principal, after: Option<u64>) -> Result<Events> {
        let reading = self.ledger.run(move |tx| {
            let config = tx.config();
            let own = principal
                .reader(&config.settings, tx.now)?
                .map(|agent| [agent.id.to_string(), agent.wallet.clone()]);
            let last = tx.last_event()?;
            let page = tx.events_after(after.unwrap_or(last), EVENTS_READ)?;
            let next = page.last().map_or(last, |(_, event)| event.seq);
            let may_see = |audience: &str| {
                own.as_ref()
                    .is_none_or(|own| audience.split(' ').any(|name| own.iter().any(|own| own == name)))
            };
            Ok(Events {
                events: page
                    .into_iter()
                    .filter(|(audience, _)| may_see(audience))
                    .map(|(_, event)| event)
                    .collect(),
                next,
            })
        });
        reading.await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retries_come_after_1_5_30_and_120_minutes_and_then_end() {
        let event = serde_json::from_value(json!({ "id": Uuid::nil(), "seq": 1, "type": "alert", "timestamp": Timestamp::UNIX_EPOCH, "data": {} })).unwrap();
        let mut delivery = Delivery {
            id: Uuid::nil(),
            webhook_id: Uuid::max(),
            event,
            next_attempt_at: Some(Timestamp::UNIX_EPOCH),
            attempts: 0,
            delivered_at: None,
            last_error: None,
        };
        let mut minutes = Vec::new();
        while let Some(due) = delivery.next_attempt_at {
            minutes.push(due.as_second() / 60);
            conclude(
                &mut delivery,
                Err(Error::internal("early")),
                Timestamp::constant(due.as_second() - 1, 0),
            );
            conclude(&mut delivery, Err(Error::internal("down")), due);
        }
        assert_eq!(
            (minutes, delivery_view(&delivery)["status"].take()),
            (vec![0, 1, 6, 36, 156], json!("failed"))
        );
    }
}
