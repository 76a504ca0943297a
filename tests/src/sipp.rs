//! SIPp as the gateway and as its callers. The two scenarios play whatever a list of calls says.

use crate::lab::{GATEWAY, GATEWAY_V6, Lab};
use crate::process::Process;
use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    CallerHangsUp,
    CalleeHangsUp,
    /// Voicemail answers, and the caller hangs up.
    Voicemail,
    /// The caller hands the call on, and hangs up.
    Refer,
}

#[derive(Clone, Debug)]
pub struct Call {
    pub caller: String,
    pub callee: String,
    pub ending: Ending,
    pub milliseconds: u32,
}

/// Calls to ever-new numbers, which end in turn as `endings` say.
pub fn spam(caller: &str, count: usize, endings: &[Ending], milliseconds: u32) -> Vec<Call> {
    let call = |index: usize| Call {
        caller: caller.to_owned(),
        callee: format!("+1415555{index:04}"),
        ending: endings[index % endings.len()],
        milliseconds,
    };
    (0..count).map(call).collect()
}

/// Calls to a few friends, which either side may end.
pub fn honest(caller: &str, count: usize, milliseconds: u32) -> Vec<Call> {
    let calls = spam(caller, count, &[Ending::CallerHangsUp, Ending::CalleeHangsUp], milliseconds)
        .into_iter()
        .enumerate();
    calls
        .map(|(index, call)| Call { callee: format!("+1202555010{}", index % 3), ..call })
        .collect()
}

/// SIPp's own counts, and its log.
#[derive(Clone, Debug, Default)]
pub struct Counts {
    pub calls: u64,
    /// These include the calls that were refused with a response.
    pub successful: u64,
    pub failed: u64,
    pub retransmissions: u64,
    /// A line for each INVITE that the gateway took, and for each final response that a caller got.
    pub log: Vec<String>,
}

impl Counts {
    pub fn logged(&self, line: &str) -> u64 {
        self.log.iter().filter(|logged| *logged == line).count() as u64
    }
}

pub struct Sipp {
    pub process: Process,
    statistics: PathBuf,
    log: PathBuf,
}

impl Sipp {
    fn start(
        lab: &Lab,
        host: &crate::Host,
        scenario: &str,
        at: IpAddr,
        arguments: &[&str],
    ) -> Result<Self> {
        let (statistics, log) = (lab.new_path("statistics.csv"), lab.new_path("sipp.log"));
        let mut command = Command::new("sipp");
        command.arg("-sf").arg(lab.write("scenario.xml", scenario)?).args([
            "-i",
            &at.to_string(),
            "-p",
            "5060",
            "-nostdin",
        ]);
        command
            .args(["-timeout", "20m", "-trace_stat", "-stf"])
            .arg(&statistics)
            .args(["-trace_logs", "-log_file"])
            .arg(&log);
        Ok(Self { process: lab.start(host, command.args(arguments))?, statistics, log })
    }

    /// `arguments` are SIPp's own.
    pub fn gateway(lab: &Lab, at: IpAddr, arguments: &[&str]) -> Result<Self> {
        let mut gateway = Self::start(
            lab,
            &lab.gateway,
            include_str!("../scenarios/gateway.xml"),
            at,
            arguments,
        )?;
        gateway
            .process
            .wait_for_port(if arguments.contains(&"t1") { "tcp" } else { "udp" }, 5060)?;
        Ok(gateway)
    }

    /// An INVITE that gets no response fails its call after a second and a half.
    pub fn caller(
        lab: &Lab,
        from: IpAddr,
        calls: &[Call],
        per_second: f64,
        arguments: &[&str],
    ) -> Result<Self> {
        let line = |call: &Call| {
            format!("{};{};{:?};{};\n", call.caller, call.callee, call.ending, call.milliseconds)
        };
        let list = lab.write(
            "calls.csv",
            "SEQUENTIAL\n".to_owned() + &calls.iter().map(line).collect::<String>(),
        )?;
        let gateway: SocketAddr =
            if from.is_ipv4() { (GATEWAY, 5060).into() } else { (GATEWAY_V6, 5060).into() };
        let [gateway, list, count, rate] = [
            gateway.to_string(),
            list.display().to_string(),
            calls.len().to_string(),
            per_second.to_string(),
        ];
        let own: [&str; 11] = [
            &gateway,
            "-inf",
            &list,
            "-m",
            &count,
            "-r",
            &rate,
            "-l",
            "10000",
            "-max_invite_retrans",
            "1",
        ];
        Self::start(
            lab,
            &lab.world,
            include_str!("../scenarios/caller.xml"),
            from,
            &[&own, arguments].concat(),
        )
    }

    /// Waits for a caller's last call.
    pub fn finish(mut self) -> Result<Counts> {
        self.process.wait()?;
        let table =
            std::fs::read_to_string(&self.statistics).with_context(|| self.process.log())?;
        let (header, last): (&str, &str) =
            (table.lines().next().unwrap_or_default(), table.lines().last().unwrap_or_default());
        let count = |name: &str| {
            let cell = header.split(';').zip(last.split(';')).find(|(heading, _)| *heading == name);
            cell.and_then(|(_, value)| value.parse::<u64>().ok())
                .with_context(|| format!("SIPp did not count {name}: {}", self.process.log()))
        };
        Ok(Counts {
            calls: count("TotalCallCreated")?,
            successful: count("SuccessfulCall(C)")?,
            failed: count("FailedCall(C)")?,
            retransmissions: count("Retransmissions(C)")?,
            log: std::fs::read_to_string(&self.log)
                .unwrap_or_default()
                .lines()
                .map(str::to_owned)
                .collect(),
        })
    }

    /// Takes or makes no more calls, and waits for those under way.
    pub fn stop(mut self) -> Result<Counts> {
        self.process.signal(Signal::SIGUSR1)?;
        self.finish()
    }
}
