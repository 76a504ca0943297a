//! The less common ways in which carriers name a caller or a callee.

use super::*;
use spit_common::tables::{Call, CallFlags};

/// A call from the peer that the gateway refuses, as it is reported.
fn finished(twin: &mut Twin, dialog: &Dialog) -> Call {
    assert_eq!(twin.receive(dialog.invite()).unwrap(), NEW_CALL, "{}", dialog.from);
    twin.send(dialog.response(486)).unwrap();
    twin.receive(dialog.request("ACK")).unwrap();
    twin.events.pop().unwrap().call
}

#[test]
fn a_withheld_number_is_neither_impossible_nor_a_caller() {
    let mut twin = Twin::new(TRUNK).unwrap();
    let withheld = "+266696687 0000000000 +anonymous %2BRestricted +10000000000 +490000000000 +353000000000 +7378742833";
    for user in withheld.split(' ') {
        let call = finished(&mut twin, &Dialog::new(user, BOB));
        assert!(call.is(CallFlags::WITHHELD) && call.caller.is_none(), "{user}");
    }
    for user in ["+919000000000", "+34900000000", "+anonymously"] {
        assert!(!finished(&mut twin, &Dialog::new(user, BOB)).is(CallFlags::WITHHELD), "{user}");
    }
}

#[test]
fn desks_are_different_parties_and_their_number_covers_them() {
    let mut twin = Twin::new(TRUNK).unwrap();
    let desk =
        |number: &str, desk: &str| format!("sip:{number};ext={desk}@teams.example;user=phone");
    for (from, shown) in [
        (desk(ALICE, "1001"), format!("{ALICE};ext=1001")),
        (desk("6175550111;npdi", "123456789"), format!("{ALICE};ext=123456789")),
        (format!("tel:{ALICE};EXT=7"), format!("{ALICE};ext=7")),
        (format!("sip:{ALICE};text=7@a.example"), ALICE.to_owned()),
    ] {
        let call = finished(&mut twin, &Dialog::new(&from, &desk(BOB, "12")));
        assert_eq!(
            [call.caller, call.callee].map(|it| twin.names.text(it)),
            [shown.clone(), format!("{BOB};ext=12")]
        );
        assert_eq!(call.caller, twin.identity(&shown).unwrap());
    }
    twin.put(List::Block, &format!("{ALICE};ext=1")).unwrap();
    twin.put(List::Block, SPAMMER).unwrap();
    twin.put(List::Block, "+1900*").unwrap();
    let callers =
        [desk(ALICE, "1"), desk(ALICE, "2"), desk(SPAMMER, "3"), desk("+19005550100", "4")];
    assert_eq!(
        callers.map(|caller| call(&mut twin, &caller, BOB)),
        [LISTED, NEW_CALL, LISTED, LISTED]
    );
    twin.send(Dialog::new(&desk(BOB, "12"), "911").invite()).unwrap();
    assert_eq!(call(&mut twin, SPAMMER, BOB).reason, Reason::EMERGENCY_CALL_BACK);
    twin.send(Dialog::new(ALICE, SPAMMER).invite()).unwrap();
    assert_eq!(call(&mut twin, &desk(SPAMMER, "3"), &desk(ALICE, "5")).reason, Reason::CALL_BACK);
}

#[test]
fn the_number_in_p_called_party_id_is_the_callee_where_nothing_else_names_one() {
    for config in [TRUNK, "region = 'US'"] {
        let mut twin = Twin::new(config).unwrap();
        for (to, called, callee) in [
            ("7d1c2b9e", "<sip:+12025550101@box.example>", "+12025550101"),
            ("7d1c2b9e", "\"Desk\" <tel:2025550102>", "+12025550102"),
            ("7d1c2b9e", "<sip:other@box.example>", "7d1c2b9e@example.com"),
        ] {
            let dialog = Dialog::new(ALICE, to).with(&format!("P-Called-Party-ID: {called}"));
            assert_eq!(
                finished(&mut twin, &dialog).callee,
                twin.identity(callee).unwrap(),
                "{config} {called}"
            );
        }
    }
}
