//! Looks now and then at where the SIP server listens, and by which interfaces it is reached.
//!
//! A media relay has thousands of sockets, and listing them takes too long for the daemon's loop. So a
//! thread does it.

use crate::health::coverage::Coverage;
use crate::health::{Finding, ways_in};
use crate::host::links;
use crate::host::sockets::{self, Listener, Transport};
use nix::time::{ClockId, clock_gettime};
use spit_common::time::Time;
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

const EVERY: Duration = Duration::from_secs(2);
/// The pause after a survey is at least so many times the processor time that it took.
const PAUSE_FACTOR: u32 = 500;
const LONGEST_PAUSE: Duration = Duration::from_mins(1);

#[derive(Default)]
struct Seen {
    /// What it was set beside.
    interfaces: Vec<String>,
    /// Those for TCP and TLS. The list of the others can miss one while sockets come and go.
    listeners: Vec<Listener>,
    finding: Option<Finding>,
    took: Duration,
}

#[derive(Default)]
pub struct Survey {
    seen: Seen,
    under_way: Option<JoinHandle<Seen>>,
    next: Time,
}

fn look(coverage: Coverage) -> Seen {
    let mut listeners = sockets::on_ports(&coverage.ports);
    let finding = ways_in::check(&coverage, &links::all().unwrap_or_default(), &listeners);
    let took = clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map_or(Duration::ZERO, Into::into);
    listeners.retain(|listener| listener.transport != Transport::Udp);
    Seen { interfaces: coverage.interfaces, listeners, finding, took }
}

impl Survey {
    pub fn is_due(&self, now: Time) -> bool {
        self.under_way.is_none() && now >= self.next
    }

    pub fn begin(&mut self, coverage: Coverage, now: Time) {
        self.next = now + EVERY;
        self.under_way = Builder::new().spawn(move || look(coverage)).ok();
    }

    /// Takes what a survey has seen, if one has ended. True if the SIP server has closed a socket.
    pub fn finds_server_stopped(&mut self, now: Time) -> bool {
        let ended = self.under_way.take_if(|thread| thread.is_finished());
        let Some(seen) = ended.and_then(|thread| thread.join().ok()) else {
            return false;
        };
        self.next = now + (PAUSE_FACTOR * seen.took).clamp(EVERY, LONGEST_PAUSE);
        let earlier = std::mem::replace(&mut self.seen, seen);
        earlier.listeners.iter().any(|listener| !self.seen.listeners.contains(listener))
    }

    /// None, if spit has since been given other `interfaces`.
    pub fn finding(&self, interfaces: &[String]) -> Option<Finding> {
        self.seen.finding.clone().filter(|_| self.seen.interfaces == interfaces)
    }
}
