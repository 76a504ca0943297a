//! End to end over veth, where iptables can take part too.

use super::contender::Contender;
use super::feed::Feed;
use super::generator::Generator;
use super::messages::{self, CALLER};
use super::{Costs, ROUNDS};
use anyhow::{Result, ensure};
use aya::programs::XdpMode;
use spit_common::verdict::{Action, Reason, Verdict};
use spit_lab::{INTERFACE, Lab};

const GENERATOR: &str = "floor: an empty XDP program";
pub const NO_STRING: &str = "floor: iptables, dropping by port";
const SPIT: &str = "spit, dropping";
pub const ONE_STRING: &str = "iptables -m string, 1 entry";
pub const MANY_STRINGS: &str = "iptables -m string, 1,000 entries";

const COUNT: u32 = 200_000;

/// The caller's rule is in the middle, where it is on average. With none, the port is dropped.
fn with_strings(entries: u32) -> Result<Lab> {
    let caller = |at: u32| if at == entries / 2 { CALLER.to_owned() } else { messages::caller(at) };
    let rule = |at: u32| {
        format!(
            "-A PREROUTING -p udp --dport 5060 -m string --algo bm --string \"sip:{}@\" -j DROP\n",
            caller(at)
        )
    };
    let by_port = if entries == 0 { "-A PREROUTING -p udp --dport 5060 -j DROP\n" } else { "" };
    let lab = Lab::new()?;
    let rules = lab.write(
        "rules",
        format!("*raw\n{}{by_port}COMMIT\n", (0..entries).map(rule).collect::<String>()),
    )?;
    lab.gateway.run(&format!("iptables-restore {}", rules.display()))?;
    Ok(lab)
}

fn dropped_by_iptables(lab: &Lab) -> Result<u32> {
    let rules: String = lab.gateway.run("iptables-save --counters --table raw")?;
    Ok(rules
        .lines()
        .filter_map(|line| line.strip_prefix('[')?.split(':').next()?.parse::<u32>().ok())
        .sum())
}

pub fn run() -> Result<Costs> {
    let (mut feed, mut costs): (Feed, Costs) = (Feed::load()?, Costs::default());
    let (bare, filtered): (Lab, Lab) = (Lab::new()?, Lab::new()?);
    let mut spit: Contender = Contender::new("", [CALLER.to_owned()])?;
    bare.gateway.enter(|| Ok(feed.xdp("empty")?.attach(INTERFACE, XdpMode::Driver)?))?;
    filtered.gateway.enter(|| spit.kernel.attach(INTERFACE).map(drop))?;
    let peers: [(&str, Lab, u32); 3] = [
        (NO_STRING, with_strings(0)?, COUNT),
        (ONE_STRING, with_strings(1)?, COUNT),
        (MANY_STRINGS, with_strings(1000)?, COUNT / 100),
    ];
    let labs: [&Lab; 5] = [&bare, &filtered, &peers[0].1, &peers[1].1, &peers[2].1];
    let mut generators: Vec<Generator> =
        labs.into_iter().map(|lab: &Lab| Generator::new(lab, 1)).collect::<Result<_>>()?;
    for _ in 0..ROUNDS {
        costs.add(GENERATOR, generators[0].send(COUNT)?);
        let dropped = Verdict { action: Action::DROP, reason: Reason::BLOCKLIST };
        costs.add(SPIT, spit.checked(dropped, COUNT, |_| generators[1].send(COUNT))?);
        for ((name, lab, count), generator) in peers.iter().zip(&mut generators[2..]) {
            costs.add(name, generator.send(*count)?);
            ensure!(dropped_by_iptables(lab)? == generator.sent, "{name} did not see every packet");
        }
    }
    filtered.gateway.enter(|| spit.kernel.detach(|_| true))?;
    costs.print("Over veth, where the generator is the bottleneck");
    Ok(costs)
}
