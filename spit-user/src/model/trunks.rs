//! The declared trunks, customers and own servers: how they are written, and which addresses make up each.

use crate::model::pattern::{Pattern, network};
use crate::model::traffic::SourceKind;
use crate::text::quoted;
use anyhow::{Error, Result, bail, ensure};
use ipnet::IpNet;
use serde::Deserialize;
use spit_common::address::Address;
use spit_common::listing::Role;
use spit_common::tables::PEER_PLACES;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::str::FromStr;

const LONGEST_NAME: usize = 253;

/// With fewer than half of the places in use, a new peer hardly ever moves another.
const MOST_PEERS: usize = PEER_PLACES as usize / 2;

/// The addresses that each DNS name of a trunk, and each [account](account_key), was last found to have.
pub type Resolved = BTreeMap<String, BTreeSet<IpAddr>>;

pub fn account_key(account: &str) -> String {
    format!("account {account}")
}

/// One value of `trunk`: a range, a DNS name, or `NAME=` and any of those with commas between.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Trunk {
    name: Option<String>,
    pub ranges: Vec<IpNet>,
    pub domains: Vec<String>,
    accounts: Vec<String>,
    role: Role,
}

/// The same as a table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    name: String,
    hosts: Hosts,
    #[serde(default)]
    abroad: bool,
    #[serde(default)]
    transit: bool,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "hosts must be a range, a DNS name, or a list of those")]
enum Hosts {
    One(String),
    Many(Vec<String>),
}

fn is_name(text: &str) -> bool {
    (1..=LONGEST_NAME).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

impl Trunk {
    fn new<'a>(name: Option<&str>, hosts: impl IntoIterator<Item = &'a str>) -> Result<Self> {
        let mut trunk = Self {
            name: name.map(|name| name.trim().to_owned()),
            role: Role::DECLARED_TRUNK,
            ..Self::default()
        };
        if let Some(name) = &trunk.name {
            ensure!(is_name(name), "the name {} is not letters, digits, -, _ and .", quoted(name));
        }
        for host in hosts.into_iter().map(str::trim) {
            let domain = host.trim_end_matches('.').to_ascii_lowercase();
            let top: &str = domain.rsplit('.').next().unwrap_or_default();
            match network(host) {
                Ok(range) => trunk.ranges.push(range),
                Err(_) if is_name(&domain) && top.starts_with(char::is_alphabetic) => {
                    trunk.name.get_or_insert_with(|| domain.clone());
                    trunk.domains.push(domain);
                }
                Err(_) => bail!(
                    "{} is not an address, a range such as 192.0.2.0/28, or a DNS name with no port",
                    quoted(host)
                ),
            }
        }
        Ok(trunk)
    }

    pub fn of_customer(
        name: &str,
        hosts: &[String],
        accounts: &[String],
        has_numbers: bool,
    ) -> Result<Self> {
        let role = if has_numbers { Role::CUSTOMER | Role::HAS_NUMBERS } else { Role::CUSTOMER };
        let accounts = accounts.iter().map(|account| account_key(account)).collect();
        Ok(Self { role, accounts, ..Self::new(Some(name), hosts.iter().map(String::as_str))? })
    }

    pub fn of_own_servers(hosts: &[String]) -> Result<Self> {
        Ok(Self {
            role: Role::DECLARED_TRUNK | Role::OWN_SERVER,
            ..Self::new(Some("own-servers"), hosts.iter().map(String::as_str))?
        })
    }
}

impl FromStr for Trunk {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.split_once('=') {
            Some((name, hosts)) => Self::new(Some(name), hosts.split(',')),
            None => Self::new(None, [text]),
        }
    }
}

impl TryFrom<toml::Value> for Trunk {
    type Error = Error;

    fn try_from(value: toml::Value) -> Result<Self> {
        if let Some(text) = value.as_str() {
            return text.parse();
        }
        let Table { name, hosts, abroad, transit } =
            value.try_into().map_err(|error| Error::msg(error.message().to_owned()))?;
        let mut trunk = match hosts {
            Hosts::One(host) => Self::new(Some(&name), [host.as_str()]),
            Hosts::Many(hosts) if hosts.is_empty() => bail!("a trunk needs at least one host"),
            Hosts::Many(hosts) => Self::new(Some(&name), hosts.iter().map(String::as_str)),
        }?;
        trunk.role.set(Role::ABROAD, abroad);
        trunk.role.set(Role::TRANSIT, transit);
        Ok(trunk)
    }
}

/// The first and the last address of a range, among IPv6 addresses.
fn bounds(range: &IpNet) -> (u128, u128) {
    let bits = |ip: IpAddr| match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
        IpAddr::V6(ip) => ip.to_bits(),
    };
    (bits(range.network()), bits(range.broadcast()))
}

/// FNV-1a, which is the same on every gateway of a fleet and in every release. It is never zero.
pub fn number_of(name: &str) -> u32 {
    let hash = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    name.bytes().fold(0x811c_9dc5, hash).max(1)
}

/// The declared trunks, each of which is one source.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trunks {
    /// No two overlap. By their first address, each with its trunk's number for [`Address::source`].
    ranges: BTreeMap<u128, (IpNet, u32)>,
    names: BTreeMap<u32, String>,
    roles: BTreeMap<u32, Role>,
    /// Each source's place among the kernel's peers.
    slots: BTreeMap<Address, u32>,
}

impl Trunks {
    /// Ranges with no name are one trunk if they touch.
    pub fn new(declared: &[Trunk], resolved: &Resolved) -> Result<Self> {
        let mut named: BTreeMap<Option<&str>, Vec<IpNet>> = BTreeMap::new();
        let (mut trunks, mut accounts) = (Self::default(), BTreeSet::new());
        for trunk in declared {
            named.entry(trunk.name.as_deref()).or_default().extend(&trunk.ranges);
            if let Some(name) = &trunk.name {
                let known = trunks.roles.entry(number_of(name)).or_default();
                let is_only_for_trunks =
                    !(*known | trunk.role).intersects(Role::CUSTOMER | Role::OWN_SERVER);
                ensure!(
                    known.is_empty() || is_only_for_trunks,
                    "{name} is declared twice: give one another name"
                );
                *known |= trunk.role;
            }
            if let Some(account) = trunk.accounts.iter().find(|account| !accounts.insert(*account))
            {
                bail!("the {account} is given twice");
            }
        }
        let unnamed: Vec<IpNet> = IpNet::aggregate(&named.remove(&None).unwrap_or_default());
        for run in
            unnamed.chunk_by(|one, next| bounds(one).1.checked_add(1) == Some(bounds(next).0))
        {
            match run {
                // It is a source as it is, so its evidence and its keys in Redis need no other.
                [IpNet::V4(one)] if one.prefix_len() == 32 => trunks.add_range(run[0], 0)?,
                _ => {
                    let texts: Vec<String> =
                        run.iter().map(|range| Pattern::Range(*range).to_string()).collect();
                    trunks.add(&texts.join(" and "), run)?;
                }
            }
        }
        for (name, ranges) in named {
            trunks.add(name.unwrap_or_default(), &IpNet::aggregate(&ranges))?;
        }
        // An address that DNS gives to two trunks stays with the first.
        for trunk in declared {
            let number: u32 = number_of(trunk.name.as_deref().unwrap_or_default());
            for address in trunk
                .domains
                .iter()
                .chain(&trunk.accounts)
                .filter_map(|domain| resolved.get(domain))
                .flatten()
            {
                if trunks.find((*address).into()).is_none() {
                    trunks.add_range((*address).into(), number)?;
                }
            }
        }
        trunks.give_slots()?;
        Ok(trunks)
    }

    /// A source's slot follows from its name, so that it stays the same when others come and go.
    fn give_slots(&mut self) -> Result<()> {
        let single = self
            .ranges()
            .filter(|(_, number)| *number == 0)
            .map(|(range, _)| (range.network().into(), number_of(&range.to_string())));
        let sources: Vec<(Address, u32)> = self
            .names
            .keys()
            .map(|number| (Address::UNKNOWN.source(*number), *number))
            .chain(single)
            .collect();
        ensure!(
            sources.len() <= MOST_PEERS,
            "there are more than {MOST_PEERS} trunks and customers"
        );
        let mut taken: BTreeSet<u32> = [0].into();
        for (source, hash) in sources {
            let mut places = (hash % PEER_PLACES..).map(|place| place % PEER_PLACES);
            self.slots.insert(source, places.find(|place| taken.insert(*place)).unwrap_or(0));
        }
        Ok(())
    }

    pub fn slots(&self) -> impl ExactSizeIterator<Item = (Address, u32)> {
        self.slots.iter().map(|(source, slot)| (*source, *slot))
    }

    pub fn slot(&self, source: Address) -> u32 {
        self.slots.get(&source).copied().unwrap_or(0)
    }

    /// Of the trunk or the customer with this number.
    pub fn role(&self, number: u32) -> Role {
        self.roles.get(&number).copied().unwrap_or(Role::DECLARED_TRUNK)
    }

    /// The source that call records mean by a name. One that is not declared is taken for a customer.
    pub fn by_name(&mut self, name: &str) -> Result<Address> {
        let number = number_of(name);
        if self.names.get(&number).is_none_or(|known| known != name) {
            ensure!(self.names.len() < MOST_PEERS, "the sources have more than {MOST_PEERS} names");
            self.add(name, &[])?;
            self.roles.insert(number, Role::CUSTOMER);
        }
        Ok(Address::UNKNOWN.source(number))
    }

    pub fn has_name(&self, name: &str) -> bool {
        self.names.get(&number_of(name)).is_some_and(|known| known == name)
    }

    /// The name and the kind of the trunk or the customer that an address belongs to. An own server is neither.
    pub fn describe(&self, address: Address) -> Option<(String, SourceKind)> {
        let role =
            Some(self.role(self.find(address)?)).filter(|role| !role.contains(Role::OWN_SERVER))?;
        Some((
            self.name(address)?,
            if role.contains(Role::CUSTOMER) { SourceKind::Customer } else { SourceKind::Trunk },
        ))
    }

    fn add(&mut self, name: &str, ranges: &[IpNet]) -> Result<()> {
        if let Some(other) = self.names.insert(number_of(name), name.to_owned()) {
            bail!("the trunks {name} and {other} cannot be told apart: give one another name");
        }
        ranges.iter().try_for_each(|range| self.add_range(*range, number_of(name)))
    }

    fn add_range(&mut self, range: IpNet, number: u32) -> Result<()> {
        if let Some((other, _)) = self.overlapping(&range).next() {
            bail!("the trunk ranges {range} and {other} overlap: give them one name, or part them");
        }
        self.ranges.insert(bounds(&range).0, (range, number));
        Ok(())
    }

    /// Each with its trunk's number.
    pub fn ranges(&self) -> impl Iterator<Item = (IpNet, u32)> {
        self.ranges.values().copied()
    }

    pub fn overlapping(&self, range: &IpNet) -> impl Iterator<Item = (IpNet, u32)> {
        let (first, last) = bounds(range);
        let before = self.ranges.range(..=last).rev().map(|(_, found)| *found);
        before.take_while(move |(found, _)| bounds(found).1 >= first)
    }

    /// The number of the trunk that an address belongs to, or that a source stands for.
    pub fn find(&self, address: Address) -> Option<u32> {
        let own = address.trunk().filter(|number| self.names.contains_key(number));
        own.or_else(|| Some(self.overlapping(&address.ip().into()).next()?.1))
    }

    pub fn contains(&self, address: Address) -> bool {
        self.find(address).is_some()
    }

    /// The source that an address belongs to. A source belongs to itself.
    pub fn source(&self, address: Address) -> Address {
        address.source(self.find(address).unwrap_or(0))
    }

    /// A real address of a source, for a trunk stands as one that is not.
    pub fn address(&self, source: Address) -> Address {
        let first = |number| self.ranges().find(|(_, its)| *its == number);
        source.trunk().and_then(first).map_or(source, |(range, _)| range.network().into())
    }

    /// The name of the trunk that an address belongs to. One that is a single address has no other.
    pub fn name(&self, address: Address) -> Option<String> {
        let number = self.find(address)?;
        Some(self.names.get(&number).cloned().unwrap_or_else(|| address.to_string()))
    }

    /// A source in words, if it is more than one address.
    pub fn scope(&self, source: Address) -> Option<String> {
        match source.trunk() {
            Some(number) => Some(format!(
                "the {} {}",
                if self.role(number).contains(Role::CUSTOMER) { "customer" } else { "trunk" },
                self.names.get(&number)?
            )),
            None => (source.high != 0 && source.low == 0).then(|| format!("{source}/64")),
        }
    }

    /// `pattern`, and for a range the sources that its addresses belong to.
    pub fn widen(&self, pattern: &Pattern) -> Vec<Pattern> {
        let mut sources: BTreeSet<Address> = BTreeSet::new();
        if let Pattern::Range(range) = pattern {
            sources.extend(
                self.overlapping(range).map(|(found, _)| self.source(found.network().into())),
            );
            sources.insert(self.source(range.network().into()));
            sources.retain(|source| !range.contains(&source.ip()));
        }
        let sources = sources.into_iter().map(|source| Pattern::Range(source.ip().into()));
        std::iter::once(pattern.clone()).chain(sources).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trunks(texts: &[&str]) -> Result<Trunks> {
        let declared = texts.iter().map(|it| it.parse()).collect::<Result<Vec<Trunk>>>()?;
        let resolved = [("sip.example".to_owned(), ["203.0.113.9".parse()?].into())].into();
        Trunks::new(&declared, &resolved)
    }

    fn source(trunks: &Trunks, address: &str) -> Address {
        trunks.source(address.parse::<IpAddr>().unwrap().into())
    }

    #[test]
    fn a_name_or_touching_ranges_make_one_source() {
        let all = trunks(&[
            "192.0.2.10",
            "192.0.2.11",
            "192.0.2.12/31",
            "192.0.2.20",
            "acme=198.51.100.0/28,2001:db8::7",
            "acme=SIP.example.",
        ])
        .unwrap();
        assert_eq!(source(&all, "192.0.2.10"), source(&all, "192.0.2.13"));
        assert_eq!(source(&all, "192.0.2.20").to_string(), "192.0.2.20");
        assert_eq!(source(&all, "192.0.2.14").to_string(), "192.0.2.14");
        let acme = source(&all, "198.51.100.3");
        assert_eq!(
            [source(&all, "2001:db8::7"), source(&all, "203.0.113.9"), all.source(acme)],
            [acme; 3]
        );
        assert_eq!(all.scope(acme).unwrap(), "the trunk acme");
        assert_eq!(all.scope(source(&all, "2001:db8::8")).unwrap(), "2001:db8::/64");
        assert_ne!(source(&all, "64:ff9b::1"), source(&all, "64:ff9b::2"));
    }

    #[test]
    fn the_number_of_a_trunk_is_as_it_was() {
        assert_eq!(
            source(&trunks(&["a=192.0.2.1"]).unwrap(), "192.0.2.1").to_string(),
            "100:0:e40c:292c::"
        );
    }

    #[test]
    fn only_ranges_under_different_names_may_not_overlap() {
        assert!(trunks(&["192.0.2.0/24", "192.0.2.7"]).is_ok());
        for (texts, cause) in [
            (&["a=192.0.2.0/24", "b=192.0.2.7"][..], "overlap"),
            (&["192.0.2.0/40"], "not an address"),
            (&["sip.example:5060"], "no port"),
            (&["a b=192.0.2.1"], "is not letters"),
        ] {
            assert!(trunks(texts).unwrap_err().to_string().contains(cause), "{texts:?}");
        }
    }
}
