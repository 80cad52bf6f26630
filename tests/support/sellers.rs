//! Sellers: the official libraries in Node, and one written by hand that can misbehave.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};

use super::{ALICE, Anvil, TOKEN, Value, World, http, json, peers, text, units};

/// A program that printed a line when it was ready. It is ended with this handle.
pub struct Serving {
    pub process: Child,
    pub url: String,
}

impl Serving {
    pub fn start(command: &mut Command) -> Self {
        let mut process = command.stderr(Stdio::inherit()).spawn().unwrap();
        let lines = BufReader::new(process.stdout.as_mut().unwrap()).lines();
        let line =
            lines.map(Result::unwrap).find(|line| line.contains("://")).expect("it printed no address");
        Self { url: line[line.find("http").unwrap()..].trim_end_matches(['"', ',']).into(), process }
    }

    /// Sells at `/v1`, `/v2`, `/mpp`, `/permit2`, `/upto` and `/parsed`, for Alice.
    pub fn official_seller(world: &World, price: &str) -> Self {
        Self::official_seller_on(world, &world.chain, price)
    }

    pub fn official_seller_on(world: &World, chain: &Anvil, price: &str) -> Self {
        let chain_id = u64::from_str_radix(&text(&chain.rpc("eth_chainId", json!([])))[2..], 16).unwrap();
        let terms = json!({
            "rpc": chain.url(),
            "chainId": chain_id,
            "token": TOKEN,
            "name": "Sandbox Dollar",
            "version": "1",
            "payTo": ALICE,
            "price": units(price),
        });
        Self::start(world.command("node").arg(peers().join("seller.js")).arg(terms.to_string()))
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

#[derive(Clone, Debug)]
pub struct Visit {
    pub method: String,
    pub path: String,
    pub headers: HashMap<String, String>,
    pub body: Vec<u8>,
}

pub enum Page {
    /// A status, more header lines, and a body.
    Whole(u16, String, Vec<u8>),
    /// A body that repeats this part for ever, with this many milliseconds between.
    Endless(&'static str, Vec<u8>, u64),
    /// A byte at a time, with this many milliseconds between.
    Slow(Vec<u8>, u64),
    HangUp,
}

impl Page {
    pub fn text(status: u16, body: &str) -> Self {
        Self::Whole(status, String::new(), body.into())
    }

    pub fn redirect(status: u16, to: &str) -> Self {
        Self::Whole(status, format!("location: {to}\r\n"), Vec::new())
    }

    pub fn x402(offers: &[Value]) -> Self {
        Self::challenge(&json!({ "x402Version": 2, "resource": { "url": "/" }, "accepts": offers }))
    }

    pub fn challenge(challenge: &Value) -> Self {
        Self::Whole(
            402,
            format!("payment-required: {}\r\n", BASE64_STANDARD.encode(challenge.to_string())),
            b"{}".into(),
        )
    }
}

/// An x402 offer of the test token, for Alice.
pub fn offer(price: &str) -> Value {
    json!({
        "scheme": "exact",
        "network": "eip155:31337",
        "amount": units(price),
        "asset": TOKEN,
        "payTo": ALICE,
        "maxTimeoutSeconds": 60,
    })
}

impl Visit {
    pub fn credential(&self) -> Option<Value> {
        let x402 =
            self.headers.get("payment-signature").map(|header| BASE64_STANDARD.decode(header).unwrap());
        let mpp = || {
            Some(
                BASE64_URL_SAFE_NO_PAD
                    .decode(self.headers.get("payment-authorization")?.strip_prefix("Payment ")?)
                    .unwrap(),
            )
        };
        x402.or_else(mpp).map(|json| serde_json::from_slice(&json).unwrap())
    }

    /// Takes the money that its EIP-3009 authorization allows. Says whether the token let it.
    pub fn settle(&self, chain: &Anvil) -> bool {
        let payload = &self.credential().unwrap()["payload"];
        let (fields, signature) =
            (payload.get("authorization").unwrap_or(payload), text(&payload["signature"]));
        let mut arguments = ["from", "to", "value", "validAfter", "validBefore", "nonce"]
            .map(|key| text(&fields[key]))
            .to_vec();
        arguments.extend([130..132, 2..66, 66..130].map(|part| format!("0x{}", &signature[part])));
        let function = "transferWithAuthorization(address,address,uint256,uint256,uint256,bytes32,\
                        uint8,bytes32,bytes32)";
        chain.send_as(
            super::BOB,
            TOKEN,
            &Anvil::encode(function, &arguments.iter().map(String::as_str).collect::<Vec<_>>()),
        )
    }
}

/// An HTTP server whose every answer the test writes.
#[derive(Clone)]
pub struct Site {
    pub url: String,
    visits: Arc<Mutex<Vec<Visit>>>,
}

impl Site {
    pub fn new(page: impl Fn(&Visit) -> Page + Send + Sync + 'static) -> Self {
        let (listener, page) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(page));
        let site = Self { url: format!("http://{}", listener.local_addr().unwrap()), visits: Arc::default() };
        let visits = Arc::clone(&site.visits);
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (page, visits, mut stream) =
                    (Arc::clone(&page), Arc::clone(&visits), BufReader::new(stream));
                std::thread::spawn(move || {
                    let visit = http::read_visit(&mut stream)?;
                    visits.lock().unwrap().push(visit.clone());
                    write(stream.get_mut(), page(&visit)).ok()
                });
            }
        });
        site
    }

    /// Asks for `price`, and answers whatever comes with a credential by `paid`.
    pub fn selling(price: &'static str, paid: impl Fn(&Visit) -> Page + Send + Sync + 'static) -> Self {
        Self::new(
            move |visit| if visit.credential().is_some() { paid(visit) } else { Page::x402(&[offer(price)]) },
        )
    }

    pub fn visits(&self) -> Vec<Visit> {
        self.visits.lock().unwrap().clone()
    }

    pub fn paid_visits(&self) -> Vec<Visit> {
        self.visits().into_iter().filter(|visit| visit.credential().is_some()).collect()
    }

    /// How many different credentials it was shown.
    pub fn authorizations(&self) -> usize {
        self.visits()
            .iter()
            .filter_map(Visit::credential)
            .map(|it| it.to_string())
            .collect::<std::collections::HashSet<_>>()
            .len()
    }
}

fn write(stream: &mut impl Write, page: Page) -> std::io::Result<()> {
    match page {
        Page::Whole(status, headers, body) => {
            let head = format!(
                "HTTP/1.1 {status} X\r\nconnection: close\r\n{headers}content-length: {}\r\n\r\n",
                body.len()
            );
            stream.write_all(&[head.into_bytes(), body].concat())
        }
        Page::Endless(kind, part, pause) => {
            write!(stream, "HTTP/1.1 200 X\r\nconnection: close\r\ncontent-type: {kind}\r\n\r\n")?;
            loop {
                stream.write_all(&part)?;
                std::thread::sleep(std::time::Duration::from_millis(pause));
            }
        }
        Page::Slow(body, pause) => {
            write!(stream, "HTTP/1.1 200 X\r\nconnection: close\r\ncontent-length: {}\r\n\r\n", body.len())?;
            body.iter().try_for_each(|byte| {
                stream
                    .write_all(&[*byte])
                    .map(|()| std::thread::sleep(std::time::Duration::from_millis(pause)))
            })
        }
        Page::HangUp => Ok(()),
    }
}
