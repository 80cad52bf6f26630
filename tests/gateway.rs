//! The HTTP API.

use std::io::{BufRead, BufReader, Write};

use crate::support::*;

#[test]
fn an_agent_elsewhere_pays_once_and_waits_for_a_person() {
    let world = World::new();
    world.ask_above("50", "100");
    let (gateway, order) = (world.serve(&[]), |amount| Gateway::order(amount, ALICE));

    let paid = gateway.post("/v1/transfers", "a", &order("5")).is(200);
    assert_eq!(
        (&paid["status"], &gateway.post("/v1/transfers", "\"a\"", &order("5")).is(200)["payment_id"]),
        (&json!("confirmed"), &paid["payment_id"])
    );
    assert_eq!(world.pay_with("5", ALICE, "--idempotency-key a").ok()["payment_id"], paid["payment_id"]);
    assert_eq!(
        gateway.post("/v1/transfers", "a", &order("6")).is(409)["error"]["code"],
        "IdempotencyConflict"
    );
    assert_eq!(gateway.post("/v1/transfers", "b", &order("900")).is(403)["error"]["code"], "PolicyDenied");
    mentions(
        &http::ask(
            &gateway.server.url,
            "POST /v1/transfers",
            &[&format!("x-api-key: {}", gateway.token)],
            &order("1").to_string(),
        )
        .is(400),
        "Idempotency-Key",
    );

    let id = text(&gateway.post("/v1/transfers", "c", &order("60")).is(202)["payment_id"]);
    assert_eq!(gateway.ask(&format!("GET /v1/approvals/{id}")).is(200)["status"], "pending");
    world.admin(&format!("approve {id}")).ok();
    assert_eq!(gateway.ask(&format!("GET /v1/payments/{id}?wait_seconds=50")).is(200)["status"], "confirmed");
    assert_eq!(world.chain.balance(ALICE), "65");
    assert_eq!(
        gateway.ask("GET /v1/balance?token=usd&view=lite").is(200)["items"],
        json!([{ "network": "local", "asset": "USD", "amount": "935" }])
    );

    world.admin("approval-limits --max-open 1").ok();
    world.apply("[[rule]]\napprove_above = 1").ok();
    gateway.post("/v1/transfers", "d", &order("2")).is(202);
    let busy = gateway.post("/v1/transfers", "e", &order("3"));
    assert_eq!((busy.status, busy.headers["retry-after"].as_str()), (429, "1"));
    assert!(
        gateway
            .ask("GET /metrics")
            .text
            .contains("agentpay_request_seconds_count{route=\"/v1/transfers\",status=\"429\"} 1")
    );
    world.kill_daemon();
    assert_eq!((gateway.ask("GET /health").status, gateway.ask("GET /v1/budget").status), (503, 503));
}

#[test]
fn a_reservation_holds_budget_until_it_is_executed_or_released() {
    let world = World::new();
    let gateway = world.serve(&[]);
    let first = gateway.post("/v1/reservations", "a", &Gateway::order("60", ALICE)).is(200);
    assert_eq!(
        (&first["status"], &first["reserved"], world.used().as_str()),
        (&json!("approved"), &json!(true), "60")
    );
    world.pay("50", BOB).expect_denial("daily");
    world.restart_daemon();
    world.assert_nothing_moved();
    assert_eq!(
        gateway.ask(&format!("POST /v1/payments/{}/release", text(&first["payment_id"]))).is(200)["status"],
        "cancelled"
    );
    gateway.ask(&format!("POST /v1/payments/{}/execute", text(&first["payment_id"]))).is(409);

    world.ask_above("70", "100");
    let second = text(&world.sign("100", ALICE, "--reserve").exits(2)["payment_id"]);
    assert_eq!(world.admin(&format!("approve {second}")).ok()["recipient_is"], "new");
    until("the approved reservation holds budget", || world.used() == "100");
    world.run(&format!("payment execute {second}")).expect_status("confirmed");
    assert_eq!(gateway.ask(&format!("POST /v1/payments/{second}/execute")).is(200)["status"], "confirmed");
    assert_eq!((world.chain.balance(ALICE).as_str(), world.used().as_str()), ("100", "100"));
}

#[test]
fn no_route_shows_one_agents_data_to_another() {
    let world = World::new();
    world.ask_above("50", "100");
    let (own, other) = (world.serve(&[]), world.add_agent("other").serve(&[]));
    let secret = |amount| {
        json!({
            "network": "local",
            "token": "usd",
            "to": ALICE,
            "amount": amount,
            "memo": "s3cret",
        })
    };
    let ids = [("/v1/transfers", "5"), ("/v1/transfers", "60"), ("/v1/reservations", "7")]
        .map(|(path, amount)| text(&own.post(path, amount, &secret(amount)).json["payment_id"]));

    for (path, methods) in own.ask("GET /openapi.json").json["paths"].as_object().unwrap() {
        let method = if methods["get"].is_object() { "GET" } else { "POST" };
        for id in &ids {
            let asked = path
                .replace("{payment_id}", id)
                .replace("{approval_request_id}", id)
                .replace("{bill_id}", id)
                .replace("/events", "/events?after=0");
            let answer = other.ask(&format!("{method} {asked}"));
            assert!(
                if asked.contains(id) { answer.status == 404 } else { !answer.text.contains(id) },
                "{asked}: {}",
                answer.text
            );
            assert!(!answer.text.contains("s3cret"));
        }
    }
    assert_eq!(other.post("/v1/transfers", "5", &secret("5")).is(200)["replayed"], false);
    mentions(&own.ask("GET /v1/events?after=0").is(200), "s3cret");
}

#[test]
fn strangers_other_sites_and_private_addresses_are_refused() {
    let world = World::new();
    let (gateway, reader) =
        (world.serve(&["--allow-host", "pay.example"]), world.add_agent("reader --scope read").serve(&[]));
    let key = format!("x-api-key: {}", gateway.token);
    let status = |headers: &[&str]| {
        ["GET /v1/wallet", "POST /mcp"].map(|line| http::ask(&gateway.server.url, line, headers, "").status)
    };
    assert_eq!((status(&[]), status(&["authorization: Bearer wrong"])), ([401; 2], [401; 2]));
    for hostile in [
        "host: rebound.example",
        "origin: https://other.example",
        "origin: http://localhost:1",
        "origin: null",
    ] {
        assert_eq!(status(&[&key, hostile]), [403; 2], "{hostile}");
    }
    assert_eq!(status(&[&key, "host: pay.example:8403", "origin: https://pay.example"])[0], 200);
    reader.post("/v1/transfers", "a", &Gateway::order("1", ALICE)).is(403);
    mentions(&world.run("serve --listen 0.0.0.0:0").expect_error("InvalidInput"), "--allow-plain-http");

    let site = Site::selling("1", |_| {
        Page::Whole(200, "content-type: application/json\r\n".into(), b"[1.10]".into())
    });
    gateway.post("/v1/fetch", "b", &json!({ "url": site.url })).is(403);
    assert!(site.visits().is_empty());
    world.apply("[[rule]]\nallow_services = '127.0.0.1'").ok();
    assert_eq!(
        gateway.post("/v1/fetch", "b", &json!({ "url": site.url, "max_amount": "1" })).is(200)["body_base64"],
        "WzEuMTBd"
    );
    let missing = Site::new(|_| Page::text(404, ""));
    assert_eq!(
        gateway.post("/v1/fetch", "c", &json!({ "url": missing.url })).is(424)["error"]["retryable"],
        false
    );
}

#[test]
fn it_speaks_tls_with_the_owners_certificate() {
    let cli = Cli::new();
    cli.admin("setup --sandbox").ok();
    let make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out \
                cert.pem -subj /CN=test -addext subjectAltName=IP:127.0.0.1";
    assert!(cli.command("openssl").args(make.split(' ')).output().unwrap().status.success());
    cli.run("serve --tls-cert cert.pem --tls-key cert.pem").expect_error("InvalidInput");
    let gateway = cli.serve(&["--tls-cert", "cert.pem", "--tls-key", "key.pem"]);
    let script = "import http.client as h, ssl, sys; \
                  c = h.HTTPSConnection(sys.argv[1], \
                  context=ssl.create_default_context(cafile='cert.pem')); c.request('GET', '/health'); \
                  print(c.getresponse().read().decode())";
    assert_eq!(
        python(&cli, &["-c", script, gateway.server.url.strip_prefix("https://").unwrap()]).ok()["ok"],
        true
    );
}

#[test]
fn events_stream_over_http_and_from_the_command_line() {
    let world = World::new();
    let gateway = world.serve(&[]);
    world.pay("1", ALICE).ok();
    let mut stream = std::net::TcpStream::connect(gateway.server.url.trim_start_matches("http://")).unwrap();
    write!(
        stream,
        "GET /v1/events HTTP/1.0\r\n\
         host: localhost\r\n\
         accept: text/event-stream\r\n\
         last-event-id: 0\r\n\
         x-api-key: {}\r\n\
         \r\n",
        gateway.token
    )
    .unwrap();
    let mut sent = BufReader::new(stream)
        .lines()
        .filter_map(|line| line.unwrap().strip_prefix("data: ").map(String::from));
    let mut following = world.spawn("events --follow --after 0");
    let mut printed = BufReader::new(following.0.stdout.take().unwrap()).lines().map(Result::unwrap);

    world.pay("900", ALICE).expect_error("PolicyDenied");
    for kind in ["transaction.completed", "transaction.declined"] {
        let [one, other] =
            [sent.next(), printed.next()].map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
        assert_eq!((&one["type"], &one), (&json!(kind), &other));
    }
    world.restart_daemon();
    world.pay("2", ALICE).ok();
    assert!(printed.next().unwrap().contains("\"amount\":\"2\""));
    following.signal(rustix::process::Signal::TERM);
    following.wait();
}

#[test]
fn schemathesis_finds_no_server_error_and_no_mismatch() {
    let cli = Cli::new();
    cli.admin("setup --sandbox").ok();
    cli.admin("token set-chain usd sandbox --daily 50").ok();
    // Without the scope `http`, a made-up URL is refused before anything is dialled.
    let agent = cli.add_agent("fuzzed --scope read,transfer,approve");
    ["--amount 1", "--amount 900"].iter().for_each(|amount| {
        drop(agent.run(&format!("transfer --network sandbox --token usd --to {ALICE} --broadcast {amount}")))
    });
    let gateway = agent.serve(&[]);
    // Whether a name or a key means anything is the daemon's to say, so a request that fits the schema
    // may get 400.
    let settings = format!(
        "seed = 7\n\
         [auth.openapi.bearer]\n\
         bearer = '{}'\n\
         [checks]\n\
         positive_data_acceptance.enabled = false\n\
         [parameters]\n\
         'query.wait_seconds' = 0",
        gateway.token
    );
    let (settings, document) =
        (cli.write("schemathesis.toml", settings), format!("{}/openapi.json", gateway.server.url));
    let ran = python(
        &cli,
        &[
            "-m",
            "schemathesis.cli",
            "--config-file",
            &settings,
            "run",
            &document,
            "--max-examples",
            "25",
            "--phases",
            "coverage,fuzzing",
            "--no-color",
        ],
    );
    assert!(ran.code == 0 && ran.stdout.contains("Tested: 33"), "{}{}", ran.stdout, ran.stderr);
}

#[test]
fn open_streams_hold_only_their_agents_share_of_the_gateway() {
    let world = World::new();
    let helper = world.acting_as(&world.run("subagent add helper").ok());
    let other = world.add_agent("other");
    let gateway = world.serve(&[]);
    let token_of = |cli: &Cli| format!("x-api-key: {}", cli.token());
    let wallet = |cli: &Cli| http::ask(&gateway.server.url, "GET /v1/wallet", &[&token_of(cli)], "");

    let mut streams = Vec::new();
    for _ in 0..256 {
        let headers = [&token_of(&world), "accept: text/event-stream"];
        let mut stream =
            std::io::BufReader::new(http::begin(&gateway.server.url, "GET /v1/events", &headers, ""));
        assert_eq!(http::read_visit(&mut stream).unwrap().path, "200");
        streams.push(stream);
    }
    assert_eq!(wallet(&helper).is(429)["error"]["code"], "RateLimited");
    wallet(&other).is(200);
    drop(streams);
    until("its share is free again", || wallet(&world).status == 200);

    let swollen = json!({ "url": "https://a.invalid", "metadata": { "zeros": vec![0; 200_000] } });
    mentions(&gateway.post("/v1/fetch", "swollen", &swollen).is(413), "too many JSON values");
}
