//! Who is calling, where an INVITE names more than one.

use super::*;
use spit_common::sip::Verstat;
use spit_common::tables::CallFlags;
use spit_lab::address;

const ACCOUNT: &str = "sip:acct4471@carrier.example";

fn with(from: &str, lines: &[&str]) -> Dialog {
    let line =
        |text: &str| text.replace('S', "\u{1}").replace("$\u{1}", SPAMMER).replace('\u{1}', "S");
    lines
        .iter()
        .fold(Dialog::new(from, BOB), |dialog, text| dialog.with(&line(text).replace("$A", ALICE)))
}

fn caller_of(twin: &mut Twin, dialog: &Dialog) -> String {
    connect(twin, dialog);
    twin.names.text(twin.events.last().unwrap().call.caller)
}

#[test]
fn a_listed_number_is_stopped_wherever_a_trunk_names_it() {
    let mut twin = blocking(TRUNK);
    let cases = [
        with(ALICE, &["P-Asserted-Identity: <sip:$A@x>, <tel:$S>"]),
        with(ALICE, &["P-Asserted-Identity: \"a, \\\"<b>\" <sip:$A@x;a=1,2>,tel:$S"]),
        with(ALICE, &["P-Asserted-Identity: tel:$S, <sip:$A@x>"]),
        with(
            ALICE,
            &["P-Asserted-Identity: <sip:a@x>,\r\n <sip:b@x>, <sip:c@x>, <sip:d@x>, <sip:$S@x>"],
        ),
        with(
            ALICE,
            &["P-Asserted-Identity: <sip:$A@x>", "Subject: x", "p-asserted-identity : <tel:$S>"],
        ),
        with(ALICE, &["Remote-Party-ID: <sip:$S@x>;party=calling;screen=no"]),
        with(ALICE, &["P-Preferred-Identity: <sip:3125550199@x>"]),
        with(SPAMMER, &["P-Asserted-Identity: <tel:$A>"]),
    ];
    for dialog in &cases {
        assert_eq!(twin.receive(dialog.invite()).unwrap(), LISTED, "{}", dialog.late);
    }
    let called = with(ALICE, &["Remote-Party-ID: <sip:$S@x>;party=called"]);
    assert_eq!(twin.receive(called.invite()).unwrap(), NEW_CALL);
    twin.peer = address(20).into();
    for dialog in cases[..7].iter().map(|it| Dialog { id: format!("2{}", it.id), ..it.clone() }) {
        assert_eq!(twin.receive(dialog.invite()).unwrap(), NEW_CALL, "{}", dialog.late);
    }
}

#[test]
fn a_listed_caller_cannot_borrow_an_allowed_name() {
    let mut twin = blocking(TRUNK);
    twin.put(List::Allow, ALICE).unwrap();
    twin.put(List::Block, "dialer@example.com").unwrap();
    let mut verdict = |host, dialog: Dialog| {
        twin.peer = address(host).into();
        twin.receive(dialog.invite()).unwrap().reason
    };
    assert_eq!(verdict(7, with(SPAMMER, &["P-Asserted-Identity: <tel:$A>"])), Reason::ALLOWLIST);
    assert_eq!(
        verdict(7, with(ALICE, &["P-Asserted-Identity: <tel:+15085550100>"])),
        Reason::ALLOWLIST
    );
    assert_eq!(verdict(7, with(ALICE, &["P-Asserted-Identity: <tel:$S>"])), Reason::BLOCKLIST);
    assert_eq!(verdict(7, with(SPAMMER, &["P-Preferred-Identity: <tel:$A>"])), Reason::BLOCKLIST);
    for from in [SPAMMER, "dialer"] {
        assert_eq!(verdict(20, with(from, &["P-Asserted-Identity: <tel:$A>"])), Reason::BLOCKLIST);
    }
}

#[test]
fn the_caller_behind_an_account_is_judged_and_an_extension_is_itself() {
    let mut twin = Twin::new(TRUNK).unwrap();
    for (host, from, lines, caller) in [
        (7, ACCOUNT, &["Remote-Party-ID: <sip:$S@x>"][..], SPAMMER),
        (
            7,
            BOB,
            &["Remote-Party-ID: <sip:$A@x>", "P-Asserted-Identity: <sip:pbx@x>, <tel:$S>"],
            SPAMMER,
        ),
        (7, ALICE, &["P-Asserted-Identity: <sip:pbx@x>", "P-Preferred-Identity: <tel:$S>"], ALICE),
        (7, "anonymous", &["P-Asserted-Identity: <sip:carol@x>"], "carol@x"),
        (7, ACCOUNT, &[], "anonymous"),
        (7, "sip:carol@carrier.example", &[], "carol@carrier.example"),
        (20, ACCOUNT, &["P-Preferred-Identity: <tel:$S>"], SPAMMER),
        (20, ACCOUNT, &[], "acct4471@carrier.example"),
        (20, "101", &["Remote-Party-ID: <sip:$S@x>"], "101@example.com"),
    ] {
        twin.peer = address(host).into();
        assert_eq!(caller_of(&mut twin, &with(from, lines)), caller, "{from} {lines:?}");
    }
}

#[test]
fn the_account_that_the_gateway_registers_is_nobody_on_its_provider() {
    let mut twin = Twin::new("").unwrap();
    twin.send(Dialog::new("12025550100", "12025550100").opening("REGISTER")).unwrap();
    twin.infer_trunk(twin.source(), Some(true)).unwrap();
    assert_eq!(caller_of(&mut twin, &with("sip:12025550100@192.0.2.1", &[])), "anonymous");
    assert_eq!(caller_of(&mut twin, &with("12025550100", &["Remote-Party-ID: <sip:$A@x>"])), ALICE);
}

#[test]
fn a_servers_default_name_is_withheld() {
    let mut twin = Twin::new("").unwrap();
    for from in ["asterisk", "FreeSWITCH", "unsubscribed"] {
        for contact in ["<sip:192.0.2.9>", "<sip:asterisk@192.0.2.9>", "<sip:mod_sofia@192.0.2.9>"]
        {
            assert_eq!(
                caller_of(&mut twin, &Dialog::new(from, BOB).with_contact(contact)),
                "anonymous"
            );
            assert!(twin.events.last().unwrap().call.is(CallFlags::WITHHELD));
        }
    }
    assert_eq!(caller_of(&mut twin, &Dialog::new("asterisks", BOB)), "asterisks@example.com");
    twin.put(List::Block, "asterisk@example.com").unwrap();
    assert_eq!(call(&mut twin, "asterisk", BOB), LISTED, "the operator's own entry holds");
}

#[test]
fn each_level_of_verstat_is_its_own_on_any_value() {
    let mut twin = Twin::new(TRUNK).unwrap();
    for (text, level) in [
        ("TN-Validation-Passed-A", Verstat::PASSED),
        ("TN-Validation-Passed-B", Verstat::PASSED_B),
        ("tn-validation-passed-c", Verstat::PASSED_C),
        ("TN-Validation-Failed-B", Verstat::FAILED),
    ] {
        let second = format!("P-Asserted-Identity: <tel:$A;verstat={text}>");
        connect(&mut twin, &with(ALICE, &["P-Asserted-Identity: <sip:$A@x>", &second]));
        assert_eq!(twin.events.last().unwrap().call.verstat, level, "{text}");
    }
}

#[test]
fn a_number_is_read_as_its_country_dials_it() {
    for (region, listed, spellings) in [
        (
            "BR",
            "+5511987654321",
            &["11987654321", "01511987654321", "5511987654321", "+552111987654321"][..],
        ),
        ("CN", "+8613125550199", &["13125550199", "008613125550199"]),
        ("IT", "+390212345678", &["0212345678", "390212345678"]),
        ("US", "+442079460000", &["+44(0)2079460000", "+4402079460000", "0114402079460000"]),
        ("MX", "+525512345678", &["+5215512345678", "5215512345678", "0445512345678"]),
        ("AR", "+5491123456789", &["0111523456789", "+54111523456789"]),
        ("AU", "+4915123456789", &["00114915123456789"]),
        ("US", SPAMMER, &["01234567*13125550199", "99%233125550199"]),
    ] {
        let mut twin = Twin::new(&format!("region = '{region}'")).unwrap();
        twin.put(List::Block, listed).unwrap();
        for spelling in spellings {
            assert_eq!(call(&mut twin, spelling, BOB), LISTED, "{region} {spelling}");
        }
    }
}

#[test]
fn a_listed_name_of_any_length_is_known_after_a_longer_one() {
    let mut twin = Twin::new("").unwrap();
    for length in 1..=17 {
        let name = format!("{}@{}", "u".repeat(1 + length % 5), "h".repeat(length));
        twin.put(List::Block, &name).unwrap();
        call(&mut twin, &"z".repeat(40), "bob");
        assert_eq!(call(&mut twin, &format!("sip:{name}"), "bob"), LISTED, "{name}");
    }
}
