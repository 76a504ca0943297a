//! The rules that keep an honest call from being hurt.

use super::*;
use spit_common::tables::CallFlags;
use spit_lab::address;
use std::time::Duration;

#[test]
fn only_a_new_call_is_stopped() {
    let (mut twin, talking, ringing) =
        (Twin::new("").unwrap(), Dialog::new(SPAMMER, BOB), Dialog::new(SPAMMER, BOB));
    connect(&mut twin, &talking);
    twin.receive(ringing.invite()).unwrap();
    twin.send(ringing.response(407)).unwrap();
    twin.put(List::Block, SPAMMER).unwrap();
    assert_eq!(call(&mut twin, SPAMMER, BOB), LISTED);
    let others = ["REGISTER", "OPTIONS", "SUBSCRIBE", "MESSAGE", "CANCEL"]
        .map(|method| Dialog::new(SPAMMER, BOB).opening(method));
    let within = ["INVITE", "ACK", "UPDATE", "REFER", "BYE"].map(|method| talking.request(method));
    let unparsed =
        ["", "\r\n\r\n", "INVITE", "INVITE sip:b@y SIP/2.0\r\n\r\n", "\u{80}\0\0\u{1}RTP"]
            .map(String::from);
    let rest =
        [ringing.invite(), Dialog::new(SPAMMER, BOB).request("INVITE"), talking.response(200)];
    for message in [&others[..], &within, &unparsed, &rest].concat() {
        assert_eq!(twin.receive(&message).unwrap().action, Action::PASS, "{message}");
    }
    assert_eq!(twin.send(Dialog::new(SPAMMER, BOB).invite()).unwrap().action, Action::PASS);
}

#[test]
fn emergency_calls_and_their_call_backs_always_pass() {
    let mut twin = blocking("trunk = '198.51.100.8'\naction = 'drop'");
    for target in [
        "112",
        "911",
        "999",
        "000",
        "tel:112",
        "sip:911;phone-context=+1@x.example",
        "urn:service:sos",
        "URN:service:sos.fire",
    ] {
        assert_eq!(call(&mut twin, SPAMMER, target).reason, Reason::EMERGENCY, "{target}");
    }
    assert_eq!(call(&mut twin, SPAMMER, "9110"), LISTED);
    let only_in_to =
        Dialog::new(SPAMMER, BOB).invite().replace(&format!("To: <sip:{BOB}"), "To: <sip:911");
    assert_eq!(twin.receive(only_in_to).unwrap(), LISTED);
    let psap = || Dialog::new(SPAMMER, BOB).with("Priority: psap-callback").invite();
    assert_eq!(twin.receive(psap()).unwrap(), LISTED);
    twin.peer = address(8).into();
    assert_eq!(twin.receive(psap()).unwrap().reason, Reason::EMERGENCY_CALL_BACK);
    twin.send(Dialog::new(ALICE, "911").invite()).unwrap();
    assert_eq!(call(&mut twin, SPAMMER, ALICE).reason, Reason::EMERGENCY_CALL_BACK);
    assert_eq!(call(&mut twin, SPAMMER, BOB), LISTED);
    twin.wait(Duration::from_hours(3));
    assert_eq!(call(&mut twin, SPAMMER, ALICE), LISTED);
}

#[test]
fn the_allowlist_beats_every_block() {
    let mut twin = blocking("");
    let (spammer, peer) = (twin.identity(SPAMMER).unwrap(), twin.peer.into());
    for entry in ["+1312*", "example.com", "198.51.100.0/24"] {
        twin.put(List::Block, entry).unwrap();
    }
    twin.block_until(KeyKind::Caller(spammer, peer), Time::FOREVER).unwrap();
    twin.block_until(KeyKind::Source(peer), Time::FOREVER).unwrap();
    twin.put(List::Allow, "+131255501*").unwrap();
    assert_eq!(call(&mut twin, SPAMMER, BOB), Verdict::pass(Reason::ALLOWLIST));
    let borrowed = Dialog::new(ALICE, BOB).with_contact(&format!("<sip:{SPAMMER}@192.0.2.9>"));
    assert_eq!(twin.receive(borrowed.invite()).unwrap(), LISTED);
}

#[test]
fn a_blocked_caller_may_ring_back_whoever_rang_it() {
    let mut twin = blocking("");
    twin.send(Dialog::new(ALICE, SPAMMER).invite()).unwrap();
    twin.wait(Duration::from_hours(24));
    assert_eq!(call(&mut twin, SPAMMER, ALICE), Verdict::pass(Reason::CALL_BACK));
    assert_eq!(call(&mut twin, SPAMMER, BOB), LISTED);
}

#[test]
fn a_forger_proves_nothing() {
    let (mut twin, dialog) = (Twin::new("").unwrap(), Dialog::new(ALICE, BOB));
    twin.receive(dialog.invite()).unwrap();
    twin.send(dialog.response(200)).unwrap();
    let guessed = Dialog { to_tag: "guess".into(), ..dialog.clone() };
    twin.receive(guessed.request("ACK")).unwrap();
    twin.receive(guessed.request("BYE")).unwrap();
    twin.send(dialog.callee_bye()).unwrap();
    // Via steers this answer to the forger, who can then quote its tag.
    let steered = Dialog::new(ALICE, BOB);
    twin.receive(steered.invite()).unwrap();
    twin.peer = address(9).into();
    twin.send(steered.response(200)).unwrap();
    twin.peer = address(7).into();
    twin.receive(steered.request("ACK")).unwrap();
    twin.receive(steered.request("BYE")).unwrap();
    assert_eq!(twin.events.len(), 2);
    assert!(twin.events.iter().all(|it| !it.call.is(CallFlags::PROVEN)));
    connect(&mut twin, &Dialog::new(ALICE, BOB));
    assert!(twin.events.last().unwrap().call.is(CallFlags::PROVEN));
}

#[test]
fn a_learned_block_holds_at_one_address_and_the_kernel_ends_it() {
    let mut twin = Twin::new("").unwrap();
    let (alice, until) = (twin.identity(ALICE).unwrap(), twin.now + Duration::from_hours(1));
    twin.block_until(KeyKind::Caller(alice, twin.peer.into()), until).unwrap();
    assert_eq!(
        call(&mut twin, ALICE, BOB),
        Verdict { action: Action::DROP, reason: Reason::LEARNED }
    );
    twin.peer = address(8).into();
    assert_eq!(call(&mut twin, ALICE, BOB), NEW_CALL);
    (twin.peer, twin.now) = (address(7).into(), until);
    assert_eq!(call(&mut twin, ALICE, BOB), NEW_CALL);
}

#[test]
fn nothing_learned_stops_a_declared_trunks_address_or_contact() {
    let mut twin = Twin::new("trunk = '198.51.100.0/24'").unwrap();
    let (contact, peer) = (twin.identity("phone@192.0.2.9").unwrap(), twin.peer.into());
    twin.block_until(KeyKind::Contact(contact, peer), Time::FOREVER).unwrap();
    twin.block_until(KeyKind::Source(peer), Time::FOREVER).unwrap();
    twin.put(List::Block, "phone@192.0.2.9").unwrap();
    for number in 0..700 {
        assert_eq!(call(&mut twin, &format!("+1617555{number:04}"), BOB), NEW_CALL);
    }
    assert_eq!(call(&mut twin, "anonymous", BOB), NEW_CALL);
}

#[test]
fn a_flood_of_identities_evicts_neither_a_block_nor_a_call() {
    let (mut twin, talking) = (
        blocking("limit-floods = false\n[tables]\ncallers = 64\ncalls = 64"),
        Dialog::new(ALICE, BOB),
    );
    connect(&mut twin, &talking);
    for number in 0..3000 {
        let frame = twin.incoming(Dialog::new(&format!("+1415555{number:04}"), BOB).invite());
        twin.in_kernel(spit_common::packet::Direction::In, &frame).unwrap();
    }
    assert_eq!(call(&mut twin, SPAMMER, BOB), LISTED);
    twin.receive(talking.request("BYE")).unwrap();
    assert_eq!(twin.counters(ALICE).unwrap().hangups_from, 1);
}

#[test]
fn a_source_that_acknowledges_nothing_is_slowed_and_an_office_is_not() {
    let mut twin = Twin::new("").unwrap();
    let burst = |twin: &mut Twin| {
        (0..600).filter(|it| call(twin, &format!("+1415555{it:04}"), BOB) == NEW_CALL).count()
    };
    assert_eq!(burst(&mut twin), 500);
    assert_eq!(call(&mut twin, ALICE, "112").reason, Reason::EMERGENCY);
    twin.peer = address(8).into();
    twin.send(Dialog::new(ALICE, ALICE).response_to("REGISTER", 200)).unwrap();
    assert_eq!(burst(&mut twin), 600);
    twin.peer = address(9).into();
    let scanned = (0..100).filter(|number| {
        let dialog = Dialog::new("scanner", &format!("{}", 2000 + number));
        let passed = twin.receive(dialog.invite()).unwrap().lets_through();
        if passed {
            twin.send(dialog.response(404)).unwrap();
        }
        twin.wait(Duration::from_millis(200));
        passed
    });
    assert!((30..=33).contains(&scanned.count()));
}

#[test]
fn observing_stops_nothing() {
    let mut twin = blocking("observe = true\naction = 'reject'");
    assert_eq!(call(&mut twin, SPAMMER, BOB), Verdict { action: Action::OBSERVE, ..LISTED });
    assert_eq!(twin.counters(SPAMMER).unwrap().setups_from, 1);
}
