//! Lists: paging, the lite view, chosen fields and TOON.

use agentpay_protocol::text::quoted;
use agentpay_protocol::{Error, Result};
use serde_json::{Map, Value, json};

use super::field::{Arguments, Field, Kind};
use super::shape::Shape;
use super::{Done, Surface};

pub const FIELDS: &[Field] = &[
    Field::new(
        "view",
        Kind::Word(&["lite", "full"]),
        "How much of each item. The default is full over HTTP, and lite in MCP",
    ),
    Field::new("fields", Kind::Text, "Only these keys, with commas between them"),
    Field::new("format", Kind::Word(&["json", "toon"]), "TOON costs a model fewer tokens"),
    Field::new("limit", Kind::Whole(1, 500), "Items in a page; 20 by default"),
    Field::new("cursor", Kind::Text, "The next_cursor of the page before"),
];

pub fn size(arguments: &Arguments) -> usize {
    arguments.value("limit").as_u64().unwrap_or(20) as usize
}

pub fn new(items: Vec<Value>, next_cursor: Option<String>) -> Done {
    json!({ "items": items, "next_cursor": next_cursor }).into()
}

/// A page of a list that the daemon gives whole.
pub fn of_whole(items: Vec<Value>, arguments: &Arguments) -> Result<Done> {
    let (start, size) = (arguments.parsed::<usize>("cursor")?.unwrap_or(0), size(arguments));
    let next = Some(start.saturating_add(size)).filter(|next| *next < items.len());
    Ok(new(items.into_iter().skip(start).take(size).collect(), next.map(|next| next.to_string())))
}

fn chosen_keys(shape: &Shape, arguments: &Arguments) -> Result<Option<Vec<&'static str>>> {
    let Some(chosen) = arguments.text("fields") else {
        let is_lite = arguments.text("view").map_or(arguments.surface == Surface::Mcp, |view| view == "lite");
        return Ok(is_lite.then(|| shape.lite.iter().map(|(key, _)| *key).collect()));
    };
    let known = || shape.keys().map(|(key, _)| *key);
    let find = |typed: &str| {
        known().find(|key| *key == typed.trim()).ok_or_else(|| {
            Error::invalid(format!("an item has no key {}", quoted(typed)))
                .hint(format!("choose from {}", known().collect::<Vec<_>>().join(", ")))
        })
    };
    chosen.split(',').map(find).collect::<Result<_>>().map(Some)
}

pub fn shaped(mut page: Value, shape: &Shape, arguments: &Arguments) -> Result<Done> {
    if let Some(keys) = chosen_keys(shape, arguments)? {
        // Every item gets every key, which lets TOON write them as one table.
        for item in page["items"].as_array_mut().into_iter().flatten() {
            *item = keys.iter().map(|key| (key.to_string(), item[key].clone())).collect::<Map<_, _>>().into();
        }
    }
    let toon = (arguments.value("format") == "toon").then(|| toon_format::encode_default(&page)).transpose();
    Ok(Done { toon: toon.map_err(Error::internal)?, ..page.into() })
}
