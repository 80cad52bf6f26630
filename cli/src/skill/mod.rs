//! `skill install`: teaches an agent's host about AgentPay, and keeps what its files already say.

mod merge;

use std::path::{Path, PathBuf};

use agentpay_protocol::call::Call;
use agentpay_protocol::frame::Auth;
use agentpay_protocol::home::file_error;
use agentpay_protocol::{Error, Result};
use clap::{Subcommand, ValueEnum};
use merge::Server;
use serde_json::json;

use crate::context::{Context, TOKEN_VARIABLE};
use crate::input;
use crate::output::Output;
use crate::whole_file::WholeFile;

const MAX_FILE_BYTES: u64 = 64 * 1024 * 1024;

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Skill {
    /// Write SKILL.md and the MCP entry
    Install {
        /// [default: those that are installed]
        #[arg(long = "host", visible_alias = "target", value_delimiter = ',', ignore_case = true)]
        hosts: Vec<Host>,
        /// Write SKILL.md and .mcp.json into this folder
        #[arg(long = "dir", value_name = "FOLDER")]
        folders: Vec<PathBuf>,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Host {
    #[value(alias = "claude-code")]
    Claude,
    Codex,
    Cursor,
}

struct Places {
    /// It exists where the host is installed.
    own: PathBuf,
    skill: PathBuf,
    servers: PathBuf,
}

impl Host {
    fn places(self, user: &Path) -> Places {
        let moved = |variable| std::env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from);
        let skill_in = |folder: &Path| folder.join("skills/agentpay/SKILL.md");
        match self {
            Self::Claude => {
                let own = moved("CLAUDE_CONFIG_DIR").unwrap_or(user.join(".claude"));
                Places {
                    skill: skill_in(&own),
                    servers: moved("CLAUDE_CONFIG_DIR").unwrap_or(user.into()).join(".claude.json"),
                    own,
                }
            }
            Self::Codex => {
                let own = moved("CODEX_HOME").unwrap_or(user.join(".codex"));
                Places { skill: skill_in(&user.join(".agents")), servers: own.join("config.toml"), own }
            }
            Self::Cursor => {
                let own = user.join(".cursor");
                Places { skill: skill_in(&own), servers: own.join("mcp.json"), own }
            }
        }
    }
}

/// A host starts the server without this shell's variables, so the entry names the home.
fn server(context: &Context) -> Result<Server> {
    let command = std::env::current_exe().map_err(Error::internal)?.display().to_string();
    let mut variables = vec![("AGENTPAY_HOME", context.home.dir.display().to_string())];
    variables.extend(
        context
            .global
            .socket()
            .map(|_| ("AGENTPAY_DAEMON_SOCKET", context.home.socket.display().to_string())),
    );
    if context.names_an_agent() {
        let id = context.agent()?.call::<serde_json::Value>(Call::Identity)?["agent_key_id"]
            .as_str()
            .unwrap_or_default()
            .to_owned();
        if let Auth::Agent { token, .. } | Auth::Token(token) = context.agent_auth()? {
            variables.extend([("AGENTPAY_AGENT_KEY_ID", id), (TOKEN_VARIABLE, token.expose().into())]);
        }
    }
    Ok(Server { command, variables })
}

fn merged(path: PathBuf, merge: impl Fn(&str) -> Result<String, String>) -> Result<(PathBuf, String)> {
    let old = if path.exists() { input::read_text(&path, MAX_FILE_BYTES)? } else { Default::default() };
    let refusal = |cause| {
        Error::invalid(format!("{} cannot be added to: {cause}", path.display()))
            .hint("nothing was written; mend it, or move it away")
    };
    merge(&old).map_err(refusal).map(|new| (path, new))
}

pub fn run(context: &Context, Skill::Install { hosts, folders }: Skill) -> Result<Output> {
    let user =
        std::env::home_dir().ok_or_else(|| Error::invalid("there is no home folder").hint("set HOME"))?;
    let in_folder = |own: &PathBuf| Places {
        skill: own.join("SKILL.md"),
        servers: own.join(".mcp.json"),
        own: own.clone(),
    };
    let mut places: Vec<Places> =
        hosts.iter().map(|host| host.places(&user)).chain(folders.iter().map(in_folder)).collect();
    if places.is_empty() {
        places.extend(
            Host::value_variants().iter().map(|host| host.places(&user)).filter(|it| it.own.is_dir()),
        );
    }
    if places.is_empty() {
        return Err(Error::invalid("none of Claude Code, Codex and Cursor is installed for this user")
            .hint("give --host claude, codex or cursor, or --dir FOLDER"));
    }
    let (server, mut files) = (server(context)?, Vec::new());
    for Places { skill, servers, .. } in places {
        let add = if servers.extension().is_some_and(|it| it == "toml") {
            merge::into_toml
        } else {
            merge::into_json
        };
        files.extend([
            merged(skill, |old| Ok(merge::into_skill(old)))?,
            merged(servers, |old| add(old, &server))?,
        ]);
    }
    for (path, text) in &files {
        std::fs::create_dir_all(path.parent().unwrap_or(path))
            .map_err(|error| file_error("write", path, &error))?;
        WholeFile::open(path)?.private(text.contains(TOKEN_VARIABLE)).fill(text.as_bytes())?;
    }
    let agent = if context.names_an_agent() {
        "the agent that was named, unless the entry has a url and so was left as it is"
    } else {
        "the agent saved in the home, unless the entry has a token of its own"
    };
    let written: Vec<String> = files.iter().map(|(path, _)| path.display().to_string()).collect();
    Ok(Output::new(
        json!({ "files": written }),
        format!("Wrote:\n  {}\nFrom its next start, the host acts as {agent}.", written.join("\n  ")),
    ))
}
