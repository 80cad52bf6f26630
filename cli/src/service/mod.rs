//! `daemon install`: has systemd or launchd run the daemon.

mod definition;
pub mod stored_password;

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use agentpay_protocol::home::{Home, file_error};
use agentpay_protocol::{Error, Result};
use clap::{Args, ValueEnum};
use serde_json::json;

use self::definition::{Definition, LABEL};
use crate::context::Context;
use crate::daemon::Users;
use crate::output::Output;
use crate::render;

const OPEN_TO_AGENTS: &str = "any program of your user can read the keychain, so an agent with a shell as you can become the admin; service mode prevents that";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Manager {
    Systemd,
    Launchd,
}

#[derive(Args)]
pub struct Install {
    /// Service mode: run it as this OS user. Naming other users implies `agentpay`
    #[arg(long, value_name = "USER")]
    run_as: Option<String>,
    #[command(flatten)]
    users: Users,
    /// Keep the vault password, so that it starts unlocked: as an encrypted systemd credential in service mode, and else in the keychain
    #[arg(long)]
    store_password: bool,
    /// [default: this system's]
    #[arg(long)]
    manager: Option<Manager>,
    /// Write to this folder, in place of the manager's own
    #[arg(long, value_name = "FOLDER")]
    output: Option<PathBuf>,
}

impl Manager {
    fn own() -> Self {
        if cfg!(target_os = "macos") { Self::Launchd } else { Self::Systemd }
    }

    fn file_name(self) -> String {
        if self == Self::Systemd { "agentpay.service".into() } else { format!("{LABEL}.plist") }
    }

    fn folder(self, is_service: bool) -> PathBuf {
        let user = std::env::home_dir().unwrap_or_default();
        let config = std::env::var_os("XDG_CONFIG_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
        match (self, is_service) {
            (Self::Systemd, true) => "/etc/systemd/system".into(),
            (Self::Systemd, false) => config.unwrap_or_else(|| user.join(".config")).join("systemd/user"),
            (Self::Launchd, true) => "/Library/LaunchDaemons".into(),
            (Self::Launchd, false) => user.join("Library/LaunchAgents"),
        }
    }

    /// The places of service mode, unless the caller has named others. Root's own home is never meant.
    fn service_home(self, context: &Context) -> Home {
        let (dir, socket) = match self {
            Self::Systemd => ("/var/lib/agentpay", "/run/agentpay/daemon.sock"),
            Self::Launchd => ("/Library/AgentPay/home", "/Library/AgentPay/run/daemon.sock"),
        };
        let is_named = std::env::var_os("AGENTPAY_HOME").is_some_and(|dir| !dir.is_empty());
        Home {
            dir: if is_named { context.home.dir.clone() } else { dir.into() },
            socket: context.global.socket().map_or(socket.into(), |_| context.home.socket.clone()),
        }
    }
}

/// What is left to do, as commands.
fn steps(manager: Manager, definition: &Definition, file: &std::path::Path) -> Vec<String> {
    let (Home { dir, socket }, file) = (&definition.home, file.display());
    let mut steps = Vec::new();
    if let Some(user) = &definition.user {
        let (home, run) = (dir.display(), socket.parent().unwrap_or(socket).display());
        steps.push(match manager {
            Manager::Systemd => format!("id {user} || sudo useradd --system --no-create-home {user}"),
            Manager::Launchd => {
                format!("id {user} || sudo sysadminctl -addUser {user} -shell /usr/bin/false")
            }
        });
        if definition.home.vault().exists() {
            steps.push(format!("sudo chown -R {user} '{home}'"));
        } else {
            steps.push(format!("sudo install -d -o {user} -m 700 '{home}'"));
            steps.push(format!(
                "sudo -u {user} env AGENTPAY_HOME='{home}' '{}' admin setup --no-start",
                definition.program.display()
            ));
        }
        steps.extend(
            (!definition.has_runtime_folder()).then(|| format!("sudo install -d -o {user} -m 755 '{run}'")),
        );
        steps.push(format!(
            "export AGENTPAY_DAEMON_SOCKET='{}'  # for the admin and for each agent",
            socket.display()
        ));
    } else {
        steps.push("agentpay daemon stop".into());
    }
    steps.push(match (manager, definition.user.is_some()) {
        (Manager::Systemd, true) => {
            "sudo systemctl daemon-reload && sudo systemctl enable --now agentpay".into()
        }
        (Manager::Systemd, false) => {
            "systemctl --user daemon-reload && systemctl --user enable --now agentpay".into()
        }
        (Manager::Launchd, true) => format!("sudo launchctl bootstrap system '{file}'"),
        (Manager::Launchd, false) => format!("launchctl bootstrap gui/$(id -u) '{file}'"),
    });
    steps
}

fn check_service(user: &str, users: &Users, home: &Home) -> Result<()> {
    let is_plain =
        user.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c)) && !user.starts_with('-');
    if !is_plain || ["", "root", "0"].contains(&user) {
        return Err(Error::invalid("--run-as must name an OS user other than root")
            .hint("make one for the daemon alone"));
    }
    if users.allow_admin_euid.is_empty() || users.allow_agent_euid.is_empty() {
        return Err(Error::invalid("service mode needs --allow-admin-euid and --allow-agent-euid")
            .hint("`id -u USER` shows a user's id"));
    }
    if home.socket.starts_with(&home.dir) {
        return Err(Error::invalid("other users cannot reach a socket inside the home")
            .hint("leave --daemon-socket out"));
    }
    Ok(())
}

pub fn install(context: &Context, args: Install) -> Result<Output> {
    let manager = args.manager.unwrap_or_else(Manager::own);
    let user = args.run_as.or_else(|| (!args.users.flags().is_empty()).then(|| "agentpay".into()));
    let home = if user.is_some() { manager.service_home(context) } else { context.home.clone() };
    home.check_socket_path()?;
    match &user {
        Some(user) => check_service(user, &args.users, &home)?,
        None => drop(agentpay_daemon::first_address(&home)?),
    }
    let folder = args.output.unwrap_or_else(|| manager.folder(user.is_some()));
    let folder = std::path::absolute(&folder).unwrap_or(folder);
    let failed = |error| {
        file_error("write to", &folder, &error)
            .hint("service mode is installed with sudo; --output names another folder")
    };
    std::fs::create_dir_all(&folder).map_err(failed)?;

    let (file, mut warnings) = (folder.join(manager.file_name()), Vec::new());
    let credential = (args.store_password && user.is_some()).then(|| folder.join("agentpay.cred"));
    let program = std::env::current_exe().map_err(Error::internal)?;
    let definition = Definition { program, home, user, flags: args.users.flags(), credential };
    let text = if manager == Manager::Systemd { definition.unit()? } else { definition.plist()? };
    if args.store_password {
        agentpay_daemon::harden()?;
        let password = context.password(false)?;
        agentpay_daemon::addresses(&definition.home, &password)?;
        match &definition.credential {
            Some(path) => stored_password::save_credential(path, &password)?,
            None => {
                stored_password::save_in_keychain(&definition.home, &password)?;
                warnings.push(OPEN_TO_AGENTS);
            }
        }
    } else if definition.user.is_some() {
        let _ = std::fs::remove_file(folder.join("agentpay.cred"));
    } else {
        stored_password::forget(&definition.home);
    }
    if definition.user.is_some() && !definition.program.ancestors().all(is_roots_alone) {
        warnings.push("a user other than root can replace this program; copy it to /usr/local/bin, and install from there");
    }
    std::fs::write(&file, text)
        .and_then(|()| std::fs::set_permissions(&file, PermissionsExt::from_mode(0o644)))
        .map_err(failed)?;

    let mut steps = steps(manager, &definition, &file);
    steps.extend((!args.store_password).then(|| "agentpay admin unlock  # after each start".into()));
    let mode = if definition.user.is_some() { "service" } else { "same-user" };
    let shown = json!({
        "path": file, "mode": mode, "home": definition.home.dir, "daemon_socket": definition.home.socket,
        "starts_locked": !args.store_password, "next_steps": steps, "warnings": warnings,
    });
    let (steps, warnings) =
        (render::lines(&shown["next_steps"], "  "), render::lines(&shown["warnings"], "warning: "));
    Ok(Output::new(shown, format!("Wrote {}. Now run:{steps}{warnings}", file.display())))
}

fn is_roots_alone(path: &std::path::Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    path.metadata().is_ok_and(|found| found.uid() == 0 && found.mode() & 0o022 == 0)
}

/// Removes the user's own service for this home. Returns how to stop it.
pub fn remove(home: &Home) -> Option<&'static str> {
    let manager = Manager::own();
    let file = manager.folder(false).join(manager.file_name());
    let is_ours = std::fs::read_to_string(&file).ok()?.contains(&definition::home_entry(manager, home).ok()?);
    is_ours.then(|| std::fs::remove_file(&file).ok())??;
    Some(match manager {
        Manager::Systemd => "systemctl --user disable agentpay",
        Manager::Launchd => "launchctl remove org.agentpay.daemon",
    })
}
