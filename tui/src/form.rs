//! Forms, and the changes that they stand for.

use agentpay_protocol::admin::{Change, ManualApproval, NetworkChange, TokenChange};
use agentpay_protocol::{Amount, Error, Result, Wei};
use ratatui::crossterm::event::KeyCode;
use serde_json::Value;
use zeroize::Zeroizing;

use crate::data::text;

#[derive(Clone)]
pub enum Subject {
    Limits(Value),
    NewToken,
    Approval(Value),
    Network(Option<Value>),
    Rejection(Value),
    Filter,
    Password,
}

pub struct Field {
    pub label: &'static str,
    pub value: Zeroizing<String>,
    /// What leaving it blank means.
    pub blank: &'static str,
}

pub struct Form {
    pub title: String,
    pub subject: Subject,
    pub fields: Vec<Field>,
    pub focus: usize,
    pub error: Option<String>,
}

impl Form {
    /// A key that types into a field, or moves between them.
    pub fn edit(&mut self, code: KeyCode, with_control: bool) {
        let count = self.fields.len();
        let value = &mut self.fields[self.focus].value;
        match code {
            KeyCode::Char('u') if with_control => value.clear(),
            KeyCode::Char(typed) if !with_control => value.push(typed),
            KeyCode::Backspace => drop(value.pop()),
            KeyCode::Tab | KeyCode::Down => self.focus = (self.focus + 1) % count,
            KeyCode::BackTab | KeyCode::Up => self.focus = (self.focus + count - 1) % count,
            _ => {}
        }
    }

    pub fn new(subject: Subject) -> Self {
        let field = |label, value: &Value, blank| Field { label, value: Zeroizing::new(text(value)), blank };
        let empty = |label, blank| field(label, &Value::Null, blank);
        let limits = |token: &Value| {
            [("Per payment", "per_tx"), ("Daily", "daily"), ("Weekly", "weekly")]
                .map(|(label, key)| field(label, &token[key], "as it is"))
        };
        let (title, fields) = match &subject {
            Subject::Limits(token) => (
                format!("Editing Network: {} for {}", text(&token["network"]), text(&token["symbol"])),
                limits(token).into(),
            ),
            Subject::NewToken => {
                let naming = [empty("Key", ""), empty("Network", ""), empty("Address", "its own coin")];
                ("New Token".into(), naming.into_iter().chain(limits(&Value::Null)).collect())
            }
            Subject::Approval(token) => (
                format!("Add Manual Approval: {} on {}", text(&token["symbol"]), text(&token["network"])),
                vec![
                    empty("Approval Recipient", "anyone"),
                    empty("Approval Min Amount", "0"),
                    empty("Approval Max Amount", ""),
                    empty("Approval Priority", "100"),
                ],
            ),
            Subject::Network(network) => {
                let known = network.as_ref().unwrap_or(&Value::Null);
                let naming =
                    [empty("Key", ""), empty("Chain id", "")].into_iter().filter(|_| network.is_none());
                let settings = [
                    ("Confirmations", "confirmations"),
                    ("Max fee per payment", "max_gas_per_tx"),
                    ("Daily fees", "daily_gas"),
                ];
                let rest = [empty("RPC URLs", "as they are")]
                    .into_iter()
                    .chain(settings.map(|(label, key)| field(label, &known[key], "as it is")));
                (format!("Network {}", text(&known["key"])), naming.chain(rest).collect())
            }
            Subject::Rejection(request) => {
                (format!("Reject {}", text(&request["id"])), vec![empty("Reason", "none")])
            }
            Subject::Filter => ("Filter".into(), vec![empty("Words", "show all")]),
            Subject::Password => ("Locked".into(), vec![empty("Vault password", "")]),
        };
        Self { title, subject, fields, focus: 0, error: None }
    }

    pub fn value(&self, label: &str) -> Option<String> {
        let field = self.fields.iter().find(|field| field.label == label)?;
        Some(field.value.trim().to_owned()).filter(|value| !value.is_empty())
    }

    fn required(&self, label: &str) -> Result<String> {
        self.value(label).ok_or_else(|| Error::invalid(format!("{label} is needed")))
    }

    fn read<T: std::str::FromStr<Err: std::fmt::Display>>(&self, label: &str) -> Result<Option<T>> {
        self.value(label)
            .map(|typed| typed.parse().map_err(|error| Error::invalid(format!("{label}: {error}"))))
            .transpose()
    }

    fn limits(&self, key: String, network: String) -> Result<TokenChange> {
        Ok(TokenChange {
            key,
            network,
            per_tx: self.read("Per payment")?,
            daily: self.read("Daily")?,
            weekly: self.read("Weekly")?,
            ..TokenChange::default()
        })
    }

    /// `None` for a form that changes no settings.
    pub fn change(&self) -> Result<Option<Change>> {
        Ok(Some(match &self.subject {
            Subject::Limits(token) => {
                Change::SetToken(self.limits(text(&token["key"]), text(&token["chain_id"]))?)
            }
            Subject::NewToken => {
                let (limits, address) =
                    (self.limits(self.required("Key")?, self.required("Network")?)?, self.value("Address"));
                Change::SetToken(TokenChange { native: address.is_none(), address, ..limits })
            }
            Subject::Approval(token) => {
                let decimals = text(&token["decimals"]).parse().map_err(Error::internal)?;
                let in_base_units = |label| {
                    Ok::<_, Error>(Wei(self.read::<Amount>(label)?.unwrap_or_default().to_base(decimals)?))
                };
                self.required("Approval Max Amount")?;
                Change::AddManualApproval(ManualApproval {
                    min_amount_wei: in_base_units("Approval Min Amount")?,
                    max_amount_wei: in_base_units("Approval Max Amount")?,
                    priority: self.read("Approval Priority")?.unwrap_or(100),
                    tokens: vec![text(&token["key"])],
                    allow_native_eth: false,
                    network: Some(text(&token["chain_id"])),
                    recipient: self.value("Approval Recipient"),
                })
            }
            Subject::Network(known) => Change::SetNetwork(NetworkChange {
                key: known.as_ref().map_or_else(|| self.required("Key"), |known| Ok(text(&known["key"])))?,
                chain_id: self.read("Chain id")?,
                rpc_urls: self
                    .value("RPC URLs")
                    .unwrap_or_default()
                    .split_whitespace()
                    .map(Into::into)
                    .collect(),
                confirmations: self.read("Confirmations")?,
                max_gas_per_tx: self.read("Max fee per payment")?,
                daily_gas: self.read("Daily fees")?,
                ..NetworkChange::default()
            }),
            Subject::Rejection(_) | Subject::Filter | Subject::Password => return Ok(None),
        }))
    }
}
