//! Tempo's expiring transactions, which sellers send late, twice or never, through the real rail.
//! In half of the runs the wallet also draws on a treasury, as its access key.

mod chain;
mod escrow;
mod keychain;
mod run;
mod seller;
mod sessions;

/// A simulation that never got anywhere would pass too.
const EVENTS: [&str; 12] = [
    "crash",
    "replayed",
    "proven_dead",
    "paid",
    "sponsored",
    "split",
    "reverted",
    "drawn",
    "draw signed anew",
    "outside draw",
    "InsufficientFunds",
    "PolicyDenied",
];

#[test]
fn the_invariants_hold_on_tempo() {
    crate::seeds::run_all(50, &EVENTS.map(String::from), run::simulate);
}

const SESSION_EVENTS: [&str; 10] = [
    "crash",
    "replayed",
    "top-up",
    "streamed",
    "started over",
    "channel_closed",
    "withdrawn",
    "Frozen",
    "PaidRequestFailed",
    "PolicyDenied",
];

#[test]
fn the_invariants_hold_for_payment_channels() {
    crate::seeds::run_all(40, &SESSION_EVENTS.map(String::from), sessions::simulate);
}
