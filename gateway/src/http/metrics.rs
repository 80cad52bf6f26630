//! Counts of requests for Prometheus. Anybody may read them, so they name no agent and no amount.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::extract::{MatchedPath, Request, State};
use axum::http::header;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::Gateway;

/// By route and status.
#[derive(Default)]
pub struct Metrics(Mutex<BTreeMap<(String, u16), (u64, Duration)>>);

pub async fn count(State(gateway): State<Gateway>, request: Request, next: Next) -> Response {
    let (route, started) = (
        request.extensions().get::<MatchedPath>().map_or("none", MatchedPath::as_str).to_owned(),
        Instant::now(),
    );
    let response = next.run(request).await;
    let mut all = gateway.metrics.0.lock().unwrap_or_else(PoisonError::into_inner);
    let (count, time) = all.entry((route, response.status().as_u16())).or_default();
    (*count, *time) = (*count + 1, *time + started.elapsed());
    response
}

pub async fn show(State(gateway): State<Gateway>) -> Response {
    let is_up = u8::from(gateway.check_daemon().await.is_ok());
    let mut text = format!(
        "# HELP agentpay_daemon_up Whether the daemon answers and is unlocked.\n# TYPE agentpay_daemon_up gauge\nagentpay_daemon_up {is_up}\n\
         # HELP agentpay_request_seconds Requests, and the time until their answers began.\n# TYPE agentpay_request_seconds summary\n"
    );
    for ((route, status), (count, time)) in
        gateway.metrics.0.lock().unwrap_or_else(PoisonError::into_inner).iter()
    {
        let labels = format!("{{route=\"{route}\",status=\"{status}\"}}");
        text.push_str(&format!(
            "agentpay_request_seconds_count{labels} {count}\nagentpay_request_seconds_sum{labels} {}\n",
            time.as_secs_f64()
        ));
    }
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text).into_response()
}
