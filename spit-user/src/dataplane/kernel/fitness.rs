//! Whether this machine and this process can run the programs at all.

use anyhow::{Context, Result, ensure};
use nix::sys::utsname::uname;

const OLDEST: (u32, u32) = (6, 1);
const SYS_ADMIN: u32 = 21;
const NEEDED: [(u32, &str); 3] = [(39, "CAP_BPF"), (12, "CAP_NET_ADMIN"), (38, "CAP_PERFMON")];

fn check_release(release: &str) -> Result<()> {
    let mut numbers = release
        .split(|character: char| !character.is_ascii_digit())
        .map(|number: &str| number.parse().unwrap_or(0));
    let version: (u32, u32) = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    ensure!(
        version >= OLDEST,
        "this kernel is {release}, and spit needs Linux {}.{} or later",
        OLDEST.0,
        OLDEST.1
    );
    Ok(())
}

pub fn check_fitness() -> Result<()> {
    check_release(&uname()?.release().to_string_lossy())?;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_kernel_is_named() {
        let error = check_release("5.15.0-91-generic").unwrap_err().to_string();
        assert_eq!(error, "this kernel is 5.15.0-91-generic, and spit needs Linux 6.1 or later");
        check_release("6.1.0-18-amd64").unwrap();
        check_release("7.0-rc1").unwrap();
    }
}
