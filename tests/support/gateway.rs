//! `agentpay serve`, asked as one agent.

use std::net::TcpStream;

use super::http::{Response, ask, begin};
use super::{Cli, Serving, Value, json, text};

pub struct Gateway {
    pub server: Serving,
    pub token: String,
}

impl Cli {
    pub fn token(&self) -> String {
        let saved = || {
            text(
                &serde_json::from_slice::<Value>(&std::fs::read(self.home().join("agent.json")).unwrap())
                    .unwrap()["agent_auth_token"],
            )
        };
        self.variables
            .iter()
            .find(|(name, _)| *name == "AGENTPAY_AGENT_AUTH_TOKEN")
            .map_or_else(saved, |(_, token)| token.clone())
    }

    pub fn serve(&self, flags: &[&str]) -> Gateway {
        let server =
            Serving::start(self.command("agentpay").args(["serve", "--listen", "127.0.0.1:0"]).args(flags));
        Gateway { server, token: self.token() }
    }
}

impl Gateway {
    pub fn order(amount: &str, to: &str) -> Value {
        json!({ "network": "local", "token": "usd", "to": to, "amount": amount })
    }

    pub fn ask(&self, line: &str) -> Response {
        ask(&self.server.url, line, &[&format!("x-api-key: {}", self.token)], "")
    }

    pub fn begin_post(&self, path: &str, key: &str, body: &Value) -> TcpStream {
        let token = format!("authorization: Bearer {}", self.token);
        let key = format!("idempotency-key: {key}");
        begin(&self.server.url, &format!("POST {path}"), &[&token, &key], &body.to_string())
    }

    pub fn post(&self, path: &str, key: &str, body: &Value) -> Response {
        let headers = [format!("authorization: Bearer {}", self.token), format!("idempotency-key: {key}")];
        ask(&self.server.url, &format!("POST {path}"), &[&headers[0], &headers[1]], &body.to_string())
    }
}
