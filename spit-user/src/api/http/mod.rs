//! The HTTP port: the web page, the metrics and the API.
//!
//! `access` knows tokens and logins. `operations` lists what can be asked of the daemon, `rest` serves that
//! as JSON, and `description` as OpenAPI. `browse` serves the pages, and `forms` takes their buttons to the
//! same operations.

mod access;
mod browse;
mod description;
mod forms;
mod inputs;
mod operations;
mod rest;

pub use access::Keyring;

use super::control::Request;
use super::control::server::{ControlHandle, ControlReply};
use super::tls::Tls;
use crate::config::Web;
use crate::model::NotFound;
use crate::model::token::Token;
use crate::state::is_storage_fault;
use access::Sessions;
use anyhow::{Context, Result, bail};
use axum::Router;
use axum::body::{Body, Bytes};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::Response;
use nix::sys::utsname::uname;
use serde::de::DeserializeOwned;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tracing::{info, warn};

const MAX_CONNECTIONS: usize = 64;
const MAX_BODY: usize = 16 << 10;
const BODY_PATIENCE: Duration = Duration::from_secs(5);
/// The daemon works on no more than so many of this port's requests at once.
const AT_ONCE: usize = 4;
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'";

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

struct Server {
    control: ControlHandle,
    tokens: Keyring,
    sessions: Sessions,
    turns: Semaphore,
    on_loopback: bool,
    needs_login: bool,
}

/// Why a request was not carried out.
#[derive(Debug)]
struct Refusal(StatusCode, String);

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        let status: StatusCode = if error.is::<NotFound>() {
            StatusCode::NOT_FOUND
        } else if is_storage_fault(&error) {
            StatusCode::SERVICE_UNAVAILABLE
        } else {
            StatusCode::UNPROCESSABLE_ENTITY
        };
        Self(status, format!("{error:#}"))
    }
}

impl Server {
    async fn ask<T: DeserializeOwned>(&self, request: Request, token: Option<&Token>) -> Result<T> {
        let _turn = self.turns.acquire().await?;
        match self.control.ask(request, token.map(|token| token.name.clone())).await? {
            ControlReply::Value(value) => Ok(serde_json::from_value(value)?),
            ControlReply::LogEvents(..) => bail!("the daemon gave no report"),
        }
    }
}

async fn read_body(body: Body) -> Result<Bytes, Refusal> {
    match tokio::time::timeout(BODY_PATIENCE, axum::body::to_bytes(body, MAX_BODY)).await {
        Ok(Ok(bytes)) => Ok(bytes),
        Ok(Err(_)) => Err(Refusal(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is longer than {MAX_BODY} bytes"),
        )),
        Err(_) => {
            Err(Refusal(StatusCode::REQUEST_TIMEOUT, "the body did not come in time".to_owned()))
        }
    }
}

async fn protect(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    if response.status() == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

pub async fn listen(
    address: SocketAddr,
    web: &Web,
    control: ControlHandle,
    tokens: Keyring,
) -> Result<()> {
    let tls: Option<Tls> = Tls::new(web)?;
    let listener: TcpListener = TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot serve HTTP at {address}"))?;
    let (on_loopback, bound) = (address.ip().is_loopback(), listener.local_addr()?);
    if !on_loopback && !web.login {
        warn!("the web page shows callers' numbers to whoever can reach {address}: set web.login");
    }
    if !on_loopback && tls.is_none() {
        warn!(
            "{address} is served without TLS, so tokens can be read on the way: set web.certificate and web.key"
        );
    }
    info!("serving {}://{bound}/ and /metrics", if tls.is_some() { "https" } else { "http" });
    let server = Arc::new(Server {
        control,
        tokens,
        sessions: Sessions::new(bound.port(), tls.is_some()),
        turns: Semaphore::new(AT_ONCE),
        on_loopback,
        needs_login: web.login,
    });
    let routes: Router = browse::routes()
        .merge(forms::routes())
        .merge(rest::routes())
        .layer(axum::middleware::map_response(protect))
        .with_state(server);
    tokio::spawn(super::connections::serve(listener, tls, routes, MAX_CONNECTIONS));
    Ok(())
}
