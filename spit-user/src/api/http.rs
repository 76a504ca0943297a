//! Serves the web page and the metrics. Nothing can be changed from here.

use super::metrics;
use crate::api::control::server::{ControlHandle, ControlReply};
use crate::api::control::{ExplainQuery, Request, TrafficQuery};
use crate::api::pages;
use crate::model::traffic::HOUR;
use crate::text::time_of;
use anyhow::{Context, Result, bail};
use axum::Router;
use axum::extract::{Query, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use nix::sys::utsname::uname;
use serde::de::DeserializeOwned;
use spit_common::time::Time;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::net::TcpListener;
use tokio::sync::Mutex;
use tracing::{info, warn};

const MAX_CONNECTIONS: usize = 64;
/// An answer is served again for this long, so that no client can keep the daemon busy.
const FRESH: Duration = Duration::from_secs(1);
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'";

/// The least time between two answers that are not the same.
const PAUSE: Duration = Duration::from_millis(200);

/// Whether a request names this machine as no other site could. A page elsewhere can point its own name at
/// loopback, and then read what is served there.
pub(super) fn is_meant_for_us(headers: &HeaderMap) -> bool {
    let host: Option<Authority> =
        headers.get(header::HOST).and_then(|authority| authority.to_str().ok()?.parse().ok());
    host.is_none_or(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name.parse::<IpAddr>().is_ok()
            || uname().is_ok_and(|own| own.nodename().eq_ignore_ascii_case(name))
    })
}

/// One route's last answer, and what it was asked.
struct Route {
    control: ControlHandle,
    on_loopback: bool,
    cached: Mutex<Option<(Instant, String, String)>>,
}

impl Route {
    async fn body<T: DeserializeOwned>(
        &self,
        request: Request,
        render: fn(&T) -> Result<String>,
    ) -> Result<String> {
        let (mut cached, question) = (self.cached.lock().await, serde_json::to_string(&request)?);
        match &*cached {
            Some((made, asked, body)) if *asked == question && made.elapsed() < FRESH => {
                return Ok(body.clone());
            }
            Some((made, ..)) => tokio::time::sleep(PAUSE.saturating_sub(made.elapsed())).await,
            None => {}
        }
        let ControlReply::Value(value) = self.control.ask(request).await? else {
            bail!("the daemon gave no report");
        };
        Ok(cached
            .insert((Instant::now(), question, render(&serde_json::from_value(value)?)?))
            .2
            .clone())
    }

    async fn serve<T: DeserializeOwned>(
        &self,
        headers: &HeaderMap,
        request: Request,
        kind: &str,
        render: fn(&T) -> Result<String>,
    ) -> Response {
        if self.on_loopback && !is_meant_for_us(headers) {
            return (StatusCode::FORBIDDEN, "ask for localhost, or for an address\n")
                .into_response();
        }
        let fields = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::CACHE_CONTROL, "no-store"),
        ];
        match self.body(request, render).await {
            Ok(body) => (fields, body).into_response(),
            Err(error) => {
                (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}\n")).into_response()
            }
        }
    }
}

async fn page(State(route): State<Arc<Route>>, headers: HeaderMap) -> Response {
    route.serve(&headers, Request::Overview, "text/html; charset=utf-8", pages::live).await
}

async fn explanation(
    State(route): State<Arc<Route>>,
    headers: HeaderMap,
    Query(query): Query<ExplainQuery>,
) -> Response {
    let request = Request::Explain(query);
    route.serve(&headers, request, "text/html; charset=utf-8", pages::explanation).await
}

#[derive(serde::Deserialize)]
struct Named {
    name: Option<String>,
}

/// One source is shown over a week, and all of them over a day.
async fn traffic(
    State(route): State<Arc<Route>>,
    headers: HeaderMap,
    Query(Named { name }): Query<Named>,
) -> Response {
    let (hour, hours) = (
        time_of(jiff::Timestamp::now()).as_secs() / HOUR,
        if name.is_some() { 7 * 24 } else { 24 },
    );
    let request = Request::Traffic(TrafficQuery {
        name,
        since: Time::from_secs(hour.saturating_sub(hours) * HOUR),
    });
    route.serve(&headers, request, "text/html; charset=utf-8", pages::traffic).await
}

async fn scrape(State(route): State<Arc<Route>>, headers: HeaderMap) -> Response {
    route.serve(&headers, Request::Status, prometheus::TEXT_FORMAT, metrics::render).await
}

pub async fn listen(address: SocketAddr, control: ControlHandle) -> Result<()> {
    let listener: TcpListener = TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot serve HTTP at {address}"))?;
    let on_loopback = address.ip().is_loopback();
    if !on_loopback {
        warn!("the web page shows callers' numbers to whoever can reach {address}");
    }
    info!("serving http://{}/ and /metrics", listener.local_addr()?);
    let route =
        || Arc::new(Route { control: control.clone(), on_loopback, cached: Mutex::new(None) });
    let routes = Router::new()
        .route("/", get(page).with_state(route()))
        .route("/explain", get(explanation).with_state(route()))
        .route("/traffic", get(traffic).with_state(route()))
        .route("/metrics", get(scrape).with_state(route()));
    tokio::spawn(super::connections::serve(listener, routes, MAX_CONNECTIONS));
    Ok(())
}
