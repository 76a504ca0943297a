//! Emergency calls in each region, and their call-backs.

use super::*;
use spit_common::packet::Direction;
use spit_common::tables::CallFlags;
use spit_lab::{address, frames};
use std::time::Duration;

#[test]
fn each_regions_numbers_pass_however_they_are_dialled() {
    for (config, passing, stopped) in [
        ("region = 'DE'", "110 112 0110 +49110 0049112 116117 911", "100 15 +4930123110 49116117"),
        ("region = 'FR'", "15 17 18 015 3114 +3315", "110"),
        ("region = 'BR'", "190 192 0190 188", "110"),
        (
            "region = 'US'",
            "911 9911 1911 +1911 91911 933 988 01234567*911",
            "1000 9000 110 +12025550911 5550911",
        ),
        (
            "region = 'US'\nemergency = ['110', 'sip:guard@pbx']",
            "110 9110 112 911 sip:guard@pbx",
            "115",
        ),
        ("", "110 15 190 9911 +1911 988", "1300 2000"),
    ] {
        let mut twin = blocking(config);
        for number in passing.split(' ') {
            assert_eq!(
                call(&mut twin, SPAMMER, number).reason,
                Reason::EMERGENCY,
                "{config} {number}"
            );
        }
        for number in stopped.split(' ') {
            assert_eq!(call(&mut twin, SPAMMER, number), LISTED, "{config} {number}");
        }
    }
}

#[test]
fn the_call_back_passes_to_the_number_in_any_header() {
    let mut twin = blocking(TRUNK);
    twin.send(
        Dialog::new("acct1", "01234567*911").with("Remote-Party-ID: <sip:2025550122@x>").invite(),
    )
    .unwrap();
    for target in ["sip:s@pbx", &format!("sip:{BOB}@pbx")] {
        let verdict = twin.receive(retargeted(&Dialog::new(SPAMMER, BOB), target)).unwrap();
        assert_eq!(verdict.reason, Reason::EMERGENCY_CALL_BACK);
    }
    assert_eq!(call(&mut twin, SPAMMER, ALICE), LISTED);
}

#[test]
fn after_a_call_under_no_number_only_the_blocklist_holds() {
    let mut twin = blocking("region = 'US'");
    screen_strangers(&mut twin);
    learn_block(&mut twin, ALICE);
    let verdicts =
        |twin: &mut Twin| ["carol", ALICE, SPAMMER].map(|caller| call(twin, caller, BOB));
    let spared = Verdict::pass(Reason::EMERGENCY_CALL_BACK);
    call(&mut twin, "stranger", "911");
    assert_eq!(verdicts(&mut twin), [HELD, LEARNED, LISTED], "a stranger cannot end screening");
    twin.send(Dialog::new("+12025550100", "911").invite()).unwrap();
    assert_eq!(verdicts(&mut twin), [spared, LEARNED, LISTED]);
    twin.send(Dialog::new("asterisk", "911").invite()).unwrap();
    assert_eq!(verdicts(&mut twin), [spared, spared, LISTED]);
    twin.wait(Duration::from_hours(3));
    assert_eq!(verdicts(&mut twin), [HELD, LEARNED, LISTED]);
}

#[test]
fn ringing_the_extension_112_is_no_emergency() {
    let mut twin = Twin::new("region = 'US'").unwrap();
    register(&mut twin, "112", "<sip:112@10.0.0.5>");
    twin.send(Dialog::new("101", "sip:112@10.0.0.5").invite()).unwrap();
    call(&mut twin, "101", "112");
    screen_strangers(&mut twin);
    twin.peer = address(8).into();
    assert_eq!(call(&mut twin, ALICE, BOB), HELD);
    twin.peer = address(7).into();
    call(&mut twin, "112", "911");
    twin.peer = address(8).into();
    assert_eq!(call(&mut twin, ALICE, BOB).reason, Reason::EMERGENCY_CALL_BACK);
}

#[test]
fn an_emergency_call_ends_a_cut_off() {
    let mut twin = Twin::new("").unwrap();
    twin.block_until(KeyKind::CutOff(twin.source()), Time::FOREVER).unwrap();
    let mut passes = |text: &str| {
        let segment = frames::tcp(twin.ends().0, twin.ends().1, 1, text);
        twin.frame(Direction::In, &segment).unwrap().lets_through()
    };
    let [spam, emergency] = [BOB, "911"].map(|callee| Dialog::new(SPAMMER, callee));
    assert!(passes(""), "it can still connect");
    assert!(
        !passes(&spam.invite()) && !passes(&spam.invite()[..20]) && !passes(&spam.invite()[9..])
    );
    assert!(passes(&emergency.invite()) && passes(&emergency.request("ACK")));
}

#[test]
fn the_narrow_window_opens_one_number_and_a_test_call_opens_none() {
    let spared = Verdict::pass(Reason::EMERGENCY_CALL_BACK);
    for (window, to_others) in [("site", spared), ("caller", HELD)] {
        let mut twin = blocking(&format!("region = 'US'\nemergency-window = '{window}'"));
        screen_strangers(&mut twin);
        let verdicts = |twin: &mut Twin| {
            [(SPAMMER, BOB), ("carol", ALICE)].map(|(from, to)| call(twin, from, to))
        };
        for number in ["933", "9933", "+1933"] {
            twin.send(Dialog::new(BOB, number).invite()).unwrap();
            assert!(
                twin.reports.grants.iter().all(|grant| grant.exemption.table()
                    != spit_common::exemption::ExemptionTable::Emergencies),
                "{number}"
            );
        }
        assert_eq!(verdicts(&mut twin), [LISTED, HELD]);
        twin.send(Dialog::new(BOB, "911").invite()).unwrap();
        assert_eq!(verdicts(&mut twin), [spared, to_others]);
        connect(&mut twin, &Dialog::new(SPAMMER, BOB));
        assert!(!twin.events.last().unwrap().call.is(CallFlags::EMERGENCY), "it stays evidence");
    }
}

#[test]
fn a_call_under_no_number_lifts_no_block_on_a_call_that_goes_out() {
    let config = "trunk = '198.51.100.8/31'\naction = 'drop'\nregion = 'US'\nown-numbers = '+12025550100..49'";
    let mut twin = Twin::new(&format!("{config}\nemergency-window = 'caller'")).unwrap();
    let mut reasons = Vec::new();
    // A registered PBX, the one that dials, and a carrier.
    register(&mut twin, "pbx", "<sip:pbx@192.0.2.9>");
    twin.peer = address(20).into();
    twin.infer_trunk(twin.source(), Some(true)).unwrap();
    call(&mut twin, "204", "911");
    twin.peer = address(8).into();
    twin.send(Dialog::new("204", "911").invite()).unwrap();
    for (host, caller) in [(7, SPAMMER), (20, SPAMMER), (8, BOB), (8, SPAMMER)] {
        twin.peer = address(host).into();
        learn_block(&mut twin, caller);
        reasons.push(call(&mut twin, caller, ALICE).reason);
    }
    assert_eq!(
        reasons,
        [Reason::LEARNED, Reason::LEARNED, Reason::LEARNED, Reason::EMERGENCY_CALL_BACK]
    );
}

#[test]
fn an_outsiders_emergency_calls_pass_and_open_nothing() {
    let mut twin = blocking("region = 'US'");
    twin.send(Dialog::new(ALICE, "911").invite()).unwrap();
    for number in 0..6000 {
        let frame = twin.incoming(Dialog::new(&format!("+1202555{number:04}"), "911").invite());
        assert_eq!(
            twin.in_kernel(Direction::In, &frame).unwrap(),
            Verdict::pass(Reason::EMERGENCY)
        );
        assert_eq!(twin.reports.grants, []);
    }
    assert_eq!(call(&mut twin, SPAMMER, BOB), LISTED);
    assert_eq!(call(&mut twin, SPAMMER, ALICE).reason, Reason::EMERGENCY_CALL_BACK);
}
