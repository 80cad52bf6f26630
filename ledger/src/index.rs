//! Finds the payments that a search or a statement may want, so that it need not read them all.
//!
//! Only closed payments are indexed, some time after they close or change. Every other payment is always
//! among those found, so an index that lags costs time and hides nothing. No decision uses it.

use std::ops::Range;

use agentpay_protocol::Result;
use rusqlite::params;

use crate::packing::Stored;
use crate::{Payment, Tx, Unread, Way};

/// Two ranges of the index by stage, which leave out the long run of closed payments.
const NOT_INDEXED: [&str; 3] = [
    "SELECT seq FROM unindexed WHERE TRUE",
    "SELECT seq FROM payments INDEXED BY payments_by_stage WHERE stage < 'closed'",
    "SELECT seq FROM payments INDEXED BY payments_by_stage WHERE stage > 'closed'",
];

/// What a payment is found by. The ledger does not know what the terms and numbers mean.
pub struct IndexEntry {
    pub terms: Vec<String>,
    pub span: Option<Span>,
}

/// Where a payment lies in its network's past, and up to where it has an effect.
pub struct Span {
    pub begins: u64,
    pub ends: Option<u64>,
}

/// The spans that begin in a range, and the earlier ones that end at `ends_since` or later.
pub struct Reach {
    pub network: String,
    pub begins: Range<u64>,
    pub ends_since: u64,
}

/// A list is never empty.
#[derive(Clone)]
pub enum Terms {
    One(String),
    All(Vec<Terms>),
    Any(Vec<Terms>),
}

/// In hex, no term is split by the tokenizer or taken for an operator.
fn token(term: &str) -> String {
    const_hex::encode(term)
}

impl Terms {
    fn expression(&self) -> String {
        let (parts, operator) = match self {
            Self::One(term) => return token(term),
            Self::All(parts) => (parts, " AND "),
            Self::Any(parts) => (parts, " OR "),
        };
        let parts: Vec<String> = parts.iter().map(Self::expression).collect();
        format!("({})", parts.join(operator))
    }
}

fn stored(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

impl Tx<'_> {
    /// Whether at least this many closed payments wait to be indexed.
    pub fn has_unindexed(&self, count: u32) -> Result<bool> {
        self.exists("SELECT 1 FROM unindexed LIMIT 1 OFFSET ?1", [count.saturating_sub(1)])
    }

    pub fn index_some(&self, most: u32, entry_of: fn(&Payment) -> IndexEntry) -> Result<()> {
        let query = "SELECT seq, body FROM unindexed CROSS JOIN payments USING (seq)
                     ORDER BY unindexed.seq LIMIT ?1";
        let waiting: Vec<(i64, Stored)> = self.rows(query, [most], |row| row.try_into())?;
        let Some(&(last, _)) = waiting.last() else { return Ok(()) };
        for (seq, body) in waiting {
            let payment: Payment = body.read()?;
            let entry = entry_of(&payment);
            let tokens: Vec<String> = entry.terms.iter().map(|term| token(term)).collect();
            let insert = "INSERT OR REPLACE INTO payment_terms (rowid, terms) VALUES (?1, ?2)";
            self.execute(insert, params![seq, tokens.join(" ")])?;
            if let Some(Span { begins, ends }) = entry.span {
                let row = params![payment.action.network, stored(begins), seq, ends.map(stored)];
                self.execute("INSERT OR REPLACE INTO payment_spans VALUES (?1, ?2, ?3, ?4)", row)?;
            }
        }
        self.execute("DELETE FROM unindexed WHERE seq <= ?1", params![last])?;
        Ok(())
    }

    /// As [`Self::page`], of the payments that may have these terms.
    pub fn page_with(
        &self,
        terms: &Terms,
        way: Way,
        position: i64,
        limit: u32,
    ) -> Result<Vec<(i64, Unread)>> {
        let (past, order) = if way == Way::NewestFirst { ("<", "DESC") } else { (">", "ASC") };
        let query = format!(
            "SELECT rowid FROM payment_terms WHERE payment_terms MATCH ?3 AND rowid {past} ?1
             ORDER BY rowid {order} LIMIT ?2"
        );
        let mut positions: Vec<i64> =
            self.rows(&query, (position, limit, terms.expression()), |row| row.get(0))?;
        for others in NOT_INDEXED {
            let query = format!("{others} AND seq {past} ?1 ORDER BY seq {order} LIMIT ?2");
            positions.extend(self.rows(&query, (position, limit), |row| row.get::<_, i64>(0))?);
        }
        positions.sort_unstable();
        positions.dedup();
        if way == Way::NewestFirst {
            positions.reverse();
        }
        positions.truncate(limit as usize);
        self.at_positions(&positions)
    }

    /// The positions of the payments that may lie in these reaches, oldest first. `None` if there are
    /// more than `most`.
    pub fn positions_in(&self, reaches: &[Reach], most: u32) -> Result<Option<Vec<i64>>> {
        let within = "SELECT seq FROM payment_spans
                      WHERE network = ?1 AND begins >= ?2 AND begins < ?3 LIMIT ?4";
        let lasting = "SELECT seq FROM payment_spans INDEXED BY lasting_spans
                       WHERE network = ?1 AND ends IS NOT NULL AND ends >= ?2 AND begins < ?3 LIMIT ?4";
        let seq = |row: &rusqlite::Row| row.get::<_, i64>(0);
        let limit = most.saturating_add(1);
        let mut positions = Vec::new();
        for Reach { network, begins, ends_since } in reaches {
            let (start, end) = (stored(begins.start), stored(begins.end));
            positions.extend(self.rows(within, (network, start, end, limit), seq)?);
            positions.extend(self.rows(lasting, (network, stored(*ends_since), start, limit), seq)?);
        }
        for others in NOT_INDEXED {
            positions.extend(self.rows(&format!("{others} LIMIT ?1"), [limit], seq)?);
        }
        if positions.len() > most as usize {
            return Ok(None);
        }
        positions.sort_unstable();
        positions.dedup();
        Ok(Some(positions))
    }

    /// Leaves out a payment that was pruned.
    pub fn at_positions(&self, positions: &[i64]) -> Result<Vec<(i64, Unread)>> {
        let mut found = Vec::new();
        for position in positions {
            let body = self.row("SELECT body FROM payments WHERE seq = ?1", [position], |row| row.get(0))?;
            found.extend(body.map(|body| (*position, Unread(body))));
        }
        Ok(found)
    }
}
