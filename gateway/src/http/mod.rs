//! `agentpay serve`: the operations as routes, MCP, and the pages for approvers.

mod api;
mod cancellation;
mod events;
mod guard;
mod metrics;
mod openapi;
mod pages;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use agentpay_protocol::call::Call;
use agentpay_protocol::frame::Auth;
use agentpay_protocol::home::Home;
use agentpay_protocol::{Code, Error, Result};
use axum::extract::State;
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use rmcp::transport::streamable_http_server::session::never::NeverSessionManager;
use rmcp::transport::{StreamableHttpServerConfig, StreamableHttpService};
use serde_json::{Value, json};

use crate::mcp::Tools;
use crate::shares::Shares;
use crate::{link, listen, reply};

pub struct Options {
    pub listen: SocketAddr,
    /// The certificate chain and its key, in PEM form.
    pub tls: Option<(PathBuf, PathBuf)>,
    pub allow_plain_http: bool,
    /// Names that it is reached by, besides `localhost` and addresses.
    pub hosts: Vec<String>,
}

struct Shared {
    home: Home,
    hosts: Vec<String>,
    metrics: metrics::Metrics,
    shares: Shares,
    mcp_calls: cancellation::Calls,
}

type Gateway = Arc<Shared>;

impl Shared {
    async fn ask(&self, auth: Auth, call: Call) -> Result<Value> {
        link::with_client(&self.home, auth, |client| client.call(call)).await
    }

    async fn check_daemon(&self) -> Result<()> {
        if self.ask(Auth::Connection, Call::Status).await?["locked"] == true {
            return Err(Error::new(Code::DaemonUnavailable, "the daemon is locked").retryable(true));
        }
        Ok(())
    }
}

async fn health(State(gateway): State<Gateway>) -> Response {
    match gateway.check_daemon().await {
        Ok(()) => Json(json!({ "ok": true })).into_response(),
        Err(error) => reply::failure(&error, json!({ "ok": false })),
    }
}

fn router(gateway: Gateway) -> Router {
    let tools = Tools { home: gateway.home.clone(), auth: Auth::Connection, shares: gateway.shares.clone() };
    // With no sessions, one caller's token can never serve another's request. `guard` checks the host.
    let config = StreamableHttpServerConfig::default()
        .with_legacy_session_mode(false)
        .with_json_response(true)
        .disable_allowed_hosts();
    let mcp = StreamableHttpService::new(
        move || Ok(tools.clone()),
        Arc::new(NeverSessionManager::default()),
        config,
    );
    let no_route = async || {
        reply::refusal(Error::new(Code::NotFound, "there is no such route").hint("/openapi.json lists them"))
    };
    api::routes(&gateway)
        .merge(
            Router::new()
                .route_service("/mcp", mcp)
                .route_layer(from_fn_with_state(gateway.clone(), cancellation::honour))
                .route_layer(from_fn_with_state(gateway.clone(), guard::authenticate)),
        )
        .merge(pages::routes())
        .route("/health", get(health))
        .route("/metrics", get(metrics::show))
        .route("/openapi.json", get(async || Json(openapi::document())))
        .fallback(no_route)
        .layer(from_fn_with_state(gateway.clone(), guard::check_host_and_origin))
        .layer(from_fn_with_state(gateway.clone(), metrics::count))
        .with_state(gateway)
}

/// `ready` gets its URL once it listens.
pub fn run(home: Home, options: Options, ready: impl FnOnce(&str)) -> Result<()> {
    if !options.listen.ip().is_loopback() && options.tls.is_none() && !options.allow_plain_http {
        return Err(Error::invalid(format!(
            "at {}, tokens would cross the network in the clear",
            options.listen
        ))
        .hint("give --tls-cert and --tls-key, or --allow-plain-http on a network that you trust"));
    }
    let hosts = options.hosts.iter().map(|typed| guard::host_name(typed)).collect::<Result<_>>()?;
    let tls = options.tls.map(|(chain, key)| listen::tls(&chain, &key)).transpose()?;
    let (listener, address) = listen::bind(options.listen)?;
    ready(&format!("{}://{address}", if tls.is_some() { "https" } else { "http" }));
    let shared = Shared {
        home,
        hosts,
        metrics: metrics::Metrics::default(),
        shares: Shares::default(),
        mcp_calls: cancellation::Calls::default(),
    };
    listen::serve(listener, tls, router(Arc::new(shared)))
}
