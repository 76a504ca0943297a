//! From IP packets to whole messages. Captures and the daemon's slow path both come through here.
//!
//! `layers` peels headers and tunnels, `fragments`, `streams` and `sctp` put bytes back in order,
//! and `framing` cuts a stream into messages. `h225` and `hep` read those two protocols.

mod fragments;
mod framing;
pub mod h225;
pub mod hep;
mod layers;
mod sctp;
mod streams;

pub use framing::is_sip;

use fragments::Fragments;
use spit_common::address::Address;
use spit_common::packet::{Fragment, UDP, UdpHeader};
use spit_common::time::Time;
use std::hash::Hash;
use streams::Streams;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub address: Address,
    pub port: u16,
}

impl From<Endpoint> for std::net::SocketAddr {
    fn from(end: Endpoint) -> Self {
        (end.address.ip(), end.port).into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub source: Endpoint,
    pub destination: Endpoint,
}

impl Flow {
    #[must_use]
    pub const fn reverse(self) -> Self {
        Self { source: self.destination, destination: self.source }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Udp(UdpHeader),
    Tcp,
    WebSocket,
    Sctp,
    /// Q.931 over TCP.
    H225,
    /// Whatever the gateway mirrors.
    Hep,
}

impl Transport {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Udp(_) => "udp",
            Self::Tcp | Self::H225 => "tcp",
            Self::WebSocket => "websocket",
            Self::Sctp => "sctp",
            Self::Hep => "hep",
        }
    }
}

/// A datagram, which need not be SIP, or one message of a stream.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub flow: Flow,
    pub transport: Transport,
    pub bytes: &'a [u8],
}

impl Message<'_> {
    /// Gives the SIP that the message is, or stands for.
    pub fn as_sip(&self, mut each: impl FnMut(Flow, &[u8])) {
        if self.transport != Transport::H225 {
            each(self.flow, self.bytes);
        } else if let Some(signal) = h225::Signal::read(self.bytes) {
            for (flow, text) in signal.as_sip(self.flow) {
                each(flow, text.as_bytes());
            }
        }
    }
}

pub type Sink<'a> = dyn FnMut(Message<'_>) + 'a;

/// What an IP header says, and what follows it.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    pub source: Address,
    pub destination: Address,
    pub protocol: u8,
    pub fragment: Fragment,
    pub payload: &'a [u8],
}

#[derive(Default)]
pub struct Assembler {
    fragments: Fragments,
    streams: Streams,
    chunks: sctp::Chunks,
    now: Time,
    /// Only a capture's mirrored messages are unwrapped. On the wire anyone could forge one.
    is_capture: bool,
    /// A capture that was filtered by port has none but first fragments.
    pub has_later_fragments: bool,
    /// Of a capture that has had no other fragments, the first one in the last frame.
    pub first_fragment: Option<FirstFragment>,
}

pub struct FirstFragment {
    source: Address,
    destination: Address,
    payload: Vec<u8>,
}

impl Assembler {
    pub fn of_capture() -> Self {
        Self { is_capture: true, ..Self::default() }
    }

    /// Reads it as far as it goes.
    pub fn read_alone(
        &mut self,
        FirstFragment { source, destination, payload }: &FirstFragment,
        sink: &mut Sink<'_>,
    ) {
        let (source, destination, fragment) = (*source, *destination, Fragment::default());
        self.datagram(Datagram { source, destination, protocol: UDP, fragment, payload }, sink);
    }

    /// Lets time pass, and gives up on what has waited too long.
    pub fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
        self.fragments.expire(self.now);
        self.streams.expire(self.now);
    }

    /// Reads on past the segments that will never come.
    pub fn finish(&mut self, sink: &mut Sink<'_>) {
        self.streams.finish(sink);
    }

    /// The datagrams and streams that were given up for want of memory or time.
    pub const fn shed(&self) -> u64 {
        self.fragments.shed + self.streams.shed
    }
}
