//! The OpenAPI document, made from the operations.

use serde_json::{Map, Value, json};

use super::api::{Place, place};
use crate::operations::field::{Field, object_schema};
use crate::operations::{Effect, OPERATIONS, Operation, Surface};

const FAILURES: [(&str, &str); 11] = [
    ("400", "InvalidInput"),
    ("401", "The token is missing, wrong, expired or revoked"),
    ("403", "PolicyDenied, Frozen, ApprovalRejected, ApprovalExpired, or a scope that the agent lacks"),
    ("404", "NotFound, also for what is another agent's"),
    ("409", "IdempotencyConflict, AlreadyPaid or Cancelled"),
    ("413", "PayloadTooLarge"),
    ("422", "InsufficientFunds, WouldRevert, Reverted or UnsupportedOffer"),
    ("424", "The node or the seller failed"),
    ("429", "RateLimited; see Retry-After"),
    ("500", "Internal or VaultDamaged"),
    ("503", "StorageFailed, or DaemonUnavailable with Retry-After"),
];

fn named(schema: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{schema}") })
}

fn parameter(field: &Field, place: Place) -> Option<Value> {
    let (name, place) = match place {
        Place::Body => return None,
        Place::Path => (field.name, "path"),
        Place::Query => (field.name, "query"),
        Place::KeyHeader => ("Idempotency-Key", "header"),
    };
    Some(
        json!({ "name": name, "in": place, "required": field.is_required, "description": field.about, "schema": field.schema(Surface::Http) }),
    )
}

fn responses(operation: &Operation) -> Map<String, Value> {
    let item = named(operation.shape.name);
    let content = if operation.effect == Effect::Lists {
        let properties = json!({ "items": { "type": "array", "items": item }, "next_cursor": { "type": ["string", "null"] } });
        json!({ "application/json": { "schema": { "type": "object", "required": ["items", "next_cursor"], "properties": properties } }, "text/toon": {} })
    } else {
        json!({ "application/json": { "schema": item } })
    };
    let waits =
        (operation.effect == Effect::Spends).then_some(("202", "It waits for a person; see next_step"));
    let good = [("200", "Done")]
        .into_iter()
        .chain(waits)
        .map(|(status, about)| (status.into(), json!({ "description": about, "content": content })));
    good.chain(
        FAILURES.map(|(status, _)| {
            (status.into(), json!({ "$ref": format!("#/components/responses/{status}") }))
        }),
    )
    .collect()
}

fn described(operation: &Operation) -> Value {
    let fields = || operation.fields(Surface::Http);
    let parameters: Vec<Value> =
        fields().filter_map(|field| parameter(field, place(operation, field))).collect();
    let mut described = json!({ "operationId": operation.name, "summary": operation.about, "parameters": parameters, "responses": responses(operation) });
    let mut in_body = fields().filter(|field| place(operation, field) == Place::Body).peekable();
    if in_body.peek().is_some() {
        described["requestBody"] = json!({ "required": true, "content": { "application/json": { "schema": object_schema(in_body, Surface::Http) } } });
    }
    described
}

pub fn document() -> Value {
    let (text, list) =
        (json!({ "type": "string" }), json!({ "type": "array", "items": { "type": "object" } }));
    let keys = json!({ "code": text, "message": text, "retryable": { "type": "boolean" }, "hint": text, "violations": list, "payment_id": text });
    let error = json!({ "type": "object", "required": ["code", "message", "retryable"], "properties": keys });
    let (mut paths, mut schemas) = (
        json!({}),
        json!({ "Failure": { "type": "object", "required": ["error"], "properties": { "error": error } } }),
    );
    for operation in OPERATIONS {
        paths[operation.route.1][operation.route.0.to_lowercase()] = described(operation);
        schemas[operation.shape.name] = operation.shape.schema();
    }
    let failure = |(status, about): (&str, &str)| {
        (
            status.into(),
            json!({ "description": about, "content": { "application/json": { "schema": named("Failure") } } }),
        )
    };
    json!({
        "openapi": "3.1.0",
        "info": { "title": "AgentPay", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "bearer": [] }, { "key": [] }],
        "paths": paths,
        "components": {
            "schemas": schemas,
            "responses": Map::from_iter(FAILURES.map(failure)),
            "securitySchemes": { "bearer": { "type": "http", "scheme": "bearer" }, "key": { "type": "apiKey", "in": "header", "name": "X-API-Key" } },
        },
    })
}
