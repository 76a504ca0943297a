//! Finds all of a trunk's servers by its DNS name: those of its SRV records, and its own addresses.

use super::locate::resolver;
use anyhow::Result;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::ResolveHosts;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

const SERVICES: [&str; 3] = ["_sip._udp", "_sip._tcp", "_sips._tcp"];
/// Of a name with more hosts or addresses, the rest are left out.
const MOST_HOSTS: usize = 64;
const MOST_ADDRESSES: usize = 256;

#[derive(Debug, Default)]
pub struct Servers {
    pub addresses: BTreeSet<IpAddr>,
    /// When the first of the records expires.
    pub valid_until: Option<Instant>,
    /// Why some may be missing.
    pub fault: Option<String>,
}

impl Servers {
    /// With no `name_servers` it asks the system's.
    pub async fn find(domain: &str, name_servers: &[SocketAddr]) -> Self {
        let mut servers = Self::default();
        if let Err(error) = servers.look_up(domain, name_servers).await {
            servers.fault = Some(format!("{error:#}"));
        } else if servers.addresses.is_empty() {
            servers.fault.get_or_insert_with(|| "it has no address".to_owned());
        }
        servers
    }

    async fn look_up(&mut self, domain: &str, name_servers: &[SocketAddr]) -> Result<()> {
        let resolver = resolver(name_servers, ResolveHosts::Always)?;
        let own = Name::from_ascii(format!("{domain}."))?;
        self.add_host(&resolver, own.clone()).await;
        let mut hosts: BTreeSet<Name> = BTreeSet::new();
        for service in SERVICES {
            let name = Name::from_ascii(format!("{service}.{own}"))?;
            for record in self.records(&resolver, name, RecordType::SRV).await {
                if let RData::SRV(srv) = record {
                    hosts.insert(srv.target);
                }
            }
        }
        for host in
            hosts.into_iter().filter(|host| !host.is_root() && *host != own).take(MOST_HOSTS)
        {
            self.add_host(&resolver, host).await;
        }
        Ok(())
    }

    async fn add_host(&mut self, resolver: &TokioResolver, host: Name) {
        for kind in [RecordType::A, RecordType::AAAA] {
            let records: Vec<RData> = self.records(resolver, host.clone(), kind).await;
            let found = records
                .iter()
                .filter_map(RData::ip_addr)
                .filter(|address| !address.is_unspecified());
            let room = MOST_ADDRESSES.saturating_sub(self.addresses.len());
            self.addresses.extend(found.map(|address| address.to_canonical()).take(room));
        }
    }

    async fn records(
        &mut self,
        resolver: &TokioResolver,
        name: Name,
        kind: RecordType,
    ) -> Vec<RData> {
        match resolver.lookup(name, kind).await {
            Ok(lookup) => {
                self.valid_until = self.valid_until.into_iter().chain([lookup.valid_until()]).min();
                lookup.answers().iter().map(|record| record.data.clone()).collect()
            }
            Err(error) => {
                if !error.is_no_records_found() {
                    self.fault.get_or_insert_with(|| error.to_string());
                }
                Vec::new()
            }
        }
    }
}
