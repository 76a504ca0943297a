//! The loaded program under `BPF_PROG_TEST_RUN`, beside the floors and Kamailio.

use super::feed::{Calls, Feed, time};
use super::messages::{self, CALLER, MILLION, REFERENCE, incoming};
use super::peers::Kamailio;
use super::{Costs, ROUNDS};
use crate::report::print_table;
use anyhow::{Result, ensure};
use aya::programs::{ProgramFd, SchedClassifier, Xdp};
use spit_common::classify::lifetime;
use spit_common::key::KeyKind;
use spit_common::packet::Direction;
use spit_common::tables::{Standing, Table};
use spit_common::time::Time;
use spit_common::verdict::{Action, Reason, Verdict};
use spit_lab::address;
use spit_user::config::Config;
use spit_user::dataplane::kernel::{EGRESS, INGRESS, Kernel};
use spit_user::dataplane::rules::Rules;
use spit_user::model::lists::List;
use spit_user::model::naming::{Reader, random_secret};
use spit_user::model::pattern::Pattern;
use std::net::IpAddr;
use std::ops::Range;

pub const EMPTY: &str = "floor: an empty program";
const FLOOR: &str = "floor: read the headers, look up once";
const RTP: &str = "RTP";
pub const DROPPED: &str = "blocked INVITE, dropped";
const DROPPED_NEW: &str = "  each with a new Call-ID";
const DROPPED_MILLION: &str = "  a million callers, all on the list";
const DROPPED_CARRIER: &str = "  1,687 bytes, from a trunk";
pub const REJECTED: &str = "blocked INVITE, rejected";
const REJECTED_NEW: &str = "  each with a new Call-ID, rejected";
const HONEST: &str = "honest INVITE, tracked";
const HONEST_MILLION: &str = "  a million callers, a million others listed";
const HONEST_CARRIER: &str = "  1,687 bytes from a trunk";
const BYE: &str = "BYE";
pub const KAMAILIO_DROPS: &str = "Kamailio, dropping";
pub const KAMAILIO_REJECTS: &str = "Kamailio, rejecting";

const REPEAT: u32 = 200_000;
/// As many calls as the default tables and ring hold with ease.
const WHOLE_CALLS: u32 = 10_000;

/// One loaded set of programs.
pub struct Contender {
    pub kernel: Kernel,
    calls_fed: u32,
}

impl Contender {
    /// Its source has held a conversation, so the flood limit is looked at and does not apply.
    pub fn new(config: &str, blocked: impl IntoIterator<Item = String>) -> Result<Self> {
        let config: Config = toml::from_str(config)?;
        let (kernel, mut maps) = Kernel::load(&config, random_secret()?, None)?;
        let mut reader = Reader::new(*maps.secret(), config.plan());
        for entry in blocked {
            maps.list(List::Block, &Pattern::parse(&entry, &mut reader)?, Time::FOREVER)?;
        }
        let (source, now) = (KeyKind::Source(IpAddr::from(address(7)).into()), kernel.now());
        let key = maps.key(source);
        if let Some(entry) = maps.tables.sources.open().claim(key, now, now + lifetime::PROVEN) {
            entry.value.establish(Standing::CONVERSED);
        }
        Ok(Self { kernel, calls_fed: 0 })
    }

    /// Fails unless exactly `count` packets get `verdict` while `work` runs.
    pub fn checked(
        &mut self,
        verdict: Verdict,
        count: u32,
        work: impl FnOnce(&Kernel) -> Result<f64>,
    ) -> Result<f64> {
        self.kernel.read_reports(usize::MAX, |_| {});
        let before = *self.kernel.stats()?.packets(Direction::In, verdict);
        let cost = work(&self.kernel)?;
        let counted = *self.kernel.stats()?.packets(Direction::In, verdict) - before;
        ensure!(
            counted == u64::from(count),
            "{counted} of {count} packets were {} as {}",
            verdict.action.name(),
            verdict.reason.name()
        );
        Ok(cost)
    }

    fn hot(&mut self, frame: &[u8], verdict: Verdict, repeat: u32) -> Result<f64> {
        self.checked(verdict, repeat, |kernel: &Kernel| {
            time(kernel.program::<Xdp>(INGRESS)?, frame, repeat)
        })
    }

    fn next(&mut self, count: u32) -> Range<u32> {
        self.calls_fed += count;
        self.calls_fed - count..self.calls_fed
    }

    /// What it costs more than the empty program does, when each is fed the same calls.
    fn excess(&mut self, feed: &mut Feed, calls: &Calls<'_>, verdict: Verdict) -> Result<f64> {
        let (restore, empty): (bool, ProgramFd) =
            (verdict.action.answers(), feed.xdp("empty")?.fd()?.try_clone()?);
        feed.aim(&empty, None)?;
        let feeding = feed.incoming(calls, restore)?;
        feed.aim(
            self.kernel.program::<Xdp>(INGRESS)?.fd()?,
            Some(self.kernel.program::<SchedClassifier>(EGRESS)?.fd()?),
        )?;
        Ok(self.checked(verdict, calls.numbers.len() as u32, |_| feed.incoming(calls, restore))?
            - feeding)
    }

    fn varied(
        &mut self,
        feed: &mut Feed,
        frame: &[u8],
        callers: u32,
        verdict: Verdict,
    ) -> Result<f64> {
        let numbers = self.next(REPEAT);
        self.excess(feed, &Calls { frame, numbers, callers }, verdict)
    }

    fn hang_ups(&mut self, feed: &mut Feed, invite: &[u8]) -> Result<f64> {
        let numbers = self.next(WHOLE_CALLS);
        let calls = |frame| Calls { frame, numbers: numbers.clone(), callers: 1 };
        let (answer, ack, bye) =
            (messages::answer(), messages::request("ACK"), messages::request("BYE"));
        self.excess(feed, &calls(invite), Verdict::pass(Reason::NEW_CALL))?;
        feed.outgoing(&calls(&answer))?;
        feed.incoming(&calls(&ack), false)?;
        self.excess(feed, &calls(&bye), Verdict::pass(Reason::IN_CALL))
    }
}

pub fn run() -> Result<Costs> {
    let (new_call, dropped) = (
        Verdict::pass(Reason::NEW_CALL),
        Verdict { action: Action::DROP, reason: Reason::BLOCKLIST },
    );
    let (invite, carrier, rtp) = (
        incoming(REFERENCE, 5060),
        incoming(messages::carrier(), 5060),
        incoming([0x80; 172], 16384),
    );
    ensure!(
        DROPPED_CARRIER.contains(&spit_user::text::grouped(messages::carrier().len() as u64)),
        "the carrier's INVITE has {} bytes",
        messages::carrier().len()
    );
    let (one, other) = (|| [CALLER.to_owned()], || ["+19005550100".to_owned()]);
    let (trunk, large): (&str, &str) =
        ("trunk = '198.51.100.7'\naction = 'drop'", "[tables]\ncallers = 1500000");
    let mut blocking = Contender::new("", one())?;
    let mut blocking_all = Contender::new(large, (0..MILLION).map(messages::caller))?;
    let mut blocking_trunk = Contender::new(trunk, one())?;
    let mut rejecting = Contender::new("action = 'reject'\nanswers-per-second = 100000000", one())?;
    let mut passing = Contender::new("", other())?;
    let mut passing_all =
        Contender::new(large, (0..MILLION).map(|number| format!("+19005{number:06}")))?;
    let mut passing_trunk = Contender::new(trunk, other())?;
    let mut ending = Contender::new("[tables]\ncalls = 1000000", other())?;
    let (mut feed, mut costs) = (Feed::load()?, Costs::default());
    let peers: [(&str, Kamailio); 2] =
        [(KAMAILIO_DROPS, Kamailio::start(false)?), (KAMAILIO_REJECTS, Kamailio::start(true)?)];
    for _ in 0..ROUNDS {
        let empty = time(feed.xdp("empty")?, &invite, 10 * REPEAT)?;
        costs.add(EMPTY, empty);
        costs.add(FLOOR, time(feed.xdp("floor")?, &invite, REPEAT)?);
        costs.add(RTP, blocking.hot(&rtp, Verdict::pass(Reason::NOT_SIP), 10 * REPEAT)?);
        costs.add(DROPPED, blocking.hot(&invite, dropped, REPEAT)?);
        costs.add(DROPPED_NEW, empty + blocking.varied(&mut feed, &invite, 1, dropped)?);
        costs.add(
            DROPPED_MILLION,
            empty + blocking_all.varied(&mut feed, &invite, MILLION, dropped)?,
        );
        costs.add(DROPPED_CARRIER, empty + blocking_trunk.varied(&mut feed, &carrier, 1, dropped)?);
        for (name, callers) in [(REJECTED, 0), (REJECTED_NEW, 1)] {
            costs.add(
                name,
                empty
                    + rejecting.varied(
                        &mut feed,
                        &invite,
                        callers,
                        Verdict { action: Action::REJECT, ..dropped },
                    )?,
            );
        }
        costs.add(HONEST, empty + passing.varied(&mut feed, &invite, 1, new_call)?);
        costs.add(
            HONEST_MILLION,
            empty + passing_all.varied(&mut feed, &invite, MILLION, new_call)?,
        );
        costs.add(HONEST_CARRIER, empty + passing_trunk.varied(&mut feed, &carrier, 1, new_call)?);
        costs.add(BYE, empty + ending.hang_ups(&mut feed, &invite)?);
        for (name, kamailio) in &peers {
            costs.add(name, kamailio.cost()?);
        }
    }
    costs.print("In the kernel, per core");
    let ratios: [(&str, &str, &str, &str); 6] = [
        ("Kamailio dropping / dropped", KAMAILIO_DROPS, DROPPED, "at least 30"),
        ("Kamailio dropping / dropped, a million callers", KAMAILIO_DROPS, DROPPED_MILLION, ""),
        ("Kamailio rejecting / rejected", KAMAILIO_REJECTS, REJECTED, "at least 40"),
        ("honest / dropped", HONEST, DROPPED, "at most 2"),
        ("RTP / empty", RTP, EMPTY, "at most 1.15"),
        ("dropped / header-reading floor", DROPPED, FLOOR, ""),
    ];
    let row = |(name, a, b, target): (&str, &str, &str, &str)| {
        vec![
            name.to_owned(),
            format!("{:.2}", costs.median(a) / costs.median(b)),
            target.to_owned(),
        ]
    };
    print_table(&["Ratio", "measured", "target"], ratios.map(row));
    print_table(
        &["Program", "instructions verified"],
        blocking
            .kernel
            .verified()?
            .into_iter()
            .map(|(name, count)| vec![name.to_owned(), count.to_string()]),
    );
    Ok(costs)
}
