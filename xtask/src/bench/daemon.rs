//! The real daemon under whole calls from a million callers, and at rest.

use super::feed::{Calls, Feed};
use super::messages::{self, MILLION, REFERENCE, incoming};
use super::processor_time;
use crate::report::print_table;
use anyhow::{Context, Result};
use aya::maps::MapData;
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::{ProgramInfo, loaded_programs};
use spit_lab::{INTERFACE, Lab, Process};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

/// A little over 100,000, since the feed cannot make up for every delay.
const CALLS_PER_SECOND: u32 = 110_000;
const CALLS: u32 = 3 * MILLION;
/// Each run of the feed first waits some milliseconds, so the calls come in bursts.
const BATCH: u32 = 20_000;
const REST: Duration = Duration::from_secs(20);

pub fn program(lab: &Lab, hook: &str) -> Result<ProgramInfo> {
    let link: FdLink =
        PinnedLink::from_pin(lab.path(&format!("bpf/spit/{hook}@{INTERFACE}")))?.into();
    let id = link.info()?.program_id();
    loaded_programs()
        .flatten()
        .find(|program| program.id() == id)
        .context("the daemon's program has gone")
}

fn field(path: &str, name: &str) -> Result<u64> {
    let text = std::fs::read_to_string(path)?;
    text.lines()
        .find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
        .context("no such field in /proc")
}

/// In megabytes: the maps, the daemon's own pages and its binary. Mapped maps count once.
pub fn memory(lab: &Lab, daemon: &Process) -> Result<f64> {
    let mut bytes = 1024 * field(&format!("/proc/{}/status", daemon.id()), "RssAnon:")?
        + spit_lab::binary()?.metadata()?.len();
    for id in program(lab, "xdp-native")?.map_ids()?.unwrap_or_default() {
        let map = MapData::from_id(id)?;
        bytes += field(&format!("/proc/self/fdinfo/{}", map.fd().as_fd().as_raw_fd()), "memlock:")?;
    }
    Ok(bytes as f64 / 1e6)
}

fn percent_of_a_core(daemon: &Process, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let (before, began) = (processor_time(daemon.id())?, Instant::now());
    work()?;
    Ok(100.0 * (processor_time(daemon.id())? - before) as f64 / began.elapsed().as_nanos() as f64)
}

pub fn run() -> Result<()> {
    let small = Lab::new()?;
    let by_default = memory(&small, &small.daemon(&[])?)?;
    let lab = Lab::new()?;
    let config = lab.write(
        "spit.toml",
        "trunk = '198.51.100.7'\n[tables]\ncallers = 1250000\ncalls = 524288",
    )?;
    let daemon = lab.daemon(&["--config", &config.to_string_lossy()])?;
    let mut feed = Feed::load()?;
    feed.aim(&program(&lab, "xdp-native")?.fd()?, Some(&program(&lab, "tcx")?.fd()?))?;
    let frames: [Vec<u8>; 4] = [
        incoming(REFERENCE, 5060),
        messages::answer(),
        messages::request("ACK"),
        messages::request("BYE"),
    ];
    let (began, mut peak): (Instant, f64) = (Instant::now(), 0.0);
    let busy: f64 = percent_of_a_core(&daemon, || {
        for first in (0..CALLS).step_by(BATCH as usize) {
            std::thread::sleep(
                (Duration::from_secs(1) * first / CALLS_PER_SECOND).saturating_sub(began.elapsed()),
            );
            let [invite, answer, ack, bye] = frames.each_ref().map(|frame| Calls {
                frames: std::slice::from_ref(frame),
                numbers: first..first + BATCH,
                callers: MILLION,
            });
            feed.incoming(&invite, false)?;
            feed.outgoing(&answer)?;
            feed.incoming(&ack, false)?;
            feed.incoming(&bye, false)?;
            peak = peak.max(memory(&lab, &daemon)?);
        }
        Ok(())
    })?;
    let (took, status) = (began.elapsed(), lab.json(&["status"])?);
    let resting: f64 = percent_of_a_core(&daemon, || {
        std::thread::sleep(REST);
        Ok(())
    })?;
    let tracked = status["tables"]
        .as_array()
        .into_iter()
        .flatten()
        .find(|table| table["name"] == "evidence")
        .map(|table| table["used"].to_string());
    let packets = status["packets"].as_array().into_iter().flatten();
    let evicted = packets
        .filter(|row| {
            [&row["path"], &row["direction"], &row["reason"]] == ["kernel", "out", "unknown-call"]
        })
        .filter_map(|row| row["count"].as_u64());
    let finished = status["calls_finished"].as_f64().unwrap_or(0.0);
    let rows: [[String; 2]; 9] = [
        ["calls finished a second".into(), format!("{:.0}", finished / took.as_secs_f64())],
        [format!("calls finished, of {CALLS}"), finished.to_string()],
        ["calls evicted from a full bucket".into(), evicted.sum::<u64>().to_string()],
        ["events lost".into(), status["losses"]["events"].to_string()],
        ["% of a core meanwhile".into(), format!("{busy:.0}")],
        ["identities tracked".into(), tracked.unwrap_or_default()],
        ["MB, kernel and daemon".into(), format!("{:.0}", peak.max(memory(&lab, &daemon)?))],
        ["% of a core at rest afterwards".into(), format!("{resting:.2}")],
        ["MB with the default tables".into(), format!("{by_default:.0}")],
    ];
    print_table(&["The daemon", "measured"], rows.map(Vec::from));
    Ok(())
}
