//! Storing and finding payments.

use agentpay_protocol::error::variant_name;
use agentpay_protocol::{Code, Error, Result};
use jiff::Timestamp;
use rusqlite::params;
use uuid::Uuid;

use crate::packing::Stored;
use crate::tx::{storage, to_json};
use crate::{Lane, Payment, Stage, Tx};

/// Denied payments kept for each top-level agent.
const DENIED_KEPT: u32 = 1_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    NewestFirst,
    /// As the file lies, which a disk reads several times as fast.
    OldestFirst,
}

/// A stored payment, for whoever asked to parse. That keeps a long search off the writer's thread.
pub struct Unread(pub(crate) Stored);

impl Unread {
    pub fn read(&self) -> Result<Payment> {
        self.0.read()
    }
}

/// An open payment is written several times, and somebody waits for each.
fn body_of(payment: &Payment) -> Result<Stored> {
    let text = to_json(payment)?;
    if payment.stage() == Stage::Closed { Stored::packed(&text) } else { Ok(Stored::Text(text)) }
}

impl Tx<'_> {
    pub fn save(&mut self, payment: &mut Payment) -> Result<()> {
        self.require_attempt_was_recorded(payment)?;
        self.write_payment(payment)
    }

    pub(crate) fn write_payment(&mut self, payment: &mut Payment) -> Result<()> {
        self.move_daily_sums(payment)?;
        payment.revision += 1;
        payment.updated_at = self.now;
        self.announce(payment)?;
        self.update_bill_of(payment)?;
        self.note_work_of(payment)?;
        let (lane, stage) = (payment.lane(), payment.stage());
        if payment.revision == 1 && stage != Stage::Denied {
            self.execute(
                "INSERT OR IGNORE INTO lanes VALUES (?1, ?2, '{}')",
                params![&lane.wallet, &lane.network],
            )?;
            self.note_among_equals(payment)?;
        }
        self.committed.payments.push(payment.id);
        let indexed = |it: &Payment| {
            (it.stage(), it.nonce(), it.idempotency_key.clone(), it.replay_until, it.approval.is_some())
        };
        let stored = self.payments.borrow().get(payment.id).map(indexed);
        self.payments.borrow_mut().keep(payment);
        // Setting a column rewrites its indexes, also where its value stays.
        if stored == Some(indexed(payment)) {
            self.execute(
                "UPDATE payments SET body = ?2 WHERE id = ?1",
                params![payment.id.as_bytes(), body_of(payment)?],
            )?;
        } else if stage == Stage::Closed {
            let position = self.free_row(payment.id)?;
            self.write_row(payment, position)?;
        } else {
            self.write_row(payment, None)?;
        }
        if stage == Stage::Denied {
            self.execute(
                "DELETE FROM payments WHERE seq IN (SELECT seq FROM payments INDEXED BY payments_by_stage
                 WHERE stage = 'denied' AND root = ?1 ORDER BY seq DESC LIMIT -1 OFFSET ?2)",
                params![payment.action.payer.root(), DENIED_KEPT],
            )?;
        } else {
            // Whoever records an attempt signs it next, so there is nothing to send before that.
            let signed = payment.attempts.0.last().is_none_or(|attempt| attempt.signed.is_some());
            self.committed
                .lanes
                .push((lane, signed && matches!(stage, Stage::Cleared | Stage::Sending | Stage::Yielded)));
        }
        Ok(())
    }

    /// A row that shrinks where it lies keeps its whole page. Returns its position, if it has one.
    fn free_row(&self, id: Uuid) -> Result<Option<i64>> {
        let position = self.position_of(id)?;
        // A trigger takes it out of the count of open payments.
        self.execute("UPDATE payments SET stage = 'closed' WHERE seq = ?1", params![position])?;
        self.execute("DELETE FROM payments WHERE seq = ?1", params![position])?;
        Ok(position)
    }

    fn write_row(&self, payment: &Payment, position: Option<i64>) -> Result<()> {
        self.execute(
            "INSERT INTO payments VALUES (?13, ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12)
             ON CONFLICT (id) DO UPDATE SET stage = ?6, nonce = ?7, idempotency_key = ?9, replay_until = ?10,
                 asked_approval = ?11, body = ?12",
            params![
                payment.id.as_bytes(),
                payment.agent.map(Uuid::into_bytes),
                payment.action.payer.root(),
                payment.action.payer.wallet,
                payment.action.network,
                variant_name(&payment.stage()),
                payment.nonce(),
                payment.fingerprint,
                payment.idempotency_key,
                payment.replay_until.map(Timestamp::as_millisecond),
                payment.approval.is_some(),
                body_of(payment)?,
                position,
            ],
        )
        .map(drop)
    }

    pub fn find_payment(&self, id: Uuid) -> Result<Option<Payment>> {
        if let Some(known) = self.payments.borrow().get(id) {
            return Ok(Some(known.clone()));
        }
        let found: Option<Payment> =
            self.document("SELECT body FROM payments WHERE id = ?1", [id.as_bytes()])?;
        Ok(found.inspect(|payment| self.payments.borrow_mut().keep(payment)))
    }

    pub fn payment(&self, id: Uuid) -> Result<Payment> {
        self.find_payment(id)?.ok_or_else(|| {
            Error::new(Code::NotFound, format!("there is no payment {id}"))
                .hint("`agentpay history` lists payments")
        })
    }

    pub fn payments(&self, ids: &[Uuid]) -> Result<Vec<Payment>> {
        ids.iter().map(|id| self.payment(*id)).collect()
    }

    /// Whether a payment that a record points to is known to have paid nothing. Earlier versions pruned
    /// denied payments whatever pointed to them, so a missing one was denied.
    pub fn is_void(&self, id: Uuid) -> Result<bool> {
        Ok(self.find_payment(id)?.is_none_or(|payment| payment.is_void()))
    }

    pub fn payment_with_key(&self, agent: Uuid, key: &str) -> Result<Option<Payment>> {
        self.document(
            "SELECT body FROM payments WHERE agent = ?1 AND idempotency_key = ?2",
            (agent.as_bytes(), key),
        )
    }

    /// Of all agents, newest first.
    pub fn all_with_key(&self, key: &str) -> Result<Vec<Payment>> {
        let query = "SELECT body FROM payments INDEXED BY payments_by_key
           WHERE idempotency_key = ?1 ORDER BY seq DESC";
        self.documents(query, [key])
    }

    /// Equal payments whose result no caller has had, oldest first.
    pub fn undelivered(&self, fingerprint: &str) -> Result<Vec<Uuid>> {
        let query = "SELECT id FROM payments INDEXED BY payments_to_replay
                     WHERE fingerprint = ?1 AND replay_until > ?2 ORDER BY seq";
        self.rows(query, (fingerprint, self.now.as_millisecond()), |row| row.get(0).map(Uuid::from_bytes))
    }

    /// An agent's payments on other networks whose result no caller has had.
    pub fn undelivered_elsewhere(&self, agent: Uuid, network: &str) -> Result<Vec<Uuid>> {
        let query = "SELECT id FROM payments INDEXED BY payments_to_replay
                     WHERE replay_until > ?1 AND agent = ?2 AND network != ?3";
        let values = (self.now.as_millisecond(), agent.as_bytes(), network);
        self.rows(query, values, |row| row.get(0).map(Uuid::from_bytes))
    }

    /// In the order of their nonces, and then of their age.
    pub fn in_lane(
        &self,
        lane: &Lane,
        stage: Stage,
        nonces: Option<std::ops::Range<u64>>,
        limit: u32,
    ) -> Result<Vec<Payment>> {
        let (stage, Lane { wallet, network }) = (variant_name(&stage), lane);
        let (lane, id) = (
            "SELECT id FROM payments WHERE stage = ?1 AND wallet = ?2 AND network = ?3",
            |row: &rusqlite::Row| row.get(0).map(Uuid::from_bytes),
        );
        let ids = match nonces {
            None => self.rows(
                &format!("{lane} ORDER BY nonce, seq LIMIT ?4"),
                (stage, wallet, network, limit),
                id,
            ),
            Some(range) => self.rows(
                &format!("{lane} AND nonce >= ?5 AND nonce < ?6 ORDER BY nonce, seq LIMIT ?4"),
                (stage, wallet, network, limit, range.start, range.end.min(i64::MAX.unsigned_abs())),
                id,
            ),
        };
        ids?.into_iter().map(|id| self.payment(id)).collect()
    }

    /// Those whose guard is no nonce, oldest first.
    pub fn without_nonce(&self, lane: &Lane, stage: Stage, limit: u32) -> Result<Vec<Payment>> {
        let query = "SELECT body FROM payments
             WHERE stage = ?1 AND wallet = ?2 AND network = ?3 AND nonce IS NULL ORDER BY seq LIMIT ?4";
        self.documents(query, (variant_name(&stage), &lane.wallet, &lane.network, limit))
    }

    /// A page of those whose guard is no nonce, past a position and with their positions.
    pub fn page_without_nonce(
        &self,
        lane: &Lane,
        stage: Stage,
        position: i64,
        limit: u32,
    ) -> Result<Vec<(i64, Unread)>> {
        let query = "SELECT seq, body FROM payments INDEXED BY payments_by_stage
             WHERE stage = ?1 AND wallet = ?2 AND network = ?3 AND nonce IS NULL AND seq > ?4
             ORDER BY seq LIMIT ?5";
        let values = (variant_name(&stage), &lane.wallet, &lane.network, position, limit);
        self.rows(query, values, |row| Ok((row.get(0)?, Unread(row.get(1)?))))
    }

    /// The payments, open or closed, that have a transaction on one of these nonces.
    pub fn transactions_on(&self, lane: &Lane, nonces: std::ops::Range<u64>) -> Result<Vec<Payment>> {
        let mut found = Vec::new();
        for stage in
            [Stage::Closed, Stage::Allowing, Stage::Mined, Stage::Sending, Stage::Unsent, Stage::Yielded]
        {
            found.extend(self.in_lane(lane, stage, Some(nonces.clone()), u32::MAX)?);
        }
        Ok(found)
    }

    pub fn in_stage(&self, stage: Stage, limit: u32) -> Result<Vec<Payment>> {
        self.documents("SELECT body FROM payments WHERE stage = ?1 LIMIT ?2", (variant_name(&stage), limit))
    }

    /// Visits every payment whose signature may still move money, with only one in memory at a time.
    pub fn each_live(&self, mut visit: impl FnMut(Payment) -> Result<()>) -> Result<()> {
        let mut query =
            self.connection.prepare("SELECT body FROM payments WHERE stage = ?1").map_err(storage)?;
        for stage in Stage::LIVE {
            for body in
                query.query_map([variant_name(&stage)], |row| row.get::<_, Stored>(0)).map_err(storage)?
            {
                visit(body.map_err(storage)?.read()?)?;
            }
        }
        Ok(())
    }

    /// The payments in a stage that a top-level agent or its descendants made.
    pub fn of_family_in_stage(&self, root: &str, stage: Stage, limit: u32) -> Result<Vec<Payment>> {
        let query =
            "SELECT body FROM payments INDEXED BY payments_by_stage WHERE stage = ?1 AND root = ?2 LIMIT ?3";
        self.documents(query, (variant_name(&stage), root, limit))
    }

    pub fn lane_has(&self, lane: &Lane, stage: Stage) -> Result<bool> {
        let query = "SELECT 1 FROM payments WHERE stage = ?1 AND wallet = ?2 AND network = ?3 LIMIT 1";
        Ok(self.row(query, (variant_name(&stage), &lane.wallet, &lane.network), |_| Ok(()))?.is_some())
    }

    /// Newest first.
    pub fn that_asked_approval(&self, limit: u32) -> Result<Vec<Payment>> {
        self.documents("SELECT body FROM payments WHERE asked_approval ORDER BY seq DESC LIMIT ?1", [limit])
    }

    pub fn position_of(&self, id: Uuid) -> Result<Option<i64>> {
        self.row("SELECT seq FROM payments WHERE id = ?1", [id.as_bytes()], |row| row.get(0))
    }

    /// When the first payment that was not denied was made; with `root`, by that family.
    pub fn first_paid_at(&self, root: Option<&str>) -> Result<Option<Timestamp>> {
        let first: Option<Payment> = match root {
            None => {
                self.document("SELECT body FROM payments WHERE stage != 'denied' ORDER BY seq LIMIT 1", [])?
            }
            Some(root) => self.document(
                "SELECT body FROM payments WHERE root = ?1 AND stage != 'denied' ORDER BY seq LIMIT 1",
                [root],
            )?,
        };
        Ok(first.map(|payment| payment.created_at))
    }

    /// A page of the payments past a position, with their positions; with `root`, only that family's.
    pub fn page(
        &self,
        way: Way,
        position: i64,
        root: Option<&str>,
        limit: u32,
    ) -> Result<Vec<(i64, Unread)>> {
        let (past, order) = if way == Way::NewestFirst { ("<", "DESC") } else { (">", "ASC") };
        let family = if root.is_some() { "root = ?3" } else { "?3 IS NULL" };
        let query = format!(
            "SELECT seq, body FROM payments WHERE {family} AND seq {past} ?1 ORDER BY seq {order} LIMIT ?2"
        );
        self.rows(&query, (position, limit, root), |row| Ok((row.get(0)?, Unread(row.get(1)?))))
    }
}
