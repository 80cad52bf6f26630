//! The text of a systemd unit and of a launchd property list.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use agentpay_protocol::home::Home;
use agentpay_protocol::{Error, Result};

use super::Manager;
use super::stored_password::CREDENTIAL;

pub const LABEL: &str = "org.agentpay.daemon";
const CONFINEMENT: &str =
    "ProtectSystem=strict\nProtectHome=read-only\nPrivateDevices=yes\nCapabilityBoundingSet=\n";

pub struct Definition {
    pub program: PathBuf,
    pub home: Home,
    /// Present in service mode.
    pub user: Option<String>,
    pub flags: Vec<String>,
    pub credential: Option<PathBuf>,
}

/// The managers have many ways of quoting, so what would need them is refused.
fn plain(text: &(impl AsRef<OsStr> + ?Sized)) -> Result<&str> {
    let text = text.as_ref();
    text.to_str()
        .filter(|text| !text.contains(|c: char| c.is_control() || "\"'\\$%<>&".contains(c)))
        .ok_or_else(|| {
            Error::invalid(format!("{} cannot be written into a service file", text.display()))
                .hint("use a path without quotes, backslashes or any of $ % < > &")
        })
}

pub fn home_entry(manager: Manager, home: &Home) -> Result<String> {
    let dir = plain(&home.dir)?;
    Ok(match manager {
        Manager::Systemd => format!("Environment=\"AGENTPAY_HOME={dir}\""),
        Manager::Launchd => format!("<key>AGENTPAY_HOME</key><string>{dir}</string>"),
    })
}

impl Definition {
    /// Whether systemd makes the socket's folder at each start.
    pub fn has_runtime_folder(&self) -> bool {
        self.home.socket.parent() == Some(Path::new("/run/agentpay"))
    }

    fn command(&self) -> Result<Vec<&str>> {
        let fixed = [
            plain(&self.program)?,
            "daemon",
            "run",
            "--unattended",
            "--daemon-socket",
            plain(&self.home.socket)?,
        ];
        Ok(fixed.into_iter().chain(self.flags.iter().map(String::as_str)).collect())
    }

    pub fn unit(&self) -> Result<String> {
        let (command, home) = (self.command()?.join("\" \""), home_entry(Manager::Systemd, &self.home)?);
        let mut service = format!(
            "ExecStart=\"{command}\"\n{home}\nRestart=on-failure\nRestartSec=2\nNoNewPrivileges=yes\nUMask=0077\n"
        );
        if let Some(user) = &self.user {
            let (dir, run) =
                (plain(&self.home.dir)?, plain(self.home.socket.parent().unwrap_or(&self.home.dir))?);
            service += &format!("User={user}\n{CONFINEMENT}ReadWritePaths=\"{dir}\" \"{run}\"\n");
            service += if self.has_runtime_folder() {
                "RuntimeDirectory=agentpay\nRuntimeDirectoryMode=0755\n"
            } else {
                ""
            };
        }
        if let Some(path) = &self.credential {
            service += &format!("LoadCredentialEncrypted={CREDENTIAL}:{}\n", plain(path)?);
        }
        let target = if self.user.is_some() { "multi-user" } else { "default" };
        Ok(format!(
            "[Unit]\nDescription=AgentPay wallet daemon\nAfter=network.target\n\n[Service]\n{service}\n[Install]\nWantedBy={target}.target\n"
        ))
    }

    pub fn plist(&self) -> Result<String> {
        if self.credential.is_some() {
            return Err(Error::invalid("launchd has no store for a service's password")
                .hint("leave --store-password out, and run `agentpay admin unlock` after each start"));
        }
        let command: String = self.command()?.iter().map(|word| format!("<string>{word}</string>")).collect();
        let user = self
            .user
            .as_ref()
            .map(|user| format!("  <key>UserName</key><string>{user}</string>\n"))
            .unwrap_or_default();
        let (home, log) = (home_entry(Manager::Launchd, &self.home)?, self.home.log());
        Ok(format!(
            r#"<?xml version="1.0" encoding="UTF-8"?>
<plist version="1.0"><dict>
  <key>Label</key><string>{LABEL}</string>
  <key>ProgramArguments</key><array>{command}</array>
  <key>EnvironmentVariables</key><dict>{home}</dict>
{user}  <key>RunAtLoad</key><true/>
  <key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>
  <key>Umask</key><integer>63</integer>
  <key>StandardErrorPath</key><string>{}</string>
</dict></plist>
"#,
            plain(&log)?
        ))
    }
}
