//! Which addresses are one source, and what the site's own sources get.

use super::*;
use spit_common::event::Step;
use spit_common::packet::Direction;
use spit_common::tables::CallFlags;
use spit_lab::{GATEWAY, address, address_v6, frames};
use std::time::Duration;

#[test]
fn a_trunk_and_an_ipv6_subnet_are_each_one_source() {
    let mut twin = Twin::new("action = 'drop'\ntrunk = ['a=198.51.100.0/29,203.0.113.9,2001:db8:1::1', 'b=198.51.100.8']").unwrap();
    learn_block(&mut twin, ALICE);
    twin.peer = address_v6(7).into();
    learn_block(&mut twin, ALICE);
    for (peer, verdict) in [
        ("198.51.100.2", LEARNED),
        ("203.0.113.9", LEARNED),
        ("2001:db8:1::1", LEARNED),
        ("198.51.100.8", NEW_CALL),
        ("2001:db8:1::2", NEW_CALL),
        ("2001:db8::1:2:3:4", LEARNED),
        ("2001:db8:0:1::7", NEW_CALL),
    ] {
        twin.peer = peer.parse().unwrap();
        assert_eq!(call(&mut twin, ALICE, BOB), verdict, "{peer}");
    }
}

#[test]
fn only_the_gateways_own_requests_show_a_provider() {
    let (mut twin, server) = (Twin::new("").unwrap(), Dialog::new("acct1", "sip:198.51.100.7"));
    for method in ["REGISTER", "OPTIONS"] {
        twin.receive(server.opening(method)).unwrap();
        twin.receive(server.response_to(method, 200)).unwrap();
        let probe = frames::udp((GATEWAY, 40_000).into(), twin.ends().0, server.opening(method));
        twin.frame(Direction::Out, &probe).unwrap();
        twin.send(server.opening(method)).unwrap();
    }
    register(&mut twin, "101", "<sip:101@10.0.0.5>");
    twin.send(Dialog::new("asterisk", "sip:101@10.0.0.5").opening("OPTIONS")).unwrap();
    let steps: Vec<_> = twin.events.iter().map(|it| it.step).collect();
    assert_eq!(steps, [Step::REGISTERING, Step::KEEP_ALIVE, Step::REGISTERED]);
}

#[test]
fn a_blocked_phone_is_answered_and_can_ring_inside() {
    let mut twin = Twin::new("action = 'drop'\nvoicemail = 'sip:box@pbx'").unwrap();
    twin.peer = address(8).into();
    register(&mut twin, BOB, "<sip:bob@10.0.0.6>");
    twin.peer = address(7).into();
    learn_block(&mut twin, "201@example.com");
    assert_eq!(call(&mut twin, "201", "202"), LEARNED, "it has not registered yet");
    register(&mut twin, "201", "<sip:201@10.0.0.5>");
    for callee in ["202", "*97", "%2370201", BOB, "sip:box@pbx"] {
        assert_eq!(call(&mut twin, "201", callee), Verdict::pass(Reason::INTERNAL), "{callee}");
    }
    for callee in [ALICE, "*6716175550111", "16175550111*1", "sip:victim@elsewhere.example"] {
        assert_eq!(
            call(&mut twin, "201", callee),
            Verdict { action: Action::REJECT, ..LEARNED },
            "{callee}"
        );
    }
}

#[test]
fn a_call_that_authenticates_is_a_subscribers() {
    let (mut twin, dialog) = (Twin::new("").unwrap(), Dialog::new("201", BOB));
    twin.receive(dialog.invite()).unwrap();
    twin.send(dialog.response(407)).unwrap();
    connect(&mut twin, &dialog);
    assert!(twin.events.last().unwrap().call.is(CallFlags::SUBSCRIBER));
    learn_block(&mut twin, "201@example.com");
    assert_eq!(call(&mut twin, "201", BOB).action, Action::REJECT);
}

#[test]
fn an_answer_whose_ack_goes_another_way_is_no_flood_but_one_that_is_repeated_is() {
    let mut twin = Twin::new("").unwrap();
    let mut answered = |is_repeated: bool| {
        let dialog = Dialog::new(ALICE, BOB);
        let has_passed = twin.receive(dialog.invite()).unwrap() == NEW_CALL;
        twin.send(dialog.response(200)).unwrap();
        twin.wait(Duration::from_secs(4));
        if is_repeated {
            twin.send(dialog.response(200)).unwrap();
        }
        has_passed
    };
    assert!((0..50).all(|_| answered(false)));
    assert!(!(0..50).all(|_| answered(true)));
}

#[test]
fn port_5080_is_watched_by_default() {
    let mut twin = blocking("");
    let frame = frames::udp(
        (address(7), 5070).into(),
        (GATEWAY, 5080).into(),
        Dialog::new(SPAMMER, BOB).invite(),
    );
    assert_eq!(twin.frame(Direction::In, &frame).unwrap(), LISTED);
}
