//! The verdict service: a proxy asks about a call that the kernel cannot stop, by HTTP or by SIP.

use crate::config::{Network, Verdicts};
use crate::text::printable;
use anyhow::{Context, Result, bail, ensure};
use axum::Router;
use axum::extract::{ConnectInfo, Query, State};
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};
use spit_screen::sip::invite;
use spit_screen::sip::redirect::{self, Question, Reply};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};

/// How their User-Agent begins. A SIP server gives its own name.
const HAND_TOOLS: [&str; 3] = ["curl/", "Wget/", "Mozilla/"];

pub struct Asked {
    pub invite: Vec<u8>,
    pub source: SocketAddr,
    pub purpose: Purpose,
    /// An operator who tries the service shows nothing of whether the SIP server asks.
    pub is_by_hand: bool,
    pub reply: oneshot::Sender<VerdictReply>,
}

/// A PBX tells of a call in the words in which it asked about it, so its caller is read the same way.
pub enum Purpose {
    Verdict,
    Challenge { passed: bool },
    Report { by: String },
}

#[derive(Default, Serialize)]
pub struct VerdictReply {
    /// `pass`, `warn`, `challenge`, `divert` or `reject`.
    pub verdict: &'static str,
    pub reason: String,
    pub identity: Option<String>,
    pub score: Option<f32>,
    pub threshold: Option<f32>,
    /// The grounds on which the call is suspect.
    pub suspect: Vec<&'static str>,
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
    /// An address, with or without a port.
    source: String,
    contact: Option<String>,
    asserted: Option<String>,
    remote_party_id: Option<String>,
    preferred: Option<String>,
    /// The To header, where it may differ from the Request-URI.
    to_header: Option<String>,
    replaces: Option<String>,
    priority: Option<String>,
    call_id: Option<String>,
    diversion: Option<String>,
    /// The Identity header, and a carrier's own header for the attestation.
    identity: Option<String>,
    attestation: Option<String>,
    /// `line` is for a dialplan that cannot read JSON.
    format: Option<String>,
    /// Of a challenge, and of a report.
    result: Option<String>,
    by: Option<String>,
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

/// The level in a SHAKEN PASSporT (RFC 8588). Its signature is not checked.
fn attestation(identity: &str) -> Option<String> {
    let claims =
        BASE64_URL_SAFE_NO_PAD.decode(identity.split('.').nth(1)?.trim_end_matches('=')).ok()?;
    Some(serde_json::from_slice::<serde_json::Value>(&claims).ok()?["attest"].as_str()?.to_owned())
}

impl Parameters {
    fn source(&self) -> Result<SocketAddr> {
        let with_port = |_| self.source.parse::<SocketAddr>().map(|source| source.ip());
        let address = self
            .source
            .parse::<IpAddr>()
            .or_else(with_port)
            .context("source must be an IP address")?;
        Ok((address.to_canonical(), 5060).into())
    }

    fn purpose(&self, path: &str) -> Result<Purpose> {
        Ok(match (path, self.result.as_deref(), self.by.as_deref()) {
            ("/challenge", Some(result @ ("passed" | "failed")), _) => {
                Purpose::Challenge { passed: result == "passed" }
            }
            ("/challenge", ..) => bail!("result must be passed or failed"),
            ("/report", _, Some(by)) if (1..=100).contains(&by.len()) => {
                Purpose::Report { by: printable(by) }
            }
            ("/report", ..) => bail!("by must name the subscriber, in at most 100 bytes"),
            _ => Purpose::Verdict,
        })
    }

    /// An attestation that nobody has verified can only count against a caller, so an A is left out.
    fn verstat(&self) -> &'static str {
        let is_verified = |text: &str| text.to_ascii_lowercase().contains(";verstat=");
        let signed = self.identity.as_deref().and_then(attestation);
        match signed
            .as_deref()
            .or(self.attestation.as_deref())
            .map(|level| level.trim_matches([' ', '"']))
        {
            _ if is_verified(&self.from) || self.asserted.as_deref().is_some_and(is_verified) => "",
            Some("B") => ";verstat=TN-Validation-Passed-B",
            Some("C") => ";verstat=TN-Validation-Passed-C",
            _ => "",
        }
    }

    /// The INVITE that they describe. A party may be a header's value, a URI, `user@host` or a number.
    fn invite(&self) -> Result<Vec<u8>> {
        let party = |text: &str| match text.trim() {
            // The colon in `user@host:5080` ends no scheme.
            uri if uri.contains('<')
                || uri.split('@').next().is_some_and(|user| user.contains(':')) =>
            {
                uri.to_owned()
            }
            name if name.contains('@') => {
                format!("sip:{}{name}", if text.starts_with(' ') { "+" } else { "" })
            }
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
            ("Diversion", &self.diversion),
        ];
        let given = optional.into_iter().filter_map(|(name, value)| {
            let value = value.as_deref()?.trim_matches([' ', ',']);
            (!value.is_empty()).then(|| format!("{name}: {value}"))
        });
        let dialled = self.to_header.as_deref().filter(|text| !text.trim().is_empty());
        let lines: Vec<String> = [
            format!("INVITE {to} SIP/2.0"),
            format!("From: {}{}", party(&self.from), self.verstat()),
            format!("To: {}", dialled.map_or_else(|| format!("<{to}>"), party)),
            format!(
                "Call-ID: {}",
                self.call_id.as_ref().filter(|id| !id.is_empty()).unwrap_or(&unique)
            ),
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
    purpose: Purpose,
    is_by_hand: bool,
) -> Option<VerdictReply> {
    let (reply, answer) = oneshot::channel::<VerdictReply>();
    daemon.send(Asked { invite, source, purpose, is_by_hand, reply }).await.ok()?;
    answer.await.ok()
}

async fn by_http(
    State(counter): State<Counter>,
    ConnectInfo(asker): ConnectInfo<SocketAddr>,
    uri: Uri,
    headers: HeaderMap,
    Query(parameters): Query<Parameters>,
) -> Response {
    if !counter.senders.iter().any(|network| network.0.contains(&asker.ip().to_canonical())) {
        return (StatusCode::FORBIDDEN, "this address is not in verdicts.senders\n")
            .into_response();
    }
    if uri.path() != "/verdict" && headers.contains_key(header::ORIGIN) {
        return (StatusCode::FORBIDDEN, "a web page may not report callers\n").into_response();
    }
    let read = || {
        anyhow::Ok((parameters.invite()?, parameters.source()?, parameters.purpose(uri.path())?))
    };
    let (invite, source, purpose) = match read() {
        Ok(question) => question,
        Err(error) => return (StatusCode::BAD_REQUEST, format!("{error}\n")).into_response(),
    };
    let agent = headers.get(header::USER_AGENT).map_or(&[][..], |agent| agent.as_bytes());
    let is_by_hand = parameters.call_id.is_none()
        && HAND_TOOLS.iter().any(|tool| agent.starts_with(tool.as_bytes()));
    let Some(answer) = ask(&counter.daemon, invite, source, purpose, is_by_hand).await else {
        return StatusCode::SERVICE_UNAVAILABLE.into_response();
    };
    let (kind, body) = if parameters.format.as_deref() == Some("line") {
        let status = answer.status.map(|status| status.to_string()).unwrap_or_default();
        ("text/plain", format!("{}|{status}|{}", answer.verdict, answer.target.unwrap_or_default()))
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
        let counter: Counter =
            Counter { daemon: daemon.clone(), senders: config.senders.clone().into() };
        let routes = Router::new()
            .route("/verdict", get(by_http))
            .route("/challenge", post(by_http))
            .route("/report", post(by_http))
            .with_state(counter);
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
                let answer: Option<VerdictReply> =
                    ask(&daemon, question.invite, source, Purpose::Verdict, false).await;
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
