//! A payment knows the equal one before it for a minute, and no longer.
#![allow(clippy::unwrap_used)]

mod common;

use std::sync::atomic::Ordering::SeqCst;

use agentpay_ledger::{Database, Payment, Writer};
use agentpay_protocol::view::Summary;
use agentpay_protocol::{Amount, U256, Wei};
use uuid::Uuid;

/// Returns the new payment's id, and that of the equal one before it.
fn pay(writer: &mut Writer, fingerprint: &'static str) -> (Uuid, Option<Uuid>) {
    let summary = Summary {
        command: "transfer".into(),
        description: "send 1 USD".into(),
        chain_id: 1,
        network_name: "net".into(),
        from: "wallet".into(),
        asset: "USD".into(),
        asset_id: "usd".into(),
        decimals: 0,
        amount: Amount::whole(1),
        amount_wei: Wei(U256::from(1)),
        counterparty: "payee-0000".into(),
    };
    let paid = writer.run_now(move |tx| {
        let mut payment = Payment::new(tx.now, None, common::payment(0, 0, 1), summary, Default::default());
        payment.fingerprint = fingerprint.into();
        let before = tx.recent_equal(fingerprint)?;
        tx.save(&mut payment)?;
        Ok((payment.id, before.map(|it| it.id)))
    });
    paid.unwrap()
}

#[test]
fn an_equal_payment_is_found_for_a_minute_even_across_tidying() {
    let (mut writer, clock) = common::start(Database::in_memory(&common::settings("version = 1")).unwrap());
    pay(&mut writer, "other");
    clock.0.fetch_add(30_000, SeqCst);
    let (first, before) = pay(&mut writer, "rent");
    assert_eq!(before, None);

    // This commit tidies.
    clock.0.fetch_add(60_000, SeqCst);
    assert_eq!(pay(&mut writer, "other").1, None);
    let (second, before) = pay(&mut writer, "rent");
    assert_eq!(before, Some(first));
    assert_eq!(pay(&mut writer, "rent").1, Some(second));

    clock.0.fetch_add(60_001, SeqCst);
    assert_eq!(pay(&mut writer, "rent").1, None);
}
