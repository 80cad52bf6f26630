//! Lets one task at a time work on a thing.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use tokio::sync::OwnedMutexGuard;
use uuid::Uuid;

#[derive(Default)]
pub struct Turns(Mutex<HashMap<Uuid, Weak<tokio::sync::Mutex<()>>>>);

impl Turns {
    pub async fn take(&self, thing: Uuid) -> OwnedMutexGuard<()> {
        let queue = {
            let mut queues = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            if queues.len() == queues.capacity() {
                queues.retain(|_, queue| queue.strong_count() > 0);
            }
            let queue: Arc<_> = queues.get(&thing).and_then(Weak::upgrade).unwrap_or_default();
            queues.insert(thing, Arc::downgrade(&queue));
            queue
        };
        queue.lock_owned().await
    }
}
