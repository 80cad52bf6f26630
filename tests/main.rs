//! Black-box tests: the built binary against anvil, cast and viem. `scripts/test` installs those.
#![allow(clippy::unwrap_used)]

mod support;

mod agents;
mod approvals;
mod approvers;
mod asking;
mod audit;
mod batch_approvals;
mod batch_limits;
mod batch_reruns;
mod batch_support;
mod batches;
mod buying;
mod bypass;
mod chaos;
mod fees;
mod gateway;
mod home;
mod input;
mod keys;
mod leaving;
mod machine;
mod manual;
mod mcp;
mod nonces;
mod notifying;
mod paying;
mod policy;
mod reports;
mod retries;
mod sandbox;
mod sellers;
mod sending;
mod service;
mod services;
mod signatures;
mod socket;
mod standing;
mod switching;
mod tokens;
mod tui;
mod upgrade;
