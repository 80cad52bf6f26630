//! The outbox. An event and its deliveries are written in the commit of the change that they tell of.

use agentpay_protocol::Result;
use agentpay_protocol::standing::Event;
use agentpay_protocol::view::Status;
use jiff::{SignedDuration, Timestamp};
use rusqlite::params;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::packing::Stored;
use crate::tx::{Tx, to_json};
use crate::{Blame, Mandate, Payment};

/// Stands for the paired chat among the receivers.
pub const TELEGRAM: Uuid = Uuid::nil();
const KEPT_FOR: SignedDuration = SignedDuration::from_hours(30 * 24);

#[derive(Clone, Serialize, Deserialize)]
pub struct Delivery {
    pub id: Uuid,
    pub webhook_id: Uuid,
    pub event: Event,
    /// Absent once it is delivered or given up.
    pub next_attempt_at: Option<Timestamp>,
    pub attempts: u32,
    pub delivered_at: Option<Timestamp>,
    pub last_error: Option<String>,
}

impl Tx<'_> {
    /// `audience` names the agents, or the wallet, that may see it besides the admin.
    pub fn emit(&self, kind: &str, audience: &str, data: Value) -> Result<()> {
        let seq = self.last_event()? + 1;
        let event = Event { id: Uuid::now_v7(), seq, kind: kind.into(), timestamp: self.now, data };
        self.execute(
            "INSERT INTO events VALUES (?1, ?2, ?3, ?4)",
            params![seq, self.now.as_millisecond(), audience, Stored::packed(&to_json(&event)?)?],
        )?;
        self.has_news.set(true);
        let settings = &self.config.settings;
        let webhooks = settings
            .webhooks
            .iter()
            .filter(|hook| hook.events.is_empty() || hook.events.iter().any(|wanted| wanted == kind));
        let is_paired = settings.telegram.as_ref().is_some_and(|bot| bot.user.is_some());
        let chat =
            (is_paired && ["approval.required", "balance.low", "alert"].contains(&kind)).then_some(TELEGRAM);
        webhooks
            .map(|hook| hook.id)
            .chain(chat)
            .try_for_each(|receiver| self.deliver_anew(receiver, event.clone()).map(drop))
    }

    pub fn deliver_anew(&self, webhook_id: Uuid, event: Event) -> Result<Delivery> {
        let delivery = Delivery {
            id: Uuid::now_v7(),
            webhook_id,
            event,
            next_attempt_at: Some(self.now),
            attempts: 0,
            delivered_at: None,
            last_error: None,
        };
        self.has_news.set(true);
        self.save_delivery(&delivery).map(|()| delivery)
    }

    pub fn save_delivery(&self, delivery: &Delivery) -> Result<()> {
        let (due_at, at) =
            (delivery.next_attempt_at.map(Timestamp::as_millisecond), self.now.as_millisecond());
        let upsert = "INSERT INTO deliveries VALUES (?1, ?2, ?3, ?4, ?5)
             ON CONFLICT DO UPDATE SET at = ?3, due_at = ?4, body = ?5";
        self.execute(
            upsert,
            params![delivery.id.as_bytes(), delivery.webhook_id.as_bytes(), at, due_at, to_json(delivery)?],
        )
        .map(drop)
    }

    pub fn delivery(&self, id: Uuid) -> Result<Option<Delivery>> {
        self.document("SELECT body FROM deliveries WHERE id = ?1", [id.as_bytes()])
    }

    /// Newest first.
    pub fn deliveries(&self, limit: u32) -> Result<Vec<Delivery>> {
        self.documents("SELECT body FROM deliveries ORDER BY rowid DESC LIMIT ?1", [limit])
    }

    /// A receiver's open deliveries, the most urgent first.
    pub fn open_deliveries(&self, receiver: Uuid, limit: u32) -> Result<Vec<Delivery>> {
        let query = "SELECT body FROM deliveries
             WHERE receiver = ?1 AND due_at IS NOT NULL ORDER BY due_at, rowid LIMIT ?2";
        self.documents(query, (receiver.as_bytes(), limit))
    }

    pub fn last_event(&self) -> Result<u64> {
        Ok(self.row("SELECT max(seq) FROM events", [], |row| row.get(0))?.flatten().unwrap_or(0))
    }

    /// Oldest first, each with its audience.
    pub fn events_after(&self, seq: u64, limit: u32) -> Result<Vec<(String, Event)>> {
        let query = "SELECT audience, body FROM events WHERE seq > ?1 ORDER BY seq LIMIT ?2";
        let rows = self.rows(query, (seq.min(1 << 62), limit), |row| <(String, Stored)>::try_from(row))?;
        rows.into_iter().map(|(audience, body)| Ok((audience, body.read()?))).collect()
    }

    /// The newest event stays, so that its number is not used again.
    pub(crate) fn forget_old_events(&self) -> Result<()> {
        let oldest = self.now.as_millisecond() - KEPT_FOR.as_millis() as i64;
        self.execute("DELETE FROM events WHERE at < ?1 AND seq < ?2", params![oldest, self.last_event()?])?;
        self.execute("DELETE FROM deliveries WHERE at < ?1 AND due_at IS NULL", params![oldest]).map(drop)
    }

    /// Tells of a payment whose status is not the one last told of.
    pub(crate) fn announce(&self, payment: &mut Payment) -> Result<()> {
        let before = payment.announced.replace(payment.status);
        // The second holds for one that was stored before there were events.
        if before == Some(payment.status)
            || (before.is_none() && payment.revision > 1)
            || (payment.action.payer.lineage.is_empty() && !payment.by_admin)
        {
            return Ok(());
        }
        let kinds: &[&str] = match payment.status {
            Status::PendingApproval => &["approval.required"],
            Status::Approved if before == Some(Status::PendingApproval) => &["approval.approved"],
            Status::Confirmed if payment.is_in_flight() => return Ok(()),
            Status::Confirmed => &["transaction.completed"],
            Status::Rejected => &["approval.rejected", "transaction.declined"],
            Status::Denied | Status::Expired | Status::Reverted | Status::Cancelled => {
                &["transaction.declined"]
            }
            Status::Approved | Status::Signed | Status::Broadcast => return Ok(()),
        };
        self.tell_of(payment, kinds)
    }

    /// Tells that the money of a payment is no longer in flight.
    pub fn announce_arrival(&self, payment: &Payment) -> Result<()> {
        self.tell_of(payment, &["transaction.completed"])
    }

    fn tell_of(&self, payment: &Payment, kinds: &[&str]) -> Result<()> {
        let mut data = json!(payment.summary);
        let keys = json!({
            "payment_id": payment.id,
            "status": payment.status,
            "agent_key_id": payment.agent,
            "agent": payment.agent.and_then(|id| self.config.settings.agent(id)).map(|agent| &agent.name),
            "idempotency_key": payment.idempotency_key,
            "agent_says": payment.labels,
            "mandate": payment.mandate,
            "tx_hash": payment.mined.as_ref().map(|mined| &mined.receipt.tx_hash),
            "failure": payment.failure,
            "approval_request_id": payment.approval.as_ref().map(|_| payment.id),
            "approval_url": payment.approval_url(&self.config.settings),
        });
        agentpay_protocol::shown::extend(&mut data, keys);
        let audience: Vec<&str> =
            payment.action.payer.lineage.iter().map(|member| member.agent.as_str()).collect();
        kinds.iter().try_for_each(|kind| self.emit(kind, &audience.join(" "), data.clone()))?;
        let (kind, what) = match &payment.mandate {
            Some(Mandate::Schedule { name, .. }) => ("schedule_failed", format!("the schedule {name}")),
            Some(Mandate::TopUp { .. }) => ("top_up_failed", "a top-up".into()),
            _ => return Ok(()),
        };
        let Some(why) = payment.failure.as_ref().filter(|_| kinds.contains(&"transaction.declined")) else {
            return Ok(());
        };
        let message = format!("{what} did not {}: {why}", payment.summary.description);
        self.alert_about(
            payment.agent.map_or(Blame::Nobody, Blame::Agent),
            kind,
            &payment.id.to_string(),
            &message,
        )
    }
}
