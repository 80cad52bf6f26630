//! Starting and stopping the daemon.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use agentpay_daemon::Access;
use agentpay_protocol::admin::AdminCall;
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::frame::{Auth, Secret};
use agentpay_protocol::home::{Home, file_error};
use agentpay_protocol::reconcile::Problem;
use agentpay_protocol::{Code, Error, Result};
use clap::{Args, Subcommand};
use rustix::process::{Pid, Signal};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::context::{Context, TOKEN_VARIABLE};
use crate::output::Output;
use crate::service;
use crate::status::ask_daemon;

const STOP_TIMEOUT: Duration = Duration::from_secs(30);
/// A longer log is put aside at the next start.
const MAX_LOG_BYTES: u64 = 4 * 1024 * 1024;

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Daemon {
    /// Run in the foreground
    Run {
        #[command(flatten)]
        options: Start,
        /// Leave the terminal, and tell the parent how the start went.
        #[arg(long, hide = true)]
        detached: bool,
    },
    /// Run in the background, and return once it answers
    Start(Start),
    /// Write a systemd unit or a launchd property list that runs it
    Install(service::Install),
    /// Let it finish what it is doing, and stop
    Stop,
}

#[derive(Args, Default)]
pub struct Start {
    #[command(flatten)]
    users: Users,
    /// Take the password from a systemd credential or the keychain; without one, wait for `admin unlock`
    #[arg(long, conflicts_with = "vault_password_stdin")]
    unattended: bool,
}

#[derive(Args, Clone, Default)]
pub struct Users {
    /// Also admit this OS user, as admin or agent
    #[arg(long, value_name = "UID", value_delimiter = ',')]
    pub allow_admin_euid: Vec<u32>,
    /// Also admit this OS user, as agent only
    #[arg(long, value_name = "UID", value_delimiter = ',')]
    pub allow_agent_euid: Vec<u32>,
}

impl Users {
    pub fn flags(&self) -> Vec<String> {
        let admins = self.allow_admin_euid.iter().map(|uid| format!("--allow-admin-euid={uid}"));
        admins.chain(self.allow_agent_euid.iter().map(|uid| format!("--allow-agent-euid={uid}"))).collect()
    }
}

fn running(home: &Home, pid: u32, locked: bool) -> Output {
    let state = if locked { " It is locked until `agentpay admin unlock`." } else { "" };
    Output::new(
        json!({ "running": true, "pid": pid, "locked": locked, "daemon_socket": home.socket }),
        format!("The daemon is running, pid {pid}.{state}"),
    )
}

fn serve(context: &Context, Start { users, unattended }: Start, detached: bool) -> Result<()> {
    let home = &context.home;
    agentpay_daemon::harden()?;
    agentpay_daemon::first_address(home)?;
    if detached {
        rustix::process::setsid().map_err(Error::internal)?;
    }
    let access = Access { admin_uids: users.allow_admin_euid, agent_uids: users.allow_agent_euid };
    let ready = |locked| {
        running(home, std::process::id(), locked).deliver(context.global.json);
        if let Some(null) =
            std::fs::File::options().read(true).write(true).open("/dev/null").ok().filter(|_| detached)
        {
            let _ = (rustix::stdio::dup2_stdin(&null), rustix::stdio::dup2_stdout(&null));
        }
    };
    if unattended {
        return agentpay_daemon::run_unattended(home, service::stored_password::find(home), access, ready);
    }
    agentpay_daemon::run(home, context.fresh_password(false)?, access, || ready(false))
}

/// Does nothing but check the password if the daemon is not locked.
pub fn unlock(context: &Context) -> Result<()> {
    Client::connect(&context.home, Auth::Connection)?;
    if ask_daemon(&context.home).is_some_and(|status| status["locked"] == true) {
        Client::connect(&context.home, Auth::Password(context.password(false)?))?
            .call::<Value>(Call::Admin(AdminCall::Unlock))?;
    }
    context.admin().map(drop)
}

pub fn run(context: &Context, command: Daemon) -> Result<Output> {
    let home = &context.home;
    match command {
        Daemon::Run { options, detached } => {
            serve(context, options, detached).map(|()| Output::new(Value::Null, ""))
        }
        Daemon::Install(args) => service::install(context, args),
        Daemon::Start(Start { users, unattended }) => {
            let already = agentpay_daemon::is_running(home).filter(|_| ask_daemon(home).is_some());
            let pid = match already {
                Some(pid) if unattended => pid.unsigned_abs(),
                Some(pid) => unlock(context).map(|()| pid.unsigned_abs())?,
                None => {
                    agentpay_daemon::first_address(home)?;
                    start(home, (!unattended).then(|| context.password(false)).transpose()?.as_ref(), &users)?
                }
            };
            let status = ask_daemon(home).unwrap_or_default();
            let mut output = running(home, pid, status["locked"] == true);
            let problems: Vec<Problem> = Vec::deserialize(&status["problems"]).unwrap_or_default();
            output.json["warnings"] =
                problems.iter().map(|it| format!("{}; {}", it.message, it.fix)).collect();
            output.text.push_str(&crate::render::lines(&output.json["warnings"], "warning: "));
            if already.is_some() {
                output.json["already_running"] = json!(true);
                output.text = output.text.replace("is running", "was already running");
            }
            Ok(output)
        }
        Daemon::Stop => {
            let was_running = stop(home)?;
            Ok(Output::new(
                json!({ "running": false, "stopped": was_running }),
                if was_running { "The daemon has stopped." } else { "No daemon was running." },
            ))
        }
    }
}

/// This program again, for the same home, without the caller's agent.
pub fn own_command(home: &Home) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe().map_err(Error::internal)?);
    command.env("AGENTPAY_HOME", &home.dir).env("AGENTPAY_DAEMON_SOCKET", &home.socket);
    command.env_remove("AGENTPAY_AGENT_KEY_ID").env_remove(TOKEN_VARIABLE);
    Ok(command)
}

/// Returns the daemon's pid once it answers. Without a password it starts unattended.
pub fn start(home: &Home, password: Option<&Secret>, users: &Users) -> Result<u32> {
    if home.log().metadata().is_ok_and(|log| log.len() > MAX_LOG_BYTES) {
        let _ = std::fs::rename(home.log(), home.log().with_extension("log.old"));
    }
    let log = std::fs::File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(home.log())
        .map_err(|error| file_error("open", &home.log(), &error))?;
    // Whoever called us may wait for a pipe of theirs to close, so the daemon must inherit none.
    close_fds::set_fds_cloexec_threadsafe(3, &[]);
    let mut command = own_command(home)?;
    command
        .args([
            "daemon",
            "run",
            "--detached",
            password.map_or("--unattended", |_| "--vault-password-stdin"),
            "--json",
        ])
        .args(users.flags())
        .current_dir("/");
    for (name, _) in
        std::env::vars_os().filter(|(_, value)| password.is_some_and(|password| value == password.expose()))
    {
        command.env_remove(name);
    }
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log).spawn().map_err(Error::internal)?;
    if let Some((mut stdin, password)) = child.stdin.take().zip(password) {
        let _ = stdin.write_all(password.expose().as_bytes()).and_then(|()| stdin.write_all(b"\r\n"));
    }
    let lines =
        child.stdout.take().map(BufReader::new).into_iter().flat_map(BufRead::lines).map_while(Result::ok);
    let report: Value = serde_json::from_str(&lines.collect::<String>()).unwrap_or_default();
    if report["running"] == true {
        return Ok(child.id());
    }
    let _ = child.wait();
    let unexplained = || {
        Error::new(Code::DaemonUnavailable, "the daemon ended as it started")
            .hint(format!("see {}", home.log().display()))
    };
    Err(serde_json::from_value(report["error"].clone()).unwrap_or_else(|_| unexplained()))
}

/// Says whether a daemon was running.
pub fn stop(home: &Home) -> Result<bool> {
    let by_socket = || i32::try_from(ask_daemon(home)?["pid"].as_i64()?).ok();
    let Some(pid) =
        agentpay_daemon::is_running(home).or_else(by_socket).filter(|pid| *pid > 0).and_then(Pid::from_raw)
    else {
        return Ok(false);
    };
    rustix::process::kill_process(pid, Signal::TERM).map_err(|error| {
        Error::new(Code::Unauthorized, format!("the daemon cannot be signalled: {error}"))
            .hint("stop it as its own user, or through its service manager")
    })?;
    let started = Instant::now();
    while agentpay_daemon::is_running(home).is_some() || ask_daemon(home).is_some() {
        if started.elapsed() > STOP_TIMEOUT {
            return Err(Error::new(Code::DaemonUnavailable, "the daemon has not stopped after 30 s")
                .hint(format!("`kill -9 {pid}` loses nothing")));
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(true)
}
