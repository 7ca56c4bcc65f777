//! The HTTP API. `docs/api.md` describes it.

mod blocks;
mod connection;
mod evidence;
mod exposition;
mod problem;
mod proofs;
mod socket;
mod status;
mod streaming;
mod transactions;

use std::sync::Arc;

use axum::extract::FromRef;
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Extension, Router};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

use crate::output::{BatchReads, Output};
use crate::primary::PrimaryHandle;
use crate::runtime::accept::{Open, serve_connections};
use crate::{Config, Error};
pub(crate) use connection::{MAX_CONNECTIONS, Places};
use problem::Problem;
use streaming::Streams;
use transactions::Submissions;

impl FromRef<Output> for PrimaryHandle {
    fn from_ref(output: &Output) -> Self {
        output.primary.clone()
    }
}

/// The API has no authentication, so unlike the other ports it never falls back to all interfaces.
pub(crate) async fn listen(config: &Config) -> Result<Option<TcpListener>, Error> {
    let Some(address) = &config.api else {
        return Ok(None);
    };
    match TcpListener::bind((address.host(), address.port())).await {
        Ok(listener) => Ok(Some(listener)),
        Err(cause) => Err(Error::Setup(format!(
            "--api: cannot listen on {address}: {cause}"
        ))),
    }
}

/// Without a primary, only `/metrics` is served.
pub(crate) async fn serve(
    listener: TcpListener,
    places: Places,
    output: Option<Output>,
    registry: Arc<Registry>,
    open: Open,
) {
    let mut router = Router::new()
        .route("/metrics", get(exposition::metrics))
        .with_state(registry);
    if let Some(output) = output {
        let routes = Router::new()
            .route("/v1/transactions", post(transactions::submit))
            .route("/v1/blocks", get(blocks::stream))
            .route("/v1/trace", get(evidence::trace))
            .route("/v1/slices/{index}", get(evidence::slice))
            .route("/v1/checkpoint", get(proofs::checkpoint))
            .route("/v1/proof", get(proofs::proof))
            .route("/v1/status", get(status::status))
            .route("/v1/health", get(status::health));
        router = router.merge(
            routes
                .layer(Extension(Streams::default()))
                .layer(Extension(BatchReads::default()))
                .layer(Extension(proofs::Planning::default()))
                .layer(Extension(Submissions::default()))
                .with_state(output),
        );
    }
    let router = router
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "no such route"))
        .method_not_allowed_fallback(async || {
            let cause = "this route does not take that method; see the Allow header";
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, cause)
        });
    serve_connections(listener, places.accepted(), open, |stream, _| {
        connection::serve(stream, router.clone(), places.clone())
    })
    .await;
}
