//! Runs a router until the process is told to stop.

use std::net::{SocketAddr, TcpListener};

use agentpay_protocol::{Error, Result};
use axum::Router;
use tokio::signal::unix::{SignalKind, signal};

pub fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr)> {
    let bound = TcpListener::bind(address)
        .and_then(|listener| Ok((listener.set_nonblocking(true)?, listener.local_addr()?, listener)));
    let (_, address, listener) = bound.map_err(|error| {
        Error::invalid(format!("cannot listen at {address}: {error}")).hint("choose another with --listen")
    })?;
    Ok((listener, address))
}

/// Calls under way are not waited for: the daemon finishes them, and a repeat gets their result.
pub fn until_stopped(serving: impl Future<Output = std::io::Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .map_err(Error::internal)?;
    let served = runtime.block_on(async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        tokio::select! { served = serving => served, _ = terminate.recv() => Ok(()), _ = interrupt.recv() => Ok(()) }
    });
    runtime.shutdown_background();
    served.map_err(Error::internal)
}

pub fn serve(listener: TcpListener, router: Router) -> Result<()> {
    until_stopped(async {
        let listener =
            axum::serve::ListenerExt::tap_io(tokio::net::TcpListener::from_std(listener)?, |stream| {
                drop(stream.set_nodelay(true))
            });
        axum::serve(listener, router).await
    })
}
