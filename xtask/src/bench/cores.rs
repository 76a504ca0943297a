//! Two cores at once on one blocked caller, beside a program that shares nothing.

use super::contender::Contender;
use super::feed::{Feed, time};
use super::messages::{CALLER, REFERENCE, incoming};
use super::{ROUNDS, median};
use crate::report::print_table;
use anyhow::{Context, Result};
use aya::programs::Xdp;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use spit_user::dataplane::kernel::INGRESS;

/// Long beside the milliseconds by which the two runs begin apart.
const REPEAT: u32 = 3_000_000;

/// The packets in each nanosecond, on so many cores together.
fn rate(program: &Xdp, frame: &[u8], cores: usize) -> Result<f64> {
    let on_core = |core: usize| {
        let mut set = CpuSet::new();
        set.set(core)?;
        sched_setaffinity(Pid::from_raw(0), &set)?;
        Ok(1.0 / time(program, frame, REPEAT)?)
    };
    std::thread::scope(|scope| {
        let runs: Vec<_> = (0..cores).map(|core| scope.spawn(move || on_core(core))).collect();
        runs.into_iter().map(|run| run.join().ok().context("a run failed")?).sum()
    })
}

pub fn run() -> Result<()> {
    let (mut feed, spit) = (Feed::load()?, Contender::new("", [CALLER.to_owned()])?);
    let programs: [&Xdp; 2] = [feed.xdp("floor")?, spit.kernel.program(INGRESS)?];
    let (invite, mut gains) = (incoming(REFERENCE, 5060), [Vec::new(), Vec::new()]);
    for _ in 0..ROUNDS {
        for (program, gains) in programs.iter().zip(&mut gains) {
            gains.push(rate(program, &invite, 2)? / rate(program, &invite, 1)? - 1.0);
        }
    }
    let names = ["a program that shares nothing", "spit, dropping one caller"].into_iter();
    let rows = names
        .zip(gains)
        .map(|(name, gains)| vec![name.to_owned(), format!("{:.0}", 100.0 * median(gains))]);
    print_table(&["A second core", "% more packets"], rows);
    Ok(())
}
