//! The tests and the lints.

use crate::machine::{self, DOMAINS, LAB, Need, Profile, REDIS, TSHARK, cargo, root};
use anyhow::{Result, ensure};
use nix::unistd::geteuid;
use std::process::Command;

const NEEDS: [Need; 18] = [
    machine::TIME_ZONES,
    TSHARK,
    REDIS,
    ("nftables", Some("nft")),
    ("kamailio-tls-modules", None),
    ("kamailio-utils-modules", None),
    ("kamailio-extra-modules", None),
    ("kamailio-secsipid-modules", None),
    ("secsipidx", Some("secsipidx")),
    ("openssl", Some("openssl")),
    ("tcpdump", Some("tcpdump")),
    ("tmux", Some("tmux")),
    ("prometheus", Some("promtool")),
    ("chromium", Some("chromium")),
    ("chromium-driver", Some("chromedriver")),
    ("python3-venv", None),
    ("util-linux", Some("setpriv")),
    ("curl", Some("curl")),
];

/// The suites that need no root and no packages.
const QUICK: [&str; 2] = ["engine", "files"];
/// The others, each with the tests that run at once. Those in the lab mostly wait for phones.
const IN_THE_LAB: [(&str, u8); 6] =
    [("packets", 2), ("calls", 3), ("strangers", 4), ("daemon", 3), ("web", 4), ("pbx", 8)];
const SCHEMATHESIS: &str = "schemathesis==4.32.5";
const CARGO_DENY: &str = "0.19.0";

/// It tests the API against its description.
fn install_schemathesis() -> Result<()> {
    let folder = machine::target()?.join("tmp/schemathesis");
    if !folder.join("bin/schemathesis").exists() {
        machine::run(Command::new("/usr/bin/python3").args(["-m", "venv"]).arg(&folder))?;
        machine::run(Command::new(folder.join("bin/pip")).args([
            "install",
            "--quiet",
            SCHEMATHESIS,
        ]))?;
    }
    Ok(())
}

pub fn run(filter: Option<&str>, quick: bool) -> Result<()> {
    let test = || cargo(&["test", "--locked", "--workspace", "--no-fail-fast"]);
    machine::build(Profile::Quick)?;
    machine::run(
        test()
            .args(["--lib", "--bins"])
            .args(QUICK.map(|suite| format!("--test={suite}")))
            .args(filter),
    )?;
    if quick {
        return Ok(());
    }
    machine::install(&[&LAB[..], &DOMAINS, &NEEDS].concat())?;
    machine::install_asterisk()?;
    install_schemathesis()?;
    // Only these run as root, and cargo itself never does.
    let runner: &[&str] =
        if geteuid().is_root() { &[] } else { &["--config", "target.'cfg(unix)'.runner = 'sudo'"] };
    let fails = |(suite, threads): &(&str, u8)| {
        let mut command = test();
        command
            .args(["--test", suite])
            .args(runner)
            .args(filter)
            .args(["--", &format!("--test-threads={threads}")]);
        machine::run(&mut command).is_err()
    };
    let failed: Vec<&str> = IN_THE_LAB.into_iter().filter(fails).map(|(suite, _)| suite).collect();
    ensure!(failed.is_empty(), "tests failed in {}", failed.join(" and "));
    Ok(())
}

/// Checks licences and duplicate versions. A ready-made `cargo-deny` saves minutes of building.
fn check_dependencies() -> Result<()> {
    let prefix = machine::target()?.join("cargo-deny");
    let program = prefix.join("bin/cargo-deny");
    if !program.exists() {
        let mut conda = Command::new("micromamba");
        conda
            .args(["create", "-qy", "-c", "conda-forge", &format!("cargo-deny={CARGO_DENY}"), "-p"])
            .arg(&prefix);
        let mut build = cargo(&[
            "install",
            "--locked",
            "--debug",
            "cargo-deny",
            "--version",
            CARGO_DENY,
            "--root",
        ]);
        machine::run(&mut conda).or_else(|_| machine::run(build.arg(&prefix)))?;
    }
    machine::run(
        Command::new(program)
            .args(["--locked", "--workspace", "check", "licenses", "bans"])
            .current_dir(root()),
    )
}

pub fn lint() -> Result<()> {
    for folder in [".", "fuzz", "spit-ebpf"] {
        machine::run(cargo(&["fmt", "--all", "--check"]).current_dir(root().join(folder)))?;
    }
    machine::run(&mut cargo(&["check", "--locked", "--workspace"]))?;
    machine::run(&mut cargo(&[
        "clippy",
        "--locked",
        "--workspace",
        "--all-targets",
        "--",
        "-Dwarnings",
    ]))?;
    let mut fuzz = cargo(&["clippy", "--locked", "--all-targets", "--target-dir"]);
    machine::run(
        fuzz.arg(machine::target()?).args(["--", "-Dwarnings"]).current_dir(root().join("fuzz")),
    )?;
    check_dependencies()?;
    crate::ebpf::lint()
}
