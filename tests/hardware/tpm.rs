//! The real `systemd-creds` with swtpm. The test opens the credential as systemd does at a start.

use std::path::Path;
use std::process::{Child, Stdio};

use super::*;

const INSTALL: &str = "daemon install --output units --allow-admin-euid 0 --allow-agent-euid 1001 \
                       --seal-to-tpm --vault-password-stdin --json";
const CREDENTIAL: &str = "sealed-vault-password";

/// A machine from its boot until it is dropped.
struct Booted(Child);

impl Drop for Booted {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn device(cli: &Cli) -> String {
    format!("swtpm:path={}", cli.path("tpm.sock"))
}

/// `firmware` is what the boot measures into PCR 7.
fn boot(cli: &Cli, tpm: &str, firmware: u8) -> Booted {
    let (state, socket) = (cli.path(tpm), cli.path("tpm.sock"));
    std::fs::create_dir_all(&state).unwrap();
    let line = format!(
        "socket --tpm2 --tpmstate dir={state} --server type=unixio,path={socket} \
         --ctrl type=unixio,path={socket}.ctrl --flags not-need-init,startup-clear"
    );
    let booted =
        Booted(cli.command("swtpm").args(line.split_whitespace()).stderr(Stdio::null()).spawn().unwrap());
    let measure = ["--tcti", &device(cli), &format!("7:sha256={firmware:064}")];
    until("the TPM answers", || {
        cli.command("tpm2_pcrextend").args(measure).output().unwrap().status.success()
    });
    booted
}

fn open_credential(cli: &Cli) -> bool {
    let decrypt = ["decrypt", "--name", CREDENTIAL, "units/agentpay.cred", CREDENTIAL];
    cli.command("systemd-creds").args(decrypt).output().unwrap().status.success()
}

#[test]
fn a_sealed_password_starts_the_daemon_only_with_its_tpm_and_the_same_boot() {
    let has_tools = ["swtpm", "tpm2_pcrextend", "systemd-creds"].into_iter().all(is_installed);
    if !has_tools || !rustix::process::geteuid().is_root() {
        return eprintln!("skipped: this needs root, systemd, swtpm and tpm2-tools");
    }
    let mut cli = Cli::new();
    cli.variables = vec![
        ("SYSTEMD_TPM2_DEVICE", device(&cli)),
        ("SYSTEMD_CREDENTIAL_SECRET", cli.path("host.secret")),
        ("CREDENTIALS_DIRECTORY", cli.path("")),
    ];
    cli.admin("setup --sandbox --no-start").ok();
    let for_own_user = cli.spawn_with("daemon install --seal-to-tpm --vault-password-stdin --json", PASSWORD);
    mentions(&for_own_user.wait().expect_error("InvalidInput"), "needs service mode");

    // Without a TPM, it does not settle for the host's key.
    mentions(&cli.spawn_with(INSTALL, PASSWORD).wait().expect_error("StorageFailed"), "cannot be sealed");
    assert!(!Path::new(&cli.path("units/agentpay.cred")).exists());

    let machine = boot(&cli, "own-tpm", 1);
    let installed = cli.spawn_with(INSTALL, PASSWORD).wait().ok();
    assert_eq!([&installed["sealed_to_tpm"], &installed["starts_locked"]], [true, false]);
    let unit = std::fs::read_to_string(text(&installed["path"])).unwrap();
    assert!(
        unit.contains(&format!(
            "\nLoadCredentialEncrypted={CREDENTIAL}:{}\n",
            cli.path("units/agentpay.cred")
        ))
    );
    drop(machine);

    // A thief has the whole disk, with the host's key, and another TPM or another firmware.
    for (tpm, firmware) in [("other-tpm", 1), ("own-tpm", 2)] {
        let _machine = boot(&cli, tpm, firmware);
        assert!(!open_credential(&cli), "{tpm}");
    }

    let _machine = boot(&cli, "own-tpm", 1);
    assert!(open_credential(&cli));
    assert_eq!(cli.run("daemon start --unattended").ok()["locked"], false);
    mentions(&cli.run("status").ok()["protections"], "sealed to the TPM");
    cli.admin("token set-chain usd sandbox --daily 1").ok();
    cli.run(&format!("transfer --network sandbox --token usd --to {ALICE} --amount 1 --broadcast"))
        .expect_status("confirmed");
}
