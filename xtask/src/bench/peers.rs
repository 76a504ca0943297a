//! The peers: one Kamailio worker with an `htable` blocklist, and `xdp-filter`.

use super::processor_time;
use anyhow::{Context, Result, ensure};
use aya::programs::{ProgramInfo, TestRun, TestRunOptions, Xdp, loaded_programs};
use aya_obj::programs::XdpAttachType;
use spit_lab::{GATEWAY, INTERFACE, Lab, Process, address, kamailio};
use spit_user::host::links;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

const SAMPLE: Duration = Duration::from_millis(400);

/// It answers every other request with 200, so that SIPp can complete calls with it.
pub fn protect(lab: &Lab, rejects: bool, callers: &[&str]) -> Result<Process> {
    let entries: String =
        callers.iter().map(|caller| format!("$sht(blocked=>{caller}) = 1; ")).collect();
    let parameters = format!(
        "modparam(\"htable\", \"htable\", \"blocked=>size=10;\")\nevent_route[htable:mod-init] {{ {entries}}}"
    );
    let route = format!(
        "if (method == \"INVITE\" && $sht(blocked=>$fU) != $null) {{ {} exit; }}\n\
         if (method != \"ACK\") {{ append_to_reply(\"Contact: <sip:{GATEWAY}>\\r\\n\"); sl_send_reply(\"200\", \"OK\"); }}",
        if rejects { "sl_send_reply(\"603\", \"Decline\");" } else { "" }
    );
    kamailio::start(
        lab,
        &lab.gateway,
        &format!("listen=udp:{GATEWAY}:5060"),
        &["pv", "sl", "textops", "htable"],
        &parameters,
        &route,
    )
}

pub struct Kamailio {
    process: Process,
    sender: UdpSocket,
    _lab: Lab,
}

impl Kamailio {
    pub fn start(rejects: bool, callers: &[&str]) -> Result<Self> {
        let lab = Lab::new()?;
        let sender = lab.world.udp((address(7), 5060))?;
        sender.connect((GATEWAY, 5060))?;
        Ok(Self { process: protect(&lab, rejects, callers)?, sender, _lab: lab })
    }

    /// The datagrams that it has read, and its workers' processor time.
    fn progress(&self) -> Result<(u64, u64)> {
        let id = self.process.id();
        let counts = std::fs::read_to_string(format!("/proc/{id}/net/snmp"))?;
        let read: Option<u64> = counts
            .lines()
            .find_map(|line| line.strip_prefix("Udp: ")?.split(' ').next()?.parse().ok());
        let children = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children"))?;
        let time: Result<u64> =
            children.split_whitespace().map(|child| processor_time(child.parse()?)).sum();
        Ok((read.context("no UDP counts")?, time?))
    }

    /// Its processor time for each INVITE, with its socket kept full. The network stack's work on the
    /// way in is charged to the sender, and so is left out.
    pub fn cost(&self, invites: &[&str]) -> Result<f64> {
        let (before, began) = (self.progress()?, Instant::now());
        for invite in invites.iter().cycle().take_while(|_| began.elapsed() < SAMPLE) {
            self.sender.send(invite.as_bytes())?;
        }
        std::thread::sleep(SAMPLE / 8);
        let after = self.progress()?;
        Ok((after.1 - before.1) as f64 / (after.0 - before.0) as f64)
    }
}

/// `xdp-filter`, with the sender's address listed and no other feature.
pub struct XdpFilter {
    program: Xdp,
    _lab: Lab,
}

impl XdpFilter {
    pub fn load() -> Result<Self> {
        let lab = with_xdp_filter()?;
        let program =
            Xdp::from_program_info(attached(&lab)?, "xdp-filter".into(), XdpAttachType::Interface)?;
        Ok(Self { program, _lab: lab })
    }

    pub fn cost(&self, frame: &[u8], repeat: u32) -> Result<f64> {
        const XDP_DROP: u32 = 1;
        let run = self.program.test_run(TestRunOptions {
            data_in: Some(frame),
            repeat,
            ..TestRunOptions::new()
        })?;
        ensure!(run.return_value == XDP_DROP, "xdp-filter did not drop the frame");
        Ok(run.duration.as_nanos() as f64)
    }
}

pub fn with_xdp_filter() -> Result<Lab> {
    let lab = Lab::new()?;
    for words in
        [format!("load {INTERFACE} --features ipv4"), format!("ip --mode src {}", address(7))]
    {
        let pins = lab.path("bpf");
        lab.gateway.run(&format!(
            "env LIBXDP_SKIP_DISPATCHER=1 LIBXDP_BPFFS={} xdp-filter {words}",
            pins.display()
        ))?;
    }
    Ok(lab)
}

/// The XDP program on a lab's gateway.
pub fn attached(lab: &Lab) -> Result<ProgramInfo> {
    let link = lab.gateway.enter(links::all)?.into_iter().find(|link| link.name == INTERFACE);
    let id: Option<u32> = link.and_then(|link| link.xdp_program);
    loaded_programs()
        .flatten()
        .find(|program| Some(program.id()) == id)
        .context("no program is attached")
}
