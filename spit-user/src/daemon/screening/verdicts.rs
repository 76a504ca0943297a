//! The verdict service: a proxy asks about a call that the kernel cannot stop, by HTTP or by SIP.

use super::{Screened, Ticket};
use crate::config::{Network, Verdicts};
use crate::daemon::Daemon;
use crate::notice::{Kind, cause};
use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::extract::{ConnectInfo, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde::{Deserialize, Serialize};
use spit_common::tables::Call;
use spit_common::verdict::{Action, Reason, Verdict};
use spit_detect::{Assessment, Subject};
use spit_screen::sip::invite;
use spit_screen::sip::redirect::{self, Question, Reply};
use spit_screen::{Claim, Fate, Ruling};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};

pub struct Asked {
    invite: Vec<u8>,
    source: SocketAddr,
    reply: oneshot::Sender<Opinion>,
}

pub struct Waiting {
    claim: Claim,
    call: Call,
    opinion: Opinion,
    reply: oneshot::Sender<Opinion>,
}

#[derive(Default, Serialize)]
struct Opinion {
    /// `pass`, `warn`, `divert` or `reject`.
    verdict: &'static str,
    reason: String,
    identity: Option<String>,
    score: Option<f32>,
    threshold: Option<f32>,
    /// Of a rejection.
    status: Option<u16>,
    phrase: Option<&'static str>,
    /// A whole line to add to a rejection, or to a warned INVITE.
    header: Option<String>,
    /// Of a diversion.
    target: Option<String>,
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

impl Opinion {
    fn reject(&mut self, reply: Reply) {
        (self.verdict, self.status, self.phrase) =
            ("reject", Some(reply.status.0), Some(reply.status.1));
        self.header = reply.headers.first().map(|(name, value)| format!("{name}: {value}"));
        self.rejection = Some(reply);
    }

    fn warn(&mut self) {
        (self.verdict, self.header) =
            ("warn", Some(format!("Call-Info: {}", invite::label(&self.reason))));
    }

    /// A call that may go on is redirected to where it was going.
    fn into_reply(self, uri: &str) -> Reply {
        let mut reply: Reply = self
            .rejection
            .unwrap_or_else(|| Reply::redirect(self.target.as_deref().unwrap_or(uri)));
        reply
            .headers
            .extend((self.verdict == "warn").then(|| ("Call-Info", invite::label(&self.reason))));
        reply
            .headers
            .extend([("X-Spit-Verdict", self.verdict.to_owned()), ("X-Spit-Reason", self.reason)]);
        reply.headers.extend(self.score.map(|score: f32| ("X-Spit-Score", format!("{score:.1}"))));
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
            Some(format!("{name}: {}", value.as_ref().filter(|it| !it.is_empty())?))
        });
        let dialled: Option<&str> = self.to_header.as_deref().filter(|it| !it.trim().is_empty());
        let lines: Vec<String> = [
            format!("INVITE {to} SIP/2.0"),
            format!("From: {}", party(&self.from)),
            format!("To: {}", dialled.map_or_else(|| format!("<{to}>"), party)),
            format!("Call-ID: {}", self.call_id.as_ref().unwrap_or(&unique)),
        ]
        .into_iter()
        .chain(given)
        // A header may be folded, and a refusal to read it would let its call pass.
        .map(|line: String| line.replace(['\r', '\n'], " "))
        .collect();
        Ok((lines.join("\r\n") + "\r\n\r\n").into_bytes())
    }
}

async fn ask(daemon: &mpsc::Sender<Asked>, invite: Vec<u8>, source: SocketAddr) -> Option<Opinion> {
    let (reply, opinion) = oneshot::channel::<Opinion>();
    daemon.send(Asked { invite, source, reply }).await.ok()?;
    opinion.await.ok()
}

async fn by_http(
    State(counter): State<Counter>,
    ConnectInfo(asker): ConnectInfo<SocketAddr>,
    Query(parameters): Query<Parameters>,
) -> Response {
    if !counter.senders.iter().any(|it: &Network| it.0.contains(&asker.ip().to_canonical())) {
        return (StatusCode::FORBIDDEN, "this address is not in verdicts.senders\n")
            .into_response();
    }
    let invite: Vec<u8> = match parameters.invite() {
        Ok(invite) => invite,
        Err(error) => return (StatusCode::BAD_REQUEST, format!("{error}\n")).into_response(),
    };
    match ask(&counter.daemon, invite, (parameters.source.to_canonical(), 5060).into())
        .await
        .and_then(|it| serde_json::to_string(&it).ok())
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
        let routes: Router = Router::new().route("/verdict", get(by_http)).with_state(counter);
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
                let opinion: Option<Opinion> = ask(&daemon, question.invite, source).await;
                opinion.map_or(Reply::status(503, "Service Unavailable"), |it: Opinion| {
                    it.into_reply(&uri)
                })
            }
        };
        redirect::serve(
            address.0,
            config.senders.iter().map(|it: &Network| it.0).collect(),
            false,
            by_sip,
        )
        .await?;
    }
    Ok(questions)
}

impl Daemon {
    pub(in crate::daemon) fn answer_proxy(&mut self, Asked { invite, source, reply }: Asked) {
        self.read_events();
        let verdict: Verdict = self.opinion(&invite, source.ip().into());
        let mut opinion: Opinion = Opinion {
            verdict: "pass",
            reason: verdict.reason.name().to_owned(),
            ..Opinion::default()
        };
        if verdict.lets_through()
            && matches!(
                verdict.reason,
                Reason::MALFORMED | Reason::OTHER_MESSAGE | Reason::IN_CALL | Reason::UNREAD
            )
        {
            return drop(reply.send(opinion));
        }
        let work = &mut *self.slow_path.work;
        let (claim, call): (Claim, Call) = (crate::claim::read(work, source), work.parties());
        let blocked: Option<Subject> = self.engine.blocking(&call);
        let evidence: Option<Assessment> =
            match blocked.and_then(|it: Subject| self.blocks.get(&it)) {
                Some(block) => Some(block.why.clone()),
                None => self.engine.assess(Subject::Caller(call.caller, call.source())),
            };
        (opinion.score, opinion.threshold) =
            evidence.map_or((None, None), |it: Assessment| (it.score, it.threshold));
        opinion.identity.clone_from(&claim.caller);
        if verdict.action == Action::HOLD {
            let screened: Screened = self.screen(&claim, call.source(), &invite, None);
            let mut waiting: Waiting = Waiting { claim, call, opinion, reply };
            return match screened {
                Screened::Now(ruling) => self.tell_proxy(waiting, &ruling),
                Screened::Later(ruling) => drop(self.screening.pending.spawn(async move {
                    let ruling: Ruling = tokio::select! {
                        ruling = ruling => ruling,
                        () = waiting.reply.closed() => Ruling::new(Fate::Pass, ""),
                    };
                    (Ticket::Asked(Box::new(waiting)), ruling)
                })),
            };
        }
        if verdict.action != Action::PASS {
            cause(verdict.reason).clone_into(&mut opinion.reason);
            match (verdict.action, crate::config::rejection(&self.config)) {
                (Action::OBSERVE, _) | (_, Err(_)) => {}
                (Action::WARN, _) => opinion.warn(),
                (Action::DIVERT, _) => {
                    (opinion.verdict, opinion.target) = ("divert", self.config.divert_to.clone())
                }
                // Silence would leave the caller's connection waiting.
                (_, Ok(rejection)) => opinion.reject(rejection),
            }
            let (kind, action): (Kind, Option<&str>) = match opinion.verdict {
                "pass" => (Kind::Observed, None),
                "warn" => (Kind::Warned, None),
                stopped => (Kind::Stopped, Some(stopped)),
            };
            self.tell_of_call(&claim, kind, action.map(str::to_owned), &opinion.reason);
        }
        let _ = reply.send(opinion);
    }

    pub(super) fn tell_proxy(
        &mut self,
        Waiting { claim, call, mut opinion, reply }: Waiting,
        ruling: &Ruling,
    ) {
        self.note_ruling(&claim, &call, ruling);
        if !ruling.why.is_empty() {
            opinion.reason.clone_from(&ruling.why);
        }
        match &ruling.fate {
            Fate::Pass => {}
            Fate::Warn => opinion.warn(),
            Fate::Divert(uri) => (opinion.verdict, opinion.target) = ("divert", Some(uri.clone())),
            Fate::Refuse(refusal) => opinion.reject((*refusal).into()),
        }
        let _ = reply.send(opinion);
    }
}
