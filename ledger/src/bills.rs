//! Bills. Each follows its payment in the very commit that writes the payment, whatever asked for that.

use std::ops::RangeInclusive;

use agentpay_policy::{Asset, Payer};
use agentpay_protocol::bill::{BillEvent, BillStatus, InvoiceClaims};
use agentpay_protocol::call::Invoice;
use agentpay_protocol::view::{Status, Summary};
use agentpay_protocol::{Code, Error, Result};
use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use rusqlite::params;
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use crate::tx::{storage, to_json};
use crate::{Payment, Tx};

/// `INV-17` and `inv 17` are one reference. Keys are stored, so this must not change.
pub fn reference_key(reference: &str) -> String {
    reference.to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Urgency {
    NotDue,
    Due,
    Overdue,
}

/// Its wallet, payee, token, amount and reference never change.
#[derive(Clone, Serialize, Deserialize)]
pub struct Bill {
    pub id: Uuid,
    pub created_at: Timestamp,
    /// The wallet that owes it, and the agent that added it. The admin has no lineage.
    pub owner: Payer,
    pub added_by: Option<String>,
    /// Other agents that added it too, and so know its terms.
    pub also_added_by: Vec<Uuid>,
    pub asset: Asset,
    pub to: String,
    /// The public registry's name by which `to` was given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payee_name: Option<String>,
    /// The contact that had this address when the bill was added.
    pub contact: Option<String>,
    /// That of the transfer that pays it.
    pub summary: Summary,
    pub reference: String,
    pub due: Option<Date>,
    pub memo: Option<String>,
    pub category: Option<String>,
    pub file: Option<Invoice>,
    pub claims: Option<InvoiceClaims>,
    pub status: BillStatus,
    pub cancelled_by_admin: bool,
    /// The newest payment that was tied to it. It may be void by now.
    pub payment: Option<Uuid>,
    /// What the last alert about it said.
    pub alerted: Urgency,
}

fn start_in_utc(date: Date) -> Option<Timestamp> {
    TimeZone::UTC.to_timestamp(date.at(0, 0, 0, 0)).ok()
}

impl Bill {
    /// Whether the payment is a transfer of exactly this bill, whatever has become of it.
    pub fn is_paid_by(&self, payment: &Payment) -> bool {
        let (Some(reference), [leg]) = (&payment.labels.reference, &payment.action.legs[..]) else {
            return false;
        };
        matches!(payment.summary.command.as_str(), "transfer" | "transfer-native")
            && payment.action.payer.wallet == self.owner.wallet
            && leg.asset == self.asset
            && leg.recipient == self.to
            && leg.counted() == self.summary.amount
            && reference_key(reference) == reference_key(&self.reference)
    }

    pub fn urgency(&self, now: Timestamp) -> Urgency {
        let today = TimeZone::UTC.to_datetime(now).date();
        match self.due {
            Some(due) if self.status == BillStatus::Pending && due < today => Urgency::Overdue,
            Some(due) if self.status == BillStatus::Pending && due == today => Urgency::Due,
            _ => Urgency::NotDue,
        }
    }

    fn next_alert(&self) -> Option<Timestamp> {
        if self.status != BillStatus::Pending {
            return None;
        }
        match self.alerted {
            Urgency::NotDue => start_in_utc(self.due?),
            Urgency::Due => start_in_utc(self.due?.tomorrow().ok()?),
            Urgency::Overdue => None,
        }
    }
}

impl Tx<'_> {
    pub fn save_bill(&mut self, bill: &Bill) -> Result<()> {
        self.execute(
            "INSERT INTO bills VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)
             ON CONFLICT (id) DO UPDATE
             SET status = ?6, due = ?7, alert_at = ?8, changed_at = ?9, body = ?10",
            params![
                bill.id.to_string(),
                bill.owner.wallet,
                reference_key(&bill.reference),
                bill.to,
                bill.owner.root(),
                bill.status.to_string(),
                bill.due.map(|date| date.to_string()),
                bill.next_alert().map(Timestamp::as_millisecond),
                self.now.as_millisecond(),
                to_json(bill)?,
            ],
        )?;
        self.committed.bills_changed = true;
        Ok(())
    }

    /// Tells the wallet's agents and the webhooks.
    pub fn announce_bill(&self, kind: &str, bill: &Bill) -> Result<()> {
        let event = BillEvent {
            bill_id: bill.id,
            status: bill.status,
            network: bill.summary.network_name.clone(),
            asset: bill.summary.asset.clone(),
            amount: bill.summary.amount,
            to: bill.summary.counterparty.clone(),
            reference: bill.reference.clone(),
            due: bill.due,
            payment_id: bill.payment,
        };
        self.emit(kind, &bill.owner.wallet, json!(event))
    }

    /// Makes this the bill's payment, and gives the bill the status that follows from it.
    pub fn tie_bill(&mut self, bill: &mut Bill, payment: &Payment) -> Result<()> {
        let status = if payment.status == Status::Confirmed { BillStatus::Paid } else { BillStatus::Pending };
        if bill.payment == Some(payment.id) && bill.status == status {
            return Ok(());
        }
        bill.payment = Some(payment.id);
        bill.status = status;
        self.save_bill(bill)?;
        if status == BillStatus::Paid {
            self.announce_bill("bill.paid", bill)?;
        }
        Ok(())
    }

    /// Called with each write of a payment.
    pub(crate) fn update_bill_of(&mut self, payment: &Payment) -> Result<()> {
        let Some(mut bill) = self.bill_paid_by(payment)? else { return Ok(()) };
        let is_tied = bill.payment == Some(payment.id);
        let is_free = match bill.payment {
            Some(earlier) => self.is_void(earlier)?,
            None => true,
        };
        // A person may have allowed a second payment while the first was open.
        let overtakes = bill.status == BillStatus::Pending && payment.status == Status::Confirmed;
        if is_tied || overtakes || (is_free && !payment.is_void()) {
            self.tie_bill(&mut bill, payment)?;
        }
        Ok(())
    }

    /// The bill that is not cancelled and has exactly this payment's terms.
    pub fn bill_paid_by(&self, payment: &Payment) -> Result<Option<Bill>> {
        let (Some(reference), [leg]) = (&payment.labels.reference, &payment.action.legs[..]) else {
            return Ok(None);
        };
        let found = self.bill_in_force(&payment.action.payer.wallet, reference, &leg.recipient)?;
        Ok(found.filter(|bill| bill.is_paid_by(payment)))
    }

    pub fn bill(&self, id: Uuid) -> Result<Bill> {
        self.document("SELECT body FROM bills WHERE id = ?1", [id.to_string()])?
            .ok_or_else(|| Error::new(Code::NotFound, format!("there is no bill {id}")))
    }

    pub fn bills_in(
        &self,
        ids: &RangeInclusive<Uuid>,
        wallet: Option<&str>,
        limit: u32,
    ) -> Result<Vec<Bill>> {
        let query = "SELECT body FROM bills
             WHERE id BETWEEN ?1 AND ?2 AND (?3 IS NULL OR wallet = ?3) ORDER BY id LIMIT ?4";
        self.documents(query, (ids.start().to_string(), ids.end().to_string(), wallet, limit))
    }

    pub fn bill_in_force(&self, wallet: &str, reference: &str, payee: &str) -> Result<Option<Bill>> {
        let query = "SELECT body FROM bills
             WHERE wallet = ?1 AND reference = ?2 AND payee = ?3 AND status != 'cancelled'";
        self.document(query, (wallet, reference_key(reference), payee))
    }

    /// The bills that the admin cancelled, and that had this one's wallet, reference and payee.
    pub fn cancelled_by_admin_like(&self, bill: &Bill) -> Result<Vec<Bill>> {
        let query = "SELECT body FROM bills
             WHERE wallet = ?1 AND reference = ?2 AND payee = ?3 AND status = 'cancelled'
                 AND body ->> 'cancelled_by_admin'";
        self.documents(query, (&bill.owner.wallet, reference_key(&bill.reference), &bill.to))
    }

    /// The wallet's bills with this one's reference and another payee, oldest first.
    pub fn bills_to_other_payees(&self, bill: &Bill, limit: u32) -> Result<Vec<Bill>> {
        let query = "SELECT body FROM bills
             WHERE wallet = ?1 AND reference = ?2 AND payee != ?3 AND status != 'cancelled'
             ORDER BY seq LIMIT ?4";
        self.documents(query, (&bill.owner.wallet, reference_key(&bill.reference), &bill.to, limit))
    }

    /// Due soonest first, and those without a date last.
    pub fn pending_bills(&self, wallet: Option<&str>) -> Result<Vec<Bill>> {
        let query = "SELECT body FROM bills INDEXED BY pending_bills
             WHERE status = 'pending' AND (?1 IS NULL OR wallet = ?1) ORDER BY due IS NULL, due, seq";
        self.documents(query, [wallet])
    }

    /// Paid and cancelled bills, the last one to be closed first.
    pub fn closed_bills(
        &self,
        wallet: Option<&str>,
        status: Option<BillStatus>,
        limit: u32,
    ) -> Result<Vec<Bill>> {
        let query = "SELECT body FROM bills
             WHERE status != 'pending' AND (?1 IS NULL OR wallet = ?1) AND (?2 IS NULL OR status = ?2)
             ORDER BY changed_at DESC, seq DESC LIMIT ?3";
        self.documents(query, (wallet, status.map(|status| status.to_string()), limit))
    }

    pub fn count_pending_bills(&self, root: &str) -> Result<u32> {
        let query = "SELECT count(*) FROM bills WHERE status = 'pending' AND root = ?1";
        Ok(self.row(query, [root], |row| row.get(0))?.unwrap_or(0))
    }

    /// Those that have become due or overdue since their last alert.
    pub fn bills_to_alert(&self, limit: u32) -> Result<Vec<Bill>> {
        let query = "SELECT body FROM bills WHERE alert_at <= ?1 ORDER BY alert_at LIMIT ?2";
        self.documents(query, (self.now.as_millisecond(), limit))
    }

    pub fn next_bill_alert(&self) -> Result<Option<Timestamp>> {
        let query = "SELECT alert_at FROM bills WHERE alert_at IS NOT NULL ORDER BY alert_at LIMIT 1";
        match self.row(query, [], |row| row.get(0))? {
            Some(at) => Ok(Some(Timestamp::from_millisecond(at).map_err(storage)?)),
            None => Ok(None),
        }
    }
}
