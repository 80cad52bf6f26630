//! Agents retry on any error, while the daemon keeps dying and the token keeps being taken away.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::softhsm::HsmWorld;
use super::*;

const AGENTS: usize = 4;

fn payee(index: usize) -> String {
    format!("0x{}", alloy_primitives::hex::encode(&alloy_primitives::keccak256(index.to_string())[..20]))
}

/// Every fourth payment is a purchase.
fn is_purchase(index: usize) -> bool {
    index % 4 == 3
}

fn try_to_pay(agent: &Cli, seller: &Site, index: usize) -> bool {
    let key = format!("--idempotency-key order-{index}");
    if !is_purchase(index) {
        return agent.pay_with("1", &payee(index), &key).json["status"] == "confirmed";
    }
    let bought = agent.run(&format!("fetch {}/{index} {key}", seller.url)).json;
    let id = &bought["payment_id"];
    id.is_string() && agent.run(&format!("payment show {}", text(id))).json["status"] == "confirmed"
}

#[test]
fn each_payment_is_made_exactly_once_through_kills_and_a_token_that_comes_and_goes() {
    let rounds: usize = std::env::var("TOKEN_ROUNDS").map_or(8, |count| count.parse().unwrap());
    let payments = 2 * AGENTS * rounds;
    // The limit is exactly the sum, so a payment that counted twice would get another denied.
    let Some(HsmWorld { world, hsm, address, agent, .. }) =
        HsmWorld::with_limit(&format!("--daily {payments}"))
    else {
        return;
    };
    let seller = world.settling_seller("1");
    let agents: Vec<Cli> =
        (0..AGENTS).map(|index| world.add_agent(&format!("agent-{index} --wallet hsm"))).collect();

    let mut dice = fastrand::Rng::with_seed(9);
    let next = AtomicUsize::new(0);
    for round in 0..rounds {
        // In every other round the token is away from the start, so that payments surely meet that.
        let starts_away = round % 2 == 0;
        if starts_away {
            hsm.take_away();
        }
        std::thread::scope(|scope| {
            for agent in &agents {
                scope.spawn(|| {
                    for _ in 0..2 {
                        let index = next.fetch_add(1, SeqCst);
                        until("the payment is confirmed", || try_to_pay(agent, &seller, index));
                    }
                });
            }
            if starts_away {
                until("the token is missed", || problem(&world, "signer").is_some());
            } else {
                std::thread::sleep(Duration::from_millis(dice.u64(..300)));
                hsm.take_away();
            }
            world.restart_daemon();
            hsm.give_back();
            std::thread::sleep(Duration::from_millis(dice.u64(..300)));
            world.restart_daemon();
        });
    }

    until("everything is final", || {
        rows(&world.admin("history --limit 1000").ok()).iter().all(|payment| payment["final"] == true)
    });
    let transfers: Vec<usize> = (0..payments).filter(|index| !is_purchase(*index)).collect();
    for index in &transfers {
        assert_eq!(world.chain.balance(&payee(*index)), "1", "payment {index}");
    }
    assert_eq!(world.chain.balance(ALICE), (payments - transfers.len()).to_string());
    assert_eq!(
        [world.chain.balance(&address), agent.used()],
        [1000 - payments, payments].map(|sum| sum.to_string())
    );
    assert_eq!(world.chain.nonce(&address, "pending"), transfers.len() as u64);
    assert_eq!(world.admin("reconcile").ok()["differences"], json!([]));
    agent.pay("0.000001", ALICE).expect_denial("daily");
}
