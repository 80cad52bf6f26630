//! An agent that writes to the socket itself.

use jiff::{SignedDuration, Timestamp};

use crate::support::*;

#[test]
fn replayed_stale_oversized_and_malformed_messages_are_refused() {
    let world = World::new();
    let code = |request: &Value| text(&Wire::to(&world).ask(request)["error"]["code"]);
    let reserve = Wire::request(&world, "reserve_nonce", json!({ "network": "local" }));
    let lease = Wire::to(&world).ask(&reserve)["result"]["reservation_id"].take();
    let (release, pay) = (
        Wire::request(&world, "release_nonce", json!({ "reservation_id": lease })),
        Wire::transfer(&world, "5", ALICE),
    );
    let denied = Wire::transfer(&world, "101", ALICE);
    assert_eq!([code(&release), code(&pay), code(&denied)], ["null", "null", "PolicyDenied"]);
    world.admin("token set-chain usd local --daily 500").ok();
    world.restart_daemon();

    let at = |seconds| json!(Timestamp::now() + SignedDuration::from_secs(seconds));
    for request in [&reserve, &release, &pay, &denied] {
        assert_eq!(code(request), "ReplayDetected");
        let changes = [
            ("issued_at", at(-121), "RequestExpired"),
            ("issued_at", at(200), "RequestExpired"),
            ("expires_at", at(400), "InvalidInput"),
            ("v", json!(2), "UnsupportedVersion"),
            ("extra", json!(1), "InvalidInput"),
        ];
        for (key, value, expected) in changes {
            let mut changed = request.clone();
            (changed["id"], changed[key]) = (json!(uuid::Uuid::new_v4()), value);
            assert_eq!(code(&changed), expected, "{key}");
        }
    }
    let mut wire = Wire::to(&world);
    for line in
        [&b"\n"[..], b"not json\n", b"\xff\xfe\x00\n", b"{\"v\":1}\n", &[&[b'['; 30_000][..], b"\n"].concat()]
    {
        wire.write(line);
        assert_eq!(wire.read()["error"]["code"], "InvalidInput");
    }
    wire.write(&[b'x'; 32 * 1024 + 1]);
    assert_eq!(wire.read()["error"]["code"], "PayloadTooLarge");
    world.pay_with("1", ALICE, &format!("--memo {}", "m".repeat(40_000))).expect_error("PayloadTooLarge");

    world.pay("1", ALICE).expect_status("confirmed");
    assert_eq!(world.chain.balance(ALICE), "6");
}

#[test]
fn one_request_sent_on_many_connections_at_once_pays_once() {
    let world = World::new();
    let line = format!("{}\n", Wire::transfer(&world, "5", ALICE));
    let mut wires: Vec<Wire> = (0..10).map(|_| Wire::to(&world)).collect();
    wires.iter_mut().for_each(|wire| wire.write(line.as_bytes()));
    let paid: Vec<Value> =
        wires.iter_mut().map(|wire| wire.read()["result"].take()).filter(Value::is_object).collect();
    assert_eq!(paid.len(), 1);
    world.settles_as(&paid[0], "confirmed");
    assert_eq!(world.chain.balance(ALICE), "5");
}

#[test]
fn wrong_guesses_are_slowed_down_and_do_not_lock_the_admin_out() {
    let world = World::new();
    let guess = |password: &str| {
        let mut request =
            Wire::request(&world, "admin", json!({ "method": "change", "params": { "kind": "freeze" } }));
        request["auth"] = json!({ "password": password });
        text(&Wire::to(&world).ask(&request)["error"]["code"])
    };
    assert_eq!(guess("wrong"), "Unauthorized");
    until("guessing is refused", || guess("wrong") == "RateLimited");
    let stop = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                (0..20_000)
                    .take_while(|_| !stop.load(std::sync::atomic::Ordering::SeqCst))
                    .for_each(|_| drop(guess("wrong")))
            });
        }
        world
            .spawn_with("admin freeze --vault-password-stdin --json", "wrong\n")
            .wait()
            .expect_error("Unauthorized");
        let was_frozen = world.run("status").ok()["frozen"].take();
        let ran = world.admin("freeze");
        stop.store(true, std::sync::atomic::Ordering::SeqCst);
        assert_eq!((was_frozen, ran.code), (json!(false), 0));
    });
    world.pay("1", ALICE).expect_error("Frozen");
}

#[test]
fn a_misspelt_label_is_refused() {
    let world = World::new();
    let mut request = Wire::transfer(&world, "5", ALICE);
    request["call"]["params"]["labels"] = json!({ "refrence": "INV-17" });
    mentions(&Wire::to(&world).ask(&request)["error"], "refrence");
    world.assert_nothing_moved();
}
