//! `daemon install`: has systemd or launchd run the daemon.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use agentpay_protocol::home::{Home, file_error};
use agentpay_protocol::reply::Mode;
use agentpay_protocol::{Error, Result};
use clap::Args;
use serde::Serialize;

use crate::context::Context;
use crate::daemon_process::Users;
use crate::output::{Output, render};
use crate::service::environment::{self, Environment};
use crate::service::{Definition, Manager, Places, credential_in, stored_password};

const FOLDER_HINT: &str = "service mode is installed with sudo; --output names another folder";
const KEYCHAIN_WARNING: &str = "any program of your user can read the keychain, so an agent with a shell as \
    you can become the admin; service mode prevents that";
const PROGRAM_WARNING: &str =
    "a user other than root can replace this program; copy it to /usr/local/bin, and install from there";
const ENVIRONMENT_WARNING: &str = "the service had proxy or certificate variables, and now has none; to keep \
    them, install again with them set (sudo needs --preserve-env)";

#[derive(Args)]
pub struct Install {
    /// Service mode: run it as this OS user. Naming other users implies `agentpay`
    #[arg(long, value_name = "USER")]
    run_as: Option<String>,
    #[command(flatten)]
    users: Users,
    /// Keep the vault password, so that it starts unlocked: as an encrypted systemd credential in service
    /// mode, and else in the keychain
    #[arg(long)]
    store_password: bool,
    /// As --store-password in service mode, and only this machine's TPM can open the credential
    #[arg(long)]
    seal_to_tpm: bool,
    /// [default: this system's]
    #[arg(long)]
    manager: Option<Manager>,
    /// Write to this folder, in place of the manager's own
    #[arg(long, value_name = "FOLDER")]
    output: Option<PathBuf>,
}

#[derive(Serialize)]
struct Installed {
    path: String,
    mode: Mode,
    home: String,
    daemon_socket: String,
    starts_locked: bool,
    sealed_to_tpm: bool,
    /// The names of the proxy and certificate variables that the service gets.
    environment: Vec<&'static str>,
    next_steps: Vec<String>,
    warnings: Vec<&'static str>,
}

/// The places of service mode, unless the caller has named others. Root's own home is never meant.
fn service_home(mut home: Home, context: &Context) -> Home {
    if std::env::var_os("AGENTPAY_HOME").is_some_and(|dir| !dir.is_empty()) {
        home.dir = context.home.dir.clone();
    }
    if context.global.socket().is_some() {
        home.socket = context.home.socket.clone();
    }
    home
}

/// The commands that make the service's user and its folders.
fn service_steps(manager: Manager, definition: &Definition, user: &str) -> Vec<String> {
    let home = definition.home.dir.display();
    let socket = &definition.home.socket;
    let mut steps = vec![match manager {
        Manager::Systemd => format!("id {user} || sudo useradd --system --no-create-home {user}"),
        Manager::Launchd => format!("id {user} || sudo sysadminctl -addUser {user} -shell /usr/bin/false"),
    }];
    if definition.home.vault().exists() {
        steps.push(format!("sudo chown -R {user} '{home}'"));
    } else {
        let program = definition.program.display();
        steps.push(format!("sudo install -d -o {user} -m 700 '{home}'"));
        steps.push(format!("sudo -u {user} env AGENTPAY_HOME='{home}' '{program}' admin setup --no-start"));
    }
    let backups = definition.home.default_backup_folder();
    steps.push(format!("sudo install -d -o {user} -m 700 '{}'", backups.display()));
    if !definition.has_runtime_folder() {
        let folder = socket.parent().unwrap_or(socket).display();
        steps.push(format!("sudo install -d -o {user} -m 755 '{folder}'"));
    }
    let socket = socket.display();
    steps.push(format!("export AGENTPAY_DAEMON_SOCKET='{socket}'  # for the admin and for each agent"));
    steps
}

/// What is left to do, as commands.
fn next_steps(manager: Manager, definition: &Definition, file: &Path, starts_locked: bool) -> Vec<String> {
    let mut steps = match &definition.user {
        Some(user) => service_steps(manager, definition, user),
        None => vec!["agentpay daemon stop".into()],
    };
    if manager == Manager::Systemd && definition.user.is_none() {
        steps.push("loginctl enable-linger  # or it stops when you log out".into());
    }
    steps.push(manager.start_command(file, definition.user.is_some()));
    if starts_locked {
        steps.push("agentpay admin unlock  # after each start".into());
    }
    if definition.user.is_some() {
        steps.push("agentpay admin agent enrol NAME --user USER  # for each agent".into());
    }
    steps
}

fn check_service(user: &str, users: &Users, home: &Home) -> Result<()> {
    let is_plain =
        user.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c)) && !user.starts_with('-');
    if !is_plain || ["", "root", "0"].contains(&user) {
        return Err(Error::invalid("--run-as must name an OS user other than root")
            .hint("make one for the daemon alone"));
    }
    if users.allow_admin_euid.is_empty() || (users.allow_agent_euid.is_empty() && !users.service) {
        return Err(Error::invalid("service mode needs --allow-admin-euid and --allow-agent-euid")
            .hint("each takes a user's name or id; `agentpay setup` does all of this for you"));
    }
    if home.socket.starts_with(&home.dir) {
        return Err(Error::invalid("other users cannot reach a socket inside the home")
            .hint("leave --daemon-socket out"));
    }
    Ok(())
}

fn only_root_can_write(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.uid() == 0 && found.mode() & 0o022 == 0)
}

fn store_password(context: &Context, definition: &Definition) -> Result<()> {
    agentpay_daemon::harden()?;
    let password = context.password()?;
    // This fails on a wrong password.
    agentpay_daemon::addresses(&definition.home, &password)?;
    match &definition.credential {
        Some(path) => stored_password::save_credential(path, &password, definition.is_sealed),
        None => stored_password::save_in_keychain(&definition.home, &password),
    }
}

pub fn run(context: &Context, args: Install) -> Result<Output> {
    let manager = args.manager.unwrap_or_else(Manager::of_this_system);
    let flags = args.users.flags();
    let places = Places::of_service(manager, args.output.as_ref().unwrap_or(&manager.folder(true)));
    let user = match args.run_as {
        None if !flags.is_empty() => Some(places.user.into()),
        named => named,
    };
    let is_service = user.is_some();
    let is_sealed = args.seal_to_tpm;
    let stores_password = args.store_password || is_sealed;
    if is_sealed && !is_service {
        return Err(
            Error::invalid("--seal-to-tpm needs service mode").hint("run `agentpay setup --seal-to-tpm`")
        );
    }
    let home = if is_service { service_home(places.home, context) } else { context.home.clone() };
    home.check_socket_path()?;
    if let Some(user) = &user {
        check_service(user, &args.users, &home)?;
    } else {
        agentpay_daemon::first_address(&home)?;
    }
    let folder = args.output.unwrap_or_else(|| manager.folder(is_service));
    let folder = std::path::absolute(&folder).unwrap_or(folder);
    std::fs::create_dir_all(&folder)
        .map_err(|error| file_error("write to", &folder, &error).hint(FOLDER_HINT))?;

    let credential = (stores_password && is_service).then(|| credential_in(&folder));
    let program = std::env::current_exe().map_err(Error::internal)?;
    let environment = Environment::of_this_process()?;
    let environment_file = folder.join(environment::FILE);
    let definition =
        Definition { program, home, user, flags, credential, is_sealed, environment, environment_file };
    let text = definition.text(manager)?;
    if stores_password {
        store_password(context, &definition)?;
    } else if is_service {
        let _ = std::fs::remove_file(credential_in(&folder));
    } else {
        stored_password::forget(&definition.home);
    }
    let file = folder.join(manager.file_name());
    let mut warnings = Vec::new();
    if definition.environment.is_empty() && std::fs::remove_file(&definition.environment_file).is_ok() {
        warnings.push(ENVIRONMENT_WARNING);
    }
    definition.write(manager, &file, &text).map_err(|error| error.hint(FOLDER_HINT))?;
    Ok(show_installed(manager, &definition, &file, stores_password, warnings))
}

fn show_installed(
    manager: Manager,
    definition: &Definition,
    file: &Path,
    stores_password: bool,
    mut warnings: Vec<&'static str>,
) -> Output {
    let is_service = definition.user.is_some();
    if stores_password && !is_service {
        warnings.push(KEYCHAIN_WARNING);
    }
    if is_service && !definition.program.ancestors().all(only_root_can_write) {
        warnings.push(PROGRAM_WARNING);
    }
    let installed = Installed {
        path: file.display().to_string(),
        mode: if is_service { Mode::Service } else { Mode::SameUser },
        home: definition.home.dir.display().to_string(),
        daemon_socket: definition.home.socket.display().to_string(),
        starts_locked: !stores_password,
        sealed_to_tpm: definition.is_sealed,
        environment: definition.environment.names(),
        next_steps: next_steps(manager, definition, file, !stores_password),
        warnings,
    };
    let steps = render::lines(&installed.next_steps, "  ");
    let mut text = format!("Wrote {}.", installed.path);
    if !installed.environment.is_empty() {
        text += &format!(" The service gets this shell's {}.", installed.environment.join(", "));
    }
    text += &format!(" Now run:{steps}{}", render::warnings(&installed.warnings));
    Output::new(installed, text)
}
