//! A route for each operation.

use std::sync::Arc;

use agentpay_protocol::fetch::MAX_BODY_BYTES;
use agentpay_protocol::frame::{Auth, cause_without_values};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Error, Result};
use axum::extract::{Query, Request, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use axum::{Json, Router};
use serde_json::{Map, Value};

use super::{Gateway, events, guard};
use crate::operations::field::Field;
use crate::operations::{Done, KEY, OPERATIONS, Operation, Surface};
use crate::shares::Share;
use crate::{link, reply};

const MAX_REQUEST_BYTES: usize = 64 * 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Path,
    Query,
    KeyHeader,
    Body,
}

pub fn place(operation: &Operation, field: &Field) -> Place {
    match (field.name, operation.route) {
        (name, (_, path)) if path.contains(&format!("{{{name}}}")) => Place::Path,
        (_, (method, path)) if method == "GET" || path.contains('{') => Place::Query,
        (name, _) if name == KEY.name => Place::KeyHeader,
        _ => Place::Body,
    }
}

pub fn routes(gateway: &Gateway) -> Router<Gateway> {
    OPERATIONS.iter().fold(Router::new(), |router, operation| {
        let method = if operation.route.0 == "GET" { MethodFilter::GET } else { MethodFilter::POST };
        let handle = async move |State(gateway): State<Gateway>, request: Request| {
            answer(operation, gateway, request).await.unwrap_or_else(reply::refusal)
        };
        router.route(
            operation.route.1,
            on(method, handle).route_layer(from_fn_with_state(gateway.clone(), guard::authenticate)),
        )
    })
}

pub fn parse_json<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    serde_json::from_slice(text).map_err(|error| {
        Error::invalid(format!("the body is not the JSON object expected: {}", cause_without_values(&error)))
    })
}

async fn values(
    operation: &Operation,
    parts: &Parts,
    body: axum::body::Body,
    share: &Share,
) -> Result<Map<String, Value>> {
    let field_in = |wanted: Place| {
        operation.fields(Surface::Http).filter(move |field| place(operation, field) == wanted)
    };
    let most_bytes = if operation.name == "fetch" { 2 * MAX_BODY_BYTES } else { MAX_REQUEST_BYTES };
    let mut values = Map::new();
    if field_in(Place::Body).next().is_some() {
        values = parse_json(&share.read_json_text(body, most_bytes).await?)?;
    }
    let Query(query) = Query::<Vec<(String, String)>>::try_from_uri(&parts.uri)
        .map_err(|_| Error::invalid("the query cannot be read"))?;
    for (name, text) in query {
        let field = field_in(Place::Query).find(|field| field.name == name && !values.contains_key(&name));
        let field = field.ok_or_else(|| {
            Error::invalid(format!(
                "the query has {} twice, or this route has no such parameter",
                quoted(&name)
            ))
        })?;
        values.insert(name, field.read_text(text));
    }
    let segments = operation.route.1.split('/').zip(parts.uri.path().split('/'));
    values.extend(
        segments.filter_map(|(pattern, id)| {
            Some((pattern.strip_prefix('{')?.strip_suffix('}')?.into(), id.into()))
        }),
    );
    if field_in(Place::KeyHeader).next().is_some() {
        let key = parts
            .headers
            .get("idempotency-key")
            .and_then(|key| std::str::from_utf8(key.as_bytes()).ok())
            .filter(|_| !values.contains_key(KEY.name));
        let key = key.ok_or_else(|| {
            Error::invalid("spending needs the header Idempotency-Key, and no key in the body")
                .hint(KEY.about)
        })?;
        // The header's own standard puts it in quotes.
        values.insert(
            KEY.name.into(),
            key.strip_prefix('"').and_then(|key| key.strip_suffix('"')).unwrap_or(key).into(),
        );
    }
    Ok(values)
}

async fn answer(operation: &'static Operation, gateway: Gateway, request: Request) -> Result<Response> {
    let (parts, body) = request.into_parts();
    let auth = parts.extensions.get::<Auth>().cloned().unwrap_or_default();
    let share = parts.extensions.get::<Arc<Share>>();
    let share = share.ok_or_else(|| Error::internal("the request was not admitted"))?;
    let values = values(operation, &parts, body, share).await?;
    if operation.name == "events" && events::is_wanted(&parts.headers) {
        return events::stream(gateway, auth, &parts.headers, values.get("after")).await;
    }
    let room = Arc::downgrade(share);
    let done = link::with_client(&gateway.home, auth, move |client| {
        operation.perform(client, values, Surface::Http, room)
    });
    Ok(match done.await? {
        Done { failure: Some(error), body, .. } => reply::failure(&error, body),
        Done { toon: Some(toon), .. } => {
            ([(header::CONTENT_TYPE, "text/toon; charset=utf-8")], toon).into_response()
        }
        Done { is_waiting: true, body, .. } if operation.route.0 == "POST" => {
            (StatusCode::ACCEPTED, Json(body)).into_response()
        }
        Done { body, .. } => Json(body).into_response(),
    })
}
