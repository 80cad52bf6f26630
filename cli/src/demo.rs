//! A tour of the real commands, in a temporary home, on the sandbox chain.

use std::io::Write;
use std::process::{Child, Stdio};

use agentpay_protocol::home::Home;
use agentpay_protocol::{Error, Result};
use serde_json::{Value, json};

use crate::context::Context;
use crate::daemon::own_command;
use crate::output::{FAILED, Output, WAITING};

const SHOP: &str = "0x5109000000000000000000000000000000005109";

struct Demo {
    home: Home,
    password: String,
    quiet: bool,
    daemon: Option<Child>,
}

impl Demo {
    fn say(&self, text: &str) {
        if !self.quiet {
            let _ = writeln!(std::io::stdout(), "{text}");
        }
    }

    fn spawn(&self, command: &str) -> Result<Child> {
        let mut process = own_command(&self.home)?;
        let needs_password = command.starts_with("admin") || command.starts_with("daemon");
        process.args(command.split(' ')).args(needs_password.then_some("--vault-password-stdin"));
        let mut child = process
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .map_err(Error::internal)?;
        if let Some(mut stdin) = child.stdin.take().filter(|_| needs_password) {
            writeln!(stdin, "{}", self.password).map_err(Error::internal)?;
        }
        Ok(child)
    }

    /// Returns what the command printed, which for a failure is on standard error.
    fn run(&self, command: &str, expected: u8) -> Result<String> {
        let ended = self.spawn(command)?.wait_with_output().map_err(Error::internal)?;
        // A paid call prints its answer, and beside it what was paid.
        let aside =
            if ended.stdout.is_empty() || command.starts_with("fetch") { &ended.stderr[..] } else { &[] };
        let printed = [&ended.stdout[..], aside].map(String::from_utf8_lossy).join("\n").trim().to_owned();
        if ended.status.code() != Some(expected.into()) {
            return Err(Error::internal(format!(
                "`agentpay {command}` ended with {}: {printed}",
                ended.status
            )));
        }
        Ok(printed)
    }

    fn show(&self, command: &str, expected: u8) -> Result<()> {
        let printed = self.run(command, expected)?;
        self.say(&format!("$ agentpay {command}\n{}", printed.trim_end()));
        Ok(())
    }

    fn json(&self, command: &str) -> Result<Value> {
        serde_json::from_str(&self.run(&format!("{command} --json"), 0)?).map_err(Error::internal)
    }

    /// In the foreground, so that Ctrl+C ends it together with the demo.
    fn start_daemon(&mut self) -> Result<()> {
        let daemon = self.daemon.insert(self.spawn("daemon run")?);
        let mut first_byte = [0];
        let started = daemon
            .stdout
            .as_mut()
            .is_some_and(|stdout| std::io::Read::read_exact(stdout, &mut first_byte).is_ok());
        if started { Ok(()) } else { Err(Error::internal("the demo's daemon did not start")) }
    }

    fn tour(&mut self) -> Result<Value> {
        self.say("AgentPay demo: the real daemon, a temporary home, and a built-in chain with play money.");
        let address = self.json("admin setup --sandbox --no-start")?["address"].clone();
        self.start_daemon()?;
        self.json(&format!("admin contact add shop {SHOP}"))?;
        self.say("\n1. The owner allows 100 a payment and 250 a day, and wants to be asked from 50 up.");
        self.show("admin token set-chain usd sandbox --per-tx 100 --daily 250", 0)?;
        self.json("admin add-manual-approval-policy --network sandbox --token usd --min-amount-wei 50000000 --max-amount-wei 100000000")?;
        let pay = |amount: u32| {
            format!("transfer --network sandbox --token usd --to shop --amount {amount} --broadcast")
        };
        self.say("\n2. The agent pays 5. That is allowed.");
        self.show(&pay(5), 0)?;
        self.say("\n3. The agent is talked into paying 900. That is denied.");
        self.show(&pay(900), FAILED)?;
        self.say("\n4. The agent asks to pay 75. That waits for a person; here the demo plays the owner.");
        self.show(&format!("{} --memo conference-ticket --approval-timeout 0", pay(75)), WAITING)?;
        let id = self.json("admin approvals")?[0]["id"].as_str().unwrap_or_default().to_owned();
        self.show(&format!("admin approve {id}"), 0)?;
        self.show(&format!("payment wait {id}"), 0)?;
        self.say("\n5. The agent calls an API that answers 402 and wants 0.01, and pays it by x402.");
        self.show("fetch https://sandbox.invalid/weather --max-amount 0.05", 0)?;

        self.say("\n6. What is left, and the balances as the chain has them.");
        self.show("budget", 0)?;
        self.show("balance", 0)?;
        let token = self.json("admin token show usd")?["chains"][0]["address"]
            .as_str()
            .unwrap_or_default()
            .to_owned();
        let received =
            self.json(&format!("rpc balance --address {SHOP} --token {token}"))?["formatted"].clone();
        self.say(&format!("The shop holds {} USD.", received.as_str().unwrap_or_default()));
        Ok(
            json!({ "address": address, "payments": self.json("history")?, "balances": self.json("balance")?, "recipient_balance": received }),
        )
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            let _ = (daemon.kill(), daemon.wait());
        }
    }
}

pub fn run(context: &Context) -> Result<Output> {
    let create =
        |parent: &std::path::Path| tempfile::Builder::new().prefix("agentpay-demo-").tempdir_in(parent);
    // A socket's path must be short, and TMPDIR may not be.
    let parent = Some(std::env::temp_dir())
        .filter(|parent| parent.as_os_str().len() < 60)
        .unwrap_or_else(|| "/tmp".into());
    let folder = create(&parent)
        .map_err(|error| agentpay_protocol::home::file_error("create a folder in", &parent, &error))?;
    let home = Home { dir: folder.path().into(), socket: folder.path().join("daemon.sock") };
    let summary =
        Demo { home, password: uuid::Uuid::new_v4().to_string(), quiet: context.global.json, daemon: None }
            .tour()?;
    Ok(Output::new(
        summary,
        "\nThe temporary home is gone. To keep one like it, run `agentpay admin setup --sandbox`.",
    ))
}
