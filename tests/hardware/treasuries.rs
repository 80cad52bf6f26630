//! A key in a token that draws on a Safe.

use super::softhsm::HsmWorld;
use super::*;
use crate::treasury::owners::{ADD, MODULE, OWNER, REMOVE, SAFE, execute_batch, make_safe, place};

#[test]
fn a_draw_that_waits_for_the_token_is_not_sent_once_its_treasury_is_removed() {
    let Some(HsmWorld { world, hsm, address, agent, .. }) = HsmWorld::new() else { return };
    make_safe(&world.chain, OWNER);
    place(&world.chain, "AllowanceModule", MODULE);
    let add = format!("{ADD} --wallet hsm --safe {SAFE} --limit 100 --every 1d");
    let asked = world.admin(&add).expect_status("needs_owner");
    execute_batch(&world.chain, &asked["to_sign"]["document"]);
    world.admin(&add).expect_status("active");

    hsm.take_away();
    let waiting = start_waiting(&agent, "60", "");
    world.admin(&format!("{REMOVE} --wallet hsm")).ok();
    hsm.give_back();
    until("it is given up", || agent.show(&waiting).to_string().contains("treasury was removed"));
    agent.pay("1", BOB).expect_status("confirmed");
    assert_eq!([SAFE, &address, ALICE].map(|account| world.chain.balance(account)), ["1000", "999", "0"]);
}
