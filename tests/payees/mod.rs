//! Recipients that a public registry names.

mod agents;
mod ens;

use crate::support::*;

const CAROL: &str = "0xca70100000000000000000000000000000000ca7";

/// Sends a call whose arguments need not fit a word.
fn send(chain: &Anvil, from: &str, contract: &str, call: &str) {
    let data = chain.cast(&format!("calldata {call}")).unwrap();
    assert!(chain.send_as(from, contract, &data), "{call}");
}

fn approve(cli: &Cli, request: &Value) {
    cli.admin(&format!("approve {}", text(&request["approval_request_id"]))).ok();
}

/// Lets the daemon read the test's own server, which is on loopback.
const OWN_SERVER: &str = "[[rule]]\nname = 'own server'\nservice = '127.0.0.1'\nper_tx = 100\n";
