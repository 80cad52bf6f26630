//! One request or one payment, in full.

use agentpay_protocol::text::printable;
use agentpay_protocol::words;
use ratatui::style::Stylize;
use ratatui::text::{Line, Span};
use serde_json::Value;

use crate::data::{list, text};

fn labelled(pairs: Vec<(&str, String)>) -> Vec<Line<'static>> {
    let line = |(label, value): (&str, String)| {
        Line::from(vec![Span::from(format!("{label:9} ")).bold(), Span::from(value)])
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

/// In the words of the terminal, the chat and the browser.
pub fn request(request: &Value) -> Vec<Line<'static>> {
    let Ok(request) = serde_json::from_value(request.clone()) else {
        return vec!["This request cannot be read. Do not approve it.".into()];
    };
    let mut pairs = words::request(&request);
    // What the agent wrote comes last, so that it cannot push a fact off the screen.
    pairs.sort_by_key(|(label, _)| ["data", "memo", "reason", "reference", "category"].contains(label));
    labelled(pairs.into_iter().map(|(label, value)| (label, printable(&value, usize::MAX))).collect())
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
