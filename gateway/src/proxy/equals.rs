//! Requests without a key that look alike. A client's retry can overtake the news that it has closed its
//! first connection, and the daemon would then take it for a second caller.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use agentpay_protocol::fetch::Fetch;
use agentpay_protocol::frame::Secret;
use tokio::sync::watch;

/// A caller that is still there after this long is another caller.
const GRACE: Duration = Duration::from_millis(500);

/// How many of each are under way.
#[derive(Clone, Default)]
pub struct Equals(watch::Sender<HashMap<u64, usize>>);

/// A request is counted until this is dropped.
pub struct UnderWay {
    equals: Equals,
    likeness: u64,
}

impl Equals {
    /// It is coarser than the daemon's fingerprint, which only costs a wait.
    pub fn enter(&self, token: &Secret, fetch: &Fetch) -> UnderWay {
        let mut hasher = DefaultHasher::new();
        (token.expose(), &fetch.method, &fetch.url).hash(&mut hasher);
        // Each attempt at a multipart body has another boundary.
        if !fetch.headers.iter().any(|(name, value)| name == "content-type" && value.contains("boundary=")) {
            fetch.body.0.hash(&mut hasher);
        }
        let likeness = hasher.finish();
        self.0.send_modify(|counts| *counts.entry(likeness).or_default() += 1);
        UnderWay { equals: self.clone(), likeness }
    }
}

impl UnderWay {
    /// Returns at once if no equal request is under way.
    pub async fn give_way(&self) {
        let mut counts = self.equals.0.subscribe();
        let alone = counts.wait_for(|counts| counts.get(&self.likeness) == Some(&1));
        let _ = tokio::time::timeout(GRACE, alone).await;
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.equals.0.send_modify(|counts| {
            if let Some(count) = counts.remove(&self.likeness).filter(|count| *count > 1) {
                counts.insert(self.likeness, count - 1);
            }
        });
    }
}
