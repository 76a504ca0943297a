//! The tests and the lints.

use crate::machine::{self, KAMAILIO, LAB, Need, Profile, TSHARK, cargo, root};
use anyhow::Result;
use nix::unistd::geteuid;

const NEEDS: [Need; 11] = [
    KAMAILIO,
    TSHARK,
    ("kamailio-tls-modules", None),
    ("openssl", Some("openssl")),
    ("tcpdump", Some("tcpdump")),
    ("baresip-core", Some("baresip")),
    ("tmux", Some("tmux")),
    ("prometheus", Some("promtool")),
    ("chromium", Some("chromium")),
    ("util-linux", Some("setpriv")),
    ("curl", Some("curl")),
];

pub fn run(filter: Option<&str>) -> Result<()> {
    machine::install(&[&LAB[..], &NEEDS].concat())?;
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
