//! `spit doctor`: the daemon's own findings, and those that need a look at the host.

use super::output::Output;
use crate::api::control::Request;
use crate::api::control::client::Client;
use crate::api::control::replies::Status;
use crate::config::{Config, ConfigFile, Sizes};
use crate::dataplane::kernel::{Kernel, check_fitness, check_privileges};
use crate::health::coverage::Coverage;
use crate::health::{self, Finding, interface, ways_in};
use crate::host::peers;
use crate::host::{links, sockets, tools};
use crate::model::naming::random_secret;
use crate::text::{counted, listed, printable, sentence};
use anyhow::{Result, ensure};
use serde::Serialize;

#[derive(Debug, clap::Args)]
pub struct Flags {
    #[command(flatten)]
    pub file: ConfigFile,
    /// An interface to check, where no daemon runs (repeatable)
    #[arg(long, short, value_name = "IFACE")]
    interface: Vec<String>,
}

#[derive(Serialize)]
struct Diagnosis {
    /// Whether no finding is a problem.
    healthy: bool,
    summary: String,
    findings: Vec<Finding>,
    /// What could not be checked, and why.
    unchecked: Vec<String>,
}

pub fn finding_text(finding: &Finding) -> String {
    let label = if finding.is_problem() { "Problem" } else { "Hint" };
    let callers = (!finding.callers.is_empty())
        .then(|| format!(" Most were from {}.", listed(&finding.callers)));
    let cause = printable(sentence(&finding.cause) + &callers.unwrap_or_default());
    format!("\n{label}: {cause}\n  Cure: {}\n", printable(sentence(&finding.cure)))
}

/// Loads the programs with the least of tables, and attaches nothing.
pub fn try_kernel() -> Option<Finding> {
    let config = Config {
        tables: Sizes { callers: 64, calls: 64, rules: 64, call_backs: 64, phones: 64 },
        ..Config::default()
    };
    let loaded = check_fitness().and_then(|()| Kernel::load(&config, random_secret()?, 0, None));
    let error = format!("{:#}", loaded.err()?);
    let cause = error.lines().next().unwrap_or_default();
    Some(Finding::problem(
        "kernel",
        cause,
        "run Linux 6.1 or later, built with BPF, and outside any container that forbids it",
    ))
}

/// What can be said with no daemon.
fn without_daemon(flags: &Flags, why: &anyhow::Error, is_root: bool) -> (Coverage, Vec<Finding>) {
    let why = format!("{why:#}");
    let (cause, cure) = why.split_once(": ").unwrap_or((&why, "start spit"));
    let mut findings = vec![Finding::problem("daemon", cause, cure)];
    let config = flags.file.read().and_then(|config| config.check().map(|()| config));
    let config = config.unwrap_or_else(|error| {
        findings.push(Finding::problem(
            "config",
            format!("{error:#}"),
            "correct it, and try it with `spit check-config`",
        ));
        Config::default()
    });
    let mut coverage = Coverage::of(&config, &config.trunks().unwrap_or_default());
    if !flags.interface.is_empty() {
        coverage.interfaces.clone_from(&flags.interface);
    } else if coverage.interfaces.is_empty() && findings.len() == 1 {
        findings.push(Finding::problem(
            "config",
            "the config names no interface",
            "run `spit setup`",
        ));
    }
    findings.extend(is_root.then(try_kernel).flatten());
    (coverage, findings)
}

fn diagnose(client: Result<Client>, flags: &Flags) -> Result<Diagnosis> {
    let status: Result<Status> = client.and_then(|mut client| client.ask(&Request::Status));
    let (is_root, mut unchecked) = (check_privileges().is_ok(), Vec::new());
    let (coverage, mut findings) = match &status {
        Ok(status) if status.summary.is_empty() => {
            anyhow::bail!("the daemon is of an earlier release: restart it")
        }
        Ok(status) => (status.coverage.clone(), status.findings.clone()),
        Err(why) => without_daemon(flags, why, is_root),
    };
    let (links, (servers, mut listeners)) = (links::all()?, sockets::survey());
    for name in &coverage.interfaces {
        let attached = status
            .iter()
            .flat_map(|status| &status.interfaces)
            .find(|interface| interface.name == *name);
        let mut own = interface::check(name, &links, attached.and_then(|interface| interface.mode));
        own.retain(|finding| {
            finding.check != "interface"
                || attached.is_none_or(|interface| interface.mode.is_some())
        });
        findings.extend(own);
        if tools::offloads(name).is_none() && links.iter().any(|link| link.name == *name) {
            unchecked.push(format!("the offloads of {name}, which needs ethtool"));
        }
    }
    // The host shows every port, where the daemon knows only those that have had calls.
    let transports = coverage.check_transports(&listeners);
    findings.retain(|known| {
        known.check != "port" || !transports.iter().any(|finding| finding.check == "port")
    });
    health::merge(&mut findings, transports);
    if !coverage.interfaces.is_empty() {
        // The survey knows an unusual port only by its answer, which a floating address cannot give.
        listeners.extend(sockets::on_ports(&coverage.ports));
        findings.retain(|known| known.check != "address");
        health::merge(&mut findings, ways_in::check(&coverage, &links, &listeners));
    }
    findings.extend(coverage.check_trunks(&peers::of(&servers)));
    health::merge(&mut findings, coverage.answers_anyone.then(interface::firewall).flatten());
    if !is_root {
        unchecked.push("the kernel, the firewall, other XDP programs and the SIP server's unusual ports, which need root".to_owned());
    }
    let problems = findings.iter().filter(|finding| finding.is_problem()).count() as u64;
    let summary = match status {
        Ok(status) if problems == 0 => status.summary,
        _ => format!(
            "Calls go unprotected or may be harmed: there {} {}.",
            if problems == 1 { "is" } else { "are" },
            counted(problems, "problem", "problems")
        ),
    };
    Ok(Diagnosis { healthy: problems == 0, summary, findings, unchecked })
}

pub fn run(client: Result<Client>, flags: &Flags, output: Output) -> Result<()> {
    let diagnosis = diagnose(client, flags)?;
    output.show(&diagnosis, || {
        let findings: String = diagnosis.findings.iter().map(finding_text).collect();
        let unchecked: String =
            diagnosis.unchecked.iter().map(|what| format!("\nNot checked: {what}.")).collect();
        let findings = if findings.is_empty() { "Nothing is wrong.\n" } else { &findings };
        format!("{}\n{findings}{unchecked}", printable(&diagnosis.summary))
    })?;
    ensure!(diagnosis.healthy, "this host needs attention");
    Ok(())
}
