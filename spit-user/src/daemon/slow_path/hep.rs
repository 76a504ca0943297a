//! Takes the signalling that a gateway mirrors by HEP, which is how calls over TLS are seen.

use crate::config::Hep;
use crate::health::Finding;
use crate::host::links;
use crate::sources::wire::hep::Mirrored;
use crate::sources::wire::{Flow, is_sip};
use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};
use spit_common::address::Address;
use spit_common::packet::Direction;
use spit_common::tables::RateLimiter;
use spit_common::time::Time;
use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;
use subtle::ConstantTimeEq;
use tracing::warn;

/// A mirrored message waits this long, so that a call that is also on the wire is known by then.
const DELAY: Duration = Duration::from_millis(100);
/// Past this, further messages are shed.
const MAX_WAITING_BYTES: usize = 16 << 20;
/// What the socket holds between two polls, and while the daemon is busy.
const SOCKET_BYTES: usize = 8 << 20;
/// The next poll is a millisecond away at best, so a small batch would limit the rate.
const BATCH: usize = 4096;
const ADDRESSES_EVERY: Duration = Duration::from_secs(10);
const COMPLAIN_EVERY: Duration = Duration::from_mins(1);
/// How long a refusal is held against its sender.
const MEMORY: Duration = Duration::from_hours(1);

#[derive(Default)]
pub struct HepListener {
    listening: Option<(UdpSocket, Hep)>,
    buffer: Vec<u8>,
    waiting: VecDeque<(Time, Flow, Vec<u8>)>,
    waiting_bytes: usize,
    rate: RateLimiter,
    complaints: RateLimiter,
    /// This machine's addresses, and when they were read.
    local: (Vec<IpAddr>, Time),
    /// Whether a message has been taken since the daemon or the SIP server started.
    pub is_mirrored: bool,
    /// The last sender of HEP that was refused, why, and when. A message that it gets through ends that.
    refusal: Option<(IpAddr, &'static str, Time)>,
    pub refused: u64,
    pub shed: u64,
}

fn admit<'a>(
    packet: &'a [u8],
    sender: SocketAddr,
    config: &Hep,
) -> Result<Mirrored<'a>, &'static str> {
    let is_named =
        config.senders.iter().any(|network| network.0.contains(&sender.ip().to_canonical()));
    if !is_named && !config.senders.is_empty() {
        return Err("it is not in hep.senders");
    }
    let mirrored = Mirrored::read(packet).ok_or("it is not HEP v3")?;
    let fits: bool =
        config.key.as_ref().is_none_or(|key| key.as_bytes().ct_eq(mirrored.key).into());
    fits.then_some(mirrored).ok_or("its key is not hep.key")
}

impl HepListener {
    /// With no config it never hears anything.
    pub fn new(config: Option<Hep>) -> Result<Self> {
        let Some(config) = config else {
            return Ok(Self::default());
        };
        let socket: UdpSocket = UdpSocket::bind(config.listen)
            .with_context(|| format!("cannot listen for HEP at {}", config.listen))?;
        socket.set_nonblocking(true)?;
        setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BYTES)?;
        Ok(Self { listening: Some((socket, config)), buffer: vec![0; 1 << 16], ..Self::default() })
    }

    /// Says whether more may be waiting. The socket is polled, since a wake-up for each message would cost
    /// both the daemon and the SIP server more than the message does.
    pub fn receive(&mut self, now: Time) -> bool {
        let Some((socket, config)) = &self.listening else {
            return false;
        };
        let rate: u64 = config.messages_per_second.into();
        for _ in 0..BATCH {
            let Ok((length, sender)) = socket.recv_from(&mut self.buffer) else {
                return false;
            };
            let admitted = admit(&self.buffer[..length], sender, config);
            if admitted.is_ok() {
                self.is_mirrored = true;
                self.refusal.take_if(|(refused, ..)| *refused == sender.ip());
            }
            match admitted {
                Err(fault) => {
                    self.refusal = Some((sender.ip(), fault, now));
                    self.refused += 1;
                    if self.complaints.allow(now, COMPLAIN_EVERY.as_nanos() as u64, 1) {
                        warn!("refused HEP from {}: {fault}", sender.ip());
                    }
                }
                Ok(mirrored) if !is_sip(mirrored.payload) => {}
                Ok(mirrored)
                    if self.waiting_bytes < MAX_WAITING_BYTES
                        && self.rate.allow(now, 1_000_000_000 / rate, rate) =>
                {
                    self.waiting_bytes += mirrored.payload.len();
                    self.waiting.push_back((now, mirrored.flow, mirrored.payload.to_vec()));
                }
                Ok(_) => self.shed += 1,
            }
        }
        true
    }

    /// Anyone may send a stray packet, so a refusal is a problem only while nothing is taken.
    pub fn finding(&self, now: Time) -> Option<Finding> {
        let (sender, fault, _) = self.refusal.filter(|(.., time)| now.since(*time) < MEMORY)?;
        let cause = format!("spit refuses what {sender} mirrors to it, since {fault}");
        let cure =
            "have the SIP server send HEP v3 with `hep.key`, from an address in `hep.senders`";
        let finding = if self.is_mirrored { Finding::hint } else { Finding::problem };
        Some(finding("hep", cause, cure))
    }

    fn is_local(&mut self, address: Address, now: Time) -> bool {
        if now > self.local.1 + ADDRESSES_EVERY {
            let all = links::all().unwrap_or_default().into_iter().flat_map(|link| link.addresses);
            self.local = (all.map(|range| range.addr()).collect(), now);
        }
        address.ip().is_unspecified() || self.local.0.contains(&address.ip())
    }

    /// The next message that has waited its time by `due`, with when it came. HEP does not say which way it
    /// went, so unless one end alone is this machine it is taken both ways.
    pub fn next(
        &mut self,
        due: Time,
        now: Time,
    ) -> Option<(Time, Flow, Vec<u8>, &'static [Direction])> {
        let (time, flow, bytes) = self.waiting.pop_front_if(|(time, ..)| *time + DELAY <= due)?;
        self.waiting_bytes -= bytes.len();
        let directions: &[Direction] =
            match [flow.source, flow.destination].map(|end| self.is_local(end.address, now)) {
                [false, true] => &[Direction::In],
                [true, false] => &[Direction::Out],
                _ => &[Direction::In, Direction::Out],
            };
        Some((time, flow, bytes, directions))
    }
}
