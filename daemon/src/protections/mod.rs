//! Which protections are in force. Each answer comes from uids, file modes and the daemon's own state.

pub mod files;

use std::path::Path;

use agentpay_ledger::Settings;
use agentpay_protocol::home::Home;
use agentpay_protocol::reply::{DaemonProcess, Protection, ProtectionState};
use files::{Replaceable, replaceable, socket_replaceable};

const RUN_SETUP: &str = "run `agentpay setup`, which moves this wallet into service mode";
const ENROL: &str = "give each agent an OS user of its own: `agentpay admin agent enrol NAME --user USER`";
const INSTALL_BINARY: &str = "run only a copy that root owns, such as the one that `agentpay setup` installs";
const UNLOCK: &str = "run `agentpay admin unlock`";

/// Where the daemon's process got the vault password when it started.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PasswordSource {
    /// A prompt or standard input.
    Caller,
    Keychain,
    SystemdCredential,
    /// A systemd credential that only this machine's TPM opens.
    SealedCredential,
    /// It found no stored password, and waited for the admin.
    Nowhere,
}

pub struct Facts<'a> {
    pub home: &'a Home,
    pub process: &'a DaemonProcess,
    pub program: Option<&'a Path>,
    pub password_source: PasswordSource,
    /// An admin's uid that has sent an agent's token since the daemon started.
    pub admin_with_token: Option<u32>,
}

fn write_fix(path: &Path) -> String {
    format!("as root, make sure that no agent's user owns {} or can write to it", path.display())
}

fn daemon_user(facts: &Facts, agents: &[u32]) -> Protection {
    let name = Protection::DAEMON_USER;
    let uid = facts.process.uid;
    if agents.contains(&uid) {
        let message = "agents run as the daemon's own user, and can stop it and roll back its files";
        return Protection::off(name, message, RUN_SETUP);
    }
    if agents.contains(&0) {
        return Protection::off(name, "an agent runs as root, which can read and change every file", ENROL);
    }
    let mut protection = Protection::on(name, format!("the daemon runs as uid {uid}, apart from the agents"));
    for verdict in [replaceable(&facts.home.dir, agents), socket_replaceable(&facts.home.socket, agents)] {
        match verdict {
            Replaceable::No => {}
            Replaceable::Yes(path) => {
                let message =
                    format!("an agent can replace the daemon's home or socket through {}", path.display());
                return Protection::off(name, message, write_fix(&path));
            }
            Replaceable::Unknown(path) => {
                let message = format!("it is not known whether an agent can write to {}", path.display());
                protection = Protection::unknown(name, message, write_fix(&path));
            }
        }
    }
    protection
}

/// Whether agents can replace a program, and so catch the password that is typed into it.
pub fn binary_protection(program: &Path, agents: &[u32]) -> Protection {
    let name = Protection::BINARY;
    let shown = program.display();
    match replaceable(program, agents) {
        Replaceable::No => Protection::on(name, format!("no agent can replace {shown}")),
        Replaceable::Yes(_) => {
            let message = format!("an agent can replace {shown}, and so catch the password");
            Protection::off(name, message, INSTALL_BINARY)
        }
        Replaceable::Unknown(path) => {
            let message = format!("it is not known whether an agent can write to {}", path.display());
            Protection::unknown(name, message, write_fix(&path))
        }
    }
}

fn binary(facts: &Facts, agents: &[u32]) -> Protection {
    match facts.program {
        Some(program) => binary_protection(program, agents),
        None => {
            Protection::unknown(Protection::BINARY, "the daemon cannot find its own program", INSTALL_BINARY)
        }
    }
}

fn agent_user(facts: &Facts, agents: &[u32]) -> Protection {
    let name = Protection::AGENT_USER;
    let process = facts.process;
    if agents.iter().any(|uid| *uid == 0 || process.admits_admin(*uid)) {
        let message = "an agent can act as the admin's user, alter that shell and catch a typed password";
        if agents.contains(&process.uid) {
            return Protection::off(name, message, format!("run `agentpay setup`, and then {ENROL}"));
        }
        return Protection::off(name, message, ENROL);
    }
    if let Some(uid) = facts.admin_with_token {
        let message = format!("the admin's uid {uid} has used an agent's token, so an agent may run as it");
        return Protection::unknown(name, message, format!("if that was not you, {ENROL}"));
    }
    Protection::on(name, "no agent is admitted under an admin's user")
}

fn password(facts: &Facts, daemon_user: ProtectionState) -> Protection {
    let name = Protection::PASSWORD;
    let store = match facts.password_source {
        PasswordSource::Nowhere => {
            return Protection::on(name, "the daemon has no stored password, and is unlocked by the admin");
        }
        PasswordSource::Caller => {
            let message = "the daemon was given the password at its start, and cannot see where it is kept";
            return Protection::unknown(name, message, "keep it out of files and variables that agents read");
        }
        PasswordSource::Keychain => "the keychain of the daemon's user",
        PasswordSource::SystemdCredential => "a systemd credential",
        PasswordSource::SealedCredential => "a systemd credential that is sealed to the TPM",
    };
    let fix = "run `agentpay daemon install` without --store-password, or keep agents off the daemon's user";
    match daemon_user {
        ProtectionState::On => Protection::on(name, format!("it is in {store}, which no agent can read")),
        ProtectionState::Off => Protection::off(name, format!("it is in {store}, in an agent's reach"), fix),
        ProtectionState::Unknown => {
            Protection::unknown(name, format!("it is in {store}, which is as safe as the daemon's user"), fix)
        }
    }
}

/// The protections that depend on users and files.
pub fn of_the_machine(facts: &Facts) -> Vec<Protection> {
    let agents = &facts.process.uids_of_agents;
    let daemon_user = daemon_user(facts, agents);
    let password = password(facts, daemon_user.state);
    vec![daemon_user, binary(facts, agents), agent_user(facts, agents), password]
}

pub fn phone_approval(settings: &Settings) -> Protection {
    let name = Protection::PHONE_APPROVAL;
    if settings.telegram.as_ref().is_some_and(|bot| bot.user.is_some()) {
        return Protection::on(name, "a Telegram account is paired, and can approve without the password");
    }
    let has_passkey = settings.approvers.iter().any(|approver| !approver.passkeys.is_empty());
    if has_passkey && settings.approval_url.is_some() {
        return Protection::on(name, "a passkey is enrolled, and can approve without the password");
    }
    let fix = "run `agentpay admin telegram pair`, or `agentpay admin passkey add NAME`";
    Protection::off(name, "no phone can approve payments", fix)
}

/// Each protection depends on the settings, if only for which users are enrolled as agents.
pub fn while_locked() -> Vec<Protection> {
    let names = [
        Protection::DAEMON_USER,
        Protection::BINARY,
        Protection::AGENT_USER,
        Protection::PASSWORD,
        Protection::PHONE_APPROVAL,
        Protection::BACKUPS,
    ];
    names.map(|name| Protection::unknown(name, "a locked daemon cannot read its settings", UNLOCK)).into()
}
