//! How well the detectors do on simulated traffic, with the published tests beside the default.
//! `docs/accuracy.md` has the method.

mod alarm;
mod callers;
mod customers;
mod entropy;
mod mahalanobis;
mod office;
mod real;
mod signers;

use crate::machine::{self, KAMAILIO, LAB, Profile};
use crate::simulation::{self, Week};
use anyhow::{Result, ensure};
use std::path::PathBuf;

#[derive(Debug, clap::Args)]
pub struct Flags {
    /// The first seed. The detectors were tuned on seeds below 100
    #[arg(long, default_value_t = 1001)]
    seed: u64,
    /// The number of weeks, each with the next seed
    #[arg(long, default_value_t = 5)]
    weeks: u64,
    /// The honest callers in each week
    #[arg(long, default_value_t = 20_000)]
    callers: usize,
    /// Replay one week with the default detectors, in a debug build
    #[arg(long, conflicts_with_all = ["weeks", "callers", "write"])]
    quick: bool,
    /// Measure nothing, but write the first week there as calls.csv, calls.pcap and labels.csv
    #[arg(long, value_name = "DIR")]
    write: Option<PathBuf>,
    /// Also measure on the public data in this folder
    #[arg(long, value_name = "DIR", conflicts_with = "quick")]
    real: Option<PathBuf>,
    /// With --real, only ring an office's Asterisk from some of those numbers
    #[arg(long, requires = "real", conflicts_with = "write")]
    office: bool,
}

fn percent(some: usize, all: usize) -> f64 {
    100.0 * some as f64 / all.max(1) as f64
}

pub fn run(flags: &Flags) -> Result<()> {
    if flags.quick {
        let one_week = Flags { weeks: 1, write: None, real: None, ..*flags };
        return conclude(
            &[callers::run(&one_week)?, customers::run(&one_week)?, signers::run(&one_week)?]
                .concat(),
        );
    }
    if let Some(folder) = flags.real.as_ref().filter(|_| flags.office) {
        machine::prepare(&[&LAB[..], &[KAMAILIO]].concat(), Profile::Quick, true)?;
        return office::run(folder);
    }
    machine::prepare(&[], Profile::Release, false)?;
    if let Some(folder) = &flags.write {
        let week = Week::new(flags.seed, flags.callers);
        std::fs::create_dir_all(folder)?;
        simulation::write_records(&folder.join("calls.csv"), &week, 1)?;
        simulation::write_labels(&folder.join("labels.csv"), &week)?;
        return simulation::write_capture(&folder.join("calls.pcap"), &week);
    }
    flags.real.iter().try_for_each(|folder| real::run(folder, flags.seed))?;
    let misses = [
        callers::run(flags)?,
        customers::run(flags)?,
        signers::run(flags)?,
        mahalanobis::run(flags.seed),
        entropy::run(flags.seed),
    ]
    .concat();
    alarm::run(flags.seed);
    conclude(&misses)
}

fn conclude(misses: &[String]) -> Result<()> {
    ensure!(misses.is_empty(), "these targets were missed:\n  {}", misses.join("\n  "));
    println!("Every target is met.");
    Ok(())
}
