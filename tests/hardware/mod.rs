//! Keys that cannot be copied, in SoftHSM and in ministack's KMS, and a password that is sealed to swtpm.

mod backups;
mod kills;
mod kms;
mod pkcs11;
mod service;
mod softhsm;
mod tpm;
mod treasuries;

use agentpay_protocol::U256;

use crate::support::*;

/// Half the order of secp256k1. Anvil takes a higher `s`, and real networks do not.
const MOST_S: &str = "0x7fffffffffffffffffffffffffffffff5d576e7357a4501ddfe92f46681b20a0";

fn is_installed(tool: &str) -> bool {
    std::env::split_paths(&std::env::var_os("PATH").unwrap()).any(|folder| folder.join(tool).is_file())
}

/// Gives the wallet that was just added 1000 `usd` and gas, and returns an agent of it.
fn funded(world: &World, added: &Value) -> Cli {
    let address = text(&added["address"]);
    world.chain.set_coin(&address, 10);
    world.chain.mint(TOKEN, &address, "1000");
    world.add_agent(&format!("payer --wallet {}", text(&added["name"])))
}

#[track_caller]
fn assert_low_s(world: &World, payment: &Value) {
    let mined = world.chain.rpc("eth_getTransactionByHash", json!([payment["networkTxHash"]]));
    assert!(text(&mined["s"]).parse::<U256>().unwrap() <= MOST_S.parse::<U256>().unwrap(), "{mined:#}");
}

fn problem(cli: &Cli, check: &str) -> Option<Value> {
    rows(&cli.run("status").ok()["problems"]).iter().find(|problem| problem["check"] == check).cloned()
}

/// Starts a transfer that its signer does not answer, and leaves as an agent's host would.
fn start_waiting(agent: &Cli, amount: &str, flags: &str) -> Value {
    let waiting = agent.spawn(&Cli::transfer(amount, ALICE, &format!("--broadcast {flags}")));
    let payment = eventually("the payment waits for its signer", || {
        let newest = rows(&agent.run("history --limit 1").ok()).first().cloned();
        newest.filter(|payment| payment["warnings"].to_string().contains("waits for the wallet's signer"))
    });
    waiting.signal(rustix::process::Signal::KILL);
    waiting.wait();
    assert_eq!(payment["status"], "approved");
    payment
}
