//! The verdict service: a proxy asks about a call that the kernel cannot stop, by HTTP or by SIP.

mod parameters;

pub use parameters::{HEADERS, typed_invite};

use super::http::is_meant_for_us;
use crate::config::{Network, Verdicts};
use anyhow::{Context, Result};
use axum::Router;
use axum::extract::{ConnectInfo, Query, State};
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use parameters::Parameters;
use serde::Serialize;
use spit_common::verdict::Reason;
use spit_screen::sip::invite;
use spit_screen::sip::redirect::{self, Question, Reply};
use std::net::SocketAddr;
use std::sync::Arc;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};

const MAX_CONNECTIONS: usize = 384;
/// How their User-Agent begins. A SIP server gives its own name.
const HAND_TOOLS: [&str; 3] = ["curl/", "Wget/", "HTTPie/"];
const BROWSER: &str = "Mozilla/";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Asker {
    /// A SIP server, which names its call by the Call-ID.
    Server,
    /// One that gives no Call-ID.
    ServerWithoutCallId,
    /// Somebody who tries the service. There is no such call, so the question changes nothing.
    Person,
}

pub struct Asked {
    pub invite: Vec<u8>,
    pub source: SocketAddr,
    pub purpose: Purpose,
    pub asker: Asker,
    pub reply: oneshot::Sender<VerdictReply>,
}

/// `/report` and `/challenge` take the parameters of `/verdict`, so their caller is read the same way.
pub enum Purpose {
    Verdict,
    Challenge {
        passed: bool,
    },
    Report {
        by: String,
    },
    /// Which call last rang the phone `by`, which is at the source. The reply's `verdict` is `found`, `none` or
    /// `unseen`, and its `target` has the parameters for `/report`.
    LastCall {
        by: String,
    },
}

#[derive(Default, Serialize)]
pub struct VerdictReply {
    /// `pass`, `warn`, `challenge`, `divert` or `reject`.
    pub verdict: &'static str,
    pub reason: String,
    /// The name of the strictest treatment that applies, and of the reason for it.
    pub treatment: &'static str,
    pub rule: &'static str,
    pub identity: Option<String>,
    pub score: Option<f32>,
    pub threshold: Option<f32>,
    /// The grounds on which the call is suspect.
    pub suspect: Vec<String>,
    /// Of a rejection.
    pub status: Option<u16>,
    pub phrase: Option<&'static str>,
    /// A whole line to add to a rejection, or to a warned INVITE.
    pub header: Option<String>,
    /// Of a diversion.
    pub target: Option<String>,
    #[serde(skip)]
    rejection: Option<Reply>,
}

#[derive(Clone)]
struct HttpState {
    daemon: mpsc::Sender<Asked>,
    senders: Arc<[Network]>,
}

impl VerdictReply {
    pub fn passing(reason: Reason) -> Self {
        let (rule, reason) = (reason.name(), reason.name().to_owned());
        Self { verdict: "pass", treatment: "pass", rule, reason, ..Self::default() }
    }

    /// `VERDICT|STATUS|TARGET`, and then `|HEADER` if a rejection has one.
    fn line(&self) -> String {
        let status = self.status.map(|status| status.to_string()).unwrap_or_default();
        let header = self
            .header
            .as_ref()
            .filter(|_| self.rejection.is_some())
            .map(|header| format!("|{header}"));
        format!(
            "{}|{status}|{}{}",
            self.verdict,
            self.target.as_deref().unwrap_or_default(),
            header.unwrap_or_default()
        )
    }

    pub fn reject(&mut self, reply: Reply) {
        (self.verdict, self.status, self.phrase) =
            ("reject", Some(reply.status.0), Some(reply.status.1));
        self.header = reply.headers.first().map(|(name, value)| format!("{name}: {value}"));
        self.rejection = Some(reply);
    }

    pub fn warn(&mut self) {
        (self.verdict, self.header) =
            ("warn", Some(format!("Call-Info: {}", invite::label(&self.reason))));
    }

    /// A call that may go on is redirected to where it was going.
    fn into_reply(self, uri: &str) -> Reply {
        let mut reply = self
            .rejection
            .unwrap_or_else(|| Reply::redirect(self.target.as_deref().unwrap_or(uri)));
        reply
            .headers
            .extend((self.verdict == "warn").then(|| ("Call-Info", invite::label(&self.reason))));
        reply
            .headers
            .extend([("X-Spit-Verdict", self.verdict.to_owned()), ("X-Spit-Reason", self.reason)]);
        reply.headers.extend(self.score.map(|score| ("X-Spit-Score", format!("{score:.1}"))));
        reply
    }
}

async fn ask(
    daemon: &mpsc::Sender<Asked>,
    invite: Vec<u8>,
    source: SocketAddr,
    purpose: Purpose,
    asker: Asker,
) -> Option<VerdictReply> {
    let (reply, answer) = oneshot::channel::<VerdictReply>();
    daemon.send(Asked { invite, source, purpose, asker, reply }).await.ok()?;
    answer.await.ok()
}

/// Why a request is not served, if it is not.
fn refusal(
    state: &HttpState,
    client: SocketAddr,
    headers: &HeaderMap,
    is_browser: bool,
) -> Option<&'static str> {
    let address = client.ip().to_canonical();
    let is_from_page = headers.contains_key(header::ORIGIN)
        || headers.get("sec-fetch-site").is_some_and(|site| site != "none");
    if !state.senders.iter().any(|network| network.0.contains(&address)) {
        Some("this address is not in verdicts.senders\n")
    } else if (address.is_loopback() || is_browser) && !is_meant_for_us(headers) {
        Some("ask for localhost, or for an address\n")
    } else {
        is_from_page.then_some("a web page may not ask about or report callers\n")
    }
}

async fn by_http(
    State(state): State<HttpState>,
    ConnectInfo(client): ConnectInfo<SocketAddr>,
    uri: Uri,
    headers: HeaderMap,
    Query(pairs): Query<Vec<(String, String)>>,
) -> Response {
    let agent = headers.get(header::USER_AGENT).map_or(&[][..], |agent| agent.as_bytes());
    let is_browser = agent.starts_with(BROWSER.as_bytes());
    if let Some(why) = refusal(&state, client, &headers, is_browser) {
        return (StatusCode::FORBIDDEN, why).into_response();
    }
    let read = |all: Parameters| {
        let invite = if uri.path() == "/last-call" { Vec::new() } else { all.invite()? };
        anyhow::Ok((all.source()?, invite, all.purpose(uri.path())?, all))
    };
    let (source, invite, purpose, parameters) = match Parameters::new(pairs).and_then(read) {
        Ok(question) => question,
        Err(error) => return (StatusCode::BAD_REQUEST, format!("{error}\n")).into_response(),
    };
    let asker = match parameters.get("call-id") {
        _ if is_browser => Asker::Person,
        Some(_) => Asker::Server,
        None if HAND_TOOLS.iter().any(|tool| agent.starts_with(tool.as_bytes())) => Asker::Person,
        None => Asker::ServerWithoutCallId,
    };
    let Some(answer) = ask(&state.daemon, invite, source, purpose, asker).await else {
        return StatusCode::SERVICE_UNAVAILABLE.into_response();
    };
    let (kind, body) = if parameters.get("format") == Some("line") {
        ("text/plain", answer.line())
    } else {
        ("application/json", serde_json::to_string(&answer).unwrap_or_default() + "\n")
    };
    ([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "no-store")], body).into_response()
}

pub async fn listen(config: &Verdicts) -> Result<mpsc::Receiver<Asked>> {
    let (daemon, questions) = mpsc::channel::<Asked>(256);
    if let Some(address) = config.http {
        let listener: TcpListener = TcpListener::bind(address.0)
            .await
            .with_context(|| format!("cannot serve verdicts at {}", address.0))?;
        let state: HttpState =
            HttpState { daemon: daemon.clone(), senders: config.senders.clone().into() };
        let routes = Router::new()
            .route("/verdict", get(by_http))
            .route("/last-call", get(by_http))
            .route("/challenge", post(by_http))
            .route("/report", post(by_http))
            .with_state(state);
        tokio::spawn(super::connections::serve(listener, None, routes, MAX_CONNECTIONS));
    }
    if let Some(address) = config.sip {
        let by_sip = move |question: Question| {
            let (daemon, uri, source) =
                (daemon.clone(), invite::request_uri(&question.invite), question.source());
            async move {
                let answer: Option<VerdictReply> =
                    ask(&daemon, question.invite, source, Purpose::Verdict, Asker::Server).await;
                answer.map_or(Reply::status(503, "Service Unavailable"), |answer: VerdictReply| {
                    answer.into_reply(&uri)
                })
            }
        };
        redirect::serve(
            address.0,
            config.senders.iter().map(|network| network.0).collect(),
            false,
            by_sip,
        )
        .await?;
    }
    Ok(questions)
}
