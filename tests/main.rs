//! Black-box tests: the built binary against anvil, cast and viem. `scripts/test` installs those.
#![allow(clippy::unwrap_used)]

mod buying;
mod sellers;
mod service;
mod services;
mod support;
mod switching;
mod upgrade;

mod agents;
mod approvals;
mod approvers;
mod audit;
mod bypass;
mod chaos;
mod fees;
mod home;
mod input;
mod keys;
mod machine;
mod nonces;
mod paying;
mod policy;
mod reports;
mod retries;
mod sandbox;
mod sending;
mod signatures;
mod socket;
mod tokens;
mod tui;
