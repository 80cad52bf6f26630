//! The vault password in a systemd credential or in the keychain, through the system's own tools.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use agentpay_daemon::PasswordSource;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::Home;
use agentpay_protocol::text::printable;
use agentpay_protocol::{Code, Error, Result};
use zeroize::Zeroizing;

use crate::input;
use crate::output::AtomicFile;

const CREDENTIAL: &str = "vault-password";
/// The name tells the daemon, and whoever reads the unit, that it takes the TPM.
pub const SEALED_CREDENTIAL: &str = "sealed-vault-password";
/// Without these, systemd-creds silently does without a TPM. PCR 7 has the state of Secure Boot.
const SEALING: [&str; 2] = ["--with-key=host+tpm2", "--tpm2-pcrs=7"];
const ON_MACOS: bool = cfg!(target_os = "macos");
/// A locked keychain waits for a person, who may not be there.
const TOOL_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_CREDENTIAL_BYTES: u64 = 16 * 1024;

/// Runs a tool with a secret on its standard input, and returns what it printed.
fn run(tool: &str, arguments: &[&str], input: &str) -> Result<Zeroizing<Vec<u8>>> {
    let failed = |cause: &str| {
        Error::new(Code::StorageFailed, format!("{tool} failed: {}", printable(cause.trim(), 200)))
            .hint("install it, or leave --store-password out")
    };
    let mut command = Command::new(tool);
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().map_err(|error| failed(&error.to_string()))?;
    let started = Instant::now();
    if let Some(mut stdin) = child.stdin.take() {
        let _ = stdin.write_all(input.as_bytes());
    }
    while matches!(child.try_wait(), Ok(None)) {
        if started.elapsed() > TOOL_TIMEOUT {
            let _ = child.kill();
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    let ended = child.wait_with_output().map_err(|error| failed(&error.to_string()))?;
    if !ended.status.success() {
        // Warnings may come before the cause.
        let printed = String::from_utf8_lossy(&ended.stderr);
        return Err(failed(printed.trim().lines().last().unwrap_or_default()));
    }
    Ok(Zeroizing::new(ended.stdout))
}

pub fn credential_name(is_sealed: bool) -> &'static str {
    if is_sealed { SEALED_CREDENTIAL } else { CREDENTIAL }
}

pub fn save_credential(path: &Path, password: &Secret, is_sealed: bool) -> Result<()> {
    if is_sealed {
        return seal(path, password);
    }
    let arguments = ["encrypt", "--name", CREDENTIAL, "-", &path.to_string_lossy()];
    run("systemd-creds", &arguments, password.expose())?;
    Ok(())
}

/// The file is replaced only by one that the TPM has opened, since the service cannot start without that.
fn seal(path: &Path, password: &Secret) -> Result<()> {
    // For other users, newer versions of systemd choose the key themselves.
    if !rustix::process::geteuid().is_root() {
        return Err(Error::invalid("only root can seal the password to the TPM").hint("run this with sudo"));
    }
    let not_sealed = |cause: &str| {
        Error::new(Code::StorageFailed, format!("the password cannot be sealed to a TPM: {cause}"))
            .hint("`systemd-creds has-tpm2` says what this machine lacks")
    };
    let [key, pcrs] = SEALING;
    let encrypt = ["encrypt", "--name", SEALED_CREDENTIAL, key, pcrs, "-", "-"];
    let sealed =
        run("systemd-creds", &encrypt, password.expose()).map_err(|error| not_sealed(&error.message))?;
    let decrypt = ["decrypt", "--name", SEALED_CREDENTIAL, "-", "-"];
    let opened = run("systemd-creds", &decrypt, &String::from_utf8_lossy(&sealed))
        .map_err(|error| not_sealed(&error.message))?;
    if opened.as_slice() != password.expose().as_bytes() {
        return Err(not_sealed("it does not give the password back"));
    }
    AtomicFile::open(path)?.private(true).fill(&sealed)
}

/// It is stored in hex, which every tool gives back unchanged.
pub fn save_in_keychain(home: &Home, password: &Secret) -> Result<()> {
    let account = agentpay_daemon::first_address(home)?;
    let digits = Zeroizing::new(hex::encode(password.expose()));
    if ON_MACOS {
        let command = format!("add-generic-password -U -s agentpay -a {account} -w {}\n", *digits);
        run("security", &["-i"], &Zeroizing::new(command))?;
    } else {
        let arguments = ["store", "--label=AgentPay vault", "service", "agentpay", "account", &account];
        run("secret-tool", &arguments, &digits)?;
    }
    if from_keychain(home).is_none() {
        let error = Error::new(Code::StorageFailed, "the keychain did not keep the password");
        return Err(error.hint("unlock the keychain"));
    }
    Ok(())
}

fn ask_keychain(home: &Home, on_macos: &[&str], on_linux: &str) -> Result<Zeroizing<Vec<u8>>> {
    let account = agentpay_daemon::first_address(home)?;
    if ON_MACOS {
        return run("security", &[on_macos, &["-s", "agentpay", "-a", &account]].concat(), "");
    }
    run("secret-tool", &[on_linux, "service", "agentpay", "account", &account], "")
}

fn from_keychain(home: &Home) -> Option<Secret> {
    let digits = ask_keychain(home, &["find-generic-password", "-w"], "lookup").ok()?;
    let bytes = Zeroizing::new(hex::decode(digits.trim_ascii()).ok()?);
    let text = std::str::from_utf8(&bytes).ok()?;
    if text.is_empty() { None } else { Some(Secret::new(text)) }
}

fn from_credential(name: &str) -> Option<Secret> {
    let folder = std::env::var_os("CREDENTIALS_DIRECTORY")?;
    let text = input::read_text(&Path::new(&folder).join(name), MAX_CREDENTIAL_BYTES).ok()?;
    Some(Secret::new(input::first_line(&text)))
}

pub fn forget(home: &Home) {
    let _ = ask_keychain(home, &["delete-generic-password"], "clear");
}

pub fn find(home: &Home) -> (Option<Secret>, PasswordSource) {
    if let Some(password) = from_credential(SEALED_CREDENTIAL) {
        return (Some(password), PasswordSource::SealedCredential);
    }
    if let Some(password) = from_credential(CREDENTIAL) {
        return (Some(password), PasswordSource::SystemdCredential);
    }
    match from_keychain(home) {
        Some(password) => (Some(password), PasswordSource::Keychain),
        None => (None, PasswordSource::Nowhere),
    }
}
