//! The real entry point and account on an anvil, with Pimlico's bundler and paymaster.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use super::{Anvil, Cli, Proxy, Value, peers, text};

pub const ENTRY_POINT: &str = "0x4337084D9E255Ff0702461CF8895CE9E3b5Ff108";
pub const ACCOUNT: &str = "0xe6cae83bde06e4c305530e199d7217f42808555b";

pub struct Services {
    process: Child,
    /// Each stands before the real one.
    pub bundler: Proxy,
    pub paymaster: Proxy,
    /// The only address at which the paymaster takes a token.
    pub token: String,
}

fn proxy_before(url: &Value) -> Proxy {
    Proxy::before(text(url).rsplit(':').next().unwrap().parse().unwrap())
}

impl Services {
    pub fn start(cli: &Cli, chain: &Anvil) -> Self {
        let mut command = cli.command("node");
        command.arg(peers().join("gasless/services.js")).arg(chain.url()).stderr(Stdio::inherit());
        let mut process = command.spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines().map_while(Result::ok);
        let ready = lines.find(|line| line.starts_with("{\"bundler\"")).expect("the bundler did not start");
        // They stop if nobody reads what they print.
        std::thread::spawn(move || lines.count());
        let ready: Value = serde_json::from_str(&ready).unwrap();
        Self {
            process,
            bundler: proxy_before(&ready["bundler"]),
            paymaster: proxy_before(&ready["paymaster"]),
            token: text(&ready["token"]),
        }
    }

    /// For `admin chain add`.
    pub fn flags(&self) -> String {
        format!("--bundler-url {} --paymaster-url {}", self.bundler.url(), self.paymaster.url())
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}
