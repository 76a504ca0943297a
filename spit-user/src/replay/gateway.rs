//! Works out which hosts in a capture are the gateway, from who sends calls to whom.

use crate::sources::wire::Flow;
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::time::Time;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// A call that leaves one address this soon after it arrived at another has crossed one machine.
const RELAY: Duration = Duration::from_secs(1);

/// A new call, or a REGISTER.
pub struct Request {
    pub time: Time,
    pub flow: Flow,
    /// The user parts in From and To of a call. `None` for a REGISTER.
    pub parties: Option<[Identity; 2]>,
}

impl Request {
    const fn ends(&self) -> [Address; 2] {
        [self.flow.source.address, self.flow.destination.address]
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Guess {
    pub gateway: BTreeSet<Address>,
    /// The hosts that exchange calls, of which any might be the gateway. The busiest come first.
    pub undecided: Vec<Address>,
}

/// Requests between hosts that talk to each other, and to no host of another group.
fn groups(requests: &[Request]) -> Vec<Vec<&Request>> {
    let mut peers: BTreeMap<Address, BTreeSet<Address>> = BTreeMap::new();
    for [from, to] in requests.iter().map(Request::ends) {
        peers.entry(from).or_default().insert(to);
        peers.entry(to).or_default().insert(from);
    }
    let (mut group_of, mut groups): (HashMap<Address, usize>, Vec<Vec<&Request>>) =
        Default::default();
    while let Some(&first) = peers.keys().next() {
        let mut due = vec![first];
        while let Some(host) = due.pop() {
            group_of.insert(host, groups.len());
            due.extend(peers.remove(&host).into_iter().flatten());
        }
        groups.push(Vec::new());
    }
    for request in requests {
        groups[group_of[&request.ends()[0]]].push(request);
    }
    groups
}

/// The gateway of a group, if the direction of its requests or the one host in all of them shows it.
fn gateway_of(group: &[&Request]) -> Option<BTreeSet<Address>> {
    let calls: Vec<&Request> =
        group.iter().copied().filter(|request| request.parties.is_some()).collect();
    let hosts = |requests: &[&Request], end: usize| -> BTreeSet<Address> {
        requests.iter().map(|request| request.ends()[end]).collect()
    };
    let receivers = hosts(group, 1);
    let is_in_all = |host: &Address| group.iter().all(|request| request.ends().contains(host));
    let hubs: BTreeSet<Address> = group[0].ends().into_iter().filter(is_in_all).collect();
    let [callers, called] = [0, 1].map(|end| hosts(&calls, end));
    if hubs.len() == 1 && hubs.is_subset(&receivers) {
        Some(hubs)
    } else if callers.is_disjoint(&called) {
        Some(if calls.is_empty() { receivers } else { called })
    } else {
        None
    }
}

/// The hosts at which calls turn up again just after, or just before, they pass through `gateway`.
fn other_sides(requests: &[Request], gateway: &BTreeSet<Address>) -> HashMap<Address, usize> {
    let mut votes: HashMap<Address, usize> = HashMap::new();
    let mut latest: HashMap<(usize, Identity), &Request> = HashMap::new();
    for request in requests {
        for (place, party) in request.parties.into_iter().flatten().enumerate() {
            if let Some(earlier) = latest.insert((place, party), request)
                && request.time.since(earlier.time) < RELAY
                && let ([_, arrived], [left, _]) = (earlier.ends(), request.ends())
                && gateway.contains(&arrived) != gateway.contains(&left)
            {
                *votes.entry(if gateway.contains(&left) { arrived } else { left }).or_default() +=
                    1;
            }
        }
    }
    votes
}

pub fn guess(requests: &[Request]) -> Guess {
    let (mut guess, mut open): (Guess, Vec<Vec<&Request>>) = Default::default();
    for group in groups(requests) {
        match gateway_of(&group) {
            Some(gateway) => guess.gateway.extend(gateway),
            None => open.push(group),
        }
    }
    let votes = other_sides(requests, &guess.gateway);
    for group in open {
        let mut busy: BTreeMap<Address, usize> = BTreeMap::new();
        group
            .iter()
            .flat_map(|request| request.ends())
            .for_each(|host| *busy.entry(host).or_default() += 1);
        let votes_for = |host: &Address| votes.get(host).copied().unwrap_or(0);
        let all_votes: usize = busy.keys().map(votes_for).sum();
        match busy.keys().find(|host| 4 * votes_for(host) > 3 * all_votes) {
            Some(host) => _ = guess.gateway.insert(*host),
            None => {
                let mut hosts: Vec<Address> = busy.keys().copied().collect();
                hosts.sort_by_key(|host| std::cmp::Reverse(busy[host]));
                guess.undecided.extend(hosts);
            }
        }
    }
    guess
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sources::wire::Endpoint;

    /// Each is the second, the sender, the receiver, and the caller of a call or zero for a REGISTER.
    fn guessed(requests: &[(u64, u32, u32, u64)]) -> (Vec<u64>, usize) {
        let end = |host| Endpoint { address: Address::v4(host), port: 5060 };
        let request = |&(second, from, to, caller): &(u64, u32, u32, u64)| Request {
            time: Time::from_secs(second),
            flow: Flow { source: end(from), destination: end(to) },
            parties: (caller != 0).then_some([Identity(caller), Identity(1000 + second)]),
        };
        let guess = guess(&requests.iter().map(request).collect::<Vec<_>>());
        (guess.gateway.iter().map(|it| it.low & 0xff).collect(), guess.undecided.len())
    }

    #[test]
    fn the_gateway_is_the_hub_or_the_side_that_is_called() {
        assert_eq!(guessed(&[(0, 7, 1, 5), (9, 1, 8, 5), (20, 9, 1, 0)]), (vec![1], 0));
        assert_eq!(guessed(&[(0, 1, 7, 0), (9, 7, 1, 5)]), (vec![1], 0));
        assert_eq!(
            guessed(&[(0, 7, 1, 5), (9, 7, 2, 5)]),
            (vec![1, 2], 0),
            "a dialer is no gateway"
        );
    }

    #[test]
    fn two_hosts_that_call_each_other_are_told_apart_only_by_a_second_network() {
        let trunk = [(0, 10, 1, 5), (30, 1, 10, 6)];
        assert_eq!(guessed(&trunk), (vec![], 2));
        let office = [trunk[0], (0, 100, 101, 5), (20, 102, 100, 0), trunk[1]];
        assert_eq!(guessed(&office), (vec![1, 100], 0));
    }
}
