//! What one agent's batches can take of the daemon, and what is left for the others.

use agentpay_protocol::batch::Batch;
use agentpay_protocol::{Code, Error};

use crate::batch_support::{Socket, batch, payee};
use crate::support::*;

/// The most memory that the daemon has had, where the system tells.
#[cfg(target_os = "linux")]
fn peak_megabytes(world: &World) -> u64 {
    let pid = world.daemon().unwrap().as_raw_nonzero();
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() / 1024
}

fn empty_rows(count: usize) -> Vec<u8> {
    format!("[{}{{}}]", "{},".repeat(count - 1)).into_bytes()
}

#[track_caller]
fn refused<T>(result: Result<T, Error>, code: Code) -> Error {
    let error = result.err().expect("it was not refused");
    assert_eq!(error.code, code, "{error}");
    error
}

#[cfg(target_os = "linux")]
#[test]
fn millions_of_empty_rows_are_refused_without_being_built() {
    let world = World::new();
    let error =
        refused(Socket::to(&world).send(&empty_rows(3_000_000), Batch::default()), Code::InvalidInput);
    assert!(error.message.contains("100000 rows"), "{error}");
    let peak = peak_megabytes(&world);
    assert!(peak < 200, "the daemon took {peak} MB");
}

#[test]
fn problems_warnings_and_rows_are_bounded() {
    let world = World::new();
    let error = refused(Socket::to(&world).send(&empty_rows(5_000), Batch::default()), Code::InvalidInput);
    assert_eq!(error.detail::<Vec<Value>>("problems").unwrap().len(), 1_000);
    assert!(error.message.contains("more than 1000 problems"), "{error}");

    let denied: String = (0..1_200).map(|number| format!("{},0.01\n", payee(number))).collect();
    world.admin("token set-chain usd local --per-tx 0.005 --daily 100").ok();
    let error = batch(&world, denied, "--dry-run").expect_error("PolicyDenied");
    assert_eq!(rows(&error["details"]["problems"]).len(), 1_000);

    let equal = batch(&world, format!("{ALICE},0.001\n").repeat(1_200), "--dry-run").ok();
    assert_eq!(rows(&equal["warnings"]).len(), 1_001);
    mentions(&equal["warnings"][1_000], "199 more");

    let long = format!("to,amount,id\n{ALICE},0.001,{}\n", "x".repeat(9_000));
    mentions(&batch(&world, long, "--dry-run").expect_error("InvalidInput"), "8 KB");
}

#[test]
fn large_batches_take_turns_and_a_small_one_passes_them() {
    let world = World::new();
    let other = world.admin("agent add other").ok();
    // The first batch stays under way for as long as the node keeps it waiting.
    let gate = std::sync::Arc::new(std::sync::RwLock::new(()));
    let closed = gate.write().unwrap();
    let (reached, is_under_way) = std::sync::mpsc::channel();
    let waiting = std::sync::Arc::clone(&gate);
    world.proxy.on("eth_estimateGas", 1, move |_| {
        reached.send(()).unwrap();
        drop(waiting.read());
        Answer::Pass
    });
    let mut socket = Socket::to(&world);
    let first = std::thread::spawn(move || socket.plan("first", 2_001).map(drop));
    is_under_way.recv().unwrap();

    assert!(refused(Socket::to(&world).plan("second", 2_001), Code::RateLimited).retryable);
    refused(Socket::as_agent(&world, &other).plan("large", 2_001), Code::RateLimited);
    Socket::as_agent(&world, &other).plan("small", 3).unwrap();
    drop(closed);
    first.join().unwrap().unwrap();

    refused(Socket::to(&world).plan("second", 2_001), Code::RateLimited);
    Socket::as_agent(&world, &other).plan("large", 2_001).unwrap();
}

#[test]
fn one_agents_waiting_rows_leave_room_for_anothers() {
    let world = World::new();
    let other = world.admin("agent add other").ok();
    // Broadcasts wait, unsigned, while the next nonce is reserved.
    world.run("nonce reserve --network local").ok();
    let mut socket = Socket::to(&world);
    let plan = socket.plan("many", 401).unwrap();
    socket.pay(&plan, 0..200, true).unwrap();
    socket.pay(&plan, 200..400, true).unwrap();
    refused(socket.pay(&plan, 400..401, true), Code::RateLimited);

    let mut socket = Socket::as_agent(&world, &other);
    let plan = socket.plan("few", 2).unwrap();
    assert_eq!(socket.pay(&plan, 0..2, true).unwrap().len(), 2);
}

#[test]
fn the_text_that_an_agents_batches_put_in_the_inbox_is_bounded() {
    let world = World::new();
    world.apply("[[rule]]\napprove_above = 0.001").ok();
    let memo = "\u{1f4b8}".repeat(500);
    let file =
        |count| (0..count).map(|number| format!("{},0.01,,{memo}\n", payee(number))).collect::<String>();
    mentions(&batch(&world, file(1_100), "--dry-run").expect_error("InvalidInput"), "2 MB");

    batch(&world, file(550), "--run-id one").exits(2);
    batch(&world, file(550), "--run-id two").expect_error("RateLimited");
    world.add_agent("other").run("batch pay.csv --network local --token usd --run-id three").exits(2);
}
