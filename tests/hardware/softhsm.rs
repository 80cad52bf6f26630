//! A SoftHSM token of a test's own.

use std::path::Path;

use super::is_installed;
use crate::support::*;

pub const MODULE: &str = "/usr/lib/softhsm/libsofthsm2.so";
pub const PIN: &str = "pin-of-the-token";

/// Its label is `pay`, and it has the keys `evm` and `solana`.
pub struct SoftHsm {
    cli: Cli,
}

/// Prints that the test is skipped if they are not.
pub fn has_tools() -> bool {
    let has_all = Path::new(MODULE).exists() && is_installed("pkcs11-tool");
    if !has_all {
        eprintln!("skipped: softhsm2 and opensc are not installed");
    }
    has_all
}

impl SoftHsm {
    pub fn new(cli: &Cli) -> Self {
        let hsm = Self { cli: cli.clone() };
        std::fs::create_dir(cli.path("tokens")).unwrap();
        hsm.plug_into(cli);
        hsm.run("softhsm2-util", &format!("--init-token --free --label pay --pin {PIN} --so-pin 12345678"));
        hsm.make_key("evm", "EC:secp256k1");
        hsm.make_key("solana", "EC:edwards25519");
        hsm
    }

    /// SoftHSM reads this file in place of the system's, in any program of that user.
    pub fn plug_into(&self, cli: &Cli) {
        std::fs::create_dir_all(cli.path("user/.config/softhsm2")).unwrap();
        let settings = format!("directories.tokendir = {}\n", self.cli.path("tokens"));
        cli.write("user/.config/softhsm2/softhsm2.conf", settings);
    }

    #[track_caller]
    fn run(&self, tool: &str, line: &str) {
        let ended = self.cli.command(tool).args(line.split_whitespace()).output().unwrap();
        assert!(ended.status.success(), "{}", String::from_utf8_lossy(&ended.stderr));
    }

    #[track_caller]
    pub fn as_user(&self, line: &str) {
        self.run("pkcs11-tool", &format!("--module {MODULE} --token-label pay --login --pin {PIN} {line}"));
    }

    /// `kind` may be followed by further flags.
    pub fn make_key(&self, label: &str, kind: &str) {
        self.as_user(&format!("--keypairgen --usage-sign --label {label} --key-type {kind}"));
    }

    pub fn add_with_pin(&self, name: &str, keys: &[&str], pin: &str) -> Ran {
        let pin_file = self.cli.write("pin", format!("\u{feff}{pin}\r\n"));
        self.cli.admin(&format!(
            "wallet add {name} --pkcs11-module {MODULE} --pkcs11-token pay --pin-file {pin_file} \
             --pkcs11-key {}",
            keys.join(" --pkcs11-key ")
        ))
    }

    pub fn add(&self, name: &str, keys: &[&str]) -> Ran {
        self.add_with_pin(name, keys, PIN)
    }

    pub fn take_away(&self) {
        std::fs::rename(self.cli.path("tokens"), self.cli.path("drawer")).unwrap();
        std::fs::create_dir(self.cli.path("tokens")).unwrap();
    }

    pub fn give_back(&self) {
        std::fs::rename(self.cli.path("drawer"), self.cli.path("tokens")).unwrap();
    }
}

/// A world with a second wallet, `hsm`, whose two keys are in the token.
pub struct HsmWorld {
    pub world: World,
    pub hsm: SoftHsm,
    pub added: Value,
    pub address: String,
    pub agent: Cli,
}

impl HsmWorld {
    pub fn with_limit(limits: &str) -> Option<Self> {
        if !has_tools() {
            return None;
        }
        let world = World::with_limit(limits);
        let hsm = SoftHsm::new(&world);
        let added = hsm.add("hsm", &["evm", "solana"]).ok();
        let agent = super::funded(&world, &added);
        Some(Self { address: text(&added["address"]), world, hsm, added, agent })
    }

    pub fn new() -> Option<Self> {
        Self::with_limit("--daily 100")
    }
}
