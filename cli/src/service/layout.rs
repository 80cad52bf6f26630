//! Service mode on this machine: as its unit or property list has it, or else as it would be installed.

use std::path::{Path, PathBuf};

use agentpay_protocol::home::Home;

use super::manager::Manager;
use super::places::Places;
use super::stored_password::SEALED_CREDENTIAL;

/// Tells the daemon that it has a user of its own, so that agents need not be named on its command line.
const SERVICE_FLAG: &str = "--service";
const CREDENTIAL_FILE: &str = "agentpay.cred";

pub struct Layout {
    pub manager: Manager,
    /// The unit or property list.
    pub file: PathBuf,
    pub home: Home,
    pub user: String,
    /// The program that the installed service runs.
    pub program: Option<PathBuf>,
    /// The daemon's flags that admit users.
    pub flags: Vec<String>,
    /// The installed service's password is sealed to the TPM.
    pub is_sealed: bool,
}

/// What a file from [`super::Definition`] says. Its paths have no characters that need quoting.
struct Written<'a> {
    command: Vec<&'a str>,
    home: &'a str,
    user: &'a str,
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<&'a str> {
    let (_, rest) = text.split_once(start)?;
    let (inside, _) = rest.split_once(end)?;
    Some(inside)
}

fn parse(manager: Manager, text: &str) -> Option<Written<'_>> {
    Some(match manager {
        Manager::Systemd => Written {
            command: between(text, "\nExecStart=\"", "\"\n")?.split("\" \"").collect(),
            home: between(text, "\"AGENTPAY_HOME=", "\"")?,
            user: between(text, "\nUser=", "\n")?,
        },
        Manager::Launchd => Written {
            command: between(text, "<array><string>", "</string></array>")?
                .split("</string><string>")
                .collect(),
            home: between(text, "<key>AGENTPAY_HOME</key><string>", "</string>")?,
            user: between(text, "<key>UserName</key><string>", "</string>")?,
        },
    })
}

fn admin_flag(uid: u32) -> String {
    format!("--allow-admin-euid={uid}")
}

impl Layout {
    pub fn of_this_machine() -> Self {
        let manager = Manager::of_this_system();
        let folder = manager.folder(true);
        let places = Places::of_service(manager, &folder);
        let mut layout = Self {
            manager,
            file: folder.join(manager.file_name()),
            home: places.home,
            user: places.user.into(),
            program: None,
            flags: Vec::new(),
            is_sealed: false,
        };
        let text = std::fs::read_to_string(&layout.file).unwrap_or_default();
        layout.is_sealed = text.contains(&format!("\nLoadCredentialEncrypted={SEALED_CREDENTIAL}:"));
        if let Some(written) = parse(manager, &text) {
            layout.take_from(&written);
        }
        layout
    }

    fn take_from(&mut self, written: &Written) {
        self.user = written.user.into();
        self.home.dir = written.home.into();
        self.program = written.command.first().map(PathBuf::from);
        let mut words = written.command.iter();
        while let Some(word) = words.next() {
            if *word == "--daemon-socket"
                && let Some(socket) = words.next()
            {
                self.home.socket = socket.into();
            } else if word.starts_with("--allow-") || *word == SERVICE_FLAG {
                self.flags.push((*word).into());
            }
        }
    }

    pub fn is_installed(&self) -> bool {
        self.file.is_file()
    }

    /// Whether `agentpay setup` wrote the file, and not `daemon install`.
    pub fn is_from_setup(&self) -> bool {
        self.flags.iter().any(|flag| flag == SERVICE_FLAG)
    }

    pub fn has_admin(&self, uid: u32) -> bool {
        self.flags.contains(&admin_flag(uid))
    }

    /// The flags that the service has, and those that admit this admin.
    pub fn flags_with_admin(&self, uid: u32) -> Vec<String> {
        let mut flags = self.flags.clone();
        for wanted in [SERVICE_FLAG.into(), admin_flag(uid)] {
            if !flags.contains(&wanted) {
                flags.push(wanted);
            }
        }
        flags
    }

    pub fn folder(&self) -> &Path {
        self.file.parent().unwrap_or(&self.file)
    }

    pub fn credential_file(&self) -> PathBuf {
        credential_in(self.folder())
    }
}

pub fn credential_in(unit_folder: &Path) -> PathBuf {
    unit_folder.join(CREDENTIAL_FILE)
}
