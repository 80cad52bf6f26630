//! What an agent can do, defined once. The MCP tools, the routes and the OpenAPI document are made from it.

pub mod field;
mod page;
mod run;
pub mod shape;
mod table;

use std::sync::Weak;

use agentpay_protocol::call::Scope;
use agentpay_protocol::client::Client;
use agentpay_protocol::view::Payment;
use agentpay_protocol::{Error, Result};
use field::{Arguments, Field};
use serde_json::{Map, Value};
use shape::Shape;
pub use table::{KEY, OPERATIONS};

use crate::shares::Share;

#[derive(Clone, Copy, PartialEq)]
pub enum Surface {
    Mcp,
    Http,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    Reads,
    /// It answers with a page of its shape.
    Lists,
    Spends,
}

pub struct Operation {
    pub name: &'static str,
    pub about: &'static str,
    /// A method and a path.
    pub route: (&'static str, &'static str),
    /// It is an MCP tool for agents with one of these scopes.
    pub tool_for: &'static [Scope],
    pub effect: Effect,
    own_fields: &'static [Field],
    pub shape: &'static Shape,
    run: fn(&mut Client, &Arguments) -> Result<Done>,
}

#[derive(Default)]
pub struct Done {
    pub body: Value,
    /// The body as TOON, where that was asked for.
    pub toon: Option<String>,
    /// Why nothing was paid or got. The body still tells of the payment.
    pub failure: Option<Error>,
    pub is_waiting: bool,
}

impl From<Value> for Done {
    fn from(body: Value) -> Self {
        Self { body, ..Self::default() }
    }
}

impl Done {
    fn about(payment: &Payment, mut body: Value, surface: Surface) -> Self {
        let is_waiting = payment.status == agentpay_protocol::view::Status::PendingApproval;
        let then = match surface {
            _ if payment.purchase.is_some() => {
                "Repeat this call with the same idempotency key to get the answer"
            }
            _ if payment.reserved => "Execute it to have it paid once it is approved",
            Surface::Mcp => {
                "It is sent once it is approved; wait for that with the payment tool and wait_seconds"
            }
            Surface::Http => {
                "It is sent once it is approved; wait for that with GET /v1/payments/{payment_id}?wait_seconds=50"
            }
        };
        if is_waiting {
            body["next_step"] = format!(
                "A person must approve this. It has not failed, so do not pay in another way. {then}."
            )
            .into();
        }
        Self { is_waiting, ..body.into() }
    }
}

impl Operation {
    pub fn fields(&self, surface: Surface) -> impl Iterator<Item = &'static Field> {
        let paging = if self.effect == Effect::Lists { page::FIELDS } else { &[] };
        self.own_fields.iter().chain(paging).filter(move |field| surface == Surface::Http || field.is_in_tool)
    }

    pub fn perform(
        &self,
        client: &mut Client,
        values: Map<String, Value>,
        surface: Surface,
        share: Weak<Share>,
    ) -> Result<Done> {
        let arguments = Arguments::checked(self.fields(surface).collect(), values, surface, share)?;
        let done = (self.run)(client, &arguments)?;
        if self.effect == Effect::Lists { page::shaped(done.body, self.shape, &arguments) } else { Ok(done) }
    }
}
