//! `setup`: from nothing to a wallet that agents can use and cannot reach. It can be stopped anywhere, and
//! run again.

mod finish;
mod flags;
mod origin;
mod report;
mod same_user;
mod service_mode;
mod service_plan;

use agentpay_daemon::{KeysInFile, relocate};
use agentpay_protocol::home::Home;
use agentpay_protocol::reply::Mode;
use agentpay_protocol::{Code, Error, Result};
use finish::Finish;
pub use flags::GuidedSetup;
use flags::Isolation;
use origin::{Origin, require_held};
use report::Report;
use serde::Serialize;
use service_mode::Brought;
use service_plan::ServicePlan;

use crate::commands::root::ownership::require_roots;
use crate::commands::root::{self, Session};
use crate::context::Context;
use crate::input::{self, Questions};
use crate::os_user::own_uid;
use crate::output::{Output, render};
use crate::service::Layout;
use crate::{backup_notes, daemon_process};

const NOT_RESTORED_WARNING: &str = "a wallet was there already, so this run restored nothing, and the next \
    warning holds only if an earlier run did; to go back to the backup, run `agentpay daemon uninstall` if \
    this is service mode, stop the daemon, move the wallet's home away, and run this again";

/// What `--plan` prints.
#[derive(Serialize)]
struct Preview {
    command: &'static str,
    mode: Mode,
    root_steps: Vec<String>,
}

fn who_answers(context: &Context, flags: &GuidedSetup) -> Result<Questions> {
    if flags.yes || flags.plan {
        return Ok(Questions::Suggested);
    }
    if context.is_interactive() && !context.global.json {
        return Ok(Questions::Asked);
    }
    if flags.full {
        return Err(Error::invalid("--full asks questions, and there is no terminal to ask on")
            .hint("use `agentpay admin limits set`"));
    }
    Ok(Questions::Skipped)
}

fn choose_isolation(
    home: &Home,
    layout: &Layout,
    flags: &GuidedSetup,
    questions: Questions,
) -> Result<Isolation> {
    let named = if flags.skip_install { Some(Isolation::SameUser) } else { flags.mode };
    if named == Some(Isolation::SameUser) && flags.agent_user.is_some() {
        return Err(Error::invalid("--agent-user needs service mode").hint("leave one of the two out"));
    }
    if named == Some(Isolation::SameUser) && flags.seal_to_tpm {
        return Err(Error::invalid("--seal-to-tpm needs service mode").hint("leave one of the two out"));
    }
    if let Some(named) = named {
        return Ok(named);
    }
    if flags.agent_user.is_some() || flags.seal_to_tpm || relocate::is_retired(home) {
        return Ok(Isolation::Service);
    }
    let wants_service = if !layout.is_installed() {
        if let Some(obstacle) = root::obstacle() {
            questions.explain(&format!("The daemon will run as your own user, since {obstacle}."));
            return Ok(Isolation::SameUser);
        }
        questions.explain(
            "In service mode the daemon has an OS user of its own, so that an agent with a shell cannot\n\
             reach the keys or undo the limits. It takes sudo once.",
        );
        let has_vault = home.vault().exists();
        questions.agree(
            if has_vault { "Move this wallet into service mode?" } else { "Use service mode?" },
            true,
        )?
    } else if home.vault().exists() {
        false
    } else {
        home.socket == layout.home.socket
            || questions.agree("Use the wallet of this machine's service?", true)?
    };
    Ok(if wants_service { Isolation::Service } else { Isolation::SameUser })
}

/// The caller's home. A socket that leads to the service is not meant for a daemon of the caller's own.
fn same_user_home(context: &Context, layout: &Layout) -> Result<Home> {
    let home = &context.home;
    if context.global.socket().is_some() || home.socket != layout.home.socket {
        return Ok(home.clone());
    }
    if !home.vault().exists() && layout.is_installed() {
        return Err(Error::new(Code::AlreadyExists, "this home uses the wallet of the machine's service")
            .hint("for a second wallet, set AGENTPAY_HOME to a new folder"));
    }
    home.forget_socket()?;
    Ok(Home::with_own_socket(home.dir.clone()))
}

/// Root reads and writes the files that are named, so no agent may be able to put a link in their way.
fn check_paths_for_root(origin: &Origin, flags: &GuidedSetup) -> Result<()> {
    if own_uid() != 0 {
        return Ok(());
    }
    let paths = [origin.path(), flags.backup_output.as_deref(), flags.telegram_token_file.as_deref()];
    paths.into_iter().flatten().try_for_each(require_roots)
}

fn preview(plan: Option<&ServicePlan>, flags: &GuidedSetup) -> Output {
    let mode = if plan.is_some() { Mode::Service } else { Mode::SameUser };
    let root_steps = plan.map(|plan| plan.root_steps(&flags.skill.skill())).unwrap_or_default();
    let text = if root_steps.is_empty() {
        "Nothing would be done as root.".into()
    } else {
        format!("As root, this will:{}", render::lines(&root_steps, "  - "))
    };
    Output::new(Preview { command: "setup", mode, root_steps }, text)
}

/// Reads the password of a wallet that is yet to be made. The context keeps it.
fn read_new_password(context: &Context, origin: &Origin, questions: Questions) -> Result<()> {
    if let Origin::FullBackup(path) = origin {
        context.with_password(|password| agentpay_daemon::verify_backup(&context.home, path, password))?;
        return Ok(());
    }
    questions.explain(
        "The vault password guards the keys and the limits. Never give it to an agent.\nNobody can reset it.",
    );
    context.new_password()?;
    Ok(())
}

/// Reads the password of a wallet that exists, and checks it where that takes no root.
fn read_known_password(context: &Context, plan: Option<&ServicePlan>) -> Result<()> {
    let home = &context.home;
    let is_open_to_admin = plan.is_some_and(|plan| plan.layout.has_admin(plan.admin.uid))
        && daemon_process::status(home).is_some_and(|daemon| !daemon.locked);
    if home.vault().exists() {
        context.with_password(|password| agentpay_daemon::addresses(home, password))?;
    } else if is_open_to_admin {
        context.admin()?;
    } else {
        context.password()?;
    }
    Ok(())
}

/// `None` if sudo refused, and the person chose to go on without it.
fn start_root(context: &Context, plan: &ServicePlan, questions: Questions) -> Result<Option<Session>> {
    let error = match Session::start(context.is_interactive()) {
        Ok(session) => return Ok(Some(session)),
        Err(error) => error,
    };
    let can_do_without = !plan.layout.is_installed() && !relocate::is_retired(&plan.own_home);
    if error.code != Code::Unauthorized || !can_do_without {
        return Err(error);
    }
    questions.explain(&format!("Service mode cannot be set up: {}.", error.message));
    if questions.agree("Run the daemon as your own user instead?", false)? {
        return Ok(None);
    }
    Err(error.hint("run it at a terminal as a user who may use sudo, or give --mode same-user"))
}

fn finish(
    context: &Context,
    flags: &GuidedSetup,
    questions: Questions,
    origin: &Origin,
    (mut report, released): (Report, Option<Output>),
) -> Output {
    let finished = Finish { context, flags, questions, report: &mut report }.run(origin);
    let output = report
        .into_output(released, finished.is_ok() && !context.global.json && questions != Questions::Skipped);
    match finished {
        Ok(()) => output,
        Err(error) => {
            let advice = "the wallet exists, and `agentpay setup` goes on from here";
            let hint = error.hint.as_ref().map_or(advice.into(), |hint| format!("{hint}; {advice}"));
            output.failing(&error.hint(hint))
        }
    }
}

pub fn guided_setup(context: &Context, flags: GuidedSetup) -> Result<Output> {
    let questions = who_answers(context, &flags)?;
    flags.limits.check(questions, flags.sandbox)?;
    agentpay_daemon::harden()?;
    if context.is_interactive() && !flags.plan {
        input::discard_typed_ahead();
    }
    let home = &context.home;
    let layout = Layout::of_this_machine();
    let is_service = choose_isolation(home, &layout, &flags, questions)? == Isolation::Service;
    let has_wallet =
        home.vault().exists() || (is_service && (layout.is_installed() || relocate::is_retired(home)));

    let daemon_home = if is_service {
        root::require_no_sudo(home)?;
        Home { dir: home.dir.clone(), socket: layout.home.socket.clone() }
    } else {
        same_user_home(context, &layout)?
    };
    if !has_wallet && !is_service {
        agentpay_daemon::check_home_is_free(&daemon_home)?;
    }
    let origin = Origin::choose(&flags, questions, has_wallet)?;
    let mut plan = None;
    if is_service {
        check_paths_for_root(&origin, &flags)?;
        plan = Some(ServicePlan::ask(home, layout, &origin, &flags, questions)?);
    }
    if flags.plan {
        return Ok(preview(plan.as_ref(), &flags));
    }
    if plan.as_ref().is_some_and(ServicePlan::needs_root) {
        eprintln!("\n{}", preview(plan.as_ref(), &flags).text);
        if questions == Questions::Asked && !questions.agree("Go on?", true)? {
            return Err(Error::new(Code::Cancelled, "nothing was done"));
        }
    }

    // Every password is read before sudo runs, since sudo may take over the terminal.
    let mut context = context.with_home(daemon_home);
    if !has_wallet {
        read_new_password(&context, &origin, questions)?;
    } else if is_service || origin.path().is_some() {
        read_known_password(&context, plan.as_ref())?;
    }
    let key = origin.read_key(&context, &flags)?;
    let KeysInFile { addresses, warnings, .. } = origin.keys_in_file(&context, key.as_ref())?;
    let wanted = origin.telling_addresses(&addresses);
    if !wanted.is_empty() && home.vault().exists() {
        require_held(wanted, &agentpay_daemon::addresses(home, &context.password()?)?)?;
    }

    let mut root = None;
    if let Some(service_plan) = plan.as_ref().filter(|plan| plan.needs_root()) {
        root = start_root(&context, service_plan, questions)?;
        if root.is_none() {
            context = context.with_home(service_plan.own_home.clone());
            plan = None;
        }
    }
    let mut made = match &plan {
        Some(plan) => {
            let brought = Brought { origin: &origin, key, addresses: wanted };
            (service_mode::set_up(&context, plan, root, brought, &flags)?, None)
        }
        None => same_user::set_up(&context, &origin, key)?,
    };
    if !has_wallet {
        made.0.warnings.extend(warnings);
    }
    if let Some(daemon) = daemon_process::status(&context.home) {
        made.0.solana_address = daemon.solana_address;
        let held = daemon.addresses.unwrap_or_default();
        for address in addresses.iter().filter(|address| !held.contains(address)) {
            made.0
                .warnings
                .push(format!("the file also has the key of {address}, which no wallet here uses"));
        }
    }
    if has_wallet && matches!(origin, Origin::FullBackup(_)) {
        made.0.warnings.push(NOT_RESTORED_WARNING.into());
    }
    if let Origin::FullBackup(path) | Origin::WalletBackup(path) = &origin {
        backup_notes::note_verified(&context.home, path, &addresses);
    }
    Ok(finish(&context, &flags, questions, &origin, made))
}
