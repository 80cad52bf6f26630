//! An operation's arguments: their schema, and the check that goes with it.

use std::str::FromStr;
use std::sync::Weak;

use agentpay_protocol::text::quoted;
use agentpay_protocol::{Error, Result};
use serde_json::{Map, Value, json};

use super::Surface;
use crate::shares::Share;

#[derive(Clone, Copy)]
pub enum Kind {
    Text,
    /// A string, as a JSON number may have been rounded on its way.
    Amount,
    Id,
    Flag,
    Whole(u64, u64),
    Word(&'static [&'static str]),
    /// Names with a text each.
    Headers,
    Object,
}

#[derive(Clone, Copy)]
pub struct Field {
    pub name: &'static str,
    pub kind: Kind,
    pub about: &'static str,
    pub is_required: bool,
    pub is_in_tool: bool,
}

impl Field {
    pub const fn new(name: &'static str, kind: Kind, about: &'static str) -> Self {
        Self { name, kind, about, is_required: false, is_in_tool: true }
    }

    pub const fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    /// The tool list is in every prompt, so it has only what a model needs.
    pub const fn http_only(self) -> Self {
        Self { is_in_tool: false, ..self }
    }

    pub fn schema(&self, surface: Surface) -> Value {
        match (self.kind, surface) {
            (Kind::Amount, Surface::Http) => {
                json!({ "type": "string", "pattern": r"^\s*([0-9]+\.?[0-9]*|\.[0-9]+)\s*$" })
            }
            (Kind::Id, Surface::Http) => json!({ "type": "string", "format": "uuid" }),
            (Kind::Amount, Surface::Mcp) => json!({ "type": "string", "description": "token units" }),
            (Kind::Text | Kind::Id, _) => json!({ "type": "string" }),
            (Kind::Flag, _) => json!({ "type": "boolean" }),
            (Kind::Whole(least, most), Surface::Http) => {
                json!({ "type": "integer", "minimum": least, "maximum": most })
            }
            (Kind::Whole(..), Surface::Mcp) => json!({ "type": "integer" }),
            (Kind::Word(words), _) => json!({ "type": "string", "enum": words }),
            (Kind::Headers, Surface::Http) => {
                json!({ "type": "object", "additionalProperties": { "type": "string" } })
            }
            (Kind::Headers | Kind::Object, _) => json!({ "type": "object" }),
        }
    }

    /// A value from a URL, where everything is text.
    pub fn read_text(&self, text: String) -> Value {
        match self.kind {
            Kind::Flag | Kind::Whole(..) => {
                serde_json::from_str(&text).ok().filter(|it: &Value| !it.is_null()).unwrap_or(text.into())
            }
            _ => text.into(),
        }
    }

    fn check(&self, value: &Value) -> Result<()> {
        let text = value.as_str();
        let (fits, wanted) = match self.kind {
            Kind::Text => (text.is_some(), "a string".into()),
            Kind::Amount => (text.is_some(), "a string in token units, such as \"2.5\"".into()),
            Kind::Id => (text.is_some_and(|text| text.parse::<uuid::Uuid>().is_ok()), "a UUID".into()),
            Kind::Flag => (value.is_boolean(), "true or false".into()),
            Kind::Whole(least, most) => (
                value.as_u64().is_some_and(|it| (least..=most).contains(&it)),
                format!("a whole number from {least} to {most}"),
            ),
            Kind::Word(words) => {
                (text.is_some_and(|text| words.contains(&text)), format!("one of {}", words.join(", ")))
            }
            Kind::Headers => (
                value.as_object().is_some_and(|it| it.values().all(Value::is_string)),
                "an object of strings".into(),
            ),
            Kind::Object => (value.is_object(), "an object".into()),
        };
        if fits { Ok(()) } else { Err(Error::invalid(format!("{} must be {wanted}", self.name))) }
    }
}

pub fn object_schema<'a>(fields: impl Iterator<Item = &'a Field>, surface: Surface) -> Map<String, Value> {
    let (mut properties, mut required) = (Map::new(), Vec::new());
    for field in fields {
        let mut schema = field.schema(surface);
        if surface == Surface::Http {
            schema["description"] = field.about.into();
        }
        properties.insert(field.name.into(), schema);
        required.extend(field.is_required.then_some(field.name));
    }
    let mut schema =
        Map::from_iter([("type".into(), "object".into()), ("properties".into(), properties.into())]);
    schema.extend((!required.is_empty()).then(|| ("required".into(), required.into())));
    schema.extend((surface == Surface::Http).then(|| ("additionalProperties".into(), false.into())));
    schema
}

pub struct Arguments {
    values: Map<String, Value>,
    pub surface: Surface,
    /// It is gone once the caller has left.
    pub share: Weak<Share>,
}

impl Arguments {
    /// A misspelt `max_amount` must not pay without a cap, so an unknown name is an error.
    pub fn checked(
        fields: Vec<&Field>,
        mut values: Map<String, Value>,
        surface: Surface,
        share: Weak<Share>,
    ) -> Result<Self> {
        // Some hosts make a model fill in every field, with null for none.
        values.retain(|_, value| surface == Surface::Http || !value.is_null());
        for (name, value) in &values {
            let unknown = || {
                let known: Vec<&str> = fields.iter().map(|field| field.name).collect();
                Error::invalid(format!("there is no field {}", quoted(name)))
                    .hint(format!("the fields are: {}", known.join(", ")))
            };
            fields.iter().find(|field| field.name == name).ok_or_else(unknown)?.check(value)?;
        }
        match fields.iter().find(|field| field.is_required && !values.contains_key(field.name)) {
            Some(field) => Err(Error::invalid(format!("{} is missing", field.name)).hint(field.about)),
            None => Ok(Self { values, surface, share }),
        }
    }

    pub fn value(&self, name: &str) -> &Value {
        self.values.get(name).unwrap_or(&Value::Null)
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.value(name).as_str().map(String::from)
    }

    pub fn parsed<T: FromStr<Err: std::fmt::Display>>(&self, name: &str) -> Result<Option<T>> {
        let parse = |text: &str| {
            text.parse().map_err(|cause| Error::invalid(format!("{name} cannot be read: {cause}")))
        };
        self.value(name).as_str().map(parse).transpose()
    }

    pub fn needed<T: FromStr<Err: std::fmt::Display>>(&self, name: &str) -> Result<T> {
        self.parsed(name)?.ok_or_else(|| Error::invalid(format!("{name} is missing")))
    }
}
