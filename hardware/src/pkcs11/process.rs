//! The daemon's end of a child that has loaded a module.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use agentpay_protocol::external::Pkcs11Key;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use zeroize::Zeroizing;

use super::messages::{Answer, Bytes, Failure, FoundKey};

const MAX_ANSWER_BYTES: u64 = 4_096;

/// Dropping it ends the child.
pub struct Process {
    child: Option<Child>,
    socket: BufReader<UnixStream>,
}

/// The child gets the PIN. On Linux this is the program that runs, even if its file was replaced since.
fn own_program() -> io::Result<PathBuf> {
    if cfg!(target_os = "linux") { Ok("/proc/self/exe".into()) } else { std::env::current_exe() }
}

fn ended() -> Failure {
    Failure::Unavailable("the process of its module has ended".into())
}

impl Process {
    pub async fn log_in(key: &Pkcs11Key) -> Answer<(Self, FoundKey)> {
        let mut process = Self::spawn()
            .map_err(|error| Failure::Unavailable(format!("no process can be started for it: {error}")))?;
        // From then on no debugger can attach to it.
        process.receive::<()>().await?;
        process.send(key).await?;
        let found = process.receive().await?;
        Ok((process, found))
    }

    pub async fn sign(&mut self, message: &[u8]) -> Answer<Vec<u8>> {
        self.send(&Bytes(message.to_vec())).await?;
        let Bytes(signature) = self.receive().await?;
        Ok(signature)
    }

    /// They talk over a socket, since a module may print to standard output.
    fn spawn() -> io::Result<Self> {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let socket = BufReader::new(UnixStream::from_std(ours)?);
        let mut command = Command::new(own_program()?);
        command.arg0("agentpay").args(["internal", "pkcs11"]);
        command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self { child: Some(command.spawn()?), socket })
    }

    async fn send(&mut self, message: &impl Serialize) -> Answer<()> {
        let mut line = Zeroizing::new(Vec::with_capacity(4_096));
        serde_json::to_writer(&mut *line, message).map_err(|_| ended())?;
        line.push(b'\n');
        self.socket.get_mut().write_all(&line).await.map_err(|_| ended())
    }

    async fn receive<T: DeserializeOwned>(&mut self) -> Answer<T> {
        let mut line = Vec::new();
        let mut limited = (&mut self.socket).take(MAX_ANSWER_BYTES);
        limited.read_until(b'\n', &mut line).await.map_err(|_| ended())?;
        serde_json::from_slice::<Answer<T>>(&line).map_err(|_| ended())?
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let Some(mut child) = self.child.take() else { return };
        let _ = child.kill();
        // One that hangs in a driver may take long to die.
        let _ = std::thread::Builder::new().spawn(move || child.wait());
    }
}
