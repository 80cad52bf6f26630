//! Callers that leave before their answer, on every surface.

use std::io::{BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::thread::{sleep, spawn};
use std::time::Duration;

use crate::support::*;

const GOODS: &str = r#"{"choices": [{"message": {"content": "goods"}}], "text": "goods"}"#;

/// Sells for 1, and holds back its answers until it is told to give them.
struct SlowSeller {
    site: Site,
    may_answer: Arc<AtomicBool>,
}

impl SlowSeller {
    fn new() -> Self {
        let may_answer = Arc::new(AtomicBool::new(false));
        let gate = Arc::clone(&may_answer);
        let site = Site::selling("1", move |_| {
            until("the test lets it answer", || gate.load(SeqCst));
            Page::Whole(200, "content-type: application/json\r\n".into(), GOODS.into())
        });
        Self { site, may_answer }
    }

    fn await_payment(&self) {
        until("the seller is paid", || self.site.authorizations() > 0);
    }

    fn answer(&self) {
        self.may_answer.store(true, SeqCst);
    }

    /// Takes all the money that it was offered.
    fn settle(&self, world: &World) {
        for visit in self.site.paid_visits() {
            visit.settle(&world.chain);
        }
    }
}

/// Stands between a surface and the daemon's socket, so that a test can wait for what passes.
#[derive(Clone, Default)]
struct Tap {
    open: Arc<AtomicUsize>,
    requests: Arc<Mutex<String>>,
}

impl Tap {
    /// What the returned `Cli` starts goes through the tap.
    fn before(cli: &Cli) -> (Self, Cli) {
        let path = cli.path(&format!("{:.8}.sock", uuid::Uuid::new_v4().to_string()));
        let listener = UnixListener::bind(&path).unwrap();
        let daemon = cli.home().join("daemon.sock");
        let tap = Self::default();
        let serving = tap.clone();
        spawn(move || {
            for client in listener.incoming().flatten() {
                let tap = serving.clone();
                let daemon = UnixStream::connect(&daemon).unwrap();
                tap.open.fetch_add(1, SeqCst);
                spawn(move || tap.relay(client, daemon));
            }
        });
        let mut tapped = cli.clone();
        tapped.variables.push(("AGENTPAY_DAEMON_SOCKET", path));
        (tap, tapped)
    }

    fn relay(&self, mut client: UnixStream, mut daemon: UnixStream) {
        let mut replies = daemon.try_clone().unwrap();
        let mut to_client = client.try_clone().unwrap();
        spawn(move || std::io::copy(&mut replies, &mut to_client));
        let mut buffer = [0; 4096];
        while let Ok(length @ 1..) = client.read(&mut buffer) {
            let _ = daemon.write_all(&buffer[..length]);
            self.requests.lock().unwrap().push_str(&String::from_utf8_lossy(&buffer[..length]));
        }
        let _ = daemon.shutdown(Shutdown::Both);
        self.open.fetch_sub(1, SeqCst);
    }

    fn count(&self, words: &str) -> usize {
        self.requests.lock().unwrap().matches(words).count()
    }

    fn calls(&self, method: &str) -> usize {
        self.count(&format!("\"method\":\"{method}\""))
    }

    fn await_no_caller(&self) {
        until("the daemon has no caller", || self.open.load(SeqCst) == 0);
    }
}

fn proxy_of(cli: &Cli) -> Serving {
    Serving::start(cli.command("agentpay").args(["proxy", "--listen", "127.0.0.1:0"]))
}

fn buy_through(proxy: &Serving, cli: &Cli, site: &Site) -> TcpStream {
    let token = format!("x-agentpay-token: {}", cli.token());
    http::begin(&proxy.url, &format!("POST /{}/item", site.url), &[&token], "question")
}

/// The caller stays connected for as long as it keeps the stream.
fn answer_on(stream: &TcpStream) -> Visit {
    http::read_visit(&mut BufReader::new(stream.try_clone().unwrap())).unwrap()
}

fn world_that_reaches_loopback() -> World {
    let world = World::new();
    world.apply("[[rule]]\nservice = '127.0.0.1'\ndaily = 50").ok();
    world
}

fn openai_pays_once(kind: &str, time_outs: &str) {
    let world = World::new();
    let seller = SlowSeller::new();
    let (tap, tapped) = Tap::before(&world);
    let proxy = proxy_of(&tapped);
    let mut python = world.command(&peers().join(".venv/bin/python").to_string_lossy());
    python.arg(peers().join("openai_client.py"));
    python.args([&format!("{}/{}/v1", proxy.url, seller.site.url), &world.token(), kind, time_outs]);
    let client = Running(python.spawn().unwrap());

    seller.await_payment();
    seller.settle(&world);
    let last_attempt = format!("\"x-stainless-retry-count\",\"{time_outs}\"");
    until("its last attempt has reached the daemon", || tap.count(&last_attempt) > 0);
    // Time for a second payment, should there be one.
    sleep(Duration::from_millis(500));
    seller.answer();

    let ran = client.wait();
    assert_eq!(ran.stdout, "goods\n", "{}", ran.stderr);
    seller.settle(&world);
    assert_eq!(world.chain.balance(ALICE), "1");
}

#[test]
fn openai_pays_once_for_an_answer_slower_than_its_timeout() {
    openai_pays_once("chat", "1");
}

#[test]
fn openai_pays_once_for_an_answer_slower_than_two_timeouts() {
    openai_pays_once("chat", "2");
}

#[test]
fn openai_pays_once_for_an_upload_whose_boundary_changes_with_each_attempt() {
    openai_pays_once("upload", "1");
}

#[test]
fn a_retry_that_overtakes_the_close_of_its_first_connection_pays_nothing() {
    let world = World::new();
    let seller = SlowSeller::new();
    let (tap, tapped) = Tap::before(&world);
    let proxy = proxy_of(&tapped);
    let first = buy_through(&proxy, &world, &seller.site);
    seller.await_payment();

    let retry = buy_through(&proxy, &world, &seller.site);
    sleep(Duration::from_millis(30));
    drop(first);
    until("the retry has reached the daemon", || tap.calls("fetch") == 2);
    sleep(Duration::from_millis(500));
    seller.answer();

    let answer = answer_on(&retry);
    assert_eq!(answer.headers["x-agentpay-replayed"], "true");
    assert_eq!(answer.body, GOODS.as_bytes());
    seller.settle(&world);
    assert_eq!(world.chain.balance(ALICE), "1");
}

#[test]
fn an_answer_that_was_written_but_never_read_goes_to_the_retry() {
    let world = World::new();
    let seller = SlowSeller::new();
    seller.answer();
    let (tap, tapped) = Tap::before(&world);
    let proxy = proxy_of(&tapped);
    let first = buy_through(&proxy, &world, &seller.site);
    first.peek(&mut [0]).unwrap();
    sleep(Duration::from_millis(30));
    drop(first);
    tap.await_no_caller();

    let retry = answer_on(&buy_through(&proxy, &world, &seller.site));
    assert_eq!(retry.headers["x-agentpay-replayed"], "true");
    assert_eq!(retry.body, GOODS.as_bytes());
    assert_eq!(seller.site.authorizations(), 1);
}

#[test]
fn a_client_that_leaves_the_proxy_in_the_middle_of_a_body_gets_all_of_it_on_its_retry() {
    let world = World::new();
    let site = Site::selling("1", |_| Page::Slow(b"goods".into(), 700));
    let proxy = proxy_of(&world);
    let first = buy_through(&proxy, &world, &site);
    first.peek(&mut [0]).unwrap();
    drop(first);

    let retry = answer_on(&buy_through(&proxy, &world, &site));
    assert_eq!(retry.headers["x-agentpay-replayed"], "true");
    assert_eq!(retry.body, b"goods");
    assert_eq!(site.paid_visits().len(), 1);
}

#[test]
fn idle_clients_of_the_proxy_do_not_hold_the_room_of_answers_that_they_have_read() {
    let world = World::new();
    let site = Site::selling("1", |_| Page::Whole(200, String::new(), vec![b'y'; 1_000_000]));
    let proxy = proxy_of(&world);
    let token = format!("x-agentpay-token: {}", world.token());
    let mut idle = Vec::new();
    for number in 0..16 {
        let caller = http::begin(&proxy.url, &format!("GET /{}/{number}", site.url), &[&token], "");
        assert_eq!(answer_on(&caller).path, "200");
        idle.push(caller);
    }
}

#[test]
fn callers_of_the_proxy_that_stay_or_have_their_answer_are_separate_payments() {
    let world = World::new();
    let seller = SlowSeller::new();
    let proxy = proxy_of(&world);
    let together = [(); 3].map(|()| buy_through(&proxy, &world, &seller.site));
    until("each has paid", || seller.site.authorizations() == 3);
    seller.answer();
    for caller in &together {
        assert_eq!(answer_on(caller).headers["x-agentpay-replayed"], "false");
    }

    // These follow callers that are still connected, that have closed, and whom the proxy has closed.
    let token = format!("x-agentpay-token: {}", world.token());
    let line = format!("POST /{}/item", seller.site.url);
    for _ in 0..2 {
        answer_on(&buy_through(&proxy, &world, &seller.site));
    }
    for _ in 0..2 {
        http::ask(&proxy.url, &line, &[&token], "question").is(200);
    }
    seller.settle(&world);
    assert_eq!(world.chain.balance(ALICE), "7");
}

#[test]
fn a_caller_that_leaves_the_gateway_leaves_the_daemon_and_its_retry_gets_the_first_payment() {
    let world = world_that_reaches_loopback();
    let seller = SlowSeller::new();
    let (tap, tapped) = Tap::before(&world);
    let gateway = tapped.serve(&[]);

    let request = json!({ "url": seller.site.url });
    let caller = gateway.begin_post("/v1/fetch", "goods", &request);
    seller.await_payment();
    drop(caller);
    tap.await_no_caller();
    seller.answer();
    let retry = gateway.post("/v1/fetch", "goods", &request).is(200);
    assert_eq!(retry["body"]["text"], "goods");
    assert_eq!(seller.site.paid_visits().len(), 1);

    world.chain.automine(false);
    let order = Gateway::order("5", BOB);
    let caller = gateway.begin_post("/v1/transfers", "order", &order);
    until("it waits for the receipt", || tap.calls("watch") > 0);
    drop(caller);
    tap.await_no_caller();
    world.chain.automine(true);
    world.chain.mine(1);
    let retry = gateway.post("/v1/transfers", "order", &order).is(200);
    assert_eq!(retry["replayed"], true);
    await_confirmed(&world, &retry);
    assert_eq!(world.chain.balance(BOB), "5");
}

fn await_confirmed(world: &World, payment: &Value) {
    until("it is mined", || world.show(payment)["status"] == "confirmed");
}

fn mcp_client_gives_up(world: &World, tap: &Tap, mut client: Dialogue) {
    let seller = SlowSeller::new();
    let call =
        json!({ "name": "fetch", "arguments": { "url": seller.site.url, "idempotency_key": "goods" } });
    client.ask(json!({ "begin": call }));
    seller.await_payment();
    mentions(&client.ask(json!({ "cancel": true })), "thrown");
    tap.await_no_caller();
    seller.answer();
    let retry = &client.ask(call)["structuredContent"];
    assert_eq!(retry["body"], GOODS, "{retry}");
    assert_eq!(seller.site.paid_visits().len(), 1);

    world.chain.automine(false);
    let mut order = Gateway::order("5", BOB);
    order["idempotency_key"] = "order".into();
    let call = json!({ "name": "transfer", "arguments": order });
    client.ask(json!({ "begin": call }));
    until("it waits for the receipt", || tap.calls("watch") > 0);
    mentions(&client.ask(json!({ "cancel": true })), "thrown");
    tap.await_no_caller();
    world.chain.automine(true);
    world.chain.mine(1);
    let retry = &client.ask(call)["structuredContent"];
    assert_eq!(retry["replayed"], true);
    await_confirmed(world, retry);
    assert_eq!(world.chain.balance(BOB), "5");
}

#[test]
fn a_call_cancelled_over_stdio_leaves_the_daemon_and_its_retry_gets_the_first_payment() {
    let world = world_that_reaches_loopback();
    let (tap, tapped) = Tap::before(&world);
    mcp_client_gives_up(&world, &tap, Dialogue::with(&tapped, "mcp.js", json!({})));
}

#[test]
fn a_call_cancelled_over_http_leaves_the_daemon_and_its_retry_gets_the_first_payment() {
    let world = world_that_reaches_loopback();
    let (tap, tapped) = Tap::before(&world);
    let gateway = tapped.serve(&[]);
    let way = json!({ "url": format!("{}/mcp", gateway.server.url), "token": gateway.token });
    mcp_client_gives_up(&world, &tap, Dialogue::with(&world, "mcp.js", way));
}

#[test]
fn the_call_of_a_killed_mcp_host_goes_to_the_next_host() {
    let world = world_that_reaches_loopback();
    let (tap, tapped) = Tap::before(&world);
    let gateway = tapped.serve(&[]);
    let over_http = json!({ "url": format!("{}/mcp", gateway.server.url), "token": gateway.token });
    for way in [json!({}), over_http] {
        let seller = SlowSeller::new();
        let url = &seller.site.url;
        let call = json!({ "name": "fetch", "arguments": { "url": url, "idempotency_key": url } });
        let mut host = Dialogue::with(&tapped, "mcp.js", &way);
        host.ask(json!({ "begin": call }));
        seller.await_payment();
        host.kill();
        tap.await_no_caller();
        seller.answer();

        let retry = Dialogue::with(&tapped, "mcp.js", &way).ask(call);
        assert_eq!(retry["structuredContent"]["body"], GOODS, "{retry}");
        assert_eq!(seller.site.paid_visits().len(), 1);
    }
}
