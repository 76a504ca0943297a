//! Asks a caller's domain and equipment about it, all at once.

use super::reach::{Reach, Share};
use super::{Dialog, Findings, Presence, Probed, documents};
use crate::limits::Limits;
use crate::sip::invite::quotable;
use crate::sip::{Agent, Locator, OutgoingRequest, Uri, header};
use crate::{CallInfo, lock};
use anyhow::Result;
use rsipstack::sip::{Method, Request, Response};
use std::net::{IpAddr, SocketAddr};
use std::sync::Mutex;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout, timeout_at};

/// A proxy may pass an INVITE on before it has told its presence server of the call.
const PUBLICATION: Duration = Duration::from_millis(250);
/// The servers that are tried, if one stays silent.
const TRIES: usize = 2;

pub struct Prober {
    agent: Agent,
    locator: Locator,
    reach: Reach,
    /// For DNS, and again for the probes.
    patience: Duration,
    limits: Mutex<Limits<Share>>,
}

/// One server, and how long it has.
#[derive(Clone, Copy)]
struct Turn<'a> {
    caller: &'a Uri,
    server: SocketAddr,
    deadline: Instant,
}

/// Zero for none.
fn status(response: Option<&Response>) -> u16 {
    response.map_or(0, |response| response.status_code.code())
}

impl Prober {
    pub fn new(agent: Agent, dns: &[SocketAddr], reach: Reach, patience: Duration) -> Result<Self> {
        Ok(Self { agent, locator: Locator::new(dns)?, reach, patience, limits: Mutex::default() })
    }

    fn take(&self, share: Share) -> bool {
        self.reach.take(&mut lock(&self.limits), share)
    }

    /// Fetches a state once (RFC 6665, 4.4.3), and gives the response with the NOTIFY.
    async fn fetch(
        &self,
        turn: Turn<'_>,
        event: &str,
        kind: &str,
    ) -> (Option<Response>, Option<Request>) {
        let Ok(mut mailbox) = self.agent.mailbox(turn.server) else {
            return (None, None);
        };
        let headers = format!("Event: {event}\r\nAccept: application/{kind}+xml\r\nExpires: 0\r\n");
        let letter = OutgoingRequest {
            method: "SUBSCRIBE",
            target: turn.caller.to_string(),
            headers: &headers,
            ..OutgoingRequest::default()
        };
        let response: Option<Response> =
            timeout_at(turn.deadline, mailbox.ask(&letter, turn.server)).await.ok().flatten();
        if !(200..300).contains(&status(response.as_ref())) {
            return (response, None);
        }
        let notify: Option<Request> =
            timeout_at(turn.deadline, mailbox.requests.recv()).await.ok().flatten();
        (response, notify.filter(|request| request.method == Method::Notify))
    }

    async fn presence(&self, turn: Turn<'_>) -> Presence {
        let (response, notify): (Option<Response>, Option<Request>) =
            self.fetch(turn, "presence", "pidf").await;
        let (is_open, contacts): (bool, Vec<IpAddr>) =
            notify.as_ref().map(|notify| documents::presence(&notify.body)).unwrap_or_default();
        let notifier =
            notify.and_then(|notify| Uri::parse(header(&notify.headers, "Contact"))?.ip());
        Presence { status: status(response.as_ref()), is_open, contacts, notifier }
    }

    /// DERIVE (draft-kuthan-sip-derive): the caller's own tag is the subscription's `to-tag`.
    async fn dialog(&self, turn: Turn<'_>, call_info: &CallInfo) -> Dialog {
        let tag: String = call_info.from_tag.replace(
            |character: char| !character.is_ascii_graphic() || "\";,<>\\".contains(character),
            "",
        );
        let mut event: &str =
            &format!("dialog;call-id=\"{}\";to-tag={tag}", quotable(&call_info.call_id));
        let read = |(response, notify): (Option<Response>, Option<Request>)| match status(
            response.as_ref(),
        ) {
            481 => Dialog::Denied,
            _ => notify
                .map_or(Dialog::Unsupported, |notify| documents::dialog(&notify.body, call_info)),
        };
        let mut answer: (Option<Response>, Option<Request>) =
            self.fetch(turn, event, "dialog-info").await;
        // Kamailio has the package, but not its parameters. It then tells of all of the user's calls.
        let offers_it = |response: &Response| {
            header(&response.headers, "Allow-Events").split(',').any(|name| name.trim() == "dialog")
        };
        if status(answer.0.as_ref()) == 489 && answer.0.as_ref().is_some_and(offers_it) {
            event = "dialog";
            answer = self.fetch(turn, event, "dialog-info").await;
        }
        match read(answer) {
            Dialog::Denied => {
                sleep(PUBLICATION).await;
                let is_late: bool =
                    read(self.fetch(turn, event, "dialog-info").await) == Dialog::Confirmed;
                if is_late { Dialog::Confirmed } else { Dialog::Denied }
            }
            conclusion => conclusion,
        }
    }

    async fn options(&self, turn: Turn<'_>) -> Option<Response> {
        let mailbox = self.agent.mailbox(turn.server).ok()?;
        let letter = OutgoingRequest {
            method: "OPTIONS",
            target: turn.caller.to_string(),
            ..OutgoingRequest::default()
        };
        timeout_at(turn.deadline, mailbox.ask(&letter, turn.server)).await.ok()?
    }

    async fn ask_domain(
        &self,
        turn: Turn<'_>,
        call_info: &CallInfo,
        servers: &[SocketAddr],
    ) -> Probed {
        let (presence, dialog, options) =
            tokio::join!(self.presence(turn), self.dialog(turn, call_info), self.options(turn));
        let is_server = |ip: &IpAddr| servers.iter().any(|server| server.ip() == *ip);
        let contact = |response: &Response| Uri::parse(header(&response.headers, "Contact"))?.ip();
        let status: u16 = status(options.as_ref());
        Probed {
            from_domain: is_server(&call_info.source.ip()),
            presence,
            dialog,
            options: status,
            answered_by: options
                .as_ref()
                .and_then(contact)
                .filter(|ip| status < 300 && !is_server(ip)),
            source_answers: false,
        }
    }

    async fn source_answers(&self, call_info: &CallInfo, user: &str, deadline: Instant) -> bool {
        let turn =
            Turn { caller: &Uri::at(user, call_info.source), server: call_info.source, deadline };
        self.reach.permits(call_info.source) && self.options(turn).await.is_some()
    }

    pub async fn probe(&self, call_info: &CallInfo) -> Findings {
        let Some(caller) = &call_info.from else {
            return Findings::NoServer;
        };
        if !call_info.from_trunk && !self.take(Share::Source(call_info.source.ip())) {
            return Findings::SourceLimited;
        }
        if !self.take(Share::Zone(caller.host.clone())) || !self.take(Share::Overall) {
            return Findings::Overloaded;
        }
        let servers: Vec<SocketAddr> =
            timeout(self.patience, self.locator.servers(caller)).await.unwrap_or_default();
        let is_usable = |server: &SocketAddr| {
            self.reach.permits(*server) && self.agent.mailbox(*server).is_ok()
        };
        let tried: Vec<SocketAddr> =
            servers.iter().copied().filter(is_usable).take(TRIES).collect();
        let is_relayed = call_info.from_trunk
            || servers.iter().any(|network| network.ip() == call_info.source.ip());
        let mut findings = Findings::NoServer;
        for server in &tried {
            if !self.take(Share::Target(server.ip())) {
                return Findings::Overloaded;
            }
            let turn = Turn {
                caller,
                server: *server,
                deadline: Instant::now() + self.patience / tried.len() as u32,
            };
            let mut direct = std::pin::pin!(async {
                !is_relayed && self.source_answers(call_info, &caller.user, turn.deadline).await
            });
            let mut domain = std::pin::pin!(self.ask_domain(turn, call_info, &servers));
            let probed: Probed = tokio::select! {
                source_answers = &mut direct => Probed { source_answers, ..domain.await },
                probed = &mut domain => {
                    Probed { source_answers: probed.hangs_on_source(call_info) && direct.await, ..probed }
                }
            };
            let is_down = matches!((probed.presence.status, probed.options), (0 | 503, 0 | 503));
            findings = Findings::Probed(probed);
            if !is_down {
                break;
            }
        }
        findings
    }
}
