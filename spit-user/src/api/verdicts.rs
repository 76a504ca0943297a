//! The verdict service: a proxy asks about a call that the kernel cannot stop, by HTTP or by SIP.

use crate::config::{Network, Verdicts};
use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::extract::{ConnectInfo, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde::{Deserialize, Serialize};
use spit_screen::sip::invite;
use spit_screen::sip::redirect::{self, Question, Reply};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};

pub struct Asked {
    pub invite: Vec<u8>,
    pub source: SocketAddr,
    pub reply: oneshot::Sender<VerdictReply>,
}

#[derive(Default, Serialize)]
pub struct VerdictReply {
    /// `pass`, `warn`, `divert` or `reject`.
    pub verdict: &'static str,
    pub reason: String,
    pub identity: Option<String>,
    pub score: Option<f32>,
    pub threshold: Option<f32>,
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Parameters {
    from: String,
    to: String,
    source: IpAddr,
    contact: Option<String>,
    asserted: Option<String>,
    remote_party_id: Option<String>,
    preferred: Option<String>,
    /// The To header, where it may differ from the Request-URI.
    to_header: Option<String>,
    replaces: Option<String>,
    priority: Option<String>,
    call_id: Option<String>,
}

#[derive(Clone)]
struct Counter {
    daemon: mpsc::Sender<Asked>,
    senders: Arc<[Network]>,
}

impl VerdictReply {
    pub fn passing(reason: &str) -> Self {
        Self { verdict: "pass", reason: reason.to_owned(), ..Self::default() }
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

impl Parameters {
    /// The INVITE that they describe. A party may be a header's value, a URI, `user@host` or a number.
    fn invite(&self) -> Result<Vec<u8>> {
        let party = |text: &str| match text.trim() {
            uri if uri.contains([':', '<']) => uri.to_owned(),
            name if name.contains('@') => format!("sip:{name}"),
            // An unescaped plus arrives as a space.
            number => format!("tel:{}{number}", if text.starts_with(' ') { "+" } else { "" }),
        };
        let (to, unique): (String, String) =
            (party(&self.to), getrandom::u64().unwrap_or_default().to_string());
        ensure!(
            !self.from.trim().is_empty() && !to.contains([' ', '<']) && to != "tel:",
            "from must name the caller, and to must be the Request-URI"
        );
        let optional = [
            ("Contact", &self.contact),
            ("P-Asserted-Identity", &self.asserted),
            ("Remote-Party-ID", &self.remote_party_id),
            ("P-Preferred-Identity", &self.preferred),
            ("Replaces", &self.replaces),
            ("Priority", &self.priority),
        ];
        let given = optional.into_iter().filter_map(|(name, value)| {
            Some(format!("{name}: {}", value.as_ref().filter(|text| !text.is_empty())?))
        });
        let dialled = self.to_header.as_deref().filter(|text| !text.trim().is_empty());
        let lines: Vec<String> = [
            format!("INVITE {to} SIP/2.0"),
            format!("From: {}", party(&self.from)),
            format!("To: {}", dialled.map_or_else(|| format!("<{to}>"), party)),
            format!("Call-ID: {}", self.call_id.as_ref().unwrap_or(&unique)),
        ]
        .into_iter()
        .chain(given)
        // A header may be folded, and a refusal to read it would let its call pass.
        .map(|line| line.replace(['\r', '\n'], " "))
        .collect();
        Ok((lines.join("\r\n") + "\r\n\r\n").into_bytes())
    }
}

async fn ask(
    daemon: &mpsc::Sender<Asked>,
    invite: Vec<u8>,
    source: SocketAddr,
) -> Option<VerdictReply> {
    let (reply, answer) = oneshot::channel::<VerdictReply>();
    daemon.send(Asked { invite, source, reply }).await.ok()?;
    answer.await.ok()
}

async fn by_http(
    State(counter): State<Counter>,
    ConnectInfo(asker): ConnectInfo<SocketAddr>,
    Query(parameters): Query<Parameters>,
) -> Response {
    if !counter.senders.iter().any(|network| network.0.contains(&asker.ip().to_canonical())) {
        return (StatusCode::FORBIDDEN, "this address is not in verdicts.senders\n")
            .into_response();
    }
    let invite: Vec<u8> = match parameters.invite() {
        Ok(invite) => invite,
        Err(error) => return (StatusCode::BAD_REQUEST, format!("{error}\n")).into_response(),
    };
    match ask(&counter.daemon, invite, (parameters.source.to_canonical(), 5060).into())
        .await
        .and_then(|answer| serde_json::to_string(&answer).ok())
    {
        Some(json) => (
            [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")],
            json + "\n",
        )
            .into_response(),
        None => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}

pub async fn listen(config: &Verdicts) -> Result<mpsc::Receiver<Asked>> {
    let (daemon, questions) = mpsc::channel::<Asked>(256);
    if let Some(address) = config.http {
        let listener: TcpListener = TcpListener::bind(address.0)
            .await
            .with_context(|| format!("cannot serve verdicts at {}", address.0))?;
        let counter: Counter =
            Counter { daemon: daemon.clone(), senders: config.senders.clone().into() };
        let routes = Router::new().route("/verdict", get(by_http)).with_state(counter);
        tokio::spawn(
            axum::serve(listener, routes.into_make_service_with_connect_info::<SocketAddr>())
                .into_future(),
        );
    }
    if let Some(address) = config.sip {
        let by_sip = move |question: Question| {
            let (daemon, uri, source) =
                (daemon.clone(), invite::request_uri(&question.invite), question.source());
            async move {
                let answer: Option<VerdictReply> = ask(&daemon, question.invite, source).await;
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
