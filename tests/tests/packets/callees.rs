//! Who is called, and who may ring back.

use super::*;
use spit_common::tables::CallFlags;

const CALL_BACK: Verdict = Verdict::pass(Reason::CALL_BACK);

fn callee_of(twin: &mut Twin, to: &str, target: &str) -> String {
    twin.receive(retargeted(&Dialog::new(SPAMMER, to), &format!("sip:{target}@pbx"))).unwrap();
    twin.names.text(twin.events.last().unwrap().call.callee)
}

#[test]
fn behind_an_account_a_pilot_number_or_s_the_callee_is_in_to() {
    let mut twin = blocking(TRUNK);
    for (block, target) in ["s", "acct1", "447100", "12025550100"].into_iter().enumerate() {
        for to in (1..4).map(|line| format!("+1202555{block}00{line}")) {
            assert_eq!(callee_of(&mut twin, &to, target), to);
        }
    }
}

#[test]
fn a_dialer_cannot_hide_its_callees_behind_one_to() {
    let mut twin = blocking(TRUNK);
    callee_of(&mut twin, BOB, "+12025550100");
    for target in ["+12025550101", "+12025550102"] {
        assert_eq!(callee_of(&mut twin, BOB, target), target);
    }
}

#[test]
fn a_call_back_passes_wherever_the_pbx_named_its_number_and_however_it_dialled() {
    let mut twin = blocking(TRUNK);
    let lines = [
        "Remote-Party-ID: <sip:N@x>;party=calling",
        "P-Preferred-Identity: <sip:N@x>",
        "P-Asserted-Identity: <sip:pbx@x>, <tel:N>",
    ];
    let dialled = [
        SPAMMER,
        "01234567*13125550199",
        "01234567*+13125550199",
        "9999999913125550199",
        "*673125550199",
        "93125550199",
    ];
    for (index, dialled) in dialled.into_iter().enumerate() {
        let own = format!("+1202555010{index}");
        let ring_back = || retargeted(&Dialog::new(SPAMMER, &own), "sip:s@pbx");
        assert_eq!(twin.receive(ring_back()).unwrap(), LISTED);
        twin.send(
            Dialog::new("acct1", dialled).with(&lines[index % 3].replace('N', &own)).invite(),
        )
        .unwrap();
        assert_eq!(twin.receive(ring_back()).unwrap(), CALL_BACK, "{dialled}");
    }
    assert_eq!(call(&mut twin, SPAMMER, BOB), LISTED);
}

#[test]
fn whoever_an_extension_rang_may_ring_one_number_back() {
    let mut twin = blocking("");
    twin.send(Dialog::new("101", SPAMMER).invite()).unwrap();
    assert_eq!(
        [BOB, ALICE, BOB].map(|callee| call(&mut twin, SPAMMER, callee)),
        [CALL_BACK, LISTED, CALL_BACK]
    );
}

#[test]
fn a_phone_that_is_rung_at_its_contact_is_credited() {
    let mut twin = Twin::new("").unwrap();
    register(&mut twin, "101", "<sip:k3j9x@10.0.0.5:5062;ob>;expires=60");
    for contact in ["sip:k3j9x@198.51.100.7:40001", "sip:101@10.0.0.5"] {
        twin.send(Dialog::new(ALICE, contact).invite()).unwrap();
        assert!(twin.events.last().unwrap().call.is(CallFlags::SUBSCRIBER));
    }
    twin.send(retargeted(&Dialog::new(ALICE, BOB), "sip:k3j9x@10.0.0.5")).unwrap();
    assert_eq!(["101@example.com", BOB].map(|it| twin.counters(it).unwrap().setups_to), [3, 1]);
}

#[test]
fn an_invite_that_replaces_a_call_under_way_is_no_strangers() {
    let (mut twin, incoming, outgoing) =
        (Twin::new("").unwrap(), Dialog::new("carol", BOB), Dialog::new(BOB, "dave"));
    connect(&mut twin, &incoming);
    twin.send(outgoing.invite()).unwrap();
    twin.receive(outgoing.response(180)).unwrap();
    screen_strangers(&mut twin);
    let held = Dialog::new(ALICE, BOB);
    twin.receive(held.invite()).unwrap();
    for (id, verdict) in
        [(&*incoming.id, NEW_CALL), (&outgoing.id, NEW_CALL), (&held.id, HELD), ("none", HELD)]
    {
        let dialog = Dialog::new(ALICE, BOB).with(&format!("Replaces: {id};to-tag=a;from-tag=b"));
        assert_eq!(twin.receive(dialog.invite()).unwrap(), verdict, "{id}");
    }
}
