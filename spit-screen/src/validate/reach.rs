//! Where probes may go, and how often. The caller chooses the names that are looked up.

use crate::limits::Limits;
use ipnet::IpNet;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

/// An allowance holds this many seconds' worth.
const BURST: u32 = 4;

/// What is not the public internet. The last three IPv6 ranges wrap IPv4 addresses.
const INNER: [&str; 14] = [
    "0.0.0.0/8",
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.0.0.0/24",
    "192.168.0.0/16",
    "198.18.0.0/15",
    "224.0.0.0/3",
    "8000::/1",
    "::/3",
    "2001::/32",
    "2002::/16",
];

#[derive(Clone, Debug)]
pub struct Reach {
    /// Inner addresses that may be probed all the same.
    pub also: Vec<IpNet>,
    /// Callers validated in a second: from one source, at one target, and in all.
    pub per_source: u32,
    pub per_target: u32,
    pub overall: u32,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Share {
    Source(IpAddr),
    Target(IpAddr),
    /// The last two labels of a domain, whose name servers pay for every name under it.
    Zone(String),
    Overall,
}

/// One subscriber has a whole /64.
fn subscriber(address: IpAddr) -> IpAddr {
    IpNet::new(address, 64).map_or(address, |network| network.network())
}

/// Whether an address is on the public internet, or in one of the ranges that may be reached `also`.
pub fn is_reachable(address: IpAddr, also: &[IpNet]) -> bool {
    let ip: IpAddr = address.to_canonical();
    let is_inner = |range: &&str| range.parse().is_ok_and(|network: IpNet| network.contains(&ip));
    !INNER.iter().any(is_inner) || also.iter().any(|host| host.contains(&ip))
}

impl Reach {
    pub fn permits(&self, target: SocketAddr) -> bool {
        // Nothing below 1024 speaks SIP.
        target.port() >= 1024 && is_reachable(target.ip(), &self.also)
    }

    pub(super) fn take(&self, limits: &mut Limits<Share>, share: Share) -> bool {
        let (share, rate): (Share, u32) = match share {
            Share::Source(address) => (Share::Source(subscriber(address)), self.per_source),
            Share::Target(address) => (Share::Target(subscriber(address)), self.per_target),
            Share::Zone(host) => {
                let start = host.rmatch_indices('.').nth(1).map_or(0, |(at, _)| at + 1);
                (Share::Zone(host[start..].to_owned()), self.per_target)
            }
            Share::Overall => (Share::Overall, self.overall),
        };
        limits.allow(share, rate.saturating_mul(BURST), Duration::from_secs(BURST.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_inner_address_is_probed_unless_it_is_configured() {
        let reach = Reach {
            also: vec!["10.1.0.0/16".parse().unwrap()],
            per_source: 1,
            per_target: 1,
            overall: 1,
        };
        let permits = |it: &str| reach.permits(it.parse().unwrap());
        assert!(INNER.iter().all(|it| it.parse::<IpNet>().is_ok()));
        for inner in [
            "127.0.0.1",
            "0.0.0.0",
            "10.2.0.1",
            "169.254.1.1",
            "192.168.1.1",
            "100.64.0.1",
            "224.0.0.1",
            "255.255.255.255",
            "[::1]",
            "[fe80::1]",
            "[fd00::1]",
            "[ff02::1]",
            "[::ffff:10.2.0.1]",
            "[64:ff9b::a02:1]",
            "[2002:a02:1::]",
        ] {
            assert!(!permits(&format!("{inner}:5060")), "{inner}");
        }
        assert!(
            permits("10.1.2.3:5060") && permits("192.0.2.1:5060") && permits("[2001:db8::1]:5060")
        );
        assert!(!permits("192.0.2.1:53"));
    }
}
