//! The text of a systemd unit and of a launchd property list.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use agentpay_protocol::home::{Home, file_error};
use agentpay_protocol::{Error, Result};

use super::environment::{self, Environment};
use super::manager::{LABEL, Manager};
use super::stored_password::credential_name;
use crate::output::AtomicFile;

const CONFINEMENT: &str =
    "ProtectSystem=strict\nProtectHome=read-only\nPrivateDevices=yes\nCapabilityBoundingSet=\n";

pub struct Definition {
    pub program: PathBuf,
    pub home: Home,
    /// Present in service mode.
    pub user: Option<String>,
    pub flags: Vec<String>,
    pub credential: Option<PathBuf>,
    /// The credential takes the TPM.
    pub is_sealed: bool,
    pub environment: Environment,
    /// Where systemd reads `environment` from.
    pub environment_file: PathBuf,
}

/// The managers have many ways of quoting, so a path that would need them is refused.
fn unquoted(path: &Path) -> Result<&str> {
    let needs_quoting = |c: char| c.is_control() || "\"'\\$%<>&".contains(c);
    match path.to_str() {
        Some(text) if !text.contains(needs_quoting) => Ok(text),
        _ => Err(Error::invalid(format!("{} cannot be written into a service file", path.display()))
            .hint("use a path without quotes, backslashes or any of $ % < > &")),
    }
}

fn home_entry(manager: Manager, home: &Home) -> Result<String> {
    let dir = unquoted(&home.dir)?;
    Ok(match manager {
        Manager::Systemd => format!("Environment=\"AGENTPAY_HOME={dir}\""),
        Manager::Launchd => format!("<key>AGENTPAY_HOME</key><string>{dir}</string>"),
    })
}

impl Definition {
    /// Whether systemd makes the socket's folder at each start.
    pub fn has_runtime_folder(&self) -> bool {
        self.runtime_folder().is_some()
    }

    /// Its name under `/run`.
    fn runtime_folder(&self) -> Option<&'static str> {
        let folder = self.home.socket.parent()?;
        ["agentpay", "agentpay-wallet"].into_iter().find(|name| folder == Path::new("/run").join(name))
    }

    pub fn text(&self, manager: Manager) -> Result<String> {
        match manager {
            Manager::Systemd => self.unit(),
            Manager::Launchd => self.plist(),
        }
    }

    /// Only its owner can read a file that holds the variables, also while it is being written.
    pub fn write(&self, manager: Manager, file: &Path, text: &str) -> Result<()> {
        let write_private = |path, text: &str| AtomicFile::open(path)?.private(true).fill(text.as_bytes());
        if !self.environment.is_empty() {
            match manager {
                Manager::Systemd => write_private(&self.environment_file, &self.environment.file_text())?,
                Manager::Launchd => return write_private(file, text),
            }
        }
        write_private(file, text)?;
        // A masked unit is a link to /dev/null, whose permissions must stay.
        if file.is_file() {
            std::fs::set_permissions(file, PermissionsExt::from_mode(0o644))
                .map_err(|error| file_error("write", file, &error))?;
        }
        Ok(())
    }

    fn command(&self) -> Result<Vec<&str>> {
        let program = unquoted(&self.program)?;
        let socket = unquoted(&self.home.socket)?;
        let mut words = vec![program, "daemon", "run", "--unattended", "--daemon-socket", socket];
        words.extend(self.flags.iter().map(String::as_str));
        Ok(words)
    }

    fn unit(&self) -> Result<String> {
        let command = self.command()?.join("\" \"");
        let home = home_entry(Manager::Systemd, &self.home)?;
        let mut service = format!("ExecStart=\"{command}\"\n{home}\n");
        if !self.environment.is_empty() {
            service += &format!("EnvironmentFile={}\n", unquoted(&self.environment_file)?);
        }
        service += "Restart=on-failure\nRestartSec=2\nNoNewPrivileges=yes\nUMask=0077\n";
        if let Some(user) = &self.user {
            let dir = unquoted(&self.home.dir)?;
            let socket_dir = unquoted(self.home.socket.parent().unwrap_or(&self.home.dir))?;
            service += &format!("User={user}\n{CONFINEMENT}ReadWritePaths=\"{dir}\" \"{socket_dir}\"\n");
            // With the dash, a folder that is not there does not stop the service.
            service += &format!("ReadWritePaths=\"-{}\"\n", unquoted(&self.home.default_backup_folder())?);
            if let Some(name) = self.runtime_folder() {
                service += &format!("RuntimeDirectory={name}\nRuntimeDirectoryMode=0755\n");
            }
        }
        if let Some(path) = &self.credential {
            let name = credential_name(self.is_sealed);
            service += &format!("LoadCredentialEncrypted={name}:{}\n", unquoted(path)?);
            // The TPM may hold the credential's key, and PrivateDevices hides it in systemd 252 and before.
            service += "DeviceAllow=/dev/tpmrm0 rw\n";
        }
        let target = if self.user.is_some() { "multi-user" } else { "default" };
        Ok(format!(
            "[Unit]\nDescription=AgentPay wallet daemon\nAfter=network.target\n\n\
             [Service]\n{service}\n\
             [Install]\nWantedBy={target}.target\n"
        ))
    }

    fn plist(&self) -> Result<String> {
        if self.credential.is_some() {
            return Err(Error::invalid("launchd has no store for a service's password")
                .hint("leave --store-password out, and run `agentpay admin unlock` after each start"));
        }
        let command: String = self.command()?.iter().map(|word| format!("<string>{word}</string>")).collect();
        let user = match &self.user {
            Some(user) => format!("  <key>UserName</key><string>{user}</string>\n"),
            None => String::new(),
        };
        let home = home_entry(Manager::Launchd, &self.home)?;
        let variables = self.environment.plist_entries();
        let log = self.home.log();
        let log = unquoted(&log)?;
        Ok(format!(
            r#"<?xml version="1.0" encoding="UTF-8"?>
<plist version="1.0"><dict>
  <key>Label</key><string>{LABEL}</string>
  <key>ProgramArguments</key><array>{command}</array>
  <key>EnvironmentVariables</key><dict>{home}{variables}</dict>
{user}  <key>RunAtLoad</key><true/>
  <key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>
  <key>Umask</key><integer>63</integer>
  <key>StandardErrorPath</key><string>{log}</string>
</dict></plist>
"#
        ))
    }
}

/// Removes the user's own service for this home. Returns the command that stops it.
pub fn remove(home: &Home) -> Option<&'static str> {
    let manager = Manager::of_this_system();
    let file = manager.folder(false).join(manager.file_name());
    let text = std::fs::read_to_string(&file).ok()?;
    if !text.contains(&home_entry(manager, home).ok()?) {
        return None;
    }
    std::fs::remove_file(&file).ok()?;
    let _ = std::fs::remove_file(file.with_file_name(environment::FILE));
    Some(manager.stop_command())
}
