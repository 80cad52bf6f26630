//! Payments that reach anvil, and paid calls.

use std::io::{BufReader, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use agentpay_protocol::call::{Call, Spend};
use agentpay_protocol::fetch::Fetch;
use agentpay_protocol::view::{Payment, Status};

use crate::signing::{LIMITS, connect, transfer};
use crate::support::anvil::foundry;
use crate::support::{ALICE, Answer, Anvil, Cli, Dialogue, Serving, TOKEN, World, http, json};
use crate::timing::{compare, figure, timed};

const TRANSFERS: usize = 1_000;
const AGENTS: usize = 16;

/// Each agent hands in all of its share, and then waits for each receipt. Returns what was signed, in order.
fn pay_all(agents: &[Cli]) -> (Duration, Vec<String>) {
    let started = Instant::now();
    let share = |index: usize| {
        let mut client = connect(&agents[index]);
        let hand_in = |_| {
            client
                .call::<Payment>(Call::Spend(Box::new(Spend { broadcast: true, ..transfer("local") })))
                .unwrap()
        };
        let mut payments: Vec<Payment> = (index..TRANSFERS).step_by(AGENTS).map(hand_in).collect();
        for payment in payments.iter_mut().rev() {
            while payment.status != Status::Confirmed {
                assert_eq!(payment.failure, None);
                assert!(started.elapsed() < Duration::from_secs(180), "a payment is stuck");
                *payment = client
                    .call(Call::Watch {
                        payment_id: payment.payment_id,
                        revision: payment.revision,
                        timeout_ms: 30_000,
                    })
                    .unwrap();
            }
        }
        payments
            .into_iter()
            .filter_map(|payment| payment.transaction)
            .map(|it| (it.nonce, it.raw_hex))
            .collect::<Vec<_>>()
    };
    let mut signed = Vec::new();
    let time = timed(|| {
        std::thread::scope(|scope| {
            let running: Vec<_> = (0..AGENTS).map(|index| scope.spawn(move || share(index))).collect();
            signed.extend(running.into_iter().flat_map(|agent| agent.join().unwrap()));
        })
    });
    signed.sort();
    (time, signed.into_iter().map(|(_, raw)| raw).collect())
}

/// In order, on one connection, until all are mined. Now and then anvil stalls on a transaction that arrives
/// just as the one before it is mined. The rest is then sent again, and the time that this wastes is
/// not counted.
fn send_straight(chain: &Anvil, wallet: &str, signed: &[String]) -> Duration {
    let mut stream = BufReader::new(TcpStream::connect(("127.0.0.1", chain.port)).unwrap());
    let (before, started, mut sent_after) = (chain.nonce(wallet, "latest"), Instant::now(), Vec::new());
    for raw in signed {
        let body = json!({ "jsonrpc": "2.0", "id": 1, "method": "eth_sendRawTransaction", "params": [raw] })
            .to_string();
        let request = format!(
            "POST / HTTP/1.1\r\n\
             host: localhost\r\n\
             content-type: application/json\r\n\
             content-length: {}\r\n\
             \r\n\
             {body}",
            body.len()
        );
        sent_after.push(started.elapsed());
        stream.get_mut().write_all(request.as_bytes()).unwrap();
        let reply = String::from_utf8(http::read_body(&mut stream).unwrap()).unwrap();
        assert!(reply.contains("result"), "{reply}");
    }
    loop {
        let pool = chain.rpc("txpool_status", json!([]));
        let mined = (chain.nonce(wallet, "latest") - before) as usize;
        if mined == signed.len() {
            return started.elapsed();
        }
        if pool["pending"] == "0x0" && pool["queued"] != "0x0" {
            chain.rpc("anvil_removePoolTransactions", json!([wallet]));
            return sent_after[mined] + send_straight(chain, wallet, &signed[mined..]);
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub fn under_load() {
    let (world, twin) = (World::with_limit(LIMITS), Anvil::start(""));
    twin.set_coin(&world.address, 10);
    twin.mint(TOKEN, &world.address, "1000");
    let agents: Vec<Cli> = (0..AGENTS).map(|index| world.add_agent(&format!("agent{index}"))).collect();
    world.set_network(&format!("--rpc-url {}", world.chain.url()));
    let signed = std::cell::RefCell::new(Vec::new());
    let ours = || {
        let (time, raw) = pay_all(&agents);
        signed.replace(raw);
        time
    };
    compare("1,000 transfers from 16 agents, against sending them signed", Some(2.0), 5, ours, || {
        send_straight(&twin, &world.address, &signed.borrow())
    });

    world.set_network(&format!("--rpc-url {}", world.proxy.url()));
    let before = world.proxy.calls("").len();
    pay_all(&agents);
    let each = (world.proxy.calls("").len() - before) as f64 / TRANSFERS as f64;
    let mut counts = std::collections::BTreeMap::<String, usize>::new();
    world.proxy.methods().into_iter().skip(before).for_each(|method| *counts.entry(method).or_default() += 1);
    eprintln!("calls by method: {counts:?}");
    figure("RPC calls for a payment under that load", format!("{each:.2}"), "4", each <= 4.0);
}

pub fn through_delay() {
    let world = World::with_limit(LIMITS);
    let other_key = crate::signing::KEY;
    let other = world.chain.cast(&format!("wallet address {other_key}")).unwrap();
    world.chain.set_coin(&other, 10);
    world.chain.mint(TOKEN, &other, "1000");
    world.proxy.set(|_| {
        std::thread::sleep(Duration::from_millis(50));
        Answer::Pass
    });
    let arguments = format!(
        "send {TOKEN} transfer(address,uint256) {ALICE} 10000 --private-key {other_key} --rpc-url {}",
        world.proxy.url()
    );
    let cast = || {
        assert!(
            world
                .command(&foundry("cast").to_string_lossy())
                .args(arguments.split(' '))
                .output()
                .unwrap()
                .status
                .success()
        )
    };
    let ours = || timed(|| world.pay("0.01", ALICE).expect_status("confirmed"));
    compare("a broadcast through 50 ms of delay, against `cast send`", Some(0.5), 30, ours, || timed(cast));
}

pub fn paid_call() {
    let world = World::with_limit(LIMITS);
    world.set_network(&format!("--rpc-url {}", world.chain.url()));
    let seller = Serving::official_seller(&world, "0.01");
    let url = format!("{}/v2", seller.url);
    let mut official =
        Dialogue::with(&world, "buyer.js", json!({ "mode": "time", "key": world.key, "url": url }));
    let mut theirs = || Duration::from_secs_f64(official.ask(json!({})).as_f64().unwrap() / 1_000.0);
    let mut client = connect(&world);
    let mut fetch = || {
        let fetched = client
            .fetch(&Fetch {
                url: url.clone(),
                idempotency_key: Some(uuid::Uuid::new_v4().to_string()),
                ..Fetch::default()
            })
            .unwrap();
        assert!(fetched.failure.is_none() && fetched.payment.is_some());
    };
    compare(
        "a paid call over the socket, against `@x402/fetch`",
        Some(1.1),
        200,
        || timed(&mut fetch),
        &mut theirs,
    );
    compare(
        "the same as a whole `fetch` process",
        None,
        200,
        || timed(|| world.run(&format!("fetch {url}")).ok()),
        &mut theirs,
    );
}
