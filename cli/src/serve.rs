//! The commands that serve other programs until they are stopped.

use std::net::SocketAddr;

use agentpay_protocol::Result;
use serde_json::{Value, json};

use crate::context::Context;
use crate::output::Output;

fn announce(context: &Context, url: &str) {
    Output::new(json!({ "listening": true, "url": url }), format!("Listening at {url}"))
        .deliver(context.global.json);
}

pub fn proxy(context: &Context, listen: SocketAddr) -> Result<Output> {
    agentpay_gateway::proxy::run(context.home.clone(), listen, |address| {
        announce(context, &format!("http://{address}"))
    })?;
    Ok(Output::new(Value::Null, ""))
}
