//! spit in front of a real Asterisk and a real Kamailio, with no config but the interface and the region.

mod challenge;
mod first_calls;
mod guides;
mod office;
mod provider;
mod proxy;
mod setup;
mod snippets;

use serde_json::Value;
use spit_lab::phone::{Attempt, Phone, Pickup};
use spit_lab::{GATEWAY, Lab, Process, address};
use std::net::{Ipv4Addr, SocketAddr};

const DIALER: &str = "+13125550199";
const ANSWERED: Option<u16> = Some(200);

fn socket(ip: Ipv4Addr) -> SocketAddr {
    (ip, 5060).into()
}

fn spit(lab: &Lab, more: &[&str]) -> Process {
    lab.daemon(&[&["--region", "US"], more].concat()).unwrap()
}

/// The public network. Of the mobiles in a ring group the first answers, and +1 303 never does.
fn carrier(lab: &Lab, host: u8, server: Ipv4Addr) -> Phone {
    let pickup = |user: &str| match user {
        _ if user.starts_with("+1303") => Pickup::Never,
        _ if user.starts_with("+1415555015") && user != "+14155550151" => Pickup::Never,
        _ => Pickup::After(300, 700),
    };
    Phone::new(&lab.world, "carrier", [address(host), server].map(socket), pickup).unwrap()
}

fn blocked(lab: &Lab) -> Vec<Value> {
    let blocks = lab.json(&["block", "list"]).unwrap();
    blocks.as_array().unwrap().iter().map(|it| it["identity"].clone()).collect()
}

/// Rings the eight direct lines over and over, by turns from each of `lines`. Gives the calls that
/// were answered before the first that was not, and what that one got.
fn dial(lines: &[&Phone]) -> (usize, Option<u16>) {
    let call = |turn: usize| {
        let attempt = Attempt::between(DIALER, &format!("+1202555011{}", 1 + turn % 8));
        (turn, lines[turn % lines.len()].call(&attempt).unwrap())
    };
    (0..24).map(call).find(|(_, status)| *status != ANSWERED).expect("the dialer was never stopped")
}

/// Seven quick calls, of which only the last is answered.
fn make_a_receptionists_round(desk: &Phone, prefix: &str) {
    for number in 0..6 {
        let attempt =
            Attempt { give_up: Some(500), ..Attempt::to(&format!("{prefix}303555011{number}")) };
        assert_eq!(desk.call(&attempt).unwrap(), Some(487));
    }
    assert_eq!(desk.call(&Attempt::to(&format!("{prefix}6175550190"))).unwrap(), ANSWERED);
}
