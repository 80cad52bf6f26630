//! Carries out a [`ServicePlan`]. Root does its part in one session, and all else is done as the admin.

use std::path::Path;
use std::time::{Duration, Instant};

use agentpay_protocol::admin::{AgentTerms, Change, KeySource};
use agentpay_protocol::admin_reply::{AgentStatus, NoOutcome};
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::home::{Home, file_error};
use agentpay_protocol::reply::{Identity, Mode};
use agentpay_protocol::{Code, Error, Result};

use super::flags::GuidedSetup;
use super::origin::{Origin, require_held};
use super::report::Report;
use super::service_plan::{AgentUser, ServicePlan, WalletStep, is_on_path, program_on_path};
use crate::commands::admin::enrol::{self, SHARED_USER_WARNING, Wanted};
use crate::commands::root::{InstallPlan, Installed, Session, Skill, WalletPlan, program};
use crate::context::Context;
use crate::os_user::OsUser;
use crate::service::stored_password;
use crate::{daemon_process, service, settings};

const FIRST_AGENT: &str = "main";
const START_TIMEOUT: Duration = Duration::from_secs(60);
const MOVED_WARNING: &str = "an agent may have copied the vault while it lay in your home, and can go on \
    guessing its password; if that worries you, make a new wallet with `agentpay admin wallet add`, and \
    move the money";
const NO_MANAGER_WARNING: &str =
    "no systemd runs here, so nothing restarts the daemon; after each boot, run `agentpay setup` again";

/// The keys that a file brings to the wallet.
pub struct Brought<'a> {
    pub origin: &'a Origin,
    pub key: Option<KeySource>,
    pub addresses: &'a [String],
}

/// Ends what would start the wallet in the admin's home again, or give its password away.
fn prepare_move(context: &Context, home: &Home, origin: &Origin) -> Result<()> {
    if let Origin::FullBackup(path) = origin
        && !home.vault().exists()
        && !agentpay_daemon::relocate::is_retired(home)
    {
        agentpay_daemon::restore(home, path, &context.password()?)?;
    }
    stored_password::forget(home);
    service::remove(home);
    Ok(())
}

fn install(context: &Context, plan: &ServicePlan, root: &mut Session, brought: Brought) -> Result<Installed> {
    let wallet = match plan.wallet {
        WalletStep::Create => WalletPlan::Create { key: brought.key },
        WalletStep::Keep => WalletPlan::Keep,
        WalletStep::Move => {
            prepare_move(context, &plan.own_home, brought.origin)?;
            WalletPlan::Move { from: plan.own_home.dir.clone() }
        }
    };
    if plan.wallet != WalletStep::Keep {
        // It marks the agent as enrolled, which holds for no wallet that is new to the service.
        plan.own_home.forget_socket()?;
    }
    root.install(InstallPlan {
        admin_uid: plan.admin.uid,
        wallet,
        password: context.password()?,
        stores_password: plan.stores_password,
        seals_to_tpm: plan.seals_to_tpm,
        environment: plan.environment.pairs(),
    })
}

/// Returns the addresses of its wallets.
fn wait_and_unlock(context: &Context) -> Result<Vec<String>> {
    let started = Instant::now();
    while daemon_process::status(&context.home).is_none() {
        if started.elapsed() > START_TIMEOUT {
            return Err(Error::new(Code::DaemonUnavailable, "the service does not answer after 60 s")
                .hint("`agentpay daemon logs` shows why"));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    daemon_process::unlock(context)?;
    Ok(daemon_process::status(&context.home).and_then(|daemon| daemon.addresses).unwrap_or_default())
}

fn working_saved_agent(home: &Home) -> Option<Identity> {
    let mut client = Client::connect(home, home.saved_agent().ok()?.into()).ok()?;
    client.call(Call::Identity).ok()
}

fn enrol_first_agent(
    context: &Context,
    plan: &ServicePlan,
    root: Option<&mut Session>,
    flags: &GuidedSetup,
    report: &mut Report,
) -> Result<()> {
    let (user_name, skill) = match &plan.agent_user {
        AgentUser::Settled => return Ok(()),
        // The admin's own hosts are asked about later.
        AgentUser::Admin => (&plan.admin.name, Skill::None),
        AgentUser::Other(name) => (name, flags.skill.skill()),
    };
    let is_admin = matches!(plan.agent_user, AgentUser::Admin);
    let mut client = context.admin()?;
    // A wallet that has moved keeps its agent's token, which other programs may hold too.
    if is_admin && let Some(saved) = working_saved_agent(&context.home) {
        let change = Change::EnrolAgent { agent: saved.agent_key_id.to_string(), uid: plan.admin.uid };
        settings::change::<NoOutcome>(&mut client, change)?;
        report.agent_key_id = Some(saved.agent_key_id);
        report.agent_user = Some(user_name.clone());
        report.warnings.push(SHARED_USER_WARNING.into());
        return Ok(());
    }
    if let Some(first) = enrol::find_agent(&mut client, FIRST_AGENT)? {
        let uid = OsUser::find(user_name).map(|user| user.uid);
        let is_anothers = first.uid.is_some() && first.uid != uid && plan.wallet == WalletStep::Keep;
        let has_ended = matches!(first.status, AgentStatus::Revoked | AgentStatus::Expired);
        if has_ended || (is_anothers && flags.agent_user.is_none()) {
            let command = format!("agentpay admin agent enrol NAME --user {user_name}");
            report
                .next_steps
                .push(format!("The agent {FIRST_AGENT} has ended or is another user's. Run: {command}"));
            return Ok(());
        }
    }
    let wanted = Wanted { name: FIRST_AGENT, wallet: None, terms: AgentTerms::default(), skill };
    let enrolled = match root {
        Some(root) if !is_admin => enrol::enrol_other(context, wanted, root, user_name)?,
        _ => enrol::enrol_self(context, wanted)?,
    };
    if let Some(pending) = &enrolled.reply.pending {
        let request = pending.approval_request_id;
        report
            .next_steps
            .push(format!("The agent's token works once a quorum has approved request {request}."));
    }
    report.agent_key_id = Some(enrolled.reply.outcome.agent_key_id);
    report.agent_user = Some(enrolled.user);
    report.files.extend(enrolled.files);
    report.warnings.extend(enrolled.warnings);
    if is_admin {
        report.warnings.push(SHARED_USER_WARNING.into());
    } else {
        report.next_steps.push(format!("Start your agents in the shell of `sudo -iu {user_name}`."));
    }
    Ok(())
}

fn link(own_copy: &Path, roots_copy: &Path) -> Result<()> {
    let draft = own_copy.with_file_name(".agentpay.link");
    let _ = std::fs::remove_file(&draft);
    let linked =
        std::os::unix::fs::symlink(roots_copy, &draft).and_then(|()| std::fs::rename(&draft, own_copy));
    linked.map_err(|error| file_error("replace", own_copy, &error))
}

fn lead_path_to_roots_copy(plan: &ServicePlan, report: &mut Report) -> Result<()> {
    let roots_copy = program::place();
    report.program = Some(roots_copy.display().to_string());
    if let Some(own_copy) = &plan.linked_program {
        link(own_copy, &roots_copy)?;
    }
    if is_on_path(&roots_copy) {
        return Ok(());
    }
    let folder = roots_copy.parent().unwrap_or(&roots_copy).display();
    report.warnings.push(match program_on_path() {
        Some(other) => format!(
            "your shell runs {}, and not root's copy; put {folder} first on your PATH",
            other.display()
        ),
        None => format!("put {folder} on your PATH, so that your shell runs root's copy of the program"),
    });
    Ok(())
}

fn note_installed(installed: Installed, plan: &ServicePlan, report: &mut Report) {
    report.starts_at_boot = Some(installed.starts_at_boot);
    report.warnings.extend(installed.warnings);
    if matches!(plan.agent_user, AgentUser::Admin) {
        report.warnings.extend(installed.admins_ways_to_root);
    }
    if plan.wallet == WalletStep::Move {
        report.warnings.push(MOVED_WARNING.into());
    }
    if !installed.starts_at_boot {
        report.warnings.push(NO_MANAGER_WARNING.into());
    } else if !installed.stores_password {
        report.next_steps.push("After each boot, run `agentpay admin unlock`.".into());
    }
}

/// `context` has the service's socket. Root's session ends here, before any more questions are asked.
pub fn set_up(
    context: &Context,
    plan: &ServicePlan,
    mut root: Option<Session>,
    brought: Brought,
    flags: &GuidedSetup,
) -> Result<Report> {
    let wanted = brought.addresses;
    let installed = match &mut root {
        Some(root) if plan.installs => Some(install(context, plan, root, brought)?),
        _ => None,
    };
    let addresses = wait_and_unlock(context)?;
    require_held(wanted, &addresses)?;

    let address = addresses.first().cloned().unwrap_or_default();
    let mut report = Report::new(address, Mode::Service, &plan.layout.home, plan.wallet != WalletStep::Keep);
    if let Some(installed) = installed {
        note_installed(installed, plan, &mut report);
    }
    enrol_first_agent(context, plan, root.as_mut(), flags, &mut report)?;
    context.home.save_socket(&context.home.socket)?;
    drop(root);
    lead_path_to_roots_copy(plan, &mut report)?;
    if context.global.socket().is_some_and(|named| named != context.home.socket) {
        report
            .warnings
            .push("AGENTPAY_DAEMON_SOCKET names another socket than the service's; unset it".into());
    }
    Ok(report)
}
