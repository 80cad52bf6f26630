//! The hash-chained trail of decisions and changes.

use agentpay_protocol::audit::{AuditChain, AuditEntry};
use agentpay_protocol::{Code, Error, Result};
use rusqlite::params;
use serde_json::{Value, json};

use crate::packing::Stored;
use crate::{Tx, day_of};

/// How often a day an agent can cause an entry that costs it nothing. More would let it fill the disk.
const DAILY_SHARE: u32 = 500;

impl Tx<'_> {
    pub fn audit(&self, actor: &str, event: &str, detail: Value) -> Result<()> {
        let last = "SELECT seq, hash FROM audit ORDER BY seq DESC LIMIT 1";
        let chain = self.row(last, [], |row| Ok(AuditChain { entries: row.get(0)?, head: row.get(1)? }))?;
        let chain = chain.unwrap_or_default();
        let body = json!({ "at": self.now, "actor": actor, "event": event, "detail": detail }).to_string();
        let row = params![chain.entries + 1, Stored::packed(&body)?, chain.link(&body)];
        self.execute("INSERT INTO audit VALUES (?1, ?2, ?3)", row)?;
        Ok(())
    }

    /// Counts one more entry against a share of the day's trail. False once that share is used up.
    pub fn within_daily_share(&self, share: &str) -> Result<bool> {
        self.within_share(share, DAILY_SHARE)
    }

    /// As [`Self::within_daily_share`], with a refusal that says what was `done` too often.
    pub fn take_daily_share(&self, share: &str, done: &str) -> Result<()> {
        if self.within_daily_share(share)? {
            return Ok(());
        }
        Err(Error::new(Code::RateLimited, format!("{done} {DAILY_SHARE} times today")).until_tomorrow())
    }

    /// How much of a share was taken today.
    pub fn share_taken(&self, share: &str) -> Result<u32> {
        let query = "SELECT count FROM shares WHERE name = ?1 AND day = ?2";
        Ok(self.row(query, (share, day_of(self.now)), |row| row.get(0))?.unwrap_or(0))
    }

    pub fn within_share(&self, share: &str, most: u32) -> Result<bool> {
        let taken = self.share_taken(share)?;
        if taken >= most {
            return Ok(false);
        }
        let row = params![share, day_of(self.now), taken + 1];
        self.execute("INSERT OR REPLACE INTO shares VALUES (?1, ?2, ?3)", row)?;
        Ok(true)
    }

    /// Audits a refusal, unless `family` has had its share for the day. Says whether it did.
    pub fn audit_refusal(&self, family: &str, actor: &str, detail: Value) -> Result<bool> {
        if self.within_daily_share(&format!("refusals of {family}"))? {
            self.audit(actor, "refused", detail)?;
            return Ok(true);
        }
        let message =
            format!("{actor} was refused {DAILY_SHARE} times today; further refusals today are not recorded");
        self.alert("many_refusals", &format!("{family} {}", day_of(self.now)), &message)?;
        Ok(false)
    }

    /// Oldest first: the entries that follow `after`, or with `newest` the last ones.
    pub fn audit_entries(&self, after: u64, limit: u32, newest: bool) -> Result<Vec<AuditEntry>> {
        let order = if newest { "DESC" } else { "ASC" };
        let query = format!("SELECT seq, body, hash FROM audit WHERE seq > ?1 ORDER BY seq {order} LIMIT ?2");
        let mut rows: Vec<(u64, Stored, String)> = self.rows(&query, (after, limit), |row| row.try_into())?;
        if newest {
            rows.reverse();
        }
        let mut entries = Vec::new();
        for (seq, body, hash) in rows {
            entries.push(AuditEntry { seq, hash, entry: body.read()? });
        }
        Ok(entries)
    }
}
