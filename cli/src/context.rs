//! Where the daemon is, and as whom to speak to it.

use std::cell::OnceCell;
use std::io::IsTerminal;

use agentpay_protocol::client::Client;
use agentpay_protocol::frame::{Auth, Secret};
use agentpay_protocol::home::Home;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result};

use crate::args::Global;
use crate::input;

pub const TOKEN_VARIABLE: &str = "AGENTPAY_AGENT_AUTH_TOKEN";

pub struct Context {
    pub home: Home,
    pub global: Global,
    password: OnceCell<Secret>,
    auth: OnceCell<Auth>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.trim().is_empty())
}

impl Context {
    pub fn new(global: Global) -> Result<Self> {
        Ok(Self {
            home: Home::locate(global.socket())?,
            global,
            password: OnceCell::new(),
            auth: OnceCell::new(),
        })
    }

    pub fn is_interactive(&self) -> bool {
        !self.global.non_interactive && std::io::stdin().is_terminal()
    }

    /// A secret from standard input if its flag is given, or else from a hidden prompt.
    pub fn secret(&self, what: &str, (flag, on_stdin): (&str, bool), is_new: bool) -> Result<Secret> {
        if on_stdin {
            return input::secret_line(what);
        }
        if !self.is_interactive() {
            return Err(Error::invalid(format!(
                "the {what} is needed, and there is no terminal to ask on: give {flag}"
            ))
            .hint("or run the command at a terminal"));
        }
        input::hidden_prompt(what, is_new)
    }

    /// Reads the vault password, and keeps no copy of it.
    pub fn fresh_password(&self, is_new: bool) -> Result<Secret> {
        self.secret("vault password", ("--vault-password-stdin", self.global.vault_password_stdin), is_new)
    }

    pub fn password(&self, is_new: bool) -> Result<Secret> {
        if let Some(password) = self.password.get() {
            return Ok(password.clone());
        }
        let password = self.fresh_password(is_new)?;
        Ok(self.password.get_or_init(|| password).clone())
    }

    pub fn admin(&self) -> Result<Client> {
        // Nobody is made to type a password for a daemon that is not there.
        if self.is_interactive() {
            Client::connect(&self.home, Auth::Connection)?;
        }
        Client::admin(&self.home, &self.password(false)?)
    }

    pub fn names_an_agent(&self) -> bool {
        self.global.agent_key_id.is_some()
            || self.global.agent_auth_token_stdin
            || ["AGENTPAY_AGENT_KEY_ID", TOKEN_VARIABLE].into_iter().any(|name| variable(name).is_some())
    }

    pub fn agent(&self) -> Result<Client> {
        Client::connect(&self.home, self.agent_auth()?)
    }

    /// It is kept, as standard input gives a token only once.
    pub fn agent_auth(&self) -> Result<Auth> {
        if let Some(auth) = self.auth.get() {
            return Ok(auth.clone());
        }

        let named = self.global.agent_key_id.clone().or_else(|| variable("AGENTPAY_AGENT_KEY_ID"));
        let parse = |id: String| {
            id.trim().parse().map_err(|_| {
                Error::new(Code::Unauthorized, format!("the agent key id {} is not a UUID", quoted(&id)))
            })
        };
        let token = match self.global.agent_auth_token_stdin {
            true => Some(input::secret_line("agent's token")?),
            false => variable(TOKEN_VARIABLE).map(|token| Secret::new(&token)),
        };
        let auth =
            match (named.map(parse).transpose()?, token.map(|token| Secret::new(token.expose().trim()))) {
                (Some(key_id), Some(token)) => Auth::Agent { key_id, token },
                (None, Some(token)) => Auth::Token(token),
                (named, None) => {
                    // A missing daemon is the more useful thing to hear of.
                    let saved = self
                        .home
                        .saved_agent()
                        .or_else(|error| Client::connect(&self.home, Auth::Connection).and(Err(error)));
                    match saved {
                        Ok(saved) if named.is_none_or(|id| id == saved.agent_key_id) => saved.into(),
                        Err(error) if named.is_none() => return Err(error),
                        _ => {
                            return Err(Error::new(
                                Code::Unauthorized,
                                "an agent is named without its token",
                            )
                            .hint("give --agent-auth-token-stdin, or set AGENTPAY_AGENT_AUTH_TOKEN"));
                        }
                    }
                }
            };
        Ok(self.auth.get_or_init(|| auth).clone())
    }

    /// As [`Self::reader`], and the admin where no agent can read.
    pub fn reader_or_admin(&self) -> Result<Client> {
        let reads = |mut client: Client| {
            client.call::<serde_json::Value>(agentpay_protocol::call::Call::Catalog).map(|_| client)
        };
        if self.global.vault_password_stdin {
            self.admin()
        } else {
            self.agent().and_then(reads).or_else(|_| self.admin())
        }
    }

    /// The agent, or the admin if the vault password is given.
    pub fn reader(&self) -> Result<Client> {
        if self.global.vault_password_stdin { self.admin() } else { self.agent() }
    }
}
