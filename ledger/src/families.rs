//! The open payments of each family: a top-level agent with its sub-agents.

use agentpay_protocol::Result;
use agentpay_protocol::error::variant_name;
use uuid::Uuid;

use crate::{Lane, Stage, Tx};

/// SQLite uses a partial index only for a query that repeats its condition.
const BY_FAMILY: &str = "SELECT id FROM payments INDEXED BY open_by_family
    WHERE stage IN ('waiting', 'cleared', 'unsent', 'yielded', 'authorized', 'allowing')
    AND stage = ?1 AND wallet = ?2 AND network = ?3";

impl Tx<'_> {
    /// On all networks. The stage is an open one.
    pub fn count_of_family(&self, root: &str, stage: Stage) -> Result<u32> {
        let query = "SELECT sum(count) FROM open_counts WHERE root = ?1 AND stage = ?2";
        Ok(self.row(query, (root, variant_name(&stage)), |row| row.get(0))?.flatten().unwrap_or(0))
    }

    /// The stage is an open one.
    pub fn count_in_lane(&self, lane: &Lane, stage: Stage) -> Result<u32> {
        let query = "SELECT sum(count) FROM open_counts WHERE stage = ?1 AND wallet = ?2 AND network = ?3";
        let values = (variant_name(&stage), &lane.wallet, &lane.network);
        Ok(self.row(query, values, |row| row.get(0))?.flatten().unwrap_or(0))
    }

    /// Family by family, oldest first. Not for the stages `Sending` and `Mined`.
    pub fn ids_in_lane(&self, lane: &Lane, stage: Stage) -> Result<Vec<Uuid>> {
        let query = format!("{BY_FAMILY} ORDER BY root, seq");
        let values = (variant_name(&stage), &lane.wallet, &lane.network);
        self.rows(&query, values, |row| row.get(0).map(Uuid::from_bytes))
    }

    /// Oldest first. Not for the stages `Sending` and `Mined`.
    pub fn ids_of_family(&self, lane: &Lane, stage: Stage, root: &str, limit: u32) -> Result<Vec<Uuid>> {
        let query = format!("{BY_FAMILY} AND root = ?4 ORDER BY seq LIMIT ?5");
        let values = (variant_name(&stage), &lane.wallet, &lane.network, root, limit);
        self.rows(&query, values, |row| row.get(0).map(Uuid::from_bytes))
    }
}
