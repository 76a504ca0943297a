//! Two cores at once on one blocked caller, beside programs that share nothing.

use super::contender::Contender;
use super::feed::{Calls, Feed};
use super::median;
use super::messages::{CALLER, REFERENCE, incoming};
use crate::report::print_table;
use anyhow::{Context, Result};
use aya::programs::{ProgramFd, Xdp};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use spit_user::dataplane::kernel::INGRESS;

/// Long beside the milliseconds by which the two runs begin apart.
const REPEAT: u32 = 2_000_000;
/// A gain is a ratio of two noisy rates, so it needs more rounds than a cost does.
const ROUNDS: usize = 31;

/// A feed for each core. Each INVITE has a new Call-ID, so that it counts as a hit.
struct Cores {
    feeds: [Feed; 2],
    calls_fed: u32,
}

impl Cores {
    /// The packets in each nanosecond, with each of the `programs` on a core of its own.
    fn rate(&mut self, programs: &[&ProgramFd]) -> Result<f64> {
        let frames = &[incoming(REFERENCE, 5060)];
        let on_core = |core: usize, feed: &mut Feed, first: u32| {
            let mut set = CpuSet::new();
            set.set(core)?;
            sched_setaffinity(Pid::from_raw(0), &set)?;
            feed.aim(programs[core], None)?;
            let calls = Calls { frames, numbers: first..first + REPEAT, callers: 1 };
            Ok(1.0 / feed.incoming(&calls, false)?)
        };
        std::thread::scope(|scope| {
            let mut runs = Vec::new();
            for (core, feed) in self.feeds.iter_mut().enumerate().take(programs.len()) {
                let first = self.calls_fed;
                self.calls_fed += REPEAT;
                runs.push(scope.spawn(move || on_core(core, feed, first)));
            }
            runs.into_iter().map(|run| run.join().ok().context("a run failed")?).sum()
        })
    }
}

pub fn run() -> Result<()> {
    let blocking = || Contender::new("", [CALLER.to_owned()]);
    let (mut probes, spits) = (Feed::load()?, [blocking()?, blocking()?]);
    let floor = probes.xdp("floor")?.fd()?;
    let [one, other] =
        [spits[0].kernel.program::<Xdp>(INGRESS)?, spits[1].kernel.program::<Xdp>(INGRESS)?];
    let contenders: [(&str, [&ProgramFd; 2]); 3] = [
        ("a small program that shares nothing", [floor, floor]),
        ("spit, with separate tables for each core", [one.fd()?, other.fd()?]),
        ("spit as it is", [one.fd()?, one.fd()?]),
    ];
    let mut cores = Cores { feeds: [Feed::load()?, Feed::load()?], calls_fed: 0 };
    let mut gains: [Vec<f64>; 3] = Default::default();
    for _ in 0..ROUNDS {
        for ((_, programs), gains) in contenders.iter().zip(&mut gains) {
            gains.push(cores.rate(programs)? / cores.rate(&programs[..1])? - 1.0);
        }
    }
    let rows = (contenders.iter().zip(gains)).map(|((name, _), gains)| {
        vec![(*name).to_owned(), format!("{:.0}", 100.0 * median(gains))]
    });
    print_table(&["A second core", "% more packets"], rows);
    Ok(())
}
