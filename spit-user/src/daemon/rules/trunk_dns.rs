//! Keeps the addresses of the trunks that are declared by DNS name fresh.

use crate::config::Config;
use hashbrown::HashMap;
use spit_screen::sip::Servers;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};
use tokio::task::JoinSet;
use tracing::{info, warn};

/// A name is looked up again when its records expire, within these bounds.
const SOONEST: Duration = Duration::from_secs(2);
const LATEST: Duration = Duration::from_mins(5);
const RETRY: Duration = Duration::from_secs(10);
/// While some of its lookups fail, an address that was known stays for this long.
const DOUBT: Duration = Duration::from_hours(24);

#[derive(Default)]
struct Domain {
    /// `None` while a lookup is under way.
    due: Option<Instant>,
    failing_since: Option<Instant>,
}

#[derive(Default)]
pub struct TrunkDns {
    pub lookups: JoinSet<(String, Servers)>,
    domains: HashMap<String, Domain>,
}

impl TrunkDns {
    /// Starts the lookups that are due.
    pub fn refresh(&mut self, config: &Config, now: Instant) {
        let wanted = config.trunk_domains();
        self.domains.retain(|name, _| wanted.contains(name));
        for name in wanted {
            let first = Domain { due: Some(now), failing_since: None };
            if self
                .domains
                .entry(name.clone())
                .or_insert(first)
                .due
                .take_if(|due| *due <= now)
                .is_some()
            {
                let name_servers = config.screening.name_servers();
                self.lookups.spawn(async move {
                    let servers: Servers = Servers::find(&name, &name_servers).await;
                    (name, servers)
                });
            }
        }
    }

    /// The addresses that a name has now. When DNS fails, those that were `known` are kept.
    pub fn take_in(
        &mut self,
        name: &str,
        Servers { mut addresses, valid_until, fault }: Servers,
        known: &BTreeSet<IpAddr>,
        now: Instant,
    ) -> BTreeSet<IpAddr> {
        let domain: &mut Domain = self.domains.entry_ref(name).or_default();
        let lasts = valid_until.map_or(RETRY, |until| until.saturating_duration_since(now));
        domain.due = Some(now + lasts.clamp(SOONEST, LATEST));
        match fault {
            Some(fault) => {
                if domain.failing_since.is_none() {
                    warn!(
                        "cannot look up all of the trunk {name} ({fault}): its last answer is kept"
                    );
                }
                let since = *domain.failing_since.get_or_insert(now);
                if addresses.is_empty() || now < since + DOUBT {
                    addresses.extend(known);
                }
            }
            None => domain.failing_since = None,
        }
        if addresses != *known {
            let texts: Vec<String> = addresses.iter().map(ToString::to_string).collect();
            info!("the trunk {name} is at {}", texts.join(", "));
        }
        addresses
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_loses_no_address_and_a_whole_answer_replaces_them() {
        let (mut dns, now) = (TrunkDns::default(), Instant::now());
        let set = |hosts: &[u8]| hosts.iter().map(|it| IpAddr::from([192, 0, 2, *it])).collect();
        let mut answer = |found: &[u8], fault: Option<&str>, at| {
            let servers = Servers {
                addresses: set(found),
                valid_until: None,
                fault: fault.map(String::from),
            };
            dns.take_in("sip.example", servers, &set(&[1, 2]), at)
        };
        assert_eq!(answer(&[3], None, now), set(&[3]));
        assert_eq!(answer(&[3], Some("timed out"), now), set(&[1, 2, 3]));
        assert_eq!(answer(&[], Some("timed out"), now + 2 * DOUBT), set(&[1, 2]));
        assert_eq!(answer(&[3], Some("timed out"), now + 2 * DOUBT), set(&[3]));
    }
}
