//! What the tests are told with.

pub mod anvil;
#[allow(dead_code, reason = "each test uses some of it")]
pub mod cctp;
mod cli;
mod dialogue;
pub mod feeds;
#[allow(dead_code, reason = "each test uses some of its habits")]
pub mod free_node;
#[allow(dead_code, reason = "each test uses some of it")]
pub mod gasless;
mod gateway;
pub mod http;
mod permits;
mod proxy;
mod sellers;
#[allow(dead_code, reason = "each test uses some of it")]
pub mod solana;
#[allow(dead_code, reason = "each test uses some of it")]
pub mod tempo;
mod throwaway;
mod transcript;
#[allow(dead_code, reason = "each test uses some of it")]
pub mod uniswap;
mod wire;
mod world;

use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use anvil::{Anvil, PERMIT2, TOKEN, units};
pub use cli::{Cli, PASSWORD, Ran, Running};
pub use dialogue::Dialogue;
pub use gateway::Gateway;
pub use proxy::{Answer, Proxy};
pub use sellers::{Page, Serving, Site, Visit, offer};
pub use serde_json::{Value, json};
pub use throwaway::Throwaway;
pub use transcript::follow_pages;
pub use wire::Wire;
pub use world::World;

pub const ALICE: &str = "0x00000000000000000000000000000000000a11ce";
pub const BOB: &str = "0xb0b0000000000000000000000000000000000b0b";
pub const GWEI: u64 = 1_000_000_000;

pub fn peers() -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../tests/peers")
}

/// Runs the Python that has the test peers installed.
pub fn python(cli: &Cli, arguments: &[&str]) -> Ran {
    Running(cli.command(&peers().join(".venv/bin/python").to_string_lossy()).args(arguments).spawn().unwrap())
        .wait()
}

/// Polls until `probe` gives something. The limit only keeps a broken build from hanging.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < Duration::from_secs(150), "never happened: {what}");
        std::thread::sleep(
            (started.elapsed() / 5).clamp(Duration::from_millis(10), Duration::from_millis(400)),
        );
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

#[track_caller]
pub fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

#[track_caller]
pub fn rows(value: &Value) -> &Vec<Value> {
    value.as_array().unwrap_or_else(|| panic!("not a list: {value}"))
}

#[track_caller]
pub fn mentions(value: &Value, words: &str) {
    assert!(value.to_string().contains(words), "{words:?} is not in {value:#}");
}
