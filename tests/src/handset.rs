//! A scripted phone. It answers OPTIONS and MESSAGE by itself, and keeps all that it gets.

use crate::Host;
use crate::process::wait_for;
use crate::sip::{Dialog, header, reply};
use anyhow::{Result, ensure};
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::{Duration, Instant};

#[derive(Clone, Debug)]
pub struct Heard {
    pub text: String,
    pub from: SocketAddr,
    pub at: Instant,
}

/// What a handset does with a call-me-back offer by itself.
type Habit = Option<&'static str>;

#[derive(Default)]
struct Memory {
    heard: Vec<Heard>,
    habit: Habit,
    /// How long it takes to answer OPTIONS.
    lag: Duration,
}

pub struct Handset {
    /// `user@domain`.
    pub name: String,
    pub address: SocketAddr,
    socket: Arc<UdpSocket>,
    memory: Arc<Mutex<Memory>>,
}

impl Heard {
    /// Zero for a request.
    pub fn status(&self) -> u16 {
        self.text.strip_prefix("SIP/2.0 ").and_then(|rest| rest.get(..3)?.parse().ok()).unwrap_or(0)
    }

    pub fn is(&self, method: &str, dialog: &Dialog) -> bool {
        self.text.starts_with(method) && header(&self.text, "Call-ID") == Some(&dialog.id)
    }

    /// The URI in a header's angle brackets.
    pub fn uri(&self, name: &str) -> &str {
        header(&self.text, name)
            .and_then(|value| value.split(['<', '>']).nth(1))
            .unwrap_or_default()
    }
}

fn lock(memory: &Mutex<Memory>) -> MutexGuard<'_, Memory> {
    memory.lock().expect("no thread panics with it")
}

fn text_back(socket: &UdpSocket, offer: &Heard, words: &str) -> Result<()> {
    let dialog = Dialog {
        via: format!(
            "SIP/2.0/UDP {};rport;branch=z9hG4bK{}",
            socket.local_addr()?,
            rand::random::<u32>()
        ),
        body: words.to_owned(),
        ..Dialog::new("callee", offer.uri("From")).with("Content-Type: text/plain")
    };
    let to: SocketAddr = offer.uri("From").rsplit('@').next().unwrap_or_default().parse()?;
    Ok(socket.send_to(dialog.opening("MESSAGE").as_bytes(), to).map(drop)?)
}

fn listen(socket: &Arc<UdpSocket>, contact: &str, memory: &Weak<Mutex<Memory>>) {
    let mut buffer: Vec<u8> = vec![0; 1 << 16];
    while let Some(memory) = memory.upgrade() {
        let Ok((length, from)) = socket.recv_from(&mut buffer) else {
            continue;
        };
        let heard = Heard {
            text: String::from_utf8_lossy(&buffer[..length]).into_owned(),
            from,
            at: Instant::now(),
        };
        let is_offer = heard.text.starts_with("MESSAGE");
        let lag = if is_offer { Duration::ZERO } else { lock(&memory).lag };
        if is_offer || heard.text.starts_with("OPTIONS") {
            let (socket, ok) = (socket.clone(), reply(&heard.text, 200, contact));
            let answer = move || {
                std::thread::sleep(lag);
                let _ = socket.send_to(ok.as_bytes(), from);
            };
            // As on a long path, one answer does not wait for another.
            if lag.is_zero() { answer() } else { drop(std::thread::spawn(answer)) }
        }
        if let Some(words) = lock(&memory).habit.filter(|_| is_offer) {
            let _ = text_back(socket, &heard, words);
        }
        lock(&memory).heard.push(heard);
    }
}

impl Handset {
    pub fn new(host: &Host, name: &str, address: impl Into<SocketAddr>) -> Result<Self> {
        let socket = Arc::new(host.udp(address)?);
        socket.set_read_timeout(Some(Duration::from_millis(100)))?;
        let handset = Self {
            name: name.to_owned(),
            address: socket.local_addr()?,
            socket,
            memory: Arc::default(),
        };
        let (socket, contact, memory) =
            (handset.socket.clone(), handset.contact(), Arc::downgrade(&handset.memory));
        std::thread::spawn(move || listen(&socket, &contact, &memory));
        Ok(handset)
    }

    fn contact(&self) -> String {
        format!("<sip:{}@{}>", self.name.split('@').next().unwrap_or_default(), self.address)
    }

    /// A new call from here. `caller` need not be this handset's own name.
    pub fn dialog_as(&self, caller: &str, callee: &str) -> Dialog {
        let dialog = Dialog::new(&format!("sip:{caller}"), &format!("sip:{callee}"));
        Dialog {
            via: dialog.via.replace("192.0.2.9:5060", &self.address.to_string()),
            contact: self.contact(),
            ..dialog
        }
    }

    pub fn dialog(&self, callee: &str) -> Dialog {
        self.dialog_as(&self.name, callee)
    }

    pub fn send(&self, message: &str, to: impl Into<SocketAddr>) -> Result<()> {
        Ok(self.socket.send_to(message.as_bytes(), to.into()).map(drop)?)
    }

    pub fn heard(&self) -> Vec<Heard> {
        lock(&self.memory).heard.clone()
    }

    /// What it has heard since it was last asked so.
    pub fn take_heard(&self) -> Vec<Heard> {
        std::mem::take(&mut lock(&self.memory).heard)
    }

    pub fn lag(&self, lag: Duration) {
        lock(&self.memory).lag = lag;
    }

    pub fn wait(&self, what: &str, test: impl Fn(&Heard) -> bool) -> Result<Heard> {
        wait_for(what, || Ok(lock(&self.memory).heard.iter().rfind(|heard| test(heard)).cloned()))
    }

    /// The INVITE of this call, once it has arrived.
    pub fn rung_by(&self, dialog: &Dialog) -> Result<Heard> {
        self.wait("the INVITE", |heard: &Heard| heard.is("INVITE", dialog))
    }

    pub fn was_rung_by(&self, dialog: &Dialog) -> bool {
        lock(&self.memory).heard.iter().any(|heard| heard.is("INVITE", dialog))
    }

    pub fn respond(&self, request: &Heard, status: u16) -> Result<()> {
        self.send(&reply(&request.text, status, &self.contact()), request.from)
    }

    /// The final response to a request of this dialog. One that refuses an INVITE is acknowledged.
    pub fn outcome(&self, dialog: &Dialog, method: &str) -> Result<Heard> {
        let is_final = |heard: &Heard| {
            heard.is("SIP/2.0", dialog)
                && heard.status() >= 200
                && header(&heard.text, "CSeq").is_some_and(|cseq| cseq.ends_with(method))
                && heard.text.contains(dialog.via.rsplit(';').next().unwrap_or_default())
        };
        let response = self.wait("a final response", is_final)?;
        if method == "INVITE" && response.status() >= 300 {
            let tag: &str = header(&response.text, "To")
                .and_then(|to| to.split("tag=").nth(1))
                .unwrap_or_default();
            self.send(
                &Dialog { to_tag: tag.to_owned(), ..dialog.clone() }.request("ACK"),
                response.from,
            )?;
        }
        Ok(response)
    }

    /// Sends an INVITE, and gives the status that ends it.
    pub fn call(&self, dialog: &Dialog, to: impl Into<SocketAddr>) -> Result<u16> {
        self.send(&dialog.invite(), to)?;
        Ok(self.outcome(dialog, "INVITE")?.status())
    }

    pub fn register(self, server: impl Into<SocketAddr>) -> Result<Self> {
        let dialog = self.dialog(&self.name).with("Expires: 3600");
        self.send(&dialog.opening("REGISTER"), server)?;
        let response = self.outcome(&dialog, "REGISTER")?;
        ensure!(response.status() == 200, "{} could not register: {}", self.name, response.text);
        Ok(self)
    }

    /// Replies to an offer, as a person would by text.
    pub fn text_back(&self, offer: &Heard, words: &str) -> Result<()> {
        text_back(&self.socket, offer, words)
    }

    /// Replies so to every offer from now on, or else to none.
    pub fn reply_to_offers(&self, words: Habit) {
        lock(&self.memory).habit = words;
    }
}
