//! What the tests of batches share.

use std::sync::Arc;

use agentpay_ledger::{Database, Ledger, SystemClock, Tx};
use agentpay_protocol::Result;
use agentpay_protocol::batch::{Batch, PayRows, Plan, Row, RowPayment};
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::frame::{Auth, Secret};
use agentpay_protocol::home::Home;
use agentpay_vault::Vault;

use crate::support::*;

pub fn batch(world: &World, content: impl AsRef<[u8]>, flags: &str) -> Ran {
    world.run(&format!("batch {} --network local --token usd {flags}", world.write("pay.csv", content)))
}

/// One key of each row of a result.
pub fn column(result: &Value, key: &str) -> Vec<String> {
    rows(&result["rows"]).iter().map(|row| text(&row[key])).collect()
}

pub fn payee(number: usize) -> String {
    format!("0x{:040x}", 0x10_000 + number)
}

fn home(cli: &Cli) -> Home {
    Home { dir: cli.home(), socket: cli.home().join("daemon.sock") }
}

/// Changes the ledger while the daemon is stopped, as time or an earlier version would have.
pub fn edit_ledger(cli: &Cli, edit: impl FnOnce(&mut Tx) -> Result<()> + Send + 'static) {
    cli.run("daemon stop").ok();
    let (vault, _) = Vault::open(&home(cli).vault(), PASSWORD).unwrap();
    let database = Database::open(&home(cli).ledger(), vault.expose_ledger_key()).unwrap();
    let database = database.summing(agentpay_daemon::headings);
    let (_, mut writer) =
        Ledger::start(database, Arc::new(SystemClock), agentpay_daemon::compile, |_| {}).unwrap();
    writer.run_now(edit).unwrap();
    drop(writer);
    cli.start_daemon();
}

/// An agent that runs batches over the socket, one step at a time.
pub struct Socket(Client);

impl Socket {
    /// As the agent that is saved in the home.
    pub fn to(cli: &Cli) -> Self {
        let saved = std::fs::read(cli.home().join("agent.json")).unwrap();
        Self::as_agent(cli, &serde_json::from_slice(&saved).unwrap())
    }

    pub fn as_agent(cli: &Cli, agent: &Value) -> Self {
        let token = Secret::new(&text(&agent["agent_auth_token"]));
        Self(Client::connect(&home(cli), Auth::Token(token)).unwrap())
    }

    pub fn send(&mut self, upload: &[u8], batch: Batch) -> Result<Plan> {
        self.0.upload(upload)?;
        self.0.call(Call::Batch(Batch { network: "local".into(), token: Some("usd".into()), ..batch }))
    }

    /// Plans the run `run`, which pays 0.01 to each of the first `count` payees.
    pub fn plan(&mut self, run: &str, count: usize) -> Result<Plan> {
        let row = |number| Row {
            line: number + 1,
            to: payee(number),
            amount: "0.01".parse().ok(),
            ..Row::default()
        };
        let rows: Vec<Row> = (0..count).map(row).collect();
        self.send(&serde_json::to_vec(&rows).unwrap(), Batch { run_id: Some(run.into()), ..Batch::default() })
    }

    pub fn pay(
        &mut self,
        plan: &Plan,
        rows: std::ops::Range<usize>,
        broadcast: bool,
    ) -> Result<Vec<RowPayment>> {
        let pay = plan.rows[rows].iter().map(|row| row.key.clone()).collect();
        self.0.call(Call::PayRows(PayRows { run_id: plan.run_id.clone(), broadcast, pay, look: Vec::new() }))
    }

    pub fn look(&mut self, plan: &Plan, row: usize) -> Result<Vec<RowPayment>> {
        let look = vec![plan.rows[row].key.clone()];
        let asked = PayRows { run_id: plan.run_id.clone(), broadcast: false, pay: Vec::new(), look };
        self.0.call(Call::PayRows(asked))
    }
}
