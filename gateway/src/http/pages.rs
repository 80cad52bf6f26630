//! The approver's pages. They are fixed files: all that agents wrote reaches them as JSON, and is set as text.

use agentpay_protocol::call::{BrowserCall, Call};
use agentpay_protocol::frame::Auth;
use agentpay_protocol::{Code, Error, Result};
use axum::body::Body;
use axum::extract::State;
use axum::http::header;
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};

use super::{Gateway, api};
use crate::{reply, shares};

const MAX_CALL_BYTES: usize = 16 * 1024;

pub fn routes() -> Router<Gateway> {
    let page = get(async || Html(include_str!("../../pages/page.html")));
    let file =
        |kind: &'static str, text: &'static str| get(async move || ([(header::CONTENT_TYPE, kind)], text));
    Router::new()
        .route("/approve/{id}/{secret}", page.clone())
        .route("/enrol/{code}", page)
        .route("/page.js", file("text/javascript", include_str!("../../pages/page.js")))
        .route("/page.css", file("text/css", include_str!("../../pages/page.css")))
        .route(
            "/page",
            post(async |State(gateway): State<Gateway>, body: Body| {
                relay(gateway, body).await.unwrap_or_else(reply::refusal)
            }),
        )
}

async fn relay(gateway: Gateway, body: Body) -> Result<Response> {
    let broken =
        |cause: Error| Error::new(Code::NotFound, format!("this link or request is not whole: {cause}"));
    let read = axum::body::to_bytes(body, MAX_CALL_BYTES).await;
    let text = read.map_err(|_| broken(shares::too_large(MAX_CALL_BYTES)))?;
    let call: BrowserCall = api::parse_json(&text).map_err(broken)?;
    Ok(Json(gateway.ask(Auth::Connection, Call::Browser(call)).await?).into_response())
}
