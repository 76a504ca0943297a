//! End to end over veth, where iptables and nftables can take part too.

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
const SPIT_LISTED: &str = "spit, a listed address among 100,000 ranges";
const XDP_FILTER: &str = "xdp-filter, one address";
const NFTABLES: &str = "an nftables set of the same ranges";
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

fn with_set(ranges: &[String]) -> Result<Lab> {
    let (lab, elements) = (Lab::new()?, ranges.join(",\n"));
    let set = format!(
        "set listed {{ type ipv4_addr; flags interval; auto-merge; elements = {{ {elements} }}; }}"
    );
    let chain: &str =
        "chain early { type filter hook prerouting priority raw; ip saddr @listed counter drop; }";
    let rules = lab.write("rules", format!("table ip bench {{\n{set}\n{chain}\n}}\n"))?;
    lab.gateway.run(&format!("nft --file {}", rules.display()))?;
    Ok(lab)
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
    let ranges: Vec<String> =
        super::site::Site::new().ranges().chain([spit_lab::address(7).to_string()]).collect();
    let (listed, xdp_filter, nftables) =
        (Lab::new()?, super::peers::with_xdp_filter()?, with_set(&ranges)?);
    let mut listing = Contender::new("listed-addresses = 'everything'", ranges)?;
    listed.gateway.enter(|| listing.kernel.attach(INTERFACE).map(drop))?;
    let labs: [&Lab; 8] =
        [&bare, &filtered, &listed, &xdp_filter, &nftables, &peers[0].1, &peers[1].1, &peers[2].1];
    let mut generators: Vec<Generator> =
        labs.into_iter().map(|lab: &Lab| Generator::new(lab, 1)).collect::<Result<_>>()?;
    for _ in 0..ROUNDS {
        costs.add(GENERATOR, generators[0].send(COUNT)?);
        let dropped = Verdict { action: Action::DROP, reason: Reason::BLOCKLIST };
        costs.add(SPIT, spit.checked(dropped, COUNT, |_| generators[1].send(COUNT))?);
        let by_address = Verdict { reason: Reason::LISTED_ADDRESS, ..dropped };
        costs.add(SPIT_LISTED, listing.checked(by_address, COUNT, |_| generators[2].send(COUNT))?);
        costs.add(XDP_FILTER, generators[3].send(COUNT)?);
        costs.add(NFTABLES, generators[4].send(COUNT)?);
        let counter: String = nftables.gateway.run("nft list chain ip bench early")?;
        ensure!(
            counter.contains(&format!("packets {} ", generators[4].sent)),
            "nftables did not see every packet"
        );
        for ((name, lab, count), generator) in peers.iter().zip(&mut generators[5..]) {
            costs.add(name, generator.send(*count)?);
            ensure!(dropped_by_iptables(lab)? == generator.sent, "{name} did not see every packet");
        }
    }
    filtered.gateway.enter(|| spit.kernel.detach(|_| true))?;
    listed.gateway.enter(|| listing.kernel.detach(|_| true))?;
    costs.print("Over veth, where the generator is the bottleneck");
    Ok(costs)
}
