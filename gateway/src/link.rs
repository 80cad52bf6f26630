//! Connections to the daemon that last only as long as the caller whom they serve.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use agentpay_protocol::client::{Client, Disconnector};
use agentpay_protocol::frame::Auth;
use agentpay_protocol::home::Home;
use agentpay_protocol::{Code, Error, Result};

#[derive(Default)]
struct State {
    is_closed: bool,
    connection: Option<Disconnector>,
}

#[derive(Clone, Default)]
pub struct Link(Arc<Mutex<State>>);

/// Closes its link when it is dropped, as a request's future is when its caller leaves.
pub struct Presence(Option<Link>);

pub fn caller_left() -> Error {
    Error::new(Code::Cancelled, "the caller left before its answer came")
}

impl Link {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn presence(&self) -> Presence {
        Presence(Some(self.clone()))
    }

    pub fn connect(&self, home: &Home, auth: Auth) -> Result<Client> {
        let client = Client::connect(home, auth)?;
        let mut state = self.state();
        if state.is_closed {
            return Err(caller_left());
        }
        state.connection = Some(client.disconnector()?);
        Ok(client)
    }

    pub fn close(&self) {
        let mut state = self.state();
        state.is_closed = true;
        if let Some(connection) = state.connection.take() {
            connection.disconnect();
        }
    }
}

impl Presence {
    /// The link is now somebody else's to close.
    pub fn keep_link_open(mut self) {
        self.0 = None;
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        if let Some(link) = &self.0 {
            link.close();
        }
    }
}

/// The socket's client blocks, so it gets a thread. Dropping the future ends the call and frees the thread.
pub async fn with_client<T: Send + 'static>(
    home: &Home,
    auth: Auth,
    work: impl FnOnce(&mut Client) -> Result<T> + Send + 'static,
) -> Result<T> {
    let home = home.clone();
    let link = Link::default();
    let _presence = link.presence();
    let working = tokio::task::spawn_blocking(move || work(&mut link.connect(&home, auth)?));
    working.await.map_err(Error::internal)?
}
