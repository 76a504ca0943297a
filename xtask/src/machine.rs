//! Gets this machine ready for a task: packages, builds, and root where there is no way round it.

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::geteuid;
use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// Set in the copy of this program that does a task's real work.
const PREPARED: &str = "SPIT_XTASK_PREPARED";
/// Stops a package from starting its service as it is installed.
const SERVICE_POLICY: &str = "/usr/sbin/policy-rc.d";

/// A Debian package, and a program of it that shows it is there. Without one, dpkg is asked.
pub type Need = (&'static str, Option<&'static str>);

pub const LAB: [Need; 3] =
    [("iproute2", Some("ip")), ("ethtool", Some("ethtool")), ("sip-tester", Some("sipp"))];
pub const KAMAILIO: Need = ("kamailio", Some("kamailio"));
/// Providers with presence, their names, and phones.
pub const DOMAINS: [Need; 4] = [
    KAMAILIO,
    ("kamailio-presence-modules", None),
    ("dnsmasq-base", Some("dnsmasq")),
    ("baresip-core", Some("baresip")),
];
pub const REDIS: Need = ("redis-server", Some("redis-server"));
pub const TSHARK: Need = ("tshark", Some("tshark"));
pub const TIME_ZONES: Need = ("tzdata", None);

pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is in the workspace")
}

/// Where builds go.
pub fn target() -> Result<PathBuf> {
    Ok(env::current_exe()?
        .ancestors()
        .nth(2)
        .context("xtask is not in a target folder")?
        .to_owned())
}

/// Every file at or under `path`, in order.
pub fn files(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut found: Vec<PathBuf> = Vec::new();
    for entry in path.read_dir()? {
        found.extend(files(&entry?.path())?);
    }
    found.sort();
    Ok(found)
}

/// The search path, with the folders that only root's usually has.
pub fn path() -> OsString {
    let mut path: OsString = env::var_os("PATH").unwrap_or_default();
    path.push(":/usr/sbin:/sbin");
    path
}

pub fn has(program: &str) -> bool {
    env::split_paths(&path()).any(|folder| folder.join(program).is_file())
}

pub fn run(command: &mut Command) -> Result<()> {
    let words = [command.get_program()].into_iter().chain(command.get_args().take(4));
    let line =
        words.map(|word| word.to_string_lossy().into_owned()).collect::<Vec<String>>().join(" ");
    ensure!(
        command.status().with_context(|| format!("cannot run `{line}`"))?.success(),
        "`{line}` failed"
    );
    Ok(())
}

pub fn cargo(arguments: &[&str]) -> Command {
    let mut command: Command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    // What `cargo run` sets for us would make build scripts run again.
    for (name, _) in env::vars()
        .filter(|(name, _)| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
    {
        command.env_remove(name);
    }
    command.current_dir(root()).args(arguments).env("PATH", path());
    command
}

/// Runs `env`, by sudo unless we are root.
fn as_root() -> Command {
    let mut command = Command::new(if geteuid().is_root() { "env" } else { "sudo" });
    command.args((!geteuid().is_root()).then_some("env"));
    let mut path_setting: OsString = "PATH=".into();
    path_setting.push(path());
    command.arg(path_setting);
    command
}

fn is_installed(package: &str) -> bool {
    let mut query = Command::new("dpkg-query");
    spit_lab::output(query.args(["--show", "--showformat=${db:Status-Status}", package]))
        .is_ok_and(|status| status == "installed")
}

/// Never removes a package, and starts no service.
pub fn install(needs: &[Need]) -> Result<()> {
    let lacking = needs
        .iter()
        .filter(|(package, program)| !program.map_or_else(|| is_installed(package), has));
    let packages: Vec<&str> = lacking.map(|(package, _)| *package).collect();
    if packages.is_empty() {
        return Ok(());
    }
    let names = packages.join(" ");
    ensure!(has("apt-get"), "install what Debian calls {names}, and try again");
    eprintln!("Installing {names}");
    let script = format!(
        "[ -e {SERVICE_POLICY} ] || {{ trap 'rm {SERVICE_POLICY}' EXIT; trap exit INT TERM; printf '#!/bin/sh\\nexit 101\\n' >{SERVICE_POLICY}; chmod +x {SERVICE_POLICY}; }}
         apt-get -qq update
         apt-get -qq install --yes --no-remove --no-install-recommends {names} || exit
         for unit in {names}; do
             case $unit in kamailio|prometheus|redis-server) systemctl disable --quiet $unit 2>/dev/null || true;; esac
         done"
    );
    run(as_root()
        .args(["DEBIAN_FRONTEND=noninteractive", "sh", "-c", &script])
        .stdout(Stdio::null()))
    .or_else(|_| bail!("cannot install {names}"))
}

/// Debian 12 has no Asterisk, so it goes into a Debian 11 tree of its own, which is kept. The packages
/// are those of its last point release, since mirrors no longer have all of its security updates.
pub fn install_asterisk() -> Result<()> {
    let root: &str = spit_lab::asterisk::ROOT;
    if Path::new(root).join("usr/lib/asterisk/modules/app_voicemail.so").exists() {
        return Ok(());
    }
    install(&[("mmdebstrap", Some("mmdebstrap")), ("debian-archive-keyring", None)])?;
    eprintln!("Installing Asterisk in {root}");
    let script = format!(
        "rm -rf --one-file-system {root} {root}.part; mkdir -p {root}.part
         mmdebstrap --quiet --variant=apt --aptopt='APT::Default-Release \"bullseye\"' --include=asterisk,asterisk-voicemail bullseye {root}.part
         mv {root}.part {root}"
    );
    run(as_root().args(["sh", "-ec", &script])).context("cannot install Asterisk")
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Profile {
    Quick,
    Release,
}

/// Builds `spit` and this program, and gives their folder.
pub fn build(profile: Profile) -> Result<PathBuf> {
    let (name, folder) =
        if profile == Profile::Release { ("release", "release") } else { ("dev", "debug") };
    run(&mut cargo(&["build", "--locked", "--workspace", "--profile", name]))?;
    Ok(target()?.join(folder))
}

/// Installs and builds as the user, and then starts this task again, as root if it must be. It
/// returns only in that second start.
pub fn prepare(needs: &[Need], profile: Profile, needs_root: bool) -> Result<()> {
    if env::var_os(PREPARED).is_some() {
        return Ok(());
    }
    install(needs)?;
    let program = build(profile)?.join("xtask");
    let mut command = if needs_root { as_root() } else { Command::new("env") };
    command
        .arg(format!("{PREPARED}=1"))
        .args(env::var("SPIT_BINARY").map(|binary| format!("SPIT_BINARY={binary}")));
    Err(command.arg(program).args(env::args_os().skip(1)).exec()).context("cannot start as root")
}
