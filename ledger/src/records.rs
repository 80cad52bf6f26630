//! Documents that are stored whole, and found by their id or by when they are due.

use agentpay_protocol::Result;
use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::tx::{Tx, to_json};

pub trait Record: Serialize + DeserializeOwned {
    /// It is stored, so it never changes.
    const KIND: &str;

    fn id(&self) -> String;

    /// When the daemon must next look at it.
    fn due_at(&self) -> Option<Timestamp> {
        None
    }
}

impl Tx<'_> {
    pub fn put<R: Record>(&self, record: &R) -> Result<()> {
        let upsert =
            "INSERT INTO records VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET due_at = ?3, body = ?4";
        let due_at = record.due_at().map(Timestamp::as_millisecond);
        self.execute(upsert, (R::KIND, record.id(), due_at, to_json(record)?)).map(drop)
    }

    pub fn get<R: Record>(&self, id: &str) -> Result<Option<R>> {
        self.document("SELECT body FROM records WHERE kind = ?1 AND id = ?2", (R::KIND, id))
    }
}
