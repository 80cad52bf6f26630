//! The daemon over HTTP and MCP. Each request becomes calls on the socket, with the caller's own token.

mod listen;
pub mod proxy;
mod reply;
