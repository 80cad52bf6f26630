//! One request or one payment, in full.

use ratatui::style::Stylize;
use ratatui::text::{Line, Span};
use serde_json::Value;

use crate::data::{list, text};

fn labelled(pairs: Vec<(&str, String)>) -> Vec<Line<'static>> {
    let line = |(label, value): (&str, String)| {
        Line::from(vec![Span::from(format!("{label:10}")).bold(), Span::from(value)])
    };
    pairs.into_iter().filter(|(_, value)| !value.is_empty()).map(line).collect()
}

/// The agent's words come last and are marked, so that they can neither pass for facts nor push them off the screen.
fn agents_words(about: &Value) -> [(&'static str, String); 3] {
    [("Memo", "memo"), ("Reference", "reference"), ("Category", "category")].map(|(label, key)| {
        (
            label,
            about
                .get(key)
                .filter(|words| !words.is_null())
                .map(|words| format!("the agent says \"{}\"", text(words)))
                .unwrap_or_default(),
        )
    })
}

pub fn request(request: &Value) -> Vec<Line<'static>> {
    let (field, intent) = (|key: &str| text(&request[key]), &request["intent"]);
    let mut pairs = Vec::from_iter(intent.get("changes").map(|_| ("Agent", text(&intent["agent"]))));
    pairs.extend(
        list(&intent["changes"])
            .iter()
            .map(|change| (if intent["type"] == "batch" { "Batch" } else { "Change" }, text(change))),
    );
    if request["payment_id"].is_string() {
        let left = |budget: &Value| {
            format!(
                "{} of {} {} {}",
                text(&budget["remaining"]),
                text(&budget["limit"]),
                text(&budget["asset"]),
                text(&budget["window"])
            )
        };
        let delivery = if request["broadcast"] == true { "sent by the daemon" } else { "only signed" };
        pairs.extend([
            ("Agent", field("agent")),
            (
                "Amount",
                format!("{} {} on {}, {delivery}", field("amount"), field("asset"), field("network_name")),
            ),
            ("To", format!("{} ({})", field("recipient"), field("recipient_is"))),
            ("Does", field("description")),
            (
                "Fee",
                format!(
                    "up to {} {} now; the limit is {}",
                    field("max_fee"),
                    field("fee_asset"),
                    text(&intent["fee_limit"])
                ),
            ),
            ("Leaves", list(&request["budget_after"]).iter().map(left).collect::<Vec<_>>().join("; ")),
        ]);
    }
    pairs.extend([
        ("Paused as", field("reasons")),
        ("Needs", field("needs")),
        ("Signed by", field("approved_by")),
    ]);
    let call = if request["command"] == "broadcast" {
        &intent["plan"]["message"]["data"]
    } else {
        &intent["plan"]["typed_data"]
    };
    pairs.push(("Data", text(call)));
    pairs.extend(agents_words(intent.get("agent_says").unwrap_or(request)));
    labelled(pairs)
}

pub fn payment(payment: &Value) -> Vec<Line<'static>> {
    let field = |key: &str| text(&payment[key]);
    let mut pairs = vec![
        ("Payment", field("payment_id")),
        ("Status", format!("{}{}", field("status"), if payment["final"] == true { ", final" } else { "" })),
        ("Time", field("created_at")),
        ("Agent", field("agent")),
        ("Does", field("description")),
        ("Network", field("network_name")),
        ("Hash", text(&payment["transaction"]["hash"])),
        ("Block", text(&payment["receipt"]["block_number"])),
        ("Why", text(&payment["failure"]["message"])),
        ("Warnings", field("warnings")),
    ];
    pairs.extend(agents_words(payment));
    labelled(pairs)
}

pub fn schedule(schedule: &Value) -> Vec<Line<'static>> {
    let field = |key: &str| text(&schedule[key]);
    labelled(vec![
        ("Pays", format!("{} on {}", field("to"), field("network"))),
        ("Agent", field("agent")),
        ("Repeats", field("repeats")),
        (
            "Next",
            list(&schedule["next_runs"])
                .iter()
                .take(3)
                .map(crate::data::date_and_time)
                .collect::<Vec<_>>()
                .join(", "),
        ),
        ("Runs", format!("{} made, {} missed", field("runs_made"), field("runs_missed"))),
    ])
}
