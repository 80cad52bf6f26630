//! One key of a token, which signs one thing at a time.

use std::time::Duration;

use agentpay_protocol::external::Pkcs11Key;
use agentpay_protocol::text::printable;
use agentpay_signer::SignError;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::timeout;

use super::messages::{Answer, Failure, FoundKey};
use super::process::Process;

/// How long a signature waits for those before it.
const TURN_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Token {
    key: Pkcs11Key,
    timeout: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// It is taken out for each use, so a use that fails, times out or is given up ends it.
    logged_in: Option<Process>,
    is_pin_wrong: bool,
}

impl From<Failure> for SignError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Unavailable(cause) => Self::Unavailable(printable(&cause, 300)),
            Failure::Refused(cause) => Self::Refused(printable(&cause, 300)),
            Failure::WrongPin => Self::Refused("the token does not take the PIN".into()),
        }
    }
}

impl Token {
    pub fn new(key: Pkcs11Key, timeout: Duration) -> Self {
        Self { key, timeout, state: Mutex::default() }
    }

    pub async fn find_key(&self) -> Result<FoundKey, SignError> {
        let mut state = self.turn().await?;
        let (process, found) = self.in_time(self.log_in(&mut state)).await?;
        state.logged_in = Some(process);
        Ok(found)
    }

    pub async fn sign(&self, message: &[u8]) -> Result<Vec<u8>, SignError> {
        let mut state = self.turn().await?;
        self.in_time(self.sign_in_turn(&mut state, message)).await
    }

    async fn turn(&self) -> Result<MutexGuard<'_, State>, SignError> {
        let busy = |_| SignError::Unavailable("the token is busy with other signatures".into());
        timeout(TURN_TIMEOUT, self.state.lock()).await.map_err(busy)
    }

    async fn in_time<T>(&self, work: impl Future<Output = Answer<T>>) -> Result<T, SignError> {
        let Ok(answer) = timeout(self.timeout, work).await else {
            let seconds = self.timeout.as_secs();
            return Err(SignError::Unavailable(format!("the token did not answer within {seconds} s")));
        };
        Ok(answer?)
    }

    async fn log_in(&self, state: &mut State) -> Answer<(Process, FoundKey)> {
        if state.is_pin_wrong {
            return Err(Failure::WrongPin);
        }
        let logged_in = Process::log_in(&self.key).await;
        state.is_pin_wrong = matches!(logged_in, Err(Failure::WrongPin));
        logged_in
    }

    async fn sign_in_turn(&self, state: &mut State, message: &[u8]) -> Answer<Vec<u8>> {
        if let Some(mut process) = state.logged_in.take() {
            match process.sign(message).await {
                Ok(signature) => {
                    state.logged_in = Some(process);
                    return Ok(signature);
                }
                // A session does not outlast unplugging, and the token may be back.
                Err(Failure::Unavailable(_)) => {}
                Err(failure) => return Err(failure),
            }
        }
        let (mut process, _) = self.log_in(state).await?;
        let signature = process.sign(message).await?;
        state.logged_in = Some(process);
        Ok(signature)
    }
}
