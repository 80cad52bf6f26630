//! What an agent can do, defined once. An operation has a request type and a reply type, and the MCP tools,
//! the routes and the OpenAPI document are derived from those.

mod bills;
mod bridge;
mod field;
mod hosts;
mod menus;
mod operation;
mod page;
mod payees;
mod replies;
mod requests;
mod run;
mod schema;
mod services;
mod swap;
mod table;

pub use field::{Field, Surface, object_schema};
pub use menus::{MENUS, Menu};
pub use operation::{Context, Done, Effect, Operation, Piece};
pub use schema::of_reply as reply_schema;
pub use table::OPERATIONS;
