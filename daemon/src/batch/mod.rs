//! Batches. A row is known by what it pays, so a file can be saved anew or reordered and is still the
//! same run.

mod ask;
mod batches;
mod check;
mod funds;
mod names;
mod order;
mod pay;
mod plan;
mod recognise;
mod resolve;
mod runs;
mod slots;
mod stated;

pub use batches::Batches;
