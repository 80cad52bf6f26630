//! The vault password in a systemd credential or in the keychain, through the system's own tools.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::Home;
use agentpay_protocol::text::printable;
use agentpay_protocol::{Code, Error, Result};
use zeroize::Zeroizing;

use crate::input;

pub const CREDENTIAL: &str = "vault-password";
const ON_MACOS: bool = cfg!(target_os = "macos");
/// A locked keychain waits for a person, who may not be there.
const PATIENCE: Duration = Duration::from_secs(20);

/// Runs a tool with a secret on its standard input, and returns what it printed.
fn run(tool: &str, arguments: &[&str], input: &str) -> Result<Zeroizing<Vec<u8>>> {
    let failed = |cause: &str| {
        Error::new(Code::StorageFailed, format!("{tool} failed: {}", printable(cause.trim(), 200)))
            .hint("install it, or leave --store-password out")
    };
    let spawned = Command::new(tool)
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let (mut child, started) = (spawned.map_err(|error| failed(&error.to_string()))?, Instant::now());
    let _ = child.stdin.take().map(|mut stdin| stdin.write_all(input.as_bytes()));
    while matches!(child.try_wait(), Ok(None)) {
        if started.elapsed() > PATIENCE {
            let _ = child.kill();
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    let ended = child.wait_with_output().map_err(|error| failed(&error.to_string()))?;
    if ended.status.success() {
        Ok(Zeroizing::new(ended.stdout))
    } else {
        Err(failed(&String::from_utf8_lossy(&ended.stderr)))
    }
}

pub fn save_credential(path: &Path, password: &Secret) -> Result<()> {
    run("systemd-creds", &["encrypt", "--name", CREDENTIAL, "-", &path.to_string_lossy()], password.expose())
        .map(drop)
}

/// It is stored in hex, which every tool gives back unchanged.
pub fn save_in_keychain(home: &Home, password: &Secret) -> Result<()> {
    let (account, digits) =
        (agentpay_daemon::first_address(home)?, Zeroizing::new(hex::encode(password.expose())));
    if ON_MACOS {
        run(
            "security",
            &["-i"],
            &Zeroizing::new(format!("add-generic-password -U -s agentpay -a {account} -w {}\n", *digits)),
        )?;
    } else {
        run(
            "secret-tool",
            &["store", "--label=AgentPay vault", "service", "agentpay", "account", &account],
            &digits,
        )?;
    }
    from_keychain(home).map(drop).ok_or_else(|| {
        Error::new(Code::StorageFailed, "the keychain did not keep the password").hint("unlock the keychain")
    })
}

fn in_keychain(home: &Home, on_macos: &[&str], on_linux: &str) -> Result<Zeroizing<Vec<u8>>> {
    let account = agentpay_daemon::first_address(home)?;
    if ON_MACOS {
        return run("security", &[on_macos, &["-s", "agentpay", "-a", &account]].concat(), "");
    }
    run("secret-tool", &[on_linux, "service", "agentpay", "account", &account], "")
}

fn from_keychain(home: &Home) -> Option<Secret> {
    let digits = in_keychain(home, &["find-generic-password", "-w"], "lookup").ok()?;
    let bytes = Zeroizing::new(hex::decode(digits.trim_ascii()).ok()?);
    std::str::from_utf8(&bytes).ok().filter(|text| !text.is_empty()).map(Secret::new)
}

pub fn forget(home: &Home) {
    let _ = in_keychain(home, &["delete-generic-password"], "clear");
}

pub fn find(home: &Home) -> Option<Secret> {
    let credential =
        std::env::var_os("CREDENTIALS_DIRECTORY").map(|folder| PathBuf::from(folder).join(CREDENTIAL));
    let text = credential.and_then(|path| input::read_text(&path, 16 * 1024).ok());
    text.map(|text| Secret::new(input::first_line(&text))).or_else(|| from_keychain(home))
}
