//! What a command asks of root, and root of its children. Each message is one line of JSON on a pipe.

use std::io::{BufRead, Read, Write};
use std::path::PathBuf;

use agentpay_daemon::relocate::Manifest;
use agentpay_protocol::admin::KeySource;
use agentpay_protocol::frame::{Secret, cause_without_values};
use agentpay_protocol::{Error, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zeroize::Zeroizing;

/// The longest message holds a key file of at most 256 KB.
const MAX_LINE_BYTES: u64 = 2 * 1024 * 1024;

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Reply: [`Installed`].
    Install(InstallPlan),
    /// Makes the user if it is not there, and checks that it can be enrolled. Reply: [`PreparedUser`].
    PrepareUser { name: String },
    /// Reply: [`Equipped`].
    Equip { uid: u32, equipment: Equipment },
    /// Moves the service's wallet into the admin's home, and removes the service. Reply: warnings.
    Uninstall { admin_uid: u32, home: PathBuf },
}

#[derive(Serialize, Deserialize)]
pub struct InstallPlan {
    pub admin_uid: u32,
    pub wallet: WalletPlan,
    pub password: Secret,
    pub stores_password: bool,
    /// A password that cannot be sealed is then not stored at all.
    pub seals_to_tpm: bool,
    /// The proxy and certificate variables of the admin's shell.
    pub environment: Vec<(String, String)>,
}

#[derive(Serialize, Deserialize)]
pub enum WalletPlan {
    /// Makes a vault, unless an interrupted run has made it.
    Create {
        key: Option<KeySource>,
    },
    /// Takes the wallet out of this home of the admin's.
    Move {
        from: PathBuf,
    },
    Keep,
}

#[derive(Serialize, Deserialize)]
pub struct Installed {
    pub starts_at_boot: bool,
    pub stores_password: bool,
    pub warnings: Vec<String>,
    /// Warnings that hold if agents run as the admin's user.
    pub admins_ways_to_root: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct PreparedUser {
    pub uid: u32,
    pub warnings: Vec<String>,
}

/// All that an OS user needs to act as an agent.
#[derive(Serialize, Deserialize)]
pub struct Equipment {
    pub agent_key_id: Uuid,
    pub agent_auth_token: Secret,
    pub socket: PathBuf,
    pub skill: Skill,
}

/// Which agent hosts get the skill and the MCP entry.
#[derive(Clone, Serialize, Deserialize)]
pub enum Skill {
    None,
    /// Those that the user has.
    Found,
    Named(Vec<String>),
}

#[derive(Default, Serialize, Deserialize)]
pub struct Equipped {
    pub files: Vec<String>,
    pub warnings: Vec<String>,
}

/// What a child does as its user. `home` is the folder of a wallet's home.
#[derive(Serialize, Deserialize)]
pub enum Task {
    /// Reply: `relocate::Contents`.
    Inspect {
        home: PathBuf,
    },
    Create {
        home: PathBuf,
        password: Secret,
        key: Option<KeySource>,
    },
    CheckPassword {
        home: PathBuf,
        password: Secret,
    },
    StopDaemon {
        home: PathBuf,
    },
    /// Stops the daemon and retires the wallet. Reply: a [`Manifest`], and then the bytes of its files.
    Send {
        home: PathBuf,
    },
    /// The bytes of the files follow.
    Receive {
        home: PathBuf,
        manifest: Manifest,
        password: Option<Secret>,
    },
    Reinstate {
        home: PathBuf,
    },
    EraseRetired {
        home: PathBuf,
    },
    /// Removes the log and the lock of a home that has no wallet.
    RemoveHome {
        home: PathBuf,
    },
    CheckAgentHome,
    /// Reply: [`Equipped`].
    Equip(Equipment),
}

pub fn write_line(output: &mut impl Write, message: &impl Serialize) -> Result<()> {
    let mut line = Zeroizing::new(serde_json::to_vec(message).map_err(Error::internal)?);
    line.push(b'\n');
    output.write_all(&line).and_then(|()| output.flush()).map_err(Error::internal)
}

/// `None` if the other side has ended.
pub fn read_line<T: DeserializeOwned>(input: &mut impl BufRead) -> Result<Option<T>> {
    let mut line = Zeroizing::new(Vec::with_capacity(4_096));
    input.take(MAX_LINE_BYTES).read_until(b'\n', &mut line).map_err(Error::internal)?;
    if line.is_empty() {
        return Ok(None);
    }
    match serde_json::from_slice(&line) {
        Ok(message) => Ok(Some(message)),
        Err(error) => {
            let cause = cause_without_values(&error);
            Err(Error::invalid(format!("a message between two parts of the set-up cannot be read: {cause}"))
                .hint("run `agentpay setup`, which brings root's copy of the program up to date"))
        }
    }
}
