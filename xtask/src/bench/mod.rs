//! What a packet costs, beside the floors and the peers, all in one run. `docs/performance.md` has
//! the method.

mod beside;
mod bystanders;
mod contender;
mod cores;
mod daemon;
mod feed;
mod files;
mod fleet;
mod flood;
mod generator;
mod history;
mod messages;
mod packets;
mod peers;
mod plot;
mod provider;
mod signatures;
mod site;
mod strangers;
mod streams;
mod wire;

use crate::machine::{self, DOMAINS, LAB, Profile, REDIS};
use crate::report::print_table;
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::path::PathBuf;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    Packets,
    Customers,
    Cores,
    Bystanders,
    Wire,
    Daemon,
    Provider,
    History,
    Flood,
    Files,
    Strangers,
    Signatures,
    Streams,
    Fleet,
}

#[derive(Debug, clap::Args)]
pub struct Flags {
    /// The parts to run [default: all]
    parts: Vec<Part>,
    /// Draw the cost of a blocked INVITE as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Only time this build's programs beside those of another `spit`
    #[arg(long, value_name = "PROGRAM", conflicts_with_all = ["parts", "plot"])]
    beside: Option<PathBuf>,
    /// With --beside, leave out the cases with long lists
    #[arg(long, requires = "beside")]
    quick: bool,
}

/// Every contender runs once in each round, so that a noisy moment hits them alike.
const ROUNDS: usize = 9;

/// Nanoseconds per packet, by contender.
#[derive(Default)]
pub struct Costs {
    order: Vec<&'static str>,
    samples: BTreeMap<&'static str, Vec<f64>>,
}

impl Costs {
    fn add(&mut self, name: &'static str, nanoseconds: f64) {
        if !self.order.contains(&name) {
            self.order.push(name);
        }
        self.samples.entry(name).or_default().push(nanoseconds);
    }

    fn median(&self, name: &str) -> f64 {
        median(self.samples[name].clone())
    }

    fn print(&self, title: &str) {
        let row = |name: &&str| {
            vec![
                name.to_string(),
                format!("{:.0}", self.median(name)),
                format!("{:.3}", 1e3 / self.median(name)),
            ]
        };
        print_table(&[title, "ns per packet", "million a second"], self.order.iter().map(row));
    }
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// The processor time that a process has had, in nanoseconds.
fn processor_time(process: u32) -> Result<u64> {
    let statistics = std::fs::read_to_string(format!("/proc/{process}/schedstat"))?;
    Ok(statistics.split(' ').next().context("no schedstat")?.parse()?)
}

pub fn run(flags: &Flags) -> Result<()> {
    machine::prepare(
        &[
            &LAB[..],
            &DOMAINS,
            &[REDIS, ("iptables", Some("iptables-restore")), ("time", Some("time"))],
            &[
                ("secsipidx", Some("secsipidx")),
                ("openssl", Some("openssl")),
                ("xdp-tools", Some("xdp-filter")),
                ("nftables", Some("nft")),
            ],
        ]
        .concat(),
        Profile::Release,
        true,
    )?;
    if let Some(other) = &flags.beside {
        return beside::run(other, !flags.quick);
    }
    let wanted = |part: Part| flags.parts.is_empty() || flags.parts.contains(&part);
    ensure!(
        flags.plot.is_none() || wanted(Part::Packets) && wanted(Part::Wire),
        "the plot needs the parts packets and wire"
    );
    let packets = wanted(Part::Packets).then(packets::run).transpose()?;
    let wire = wanted(Part::Wire).then(wire::run).transpose()?;
    if let (Some(path), Some(packets), Some(wire)) = (&flags.plot, packets, wire) {
        plot::draw(path, &packets, &wire)?;
    }
    wanted(Part::Customers).then(beside::customers).transpose()?;
    wanted(Part::Cores).then(cores::run).transpose()?;
    wanted(Part::Bystanders).then(bystanders::run).transpose()?;
    wanted(Part::Daemon).then(daemon::run).transpose()?;
    wanted(Part::Provider).then(provider::run).transpose()?;
    wanted(Part::History).then(history::run).transpose()?;
    wanted(Part::Flood).then(flood::run).transpose()?;
    wanted(Part::Strangers).then(strangers::run).transpose()?;
    wanted(Part::Signatures).then(signatures::run).transpose()?;
    wanted(Part::Streams).then(streams::run).transpose()?;
    wanted(Part::Fleet).then(fleet::run).transpose()?;
    wanted(Part::Files).then(files::run).transpose().map(drop)
}
