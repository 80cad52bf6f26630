//! What service mode takes on this machine, and which of it needs root.

use std::path::{Path, PathBuf};

use agentpay_daemon::relocate;
use agentpay_protocol::home::Home;
use agentpay_protocol::{Code, Error, Result};

use super::flags::GuidedSetup;
use super::origin::Origin;
use crate::commands::root::{self, Skill, program};
use crate::daemon_process;
use crate::input::Questions;
use crate::os_user::{OsUser, check_new_name};
use crate::service::Layout;
use crate::service::environment::Environment;

const SUGGESTED_AGENT_USER: &str = "agent";

#[derive(Clone, Copy, PartialEq)]
pub enum WalletStep {
    Create,
    /// Out of the admin's own home, where a full backup is restored first.
    Move,
    Keep,
}

pub enum AgentUser {
    /// An earlier run has dealt with it.
    Settled,
    Admin,
    Other(String),
}

pub struct ServicePlan {
    pub layout: Layout,
    pub admin: OsUser,
    /// The admin's own home, with its own socket.
    pub own_home: Home,
    pub wallet: WalletStep,
    /// Otherwise the service runs this very program, and admits the admin.
    pub installs: bool,
    pub agent_user: AgentUser,
    pub stores_password: bool,
    /// Once it is sealed, storing it again does not undo that.
    pub seals_to_tpm: bool,
    pub environment: Environment,
    /// The admin's own copy of the program, which is to become a link to root's.
    pub linked_program: Option<PathBuf>,
}

fn is_up_to_date(layout: &Layout, admin: &OsUser) -> bool {
    let place = program::place();
    layout.is_from_setup()
        && layout.has_admin(admin.uid)
        && layout.program.as_ref() == Some(&place)
        && program::is_current(&place)
        && daemon_process::status(&layout.home)
            .is_some_and(|daemon| daemon.version == env!("CARGO_PKG_VERSION"))
}

fn parse_agent_user(typed: &str, admin: &OsUser, layout: &Layout) -> Result<AgentUser> {
    let user = OsUser::find(typed);
    let name = user.as_ref().map_or(typed, |user| &user.name);
    if name == layout.user {
        return Err(Error::invalid(format!("{name} is the service's own user")).hint("choose another"));
    }
    match &user {
        Some(user) if user.uid == admin.uid => return Ok(AgentUser::Admin),
        Some(_) => {}
        None => check_new_name(typed)?,
    }
    Ok(AgentUser::Other(name.into()))
}

/// The first `agentpay` that the admin's shell would run.
pub fn program_on_path() -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    std::env::split_paths(&path).map(|folder| folder.join("agentpay")).find(|program| program.is_file())
}

/// A copy such as `~/.cargo/bin/agentpay`, which would hide root's.
fn own_copy_on_path(admin: &OsUser) -> Option<PathBuf> {
    let found = program_on_path()?;
    let is_in_bin = found.parent().is_some_and(|folder| folder.ends_with("bin"));
    let is_own = admin.uid != 0 && found.starts_with(&admin.home_folder) && is_in_bin;
    (is_own && !found.is_symlink() && program::is_current(&found)).then_some(found)
}

impl ServicePlan {
    pub fn ask(
        home: &Home,
        layout: Layout,
        origin: &Origin,
        flags: &GuidedSetup,
        questions: Questions,
    ) -> Result<Self> {
        let own_home = Home::with_own_socket(home.dir.clone());
        let admin = OsUser::current()?;
        if own_home.vault().exists() && daemon_process::status(&layout.home).is_some() {
            let message = format!("the service has a wallet, and {} holds another", own_home.dir.display());
            return Err(Error::new(Code::AlreadyExists, message)
                .hint("a machine has one service; use --mode same-user for this wallet"));
        }
        let wallet = if own_home.vault().exists() || relocate::is_retired(&own_home) {
            WalletStep::Move
        } else if layout.is_installed() {
            WalletStep::Keep
        } else if matches!(origin, Origin::FullBackup(_)) {
            WalletStep::Move
        } else {
            WalletStep::Create
        };
        let has_credential = layout.credential_file().exists();
        // A service with a stored password is locked only if that password is outdated.
        let is_locked = daemon_process::status(&layout.home).is_some_and(|daemon| daemon.locked);
        let changes_credential = flags.store_password
            || flags.seal_to_tpm
            || has_credential && (flags.no_store_password || is_locked);
        let mut plan = Self {
            installs: wallet != WalletStep::Keep || changes_credential || !is_up_to_date(&layout, &admin),
            seals_to_tpm: flags.seal_to_tpm || layout.is_sealed,
            layout,
            admin,
            own_home,
            wallet,
            agent_user: AgentUser::Settled,
            stores_password: false,
            environment: Environment::of_this_process()?,
            linked_program: None,
        };
        plan.agent_user = plan.ask_agent_user(flags, questions)?;
        plan.stores_password = plan.installs && plan.ask_to_store_password(flags, questions)?;
        plan.linked_program = plan.ask_to_link_program(flags, questions)?;
        Ok(plan)
    }

    fn ask_agent_user(&self, flags: &GuidedSetup, questions: Questions) -> Result<AgentUser> {
        let parse = |typed: &str| parse_agent_user(typed, &self.admin, &self.layout);
        if let Some(named) = &flags.agent_user {
            return parse(named);
        }
        // The socket is saved once the agent is enrolled. A service from `daemon install` has its agents.
        let is_settled = self.own_home.saved_socket()?.is_some() || !self.layout.is_from_setup();
        if self.wallet == WalletStep::Keep && is_settled {
            return Ok(AgentUser::Settled);
        }
        questions.explain(
            "An agent that runs as you can change your shell, and so catch the password when you type it.\n\
             With an OS user of its own it cannot. Give a new name, such as agent, to have that user made.",
        );
        let suggested = if self.admin.uid == 0 { SUGGESTED_AGENT_USER } else { &self.admin.name };
        Ok(questions.ask("OS user of the agent", suggested, parse)?.unwrap_or(AgentUser::Admin))
    }

    fn ask_to_store_password(&self, flags: &GuidedSetup, questions: Questions) -> Result<bool> {
        let is_wanted = flags.store_password || flags.seal_to_tpm;
        if is_wanted && !root::can_store_password() {
            return Err(Error::invalid(
                "storing the password takes a running systemd, of version 250 or later",
            )
            .hint("leave that flag out, and run `agentpay admin unlock` after each start"));
        }
        if is_wanted || flags.no_store_password || !root::can_store_password() {
            return Ok(is_wanted);
        }
        if self.layout.is_installed() {
            return Ok(self.layout.credential_file().exists());
        }
        questions.explain(
            "systemd can keep the password where only root reads it. Without a TPM or an encrypted disk,\n\
             whoever takes the disk then has the keys. Otherwise you unlock the wallet after each boot.",
        );
        Ok(questions == Questions::Skipped || questions.agree("Start unlocked at boot?", true)?)
    }

    fn ask_to_link_program(&self, flags: &GuidedSetup, questions: Questions) -> Result<Option<PathBuf>> {
        let Some(own_copy) = own_copy_on_path(&self.admin) else { return Ok(None) };
        if flags.link_program {
            return Ok(Some(own_copy));
        }
        questions.explain(&format!(
            "Your shell runs {}, and not the copy that root will own.",
            own_copy.display()
        ));
        Ok(questions.agree("Replace it with a link to root's copy?", true)?.then_some(own_copy))
    }

    pub fn needs_root(&self) -> bool {
        self.installs || matches!(self.agent_user, AgentUser::Other(_))
    }

    fn install_steps(&self) -> Vec<String> {
        let Layout { user, home, file, .. } = &self.layout;
        let mut steps = Vec::new();
        if OsUser::find(user).is_none() {
            steps.push(format!("make the user {user}, as which nobody can log in"));
        }
        steps.push(format!("copy this program to {}", program::place().display()));
        let dir = home.dir.display();
        match self.wallet {
            WalletStep::Create if home.dir.exists() => steps.push(format!(
                "make the vault in {dir}; if an interrupted run has made it, give that run's password"
            )),
            WalletStep::Create => steps.push(format!("make the vault in {dir}, which only {user} can open")),
            WalletStep::Move => steps.push(format!(
                "stop your daemon, move the wallet from {} to {dir}, and delete the old files once the \
                    copy is verified",
                self.own_home.dir.display()
            )),
            WalletStep::Keep => {}
        }
        steps.push(format!("make {} for the daemon's backups", home.default_backup_folder().display()));
        steps.push(format!("write {}, with {} as admin", file.display(), self.admin.name));
        if !self.environment.is_empty() {
            steps.push(format!("give the service this shell's {}", self.environment.names().join(", ")));
        }
        if self.stores_password {
            let how = if self.seals_to_tpm { "sealed to the TPM" } else { "encrypted" };
            steps.push(format!("keep the password, {how}, in {}", self.layout.credential_file().display()));
        }
        steps.push(if root::has_service_manager() {
            "start the service, now and at each boot".into()
        } else {
            format!("start the daemon as {user}; no systemd runs here, so nothing starts it at boot")
        });
        steps
    }

    /// All that root will do, in order.
    pub fn root_steps(&self, skill: &Skill) -> Vec<String> {
        let mut steps = if self.installs { self.install_steps() } else { Vec::new() };
        if let AgentUser::Other(name) = &self.agent_user {
            if OsUser::find(name).is_none() {
                steps.push(format!("make the user {name}, with no password"));
            }
            let what = if matches!(skill, Skill::None) { "token" } else { "token and the skill" };
            steps.push(format!("as {name}, write the agent's {what} into that user's home"));
        }
        steps
    }
}

/// Whether the admin's shell runs root's copy.
pub fn is_on_path(roots_copy: &Path) -> bool {
    let found = program_on_path().and_then(|found| found.canonicalize().ok());
    found.is_some() && found == roots_copy.canonicalize().ok()
}
