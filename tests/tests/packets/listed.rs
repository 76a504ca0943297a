//! `listed-addresses = "everything"`.

use std::time::Duration;

use spit_common::packet::Direction;
use spit_lab::{address_v6, frames};
use spit_user::model::pattern::Pattern;

use super::*;

const EVERYTHING: &str =
    "listed-addresses = 'everything'\nregion = 'US'\nemergency = ['+12025550911']\n";
const DROPPED: Verdict = Verdict { action: Action::DROP, reason: Reason::LISTED_ADDRESS };

fn listing(config: &str) -> Twin {
    let mut twin = Twin::new(config).unwrap();
    ["198.51.100.0/25", "2001:db8::/64"]
        .into_iter()
        .for_each(|range| twin.put(List::Block, range).unwrap());
    twin
}

fn options(twin: &mut Twin) -> Verdict {
    twin.receive(Dialog::new("scan", "100").opening("OPTIONS")).unwrap()
}

#[test]
fn all_that_it_sends_to_a_sip_port_is_dropped_and_nothing_else() {
    let mut twin = listing(EVERYTHING);
    for peer in [twin.peer, address_v6(7).into()] {
        twin.peer = peer;
        let (dialog, (from, to)) = (Dialog::new(ALICE, BOB), twin.ends());
        let messages = [
            dialog.opening("OPTIONS"),
            dialog.opening("REGISTER"),
            dialog.invite(),
            Dialog::new(ALICE, "100").invite(),
            dialog.clone().padded(5000).invite(),
            dialog.request("INVITE"),
            dialog.request("INFO"),
            dialog.response(200),
            "\r\n\r\n".to_owned(),
            "INVITE".to_owned(),
        ];
        for message in messages {
            assert_eq!(twin.receive(&message).unwrap(), DROPPED, "{message}");
        }
        for payload in ["", &Dialog::new(ALICE, "911").invite()] {
            assert_eq!(
                twin.frame(Direction::In, &frames::tcp(from, to, 1, payload)).unwrap(),
                DROPPED
            );
        }
        let elsewhere = frames::udp(from, (to.ip(), 40000).into(), dialog.response(200));
        assert!(twin.frame(Direction::In, &elsewhere).unwrap().lets_through());
        assert!(twin.send(dialog.opening("OPTIONS")).unwrap().lets_through());
    }
}

#[test]
fn trunks_customers_phones_and_allowed_addresses_are_spared_and_so_is_all_while_observing() {
    for more in [
        "trunk = '198.51.100.7'",
        "[[customer]]\nname = 'a'\nhosts = ['198.51.100.7']",
        "observe = true",
    ] {
        assert!(options(&mut listing(&format!("{EVERYTHING}{more}"))).lets_through(), "{more}");
    }
    assert!(options(&mut listing("")).lets_through());

    let mut twin = listing(EVERYTHING);
    assert_eq!(options(&mut twin), DROPPED);
    twin.put(List::Allow, "198.51.100.7").unwrap();
    assert!(options(&mut twin).lets_through());

    twin.peer = spit_lab::address(8).into();
    register(&mut twin, BOB, "<sip:bob@198.51.100.8>");
    assert!(options(&mut twin).lets_through());

    twin.peer = spit_lab::address(200).into();
    let entry = Pattern::Range(twin.peer.into());
    twin.list(List::Block, &entry, twin.now + Duration::from_secs(5)).unwrap();
    assert_eq!(options(&mut twin), DROPPED);
    twin.wait(Duration::from_secs(6));
    assert!(options(&mut twin).lets_through());
}

#[test]
fn an_emergency_call_passes_with_its_dialog_and_opens_nothing_else() {
    let mut twin = listing(EVERYTHING);
    for target in ["911", "urn:service:sos", "+12025550911"] {
        let (dialog, other) = (Dialog::new(ALICE, target), Dialog::new(ALICE, BOB));
        assert_eq!(options(&mut twin), DROPPED);
        assert_eq!(twin.receive(dialog.invite()).unwrap(), Verdict::pass(Reason::EMERGENCY));
        twin.send(dialog.response(200)).unwrap();
        let own =
            ["ACK", "INFO", "INVITE", "UPDATE", "OPTIONS"].map(|method| dialog.request(method));
        for message in own.into_iter().chain([
            dialog.response_to("BYE", 200),
            dialog.opening("CANCEL"),
            dialog.request("BYE"),
        ]) {
            assert!(twin.receive(&message).unwrap().lets_through(), "{message}");
            twin.wait(Duration::from_mins(40));
        }
        let borrowed = Dialog { id: dialog.id.clone(), ..other.clone() };
        for message in
            [other.request("BYE"), other.invite(), borrowed.invite(), borrowed.request("REGISTER")]
        {
            assert_eq!(twin.receive(&message).unwrap(), DROPPED, "{message}");
        }
    }

    twin.peer = spit_lab::address(200).into();
    let dialog = Dialog::new(ALICE, "911");
    connect(&mut twin, &dialog);
    twin.put(List::Block, "198.51.100.200").unwrap();
    assert_eq!(options(&mut twin), DROPPED);
    assert!(twin.receive(dialog.request("BYE")).unwrap().lets_through());
}
