//! `cargo xtask`: everything that is done with a checkout. Each task installs what it lacks.

mod accuracy;
mod bench;
mod conformance;
mod demo;
mod dist;
mod ebpf;
#[cfg(test)]
mod emergency_numbers;
mod fuzz;
#[cfg(test)]
mod layers;
mod machine;
mod old_kernel;
mod report;
mod simulation;
mod test;

use anyhow::Result;
use clap::Parser;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(Debug, Parser)]
#[command(name = "cargo xtask")]
enum Task {
    /// Watch spit at work
    Demo {
        #[arg(default_value = "spammer")]
        scene: demo::Scene,
    },
    /// Run the tests
    Test {
        /// Run only the tests whose names hold this
        filter: Option<String>,
        /// Run only those that need no root and no packages
        #[arg(long)]
        quick: bool,
    },
    /// Measure speed and memory, beside Kamailio and iptables
    Bench(bench::Flags),
    /// Measure the detectors on simulated traffic
    Accuracy(accuracy::Flags),
    /// Compare `spit inspect` with tshark on every capture and SIP message in a folder
    Conformance { folder: PathBuf },
    /// Run the packet tests on Debian's 6.1 kernel under QEMU
    TestKernel {
        /// Run only the tests whose names hold this
        filter: Option<String>,
    },
    /// Fuzz the parsers
    Fuzz(fuzz::Flags),
    /// Build the Debian package
    Dist,
    /// Check formatting and lints, of the eBPF crate too, and the dependencies' licences
    Lint,
    /// Build the eBPF object that is committed and embedded
    BuildEbpf {
        /// Fail if the committed object differs, and change nothing
        #[arg(long)]
        check: bool,
    },
}

fn run(task: Task) -> Result<()> {
    match task {
        Task::Demo { scene } => demo::run(scene),
        Task::Test { filter, quick } => test::run(filter.as_deref(), quick),
        Task::Bench(flags) => bench::run(&flags),
        Task::Accuracy(flags) => accuracy::run(&flags),
        Task::Conformance { folder } => conformance::run(&folder),
        Task::TestKernel { filter } => old_kernel::test(filter.as_deref()),
        Task::Fuzz(flags) => fuzz::fuzz(&flags),
        Task::Dist => dist::build(),
        Task::Lint => test::lint(),
        Task::BuildEbpf { check } => ebpf::build(check),
    }
}

fn main() -> ExitCode {
    match run(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
