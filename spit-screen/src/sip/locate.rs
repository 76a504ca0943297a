//! Finds a domain's SIP servers for UDP, by RFC 3263: NAPTR, then SRV, then addresses.

use super::Uri;
use anyhow::{Context, Result};
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::{ResolverBuilder, TokioResolver};
use std::net::SocketAddr;

/// The caller chooses the domain, so no more of its hosts are looked up.
const MOST_HOSTS: usize = 4;

pub struct Locator(TokioResolver);

pub(super) fn resolver(servers: &[SocketAddr], hosts: ResolveHosts) -> Result<TokioResolver> {
    let server = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    let mut builder: ResolverBuilder<TokioRuntimeProvider> = if servers.is_empty() {
        TokioResolver::builder_tokio()
            .context("cannot read /etc/resolv.conf: name a server in screening.dns")?
    } else {
        let config: ResolverConfig =
            ResolverConfig::from_name_servers(servers.iter().map(server).collect());
        TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
    };
    builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    builder.options_mut().use_hosts_file = hosts;
    Ok(builder.build()?)
}

impl Locator {
    /// With no `servers` it asks the system's.
    pub fn new(servers: &[SocketAddr]) -> Result<Self> {
        Ok(Self(resolver(servers, ResolveHosts::Never)?))
    }

    async fn records(&self, name: Name, kind: RecordType) -> Vec<RData> {
        let lookup = self.0.lookup(name, kind).await;
        lookup
            .iter()
            .flat_map(|lookup| lookup.answers())
            .map(|record| record.data.clone())
            .collect()
    }

    /// By priority, and within one at random by weight.
    async fn services(&self, name: Name) -> Vec<(Name, u16)> {
        let draw = |record: RData| match record {
            RData::SRV(server) => {
                Some((-rand::random::<f64>().ln() / (f64::from(server.weight) + 0.01), server))
            }
            _ => None,
        };
        let mut all: Vec<(f64, SRV)> =
            self.records(name, RecordType::SRV).await.into_iter().filter_map(draw).collect();
        all.sort_by(|a, b| a.1.priority.cmp(&b.1.priority).then(a.0.total_cmp(&b.0)));
        all.into_iter().map(|(_, server)| (server.target, server.port)).collect()
    }

    async fn hosts(&self, uri: &Uri) -> Option<Vec<(Name, u16)>> {
        let domain = Name::from_ascii(format!("{}.", uri.host)).ok()?;
        if let Some(port) = uri.port {
            return Some(vec![(domain, port)]);
        }
        // Most domains have no NAPTR, so the usual service is asked for meanwhile.
        let usual = Name::from_ascii(format!("_sip._udp.{domain}")).ok()?;
        let (pointers, mut hosts) = tokio::join!(
            self.records(domain.clone(), RecordType::NAPTR),
            self.services(usual.clone())
        );
        let for_udp = pointers.into_iter().filter_map(|record| match record {
            RData::NAPTR(server) if server.services.eq_ignore_ascii_case(b"SIP+D2U") => {
                Some(server)
            }
            _ => None,
        });
        if let Some(best) = for_udp.min_by_key(|record| (record.order, record.preference))
            && best.replacement != usual
        {
            hosts = self.services(best.replacement).await;
        }
        Some(if hosts.is_empty() { vec![(domain, 5060)] } else { hosts })
    }

    /// In the order in which to try them.
    pub async fn servers(&self, uri: &Uri) -> Vec<SocketAddr> {
        if let Some(literal) = uri.socket() {
            return vec![literal];
        }
        let mut servers: Vec<SocketAddr> = Vec::new();
        for (host, port) in self
            .hosts(uri)
            .await
            .into_iter()
            .flatten()
            .filter(|host| !host.0.is_root())
            .take(MOST_HOSTS)
        {
            let lookup = self.0.lookup_ip(host).await;
            let ips = lookup.iter().flat_map(|lookup| lookup.iter());
            servers.extend(ips.map(|ip| SocketAddr::from((ip.to_canonical(), port))));
        }
        servers
    }
}
