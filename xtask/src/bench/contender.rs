//! One loaded set of programs, and the ways to time it.

use super::feed::{Calls, Feed, time};
use super::messages;
use anyhow::{Result, ensure};
use aya::programs::{ProgramFd, SchedClassifier, Xdp};
use spit_common::classify::lifetime;
use spit_common::key::KeyKind;
use spit_common::packet::Direction;
use spit_common::tables::Standing;
use spit_common::time::Time;
use spit_common::verdict::{Reason, Verdict};
use spit_lab::address;
use spit_user::config::Config;
use spit_user::dataplane::kernel::{EGRESS, INGRESS, Kernel};
use spit_user::dataplane::maps::Maps;
use spit_user::dataplane::rules::Rules;
use spit_user::model::lists::List;
use spit_user::model::naming::{Reader, random_secret};
use spit_user::model::pattern::Pattern;
use std::net::Ipv4Addr;
use std::ops::Range;

pub const REPEAT: u32 = 200_000;
/// As many calls as the default tables and ring hold with ease.
const WHOLE_CALLS: u32 = 10_000;

pub struct Contender {
    pub kernel: Kernel,
    maps: Maps,
    calls_fed: u32,
}

impl Contender {
    /// It starts as a daemon does whose store has these entries.
    pub fn new(config: &str, blocked: impl IntoIterator<Item = String>) -> Result<Self> {
        Self::load(config, blocked.into_iter().collect(), true)
    }

    /// It starts with empty lists, and then these are imported.
    pub fn importing(config: &str, blocked: impl IntoIterator<Item = String>) -> Result<Self> {
        Self::load(config, blocked.into_iter().collect(), false)
    }

    fn load(config: &str, blocked: Vec<String>, is_stored: bool) -> Result<Self> {
        let config: Config = toml::from_str(config)?;
        let stored: u32 = if is_stored { blocked.len() as u32 } else { 0 };
        let (kernel, mut maps) = Kernel::load(&config, random_secret()?, stored, None)?;
        while maps.is_making_room_for(blocked.len()) {
            std::thread::yield_now();
        }
        let mut reader = Reader::new(*maps.secret(), config.plan());
        for entry in blocked {
            maps.list(List::Block, &Pattern::parse(&entry, &mut reader)?, Time::FOREVER)?;
        }
        let mut contender = Self { kernel, maps, calls_fed: 0 };
        contender.establish(address(7));
        Ok(contender)
    }

    /// The source has held a conversation, so the flood limit is looked at and does not apply.
    pub fn establish(&mut self, source: Ipv4Addr) {
        let (key, now) = (
            self.maps.key(KeyKind::Source(std::net::IpAddr::from(source).into())),
            self.kernel.now(),
        );
        if let Some(entry) = self.maps.tables.sources.claim(key, now, now + lifetime::PROVEN) {
            entry.value.update(|source| source.establish(Standing::CONVERSED));
        }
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

    pub fn hot(&mut self, frame: &[u8], verdict: Verdict, repeat: u32) -> Result<f64> {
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

    pub fn varied(
        &mut self,
        feed: &mut Feed,
        frames: &[Vec<u8>],
        callers: u32,
        verdict: Verdict,
    ) -> Result<f64> {
        let numbers = self.next(REPEAT);
        self.excess(feed, &Calls { frames, numbers, callers }, verdict)
    }

    pub fn hang_ups(&mut self, feed: &mut Feed, invite: &Vec<u8>) -> Result<f64> {
        let numbers = self.next(WHOLE_CALLS);
        let calls = |frame| Calls {
            frames: std::slice::from_ref(frame),
            numbers: numbers.clone(),
            callers: 1,
        };
        let (answer, ack, bye) =
            (messages::answer(), messages::request("ACK"), messages::request("BYE"));
        self.excess(feed, &calls(invite), Verdict::pass(Reason::NEW_CALL))?;
        feed.outgoing(&calls(&answer))?;
        feed.incoming(&calls(&ack), false)?;
        self.excess(feed, &calls(&bye), Verdict::pass(Reason::IN_CALL))
    }
}
