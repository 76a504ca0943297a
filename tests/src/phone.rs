//! A phone that real servers accept: it registers, authenticates, follows routes, and rings.

use crate::Host;
use crate::sip::{header, reply};
use anyhow::{Context, Result, ensure};
use md5::{Digest, Md5};
use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::{Duration, Instant};

/// Every account in the lab has it.
pub const PASSWORD: &str = "secret";
/// A request that has no response by then has been dropped. It is sent three times.
const SILENCE: Duration = Duration::from_secs(3);
const PATIENCE: Duration = Duration::from_secs(60);

/// What a phone does when it is rung. Times are in milliseconds.
#[derive(Clone, Copy)]
pub enum Pickup {
    Never,
    /// It answers after the first time, and hangs up after the second unless the caller has.
    After(u64, u64),
}

/// A call to make. Times are in milliseconds.
#[derive(Clone, Default)]
pub struct Attempt {
    /// By default, the phone's own user.
    pub from: Option<String>,
    pub to: String,
    /// When to cancel, and when to hang up. By default it waits for the other side.
    pub give_up: Option<u64>,
    pub talk: Option<u64>,
    /// A key to press once the call is answered.
    pub press: Option<char>,
    /// Once it is answered, it sends the tone of a calling fax machine.
    pub is_fax: bool,
}

type Packet = (String, SocketAddr);

struct Line {
    socket: UdpSocket,
    address: SocketAddr,
    user: String,
    pickup: Box<dyn Fn(&str) -> Pickup + Send + Sync>,
    calls: Mutex<HashMap<String, Sender<Packet>>>,
    /// The INVITEs that it has had.
    rung: Mutex<Vec<String>>,
}

pub struct Phone {
    line: Arc<Line>,
    server: SocketAddr,
}

/// One side of a dialog.
struct Leg<'a> {
    line: &'a Line,
    inbox: Receiver<Packet>,
    next_hop: SocketAddr,
    id: String,
    from: String,
    to: String,
    target: String,
    routes: Vec<String>,
    sequence: u32,
    branch: u32,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no thread panics with it")
}

fn status(message: &str) -> Option<u16> {
    message.strip_prefix("SIP/2.0 ")?.get(..3)?.parse().ok()
}

fn callee(invite: &str) -> &str {
    invite.split([':', '@']).nth(1).unwrap_or_default()
}

fn uri(message: &str, name: &str) -> Option<String> {
    Some(header(message, name)?.split(['<', '>']).nth(1)?.to_owned())
}

fn record_routes(message: &str) -> Vec<String> {
    message
        .lines()
        .filter_map(|line| line.strip_prefix("Record-Route: "))
        .map(str::to_owned)
        .collect()
}

/// The header line that answers a challenge (RFC 2617).
fn credentials(challenge: &str, user: &str, method: &str, target: &str) -> Option<String> {
    let (name, value) = match header(challenge, "WWW-Authenticate") {
        Some(value) => ("Authorization", value),
        None => ("Proxy-Authorization", header(challenge, "Proxy-Authenticate")?),
    };
    let field = |key: &str| value.split(&format!("{key}=\"")).nth(1)?.split('"').next();
    let md5 = |text: String| {
        Md5::digest(text).iter().map(|byte| format!("{byte:02x}")).collect::<String>()
    };
    let (realm, nonce) = (field("realm")?, field("nonce")?);
    let [secret, request] =
        [format!("{user}:{realm}:{PASSWORD}"), format!("{method}:{target}")].map(md5);
    let response = md5(format!("{secret}:{nonce}:00000001:1:auth:{request}"));
    let opaque: String =
        field("opaque").map(|value| format!(", opaque=\"{value}\"")).unwrap_or_default();
    Some(format!(
        "{name}: Digest username=\"{user}\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"{target}\", \
         response=\"{response}\", cnonce=\"1\", qop=auth, nc=00000001{opaque}\r\n"
    ))
}

impl Line {
    fn contact(&self) -> String {
        format!("<sip:{}@{}>", self.user, self.address)
    }

    fn session(&self) -> String {
        let ip = self.address.ip();
        format!(
            "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\nm=audio 40000 RTP/AVP 0\r\n"
        )
    }

    fn respond(&self, (request, from): &Packet, status: u16) -> Result<()> {
        let mut text = reply(request, status, &self.contact());
        if status == 200 && request.starts_with("INVITE") {
            let session = self.session();
            let body = format!(
                "Content-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{session}",
                session.len()
            );
            text = text.replace("Content-Length: 0\r\n\r\n", &body);
        }
        Ok(self.socket.send_to(text.as_bytes(), from).map(drop)?)
    }

    fn leg(&self, id: String, next_hop: SocketAddr) -> Leg<'_> {
        let (sender, inbox) = channel();
        lock(&self.calls).insert(id.clone(), sender);
        let (from, to, target, routes) = Default::default();
        Leg { line: self, inbox, next_hop, id, from, to, target, routes, sequence: 0, branch: 0 }
    }

    fn listen(line: &Weak<Self>) {
        let mut buffer: Vec<u8> = vec![0; 1 << 16];
        while let Some(line) = line.upgrade() {
            let Ok((length, from)) = line.socket.recv_from(&mut buffer) else {
                continue;
            };
            let packet = (String::from_utf8_lossy(&buffer[..length]).into_owned(), from);
            let id: String = header(&packet.0, "Call-ID").unwrap_or_default().to_owned();
            let known = lock(&line.calls).get(&id).cloned();
            if let Some(call) = known {
                let _ = call.send(packet);
            } else if packet.0.starts_with("INVITE") {
                let (ready, is_ready) = channel::<()>();
                std::thread::spawn(move || {
                    let leg = line.leg(id, from);
                    drop(ready);
                    leg.ring(&packet)
                });
                let _ = is_ready.recv();
            } else if status(&packet.0).is_none() {
                let _ = line.respond(&packet, 200);
            }
        }
    }
}

impl Leg<'_> {
    /// An ACK of a refusal, and a CANCEL, keep the branch of their INVITE.
    fn send(&self, method: &str, lines: &str, body: &str) -> Result<()> {
        let Self { line, id, from, to, target, sequence, branch, .. } = self;
        let routes: String =
            self.routes.iter().map(|route| format!("Route: {route}\r\n")).collect();
        let text = format!(
            "{method} {target} SIP/2.0\r\nVia: SIP/2.0/UDP {};rport;branch=z9hG4bK{branch}\r\n{routes}\
             Max-Forwards: 70\r\nFrom: {from}\r\nTo: {to}\r\nCall-ID: {id}\r\nCSeq: {sequence} {method}\r\n\
             Contact: {}\r\n{lines}Content-Length: {}\r\n\r\n{body}",
            line.address,
            line.contact(),
            body.len()
        );
        Ok(line.socket.send_to(text.as_bytes(), self.next_hop).map(drop)?)
    }

    /// The final response to a new request, or `None` if nothing at all comes back.
    fn transact(
        &mut self,
        method: &str,
        lines: &str,
        body: &str,
        give_up: Option<u64>,
    ) -> Result<Option<String>> {
        (self.sequence, self.branch) = (self.sequence + 1, rand::random());
        let (began, own) = (Instant::now(), format!("{} {method}", self.sequence));
        let (mut sent, mut is_proceeding, mut give_up) =
            (0, false, give_up.map(Duration::from_millis));
        while began.elapsed() < if is_proceeding { PATIENCE } else { SILENCE } {
            if !is_proceeding && began.elapsed() >= SILENCE / 3 * sent {
                self.send(method, lines, body)?;
                sent += 1;
            } else if is_proceeding && give_up.take_if(|after| began.elapsed() >= *after).is_some()
            {
                self.send("CANCEL", "", "")?;
            }
            let Ok(packet) = self.inbox.recv_timeout(Duration::from_millis(10)) else {
                continue;
            };
            match status(&packet.0).filter(|_| header(&packet.0, "CSeq") == Some(&own)) {
                Some(200..) => return Ok(Some(packet.0)),
                Some(_) => is_proceeding = true,
                None if packet.0.starts_with("BYE") => self.line.respond(&packet, 200)?,
                None => {}
            }
        }
        ensure!(!is_proceeding, "{method} had no final response");
        Ok(None)
    }

    /// The same, and again with the password if that is asked for. A refused INVITE is acknowledged.
    fn request(
        &mut self,
        method: &str,
        lines: &str,
        body: &str,
        give_up: Option<u64>,
    ) -> Result<Option<String>> {
        let mut lines = lines.to_owned();
        for is_first in [true, false] {
            let Some(response) = self.transact(method, &lines, body, give_up)? else {
                break;
            };
            if method == "INVITE" && status(&response) >= Some(300) {
                let untagged = std::mem::replace(
                    &mut self.to,
                    header(&response, "To").unwrap_or_default().to_owned(),
                );
                self.send("ACK", "", "")?;
                self.to = untagged;
            }
            match credentials(&response, &self.line.user, method, &self.target).filter(|_| is_first)
            {
                Some(line) => lines += &line,
                None => return Ok(Some(response)),
            }
        }
        Ok(None)
    }

    /// Waits for a request that ends the wait, and answers it. `None` if none came in time.
    fn wait_for(&self, method: &str, limit: Duration) -> Result<Option<Packet>> {
        let deadline = Instant::now() + limit;
        while let Ok(packet) =
            self.inbox.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            if packet.0.starts_with(method) {
                self.line.respond(&packet, 200)?;
                return Ok(Some(packet));
            }
            // A PBX sends a re-INVITE when it puts a call through, and holds its BYE until the answer.
            if packet.0.starts_with("INVITE")
                && header(&packet.0, "To").is_some_and(|to| to.contains("tag="))
            {
                self.line.respond(&packet, 200)?;
            }
        }
        Ok(None)
    }

    fn talk(&mut self, milliseconds: Option<u64>) -> Result<()> {
        if self.wait_for("BYE", milliseconds.map_or(PATIENCE, Duration::from_millis))?.is_none() {
            ensure!(milliseconds.is_some(), "the other side never hung up");
            self.request("BYE", "", "", None)?.context("the BYE had no response")?;
        }
        Ok(())
    }

    fn ring(mut self, invite: &Packet) -> Result<()> {
        let text: &str = &invite.0;
        lock(&self.line.rung).push(text.to_owned());
        self.line.respond(invite, 180)?;
        let (after, talk) = match (self.line.pickup)(callee(text)) {
            Pickup::Never => (PATIENCE, 0),
            Pickup::After(after, talk) => (Duration::from_millis(after), talk),
        };
        if self.wait_for("CANCEL", after)?.is_some() {
            return self.line.respond(invite, 487);
        }
        self.line.respond(invite, 200)?;
        self.from = header(&reply(text, 200, ""), "To").unwrap_or_default().to_owned();
        self.to = header(text, "From").unwrap_or_default().to_owned();
        (self.target, self.routes) =
            (uri(text, "Contact").unwrap_or_default(), record_routes(text));
        self.talk(Some(talk))
    }
}

impl Attempt {
    pub fn to(callee: &str) -> Self {
        Self { to: callee.to_owned(), ..Self::default() }
    }

    pub fn between(caller: &str, callee: &str) -> Self {
        Self { from: Some(caller.to_owned()), ..Self::to(callee) }
    }
}

impl Phone {
    /// `pickup` is given the user that is rung.
    pub fn new(
        host: &Host,
        user: &str,
        [address, server]: [SocketAddr; 2],
        pickup: impl Fn(&str) -> Pickup + Send + Sync + 'static,
    ) -> Result<Self> {
        let socket = host.udp(address)?;
        socket.set_read_timeout(Some(Duration::from_millis(100)))?;
        let (calls, rung) = Default::default();
        let line = Arc::new(Line {
            socket,
            address,
            user: user.to_owned(),
            pickup: Box::new(pickup),
            calls,
            rung,
        });
        let listening = Arc::downgrade(&line);
        std::thread::spawn(move || Line::listen(&listening));
        Ok(Self { line, server })
    }

    fn leg(&self, from: &str, to: &str) -> Leg<'_> {
        let domain = self.server.ip();
        Leg {
            from: format!("<sip:{from}@{domain}>;tag={}", rand::random::<u32>()),
            to: format!("<sip:{to}@{domain}>"),
            target: format!("sip:{to}@{domain}"),
            ..self.line.leg(rand::random::<u64>().to_string(), self.server)
        }
    }

    pub fn register(self) -> Result<Self> {
        let mut leg = Leg {
            target: format!("sip:{}", self.server.ip()),
            ..self.leg(&self.line.user, &self.line.user)
        };
        let response: Option<String> = leg.request("REGISTER", "Expires: 3600\r\n", "", None)?;
        ensure!(response.as_deref().and_then(status) == Some(200), "cannot register: {response:?}");
        drop(leg);
        Ok(self)
    }

    /// Sees a call through to its end, and gives its final status. `None` if it was dropped.
    pub fn call(&self, attempt: &Attempt) -> Result<Option<u16>> {
        let mut leg: Leg<'_> =
            self.leg(attempt.from.as_ref().unwrap_or(&self.line.user), &attempt.to);
        let (kind, session) = ("Content-Type: application/sdp\r\n", self.line.session());
        let response = leg.request("INVITE", kind, &session, attempt.give_up)?;
        if let Some(answer) = response.as_deref().filter(|response| status(response) == Some(200)) {
            leg.to = header(answer, "To").unwrap_or_default().to_owned();
            leg.target = uri(answer, "Contact").context("the answer has no Contact")?;
            leg.routes = record_routes(answer).into_iter().rev().collect();
            leg.branch = rand::random();
            leg.send("ACK", "", "")?;
            if attempt.is_fax {
                crate::fax::send_calling_tone(&self.line.socket, answer)?;
            }
            if let Some(key) = attempt.press {
                // A key that comes before the menu has begun is lost.
                leg.wait_for("BYE", Duration::from_millis(800))?;
                let kind: &str = "Content-Type: application/dtmf-relay\r\n";
                leg.request("INFO", kind, &format!("Signal={key}\r\nDuration=100\r\n"), None)?;
            }
            leg.talk(attempt.talk)?;
        }
        Ok(response.as_deref().and_then(status))
    }

    /// The users that it has been rung under.
    pub fn rung(&self) -> Vec<String> {
        lock(&self.line.rung).iter().map(|invite| callee(invite).to_owned()).collect()
    }

    pub fn was_rung_by(&self, caller: &str) -> bool {
        let is_from = |invite: &String| uri(invite, "From").is_some_and(|it| callee(&it) == caller);
        lock(&self.line.rung).iter().any(is_from)
    }

    pub fn last_invite(&self) -> String {
        lock(&self.line.rung).last().cloned().unwrap_or_default()
    }
}
