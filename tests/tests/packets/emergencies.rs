//! Emergency calls in each region, and their call-backs.

use super::*;
use spit_common::packet::Direction;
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
