//! Whether this machine and this process can run the programs at all.

use crate::text::listed;
use anyhow::{Context, Result, ensure};
use aya::maps::MapType;
use aya::programs::ProgramType;
use aya::sys::{BpfHelper, is_helper_supported, is_map_supported, is_program_supported};
use nix::sys::utsname::uname;

const SYS_ADMIN: u32 = 21;
const NEEDED: [(u32, &str); 3] = [(39, "CAP_BPF"), (12, "CAP_NET_ADMIN"), (38, "CAP_PERFMON")];

/// Distributions backport features, so each is tried and no version is asked for. One that cannot be
/// tried is left for the verifier to find.
fn check_features() -> Result<()> {
    let helper = |helper: BpfHelper| is_helper_supported(ProgramType::Xdp, helper).ok();
    let features: [(&str, Option<bool>); 6] = [
        ("XDP programs", is_program_supported(ProgramType::Xdp).ok()),
        ("TC programs", is_program_supported(ProgramType::SchedClassifier).ok()),
        ("BPF ring buffers", is_map_supported(MapType::RingBuf).ok()),
        ("bpf_loop", helper(BpfHelper::BPF_FUNC_loop)),
        ("bpf_xdp_load_bytes", helper(BpfHelper::BPF_FUNC_xdp_load_bytes)),
        ("bpf_jiffies64", helper(BpfHelper::BPF_FUNC_jiffies64)),
    ];
    let missing: Vec<&str> = features
        .iter()
        .filter(|(_, is_there)| *is_there == Some(false))
        .map(|(name, _)| *name)
        .collect();
    ensure!(
        missing.is_empty(),
        "this kernel ({}) lacks {}: Linux 6.1 has all that spit needs",
        uname()?.release().to_string_lossy(),
        listed(missing)
    );
    Ok(())
}

pub fn check_fitness() -> Result<()> {
    check_privileges().and_then(|()| check_features())
}

pub fn check_privileges() -> Result<()> {
    let status = std::fs::read_to_string("/proc/self/status").context("cannot read /proc")?;
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held: u64 = u64::from_str_radix(effective.unwrap_or_default().trim(), 16)?;
    let has = |bit: u32| held >> bit & 1 != 0 || bit > 37 && held >> SYS_ADMIN & 1 != 0;
    let missing: Vec<&str> =
        NEEDED.iter().filter(|(bit, _)| !has(*bit)).map(|(_, name)| *name).collect();
    ensure!(
        missing.is_empty(),
        "not enough privileges: run as root, or grant {}",
        missing.join(", ")
    );
    Ok(())
}
