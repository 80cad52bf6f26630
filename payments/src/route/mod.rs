//! Getting a payment the money that it lacks, from another token or another network.
//!
//! A route is one or two funding steps of the payment's own work. So it is decided and approved with the
//! payment, and the payment's key answers a retry.

mod advice;
mod plan;
mod sources;
