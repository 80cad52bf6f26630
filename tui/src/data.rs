//! What the daemon last said.

use std::collections::BTreeMap;

use agentpay_protocol::frame::Secret;
use agentpay_protocol::text::printable;
use agentpay_protocol::{Amount, Result};
use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Status,
    Approvals,
    Budgets,
    Payments,
    Alerts,
    Schedules,
    Tokens,
    Networks,
    Agents,
    Balances,
}

/// Why a call was made, which says what to do with its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Act(&'static str),
    Preview,
    Apply,
}

pub enum Update {
    News(Topic, Result<Value>),
    Answer(Purpose, Result<Value>),
    Password(Result<Secret>),
}

#[derive(Default)]
pub struct Data(pub BTreeMap<Topic, Value>);

impl Data {
    pub fn get(&self, topic: Topic) -> &Value {
        self.0.get(&topic).unwrap_or(&Value::Null)
    }

    pub fn rows(&self, topic: Topic) -> &[Value] {
        list(self.get(topic))
    }
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Every value passes through here on its way to the screen, so none can act as an escape code.
pub fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => printable(text, 70_000),
        Value::Array(values) => values.iter().map(text).collect::<Vec<_>>().join("; "),
        other => printable(&other.to_string(), 70_000),
    }
}

pub fn amount(value: &Value) -> Amount {
    text(value).parse().unwrap_or_default()
}

pub fn time(value: &Value) -> String {
    text(value)
        .parse::<jiff::Timestamp>()
        .map(|at| at.strftime("%m-%d %H:%M").to_string())
        .unwrap_or_default()
}

/// With the year, for what may be far ahead.
pub fn date_and_time(value: &Value) -> String {
    text(value).parse::<jiff::Timestamp>().map(|at| at.strftime("%F %H:%M").to_string()).unwrap_or_default()
}
