//! A key in a PKCS#11 token.
//!
//! The token's module is other people's native code, which may hang or crash and could read the vault's keys.
//! So it is loaded only in a child process, which the daemon ends whenever anything goes wrong.

mod child;
mod messages;
mod process;
mod token;

pub use child::serve;
pub use token::Token;
