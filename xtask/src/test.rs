//! The tests and the lints.

use crate::machine::{self, DOMAINS, LAB, Need, Profile, REDIS, TSHARK, cargo, root};
use anyhow::Result;
use nix::unistd::geteuid;

const NEEDS: [Need; 13] = [
    TSHARK,
    REDIS,
    ("nftables", Some("nft")),
    ("kamailio-tls-modules", None),
    ("kamailio-utils-modules", None),
    ("kamailio-extra-modules", None),
    ("openssl", Some("openssl")),
    ("tcpdump", Some("tcpdump")),
    ("tmux", Some("tmux")),
    ("prometheus", Some("promtool")),
    ("chromium", Some("chromium")),
    ("util-linux", Some("setpriv")),
    ("curl", Some("curl")),
];

pub fn run(filter: Option<&str>) -> Result<()> {
    machine::install(&[&LAB[..], &DOMAINS, &NEEDS].concat())?;
    machine::install_asterisk()?;
    machine::build(Profile::Quick)?;
    machine::run(cargo(&["test", "--locked", "--workspace", "--lib", "--bins"]).args(filter))?;
    // Only the end-to-end tests run as root, and cargo itself never does.
    let runner: &[&str] =
        if geteuid().is_root() { &[] } else { &["--config", "target.'cfg(unix)'.runner = 'sudo'"] };
    machine::run(
        cargo(&["test", "--locked", "--workspace", "--no-fail-fast", "--test", "*"])
            .args(runner)
            .args(filter),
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
        fuzz.arg(machine::target()?.join("fuzz"))
            .args(["--", "-Dwarnings"])
            .current_dir(root().join("fuzz")),
    )?;
    crate::ebpf::lint()
}
