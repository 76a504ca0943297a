//! A simulated site: its lists, and the INVITEs that it gets.
//!
//! Listed numbers, prefixes and ranges lie among the callers' own, as they would at a real site. The
//! INVITEs have the headers, in the order, that each server writes.

use super::messages::{CALL_ID, MILLION, REFERENCE};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use spit_lab::{GATEWAY, frames};
use std::collections::HashSet;
use std::net::Ipv4Addr;

/// Room for the lists, and for as much again.
pub const CONFIG: &str = "region = 'US'\n[tables]\nrules = 2000000\n";

/// What a provider's site has beside its lists: 1,000 customers, policies, and verification.
pub fn provider_keys() -> String {
    let customer = |number: u32| {
        let (host, prefix) = (Ipv4Addr::from_bits(0x0a01_0000 + number), 20_000 + number);
        format!(
            "[[customer]]\nname = 'c{number}'\nhosts = ['{host}']\nnumbers = ['+1617{prefix}*']\n"
        )
    };
    let policies: &str = "[[policy]]\nname = 'support'\ncallees = ['+1202555*']\nfilter = false\n\
        [[policy]]\nname = 'strict'\ncallees = []\nwithheld = 'reject'\n";
    (0..1000).map(customer).collect::<String>() + policies + "[stir-shaken]\nroots = 'unread'\n"
}

pub const TRUNK: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 7);
const PREFIXES: usize = 20_000;
const RANGES: usize = 100_000;
const RANGE_LENGTHS: [u32; 12] = [16, 18, 19, 20, 21, 22, 23, 24, 26, 28, 30, 32];
const DOMAINS: [&str; 6] = [
    "spam.example",
    "robo.example.org",
    "leads.example.net",
    "x.test",
    "dial.invalid",
    "calls.example.com",
];
const HOSTS: [&str; 3] = ["pbx.example.com", "sip.voice.example.net", "fs1.example.org"];
const NAMES: [&str; 6] = [
    "Card Services",
    "WIRELESS CALLER",
    "Ann Lee",
    "DENVER CO",
    "Northwind Dental Care",
    "Unknown",
];
/// The different INVITEs of each kind.
const INVITES: usize = 64;

#[derive(Clone, Copy)]
pub enum Sender {
    /// Asterisk or FreeSWITCH, from anywhere.
    Pbx,
    Carrier,
}

pub struct Invite {
    pub caller: String,
    pub source: Ipv4Addr,
    pub text: String,
}

impl Invite {
    pub fn frame(&self) -> Vec<u8> {
        let mut frame = frames::udp((self.source, 5060).into(), (GATEWAY, 5060).into(), &self.text);
        frame[40..42].fill(0);
        frame
    }
}

pub struct Site {
    random: StdRng,
    numbers: Vec<String>,
    prefixes: HashSet<String>,
    ranges: HashSet<(u32, u32)>,
}

impl Site {
    pub fn new() -> Self {
        let mut site = Self {
            random: StdRng::seed_from_u64(1),
            numbers: Vec::new(),
            prefixes: HashSet::new(),
            ranges: HashSet::new(),
        };
        site.numbers = (0..MILLION).map(|_| site.number()).collect();
        while site.prefixes.len() < PREFIXES {
            // Lists have few short prefixes, which would else cover everyone.
            let digits = [4, 6, 7, 8, 9, 10][site.mostly_high(6)];
            let prefix = site.number()[..=digits].to_owned();
            site.prefixes.insert(prefix);
        }
        while site.ranges.len() < RANGES {
            let length = RANGE_LENGTHS[site.mostly_high(RANGE_LENGTHS.len())];
            let network = site.address().to_bits() >> (32 - length) << (32 - length);
            if network >> 16 != TRUNK.to_bits() >> 16 {
                site.ranges.insert((network, length));
            }
        }
        site
    }

    fn mostly_high(&mut self, count: usize) -> usize {
        (0..3).map(|_| self.random.random_range(0..count)).fold(0, usize::max)
    }

    fn address(&mut self) -> Ipv4Addr {
        Ipv4Addr::from_bits(self.random.random_range(0x0b00_0000..0xdf00_0000))
    }

    /// Most are North American. The others are British and German, and longer.
    fn number(&mut self) -> String {
        let random = &mut self.random;
        match random.random_range(0..10) {
            0 => format!("+4420{}", random.random_range(30_000_000..90_000_000)),
            1 => format!("+4915{}", random.random_range(100_000_000..800_000_000)),
            _ => format!(
                "+1{}{}{}",
                random.random_range(2..10),
                random.random_range(20..90),
                random.random_range(2_000_000..10_000_000)
            ),
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = String> {
        let prefixes = self.prefixes.iter().map(|prefix| format!("{prefix}*"));
        self.numbers
            .iter()
            .cloned()
            .chain(prefixes)
            .chain(self.ranges())
            .chain(DOMAINS.map(String::from))
    }

    pub fn ranges(&self) -> impl Iterator<Item = String> {
        self.ranges
            .iter()
            .map(|(network, length)| format!("{}/{length}", Ipv4Addr::from_bits(*network)))
    }

    fn token(&mut self, lengths: std::ops::Range<usize>) -> String {
        let length = self.random.random_range(lengths);
        (0..length).map(|_| char::from(self.random.sample(rand::distr::Alphanumeric))).collect()
    }

    fn pick<T: Clone>(&mut self, all: &[T]) -> T {
        all[self.random.random_range(0..all.len())].clone()
    }

    /// The sources are on no list.
    pub fn invites(&mut self, sender: Sender, is_listed: bool) -> Vec<Invite> {
        let mut invites: Vec<Invite> = Vec::new();
        while invites.len() < INVITES {
            let (place, address) =
                (self.random.random_range(0..self.numbers.len()), self.address());
            let caller = if is_listed { self.numbers[place].clone() } else { self.number() };
            let is_clean = !(1..caller.len()).any(|end| self.prefixes.contains(&caller[..end]))
                && !self.numbers.contains(&caller);
            let holds = |length: &u32| {
                self.ranges
                    .contains(&(address.to_bits() >> (32 - length) << (32 - length), *length))
            };
            if (is_listed || is_clean) && !RANGE_LENGTHS.iter().any(holds) {
                let source = if matches!(sender, Sender::Carrier) { TRUNK } else { address };
                let text = self.text(sender, invites.len().is_multiple_of(2), &caller, source);
                invites.push(Invite { caller, source, text });
            }
        }
        invites
    }

    fn text(
        &mut self,
        sender: Sender,
        is_asterisk: bool,
        caller: &str,
        source: Ipv4Addr,
    ) -> String {
        let (callee, name, host) = (self.number(), self.pick(&NAMES), self.pick(&HOSTS));
        let (branch, tag, id) = (self.token(12..37), self.token(8..37), self.token(16..29));
        let (sequence, body) = (
            self.random.random_range(1..100_000_000),
            REFERENCE.split_once("\r\n\r\n").unwrap_or_default().1,
        );
        let from = format!("From: \"{name}\" <sip:{caller}@{host}>;tag={tag}");
        let (to, id) = (format!("To: <sip:{callee}@{GATEWAY}>"), format!("Call-ID: {CALL_ID}{id}"));
        let headers = match sender {
            Sender::Pbx if is_asterisk => format!(
                "Via: SIP/2.0/UDP {source}:5060;rport;branch=z9hG4bKPj{branch}\n{from}\n{to}\n\
                 Contact: <sip:asterisk@{source}:5060>\n{id}\nCSeq: {sequence} INVITE\n\
                 Allow: OPTIONS, REGISTER, SUBSCRIBE, NOTIFY, PUBLISH, INVITE, ACK, BYE, CANCEL, UPDATE, PRACK, MESSAGE, REFER\n\
                 Supported: 100rel, timer, replaces, norefersub, histinfo\nSession-Expires: 1800\nMin-SE: 90\n\
                 Max-Forwards: 70\nUser-Agent: Asterisk PBX 20.6.0\nContent-Type: application/sdp\n"
            ),
            Sender::Pbx => format!(
                "Via: SIP/2.0/UDP {source}:5080;rport;branch=z9hG4bK{branch}\nMax-Forwards: 69\n{from}\n{to}\n\
                 {id}\nCSeq: {sequence} INVITE\nContact: <sip:mod_sofia@{source}:5080>\n\
                 User-Agent: FreeSWITCH-mod_sofia/1.10.12\n\
                 Allow: INVITE, ACK, BYE, CANCEL, OPTIONS, MESSAGE, INFO, UPDATE, REGISTER, REFER, NOTIFY\n\
                 Supported: timer, path, replaces\nAllow-Events: talk, hold, conference, refer\n\
                 Content-Type: application/sdp\nContent-Disposition: session\nX-FS-Support: update_display,send_info\n\
                 Remote-Party-ID: \"{name}\" <sip:{caller}@{host}>;party=calling;screen=yes;privacy=off\n"
            ),
            Sender::Carrier => format!(
                "Record-Route: <sip:{source};lr=on;ftag={tag}>\n\
                 Via: SIP/2.0/UDP {source}:5060;branch=z9hG4bK{branch}.0\n\
                 Via: SIP/2.0/UDP 203.0.113.9:5060;received=203.0.113.9;branch=z9hG4bK{}\nMax-Forwards: 68\n{from}\n{to}\n\
                 {id}@203.0.113.9\nCSeq: {sequence} INVITE\nContact: <sip:{caller}@203.0.113.9:5060>\n\
                 P-Asserted-Identity: \"{name}\" <sip:{caller};verstat=TN-Validation-Passed@{host}>\n\
                 Identity: {};info=<https://certs.carrier.example/1.pem>;alg=ES256;ppt=shaken\n\
                 Allow: INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE\nSupported: timer\nContent-Type: application/sdp\n",
                self.token(12..25),
                self.token(400..470)
            ),
        };
        format!(
            "INVITE sip:{callee}@{GATEWAY}:5060 SIP/2.0\n{headers}Content-Length: {}\n\n",
            body.len()
        )
        .replace('\n', "\r\n")
            + body
    }
}
