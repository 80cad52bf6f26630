//! Bridging over HTTP and MCP.

use super::commands_of;
use crate::support::cctp::Bridged;
use crate::support::*;

fn order() -> Value {
    json!({ "network": "local", "to_network": "far", "token": "usd", "amount": "100", "fast": true })
}

#[test]
fn a_bridge_is_quoted_and_made_over_http() {
    let pair = Bridged::with_limit("--daily 100");
    let gateway = pair.serve(&[]);
    let key = format!("x-api-key: {}", gateway.token);
    let quote =
        http::ask(&gateway.server.url, "POST /v1/bridge-quotes", &[&key], &order().to_string()).is(200);
    assert_eq!(quote["bridge"]["max_fee"], "0.013");
    pair.assert_nothing_moved();

    let paid = gateway.post("/v1/bridges", "move-1", &order()).is(200);
    assert_eq!(commands_of(&paid), ["approve", "bridge", "mint"]);
    pair.settles_as(&paid, "confirmed");
    assert_eq!(gateway.post("/v1/bridges", "move-1", &order()).is(200)["payment_id"], paid["payment_id"]);
    assert_eq!(pair.holdings(&pair.address), ["900", "99.987"]);
}

#[test]
fn a_model_quotes_and_makes_a_bridge() {
    let pair = Bridged::with_limit("--daily 100");
    let mut model = Dialogue::with(&pair, "mcp.js", json!({}));
    let mut call = |tool: &str, name: &str, arguments: Value| {
        let choice = json!({ "name": name, "arguments": arguments.to_string() });
        model.ask(json!({ "name": tool, "arguments": choice }))["structuredContent"].take()
    };
    assert_eq!(call("lookup", "bridge_quote", order())["bridge"]["arrives"], "99.987");

    let mut keyed = order();
    keyed["idempotency_key"] = json!("move-1");
    let paid = call("action", "bridge", keyed.clone());
    pair.settles_as(&paid, "confirmed");
    assert_eq!(call("action", "bridge", keyed)["replayed"], true);
    assert_eq!(pair.holdings(&pair.address), ["900", "99.987"]);
}
