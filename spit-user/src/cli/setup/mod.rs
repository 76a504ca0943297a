//! `spit setup` writes a first config from what the host shows.

mod proposal;
mod words;

use super::doctor::{finding_text, try_kernel};
use super::output::Output;
use crate::config::{Config, DEFAULT_FILE, edit};
use crate::dataplane::kernel::{check_privileges, interface_index};
use crate::health::coverage::Coverage;
use crate::health::{Finding, interface, ways_in};
use crate::host::links;
use crate::host::peers::{self, Peers};
use crate::host::region;
use crate::host::sockets::{self, Listener, Product, Transport};
use crate::model::naming::Region;
use crate::model::trunks::Trunk;
use crate::text::printable;
use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use proposal::Site;
use serde::Serialize;
use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// The first words of the example that the package installs.
const EXAMPLE: &str = "# The configuration of spit.";

#[derive(Debug, clap::Args)]
pub struct Flags {
    /// Ask nothing, and take what is proposed
    #[arg(long, short)]
    yes: bool,
    /// An interface that carries SIP (repeatable)
    #[arg(long, short, value_name = "IFACE")]
    interface: Vec<String>,
    /// The country whose national numbers are read, such as US or DE
    #[arg(long, value_name = "CC")]
    region: Option<Region>,
    /// What kind of site this is [default: by the SIP server that is found]
    #[arg(long, value_name = "KIND")]
    site: Option<Site>,
    /// How many subscribers the tables are sized for [default: the phones that are found]
    #[arg(long, value_name = "N")]
    subscribers: Option<u32>,
    /// Where the config goes
    #[arg(long, short, value_name = "FILE", default_value = DEFAULT_FILE)]
    output: PathBuf,
    /// Replace a config that is there, which is kept as FILE.old
    #[arg(long)]
    force: bool,
}

#[derive(Serialize)]
struct Setup {
    config: PathBuf,
    site: Option<Site>,
    servers: Vec<Product>,
    listeners: Vec<Listener>,
    #[serde(flatten)]
    peers: Peers,
    interfaces: Vec<String>,
    ports: BTreeSet<u16>,
    subscribers: u32,
    region: Option<&'static str>,
    findings: Vec<Finding>,
}

impl Setup {
    fn listens_on(&self, transport: Transport) -> bool {
        self.listeners.iter().any(|listener| listener.transport == transport)
    }

    fn needs_verdicts(&self) -> bool {
        self.site == Some(Site::Office)
            || self.servers.contains(&Product::Asterisk)
            || self.listens_on(Transport::Tcp)
            || self.listens_on(Transport::Tls)
    }
}

/// Asks until `read` takes the answer. An empty one stands for the `proposal`.
fn ask<T>(question: &str, proposal: &str, read: impl Fn(&str) -> Result<T>) -> Result<T> {
    loop {
        let mut line = String::new();
        eprint!(
            "{question}{} ",
            if proposal.is_empty() { String::new() } else { format!(" [{proposal}]") }
        );
        io::stderr().flush()?;
        ensure!(io::stdin().read_line(&mut line)? > 0, "there is nobody to ask: add --yes");
        match read(Some(line.trim()).filter(|answer| !answer.is_empty()).unwrap_or(proposal)) {
            Ok(answer) => return Ok(answer),
            Err(error) => eprintln!("{}", printable(format!("{error:#}"))),
        }
    }
}

/// Whether there is a config that must be kept. The package's example, with no key set, is none.
fn has_config(path: &Path) -> bool {
    let is_example = std::fs::read(path).is_ok_and(|text| text.starts_with(EXAMPLE.as_bytes()));
    let sets_nothing = || {
        std::fs::read_to_string(path)
            .is_ok_and(|text| text.parse::<toml::Table>().is_ok_and(|keys| keys.is_empty()))
    };
    path.symlink_metadata().is_ok() && !(is_example && sets_nothing())
}

fn choose_interfaces(
    flags: &Flags,
    proposed: Vec<String>,
    has_server: bool,
) -> Result<Vec<String>> {
    let checked = |names: Vec<String>| {
        ensure!(!names.is_empty(), "no interface that could carry SIP was found: name one with -i");
        names.iter().try_for_each(|name| interface_index(name).map(drop)).map(|()| names)
    };
    let is_sure = proposed.len() == 1 || !proposed.is_empty() && has_server;
    if !flags.interface.is_empty() {
        checked(flags.interface.clone())
    } else if flags.yes || is_sure {
        checked(proposed)
    } else {
        ask("Which interfaces carry SIP?", &proposed.join(" "), |answer| {
            checked(
                answer
                    .split([' ', ','])
                    .filter(|name| !name.is_empty())
                    .map(str::to_owned)
                    .collect(),
            )
        })
    }
}

fn choose_region(flags: &Flags) -> Result<Option<Region>> {
    let guess = region::guess();
    if flags.region.is_some() || flags.yes {
        return Ok(flags.region.or(guess.map(|(region, _)| region)));
    }
    let (proposal, basis) = guess.map_or(("none", String::new()), |(region, basis)| {
        (region.code, format!(" The proposal is from {basis}."))
    });
    ask(
        &format!("In which country is this site? Give two letters, such as US or DE.{basis}"),
        proposal,
        |answer| (answer != "none").then(|| answer.parse()).transpose(),
    )
}

pub fn run(flags: &Flags, output: Output) -> Result<()> {
    let (path, is_replacing) = (&flags.output, has_config(&flags.output));
    if is_replacing && !flags.force {
        let agrees = |answer: &str| Ok(matches!(answer, "y" | "yes"));
        if flags.yes
            || !ask(&format!("{} is there already. Replace it?", path.display()), "no", agrees)?
        {
            bail!(
                "{} is there already, and was left as it is: add --force to replace it, or --output to write another",
                path.display()
            );
        }
    }
    let (links, (servers, listeners)) = (links::all()?, sockets::survey());
    let plain = listeners.iter().filter(|listener| listener.transport != Transport::Tls);
    let peers = peers::of(&servers);
    let trunks = peers.trunks.iter().filter_map(|text| text.parse::<Trunk>().ok());
    let trunks: Vec<IpNet> = trunks.flat_map(|trunk| trunk.ranges).collect();
    let proposed = ways_in::proposed(&links, &listeners, &trunks);
    let mut setup = Setup {
        config: std::path::absolute(path)?,
        site: None,
        servers: servers.iter().map(|server| server.product).collect(),
        subscribers: flags.subscribers.unwrap_or(peers.phones.len() as u32),
        peers,
        ports: plain.map(|listener| listener.address.port()).collect(),
        interfaces: choose_interfaces(flags, proposed, !listeners.is_empty())?,
        region: choose_region(flags)?.map(|region| region.code),
        findings: Vec::new(),
        listeners,
    };
    setup.site = flags.site.or(Site::of(&setup.servers, setup.subscribers));
    if setup.ports.is_empty() {
        setup.ports.extend(Config::default().port);
    }
    match check_privileges() {
        Ok(()) => setup.findings.extend(try_kernel()),
        Err(_) => setup.findings.push(Finding::hint(
            "root",
            "without root, the SIP server, its unusual ports and its trunks may have been missed",
            "run `sudo spit setup`",
        )),
    }
    setup
        .findings
        .extend(setup.interfaces.iter().flat_map(|name| interface::check(name, &links, None)));
    let coverage = Coverage { interfaces: setup.interfaces.clone(), trunks, ..Coverage::default() };
    setup.findings.extend(ways_in::check(&coverage, &links, &setup.listeners));
    if is_replacing {
        std::fs::copy(path, path.with_added_extension("old"))
            .with_context(|| format!("cannot keep a copy of {}", path.display()))?;
    }
    edit::write(path, words::config(&setup).as_bytes())?;
    output.show(&setup, || {
        let findings: String = setup.findings.iter().map(finding_text).collect();
        format!("{}{findings}\n{}", words::found(&setup), words::next_steps(&setup))
    })
}
