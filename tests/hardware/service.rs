//! A token and a TPM in service mode, as `agentpay setup` installs it.

use super::softhsm::{MODULE, PIN, has_tools};
use super::*;

const SETUP: &str = "setup --yes --no-backup --sandbox --per-tx 20 --daily 30 --approve-above 15";
const CREDENTIAL_FILE: &str = "/etc/systemd/system/agentpay.cred";

/// Makes the machine look as if systemd ran. `systemctl start` opens the credential that the unit names and
/// starts the daemon, and the real `systemd-creds` is led to swtpm.
const SYSTEMD: &str = r#"set -e
mkdir -p /run/systemd/system /var/lib/systemd /opt/tpm /opt/credentials
cp /usr/bin/systemd-creds /opt/systemd-creds
cat > /opt/with-tpm <<'END'
#!/bin/sh
export SYSTEMD_TPM2_DEVICE=swtpm:path=/opt/tpm/socket
# The kernel does this for a real TPM.
tpm2_flushcontext --tcti $SYSTEMD_TPM2_DEVICE --loaded-session > /dev/null 2>&1
exec /opt/systemd-creds "$@"
END
cat > /opt/systemctl <<'END'
#!/bin/sh -e
[ "$1" = start ] || exit 0
rm -f /opt/credentials/*
for entry in $(sed -n 's/^LoadCredentialEncrypted=//p' /etc/systemd/system/agentpay.service); do
  systemd-creds decrypt --name "${entry%:*}" "${entry#*:}" "/opt/credentials/${entry%:*}"
done
chown -R agentpay /opt/credentials
install -d -o agentpay -m 755 /run/agentpay
export CREDENTIALS_DIRECTORY=/opt/credentials AGENTPAY_HOME=/var/lib/agentpay
setpriv --reuid agentpay --regid agentpay --clear-groups /usr/local/bin/agentpay daemon start \
  --unattended --service --allow-admin-euid 0 --daemon-socket /run/agentpay/daemon.sock
END
chmod 755 /opt/with-tpm /opt/systemctl
mount --bind /opt/with-tpm /usr/bin/systemd-creds
mount --bind /opt/systemctl /usr/bin/systemctl
"#;
const START_TPM: &str = "swtpm socket --tpm2 --tpmstate dir=/opt/tpm --flags not-need-init,startup-clear \
    --server type=unixio,path=/opt/tpm/socket --ctrl type=unixio,path=/opt/tpm/socket.ctrl --daemon";

fn pay(machine: &Throwaway, user: &str, line: &str) -> Value {
    machine.run(user, &format!("{line} --network sandbox --broadcast")).expect_status("confirmed")
}

#[test]
fn the_services_user_signs_with_a_token_that_the_agents_user_cannot_open() {
    let Some(machine) = has_tools().then(Throwaway::boot).flatten() else { return };
    machine.with_password("root", SETUP).ok();
    let make_token = format!(
        "set -e
         install -d -m 755 /etc/softhsm
         install -d -m 700 /var/lib/tokens
         echo 'directories.tokendir = /var/lib/tokens' > /etc/softhsm/softhsm2.conf
         chmod 644 /etc/softhsm/softhsm2.conf
         softhsm2-util --init-token --free --label pay --pin {PIN} --so-pin 12345678
         pkcs11-tool --module {MODULE} --token-label pay --pin {PIN} \
           --keypairgen --label evm --key-type EC:secp256k1
         chown -R agentpay /var/lib/tokens
         echo {PIN} > pin"
    );
    machine.output("root", &make_token);
    let flags = format!("--pkcs11-module {MODULE} --pkcs11-token pay --pkcs11-key evm --pin-file pin");
    let address =
        text(&machine.with_password("root", &format!("admin wallet add hsm {flags}")).ok()["address"]);
    machine.with_password("root", "admin token set-chain eth sandbox --daily 1").ok();
    pay(&machine, "agent", &format!("transfer-native --to {address} --amount 0.1"));
    pay(&machine, "agent", &format!("transfer --token usd --to {address} --amount 10"));
    machine.with_password("root", "admin agent enrol buyer --user bob --create-user --wallet hsm").ok();

    // The module's process is still made of the program that runs.
    machine.output("root", "mv /usr/local/bin/agentpay /opt/old && cp /bin/false /usr/local/bin/agentpay");
    let line = format!("transfer --token usd --to {ALICE} --amount 4 --network sandbox --broadcast --json");
    let paid = machine.sh("bob", &format!("/opt/download/agentpay {line}")).expect_status("confirmed");
    assert_eq!(text(&paid["from"]).to_lowercase(), address.to_lowercase());
    assert_ne!(machine.sh("bob", "ls /var/lib/tokens").code, 0);
}

#[test]
fn setup_stores_a_password_that_is_to_be_sealed_only_with_a_tpm() {
    if !["swtpm", "tpm2_flushcontext", "systemd-creds"].into_iter().all(is_installed) {
        return eprintln!("skipped: this needs systemd, swtpm and tpm2-tools");
    }
    let Some(machine) = Throwaway::boot() else { return };
    machine.output("root", SYSTEMD);
    mentions(&machine.run("root", "setup --plan --seal-to-tpm").ok()["root_steps"], "sealed to the TPM");
    let without_tpm = machine.with_password("root", &format!("{SETUP} --seal-to-tpm")).ok();
    mentions(&without_tpm["warnings"], "cannot be sealed");
    assert!(!machine.has(CREDENTIAL_FILE));

    machine.output("root", START_TPM);
    // Storing it again, as after a change of the password, does not unseal it.
    for flag in ["--seal-to-tpm", "--store-password"] {
        machine.with_password("root", &format!("setup --yes --no-backup {flag}")).ok();
        mentions(&machine.run("root", "status").ok()["protections"], "sealed to the TPM");
    }
    machine.output("root", "agentpay daemon stop && systemctl start agentpay");
    pay(&machine, "agent", &format!("transfer --token usd --to {ALICE} --amount 1"));
}
