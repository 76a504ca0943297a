//! A customer's caller IDs, barred destinations and limits, and what it is not believed in.

use super::*;
use spit_lab::address;
use std::time::Duration;

const OWN: &str = "+16175550101";

fn customer(rules: &str) -> Twin {
    let config = format!(
        "region = 'US'\nown-servers = ['198.51.100.5']\nredress-url = 'https://a.example'\n\
         trunk = [{{ name = 'far', hosts = ['198.51.100.12'], abroad = true, transit = true }}]\n\
         [[customer]]\nname = 'acme'\nhosts = ['198.51.100.6/31']\n{rules}"
    );
    let mut twin = blocking(&config);
    twin.settings().heartbeat_until = Time::FOREVER;
    twin
}

/// The reason, and the status of spit's answer if it gave one.
fn outcome(twin: &mut Twin, dialog: &Dialog) -> (Reason, Option<u16>) {
    let verdict = twin.receive(dialog.invite()).unwrap();
    let status = answer(twin).split("SIP/2.0 ").nth(1).and_then(|rest| rest[..3].parse().ok());
    (verdict.reason, status.filter(|_| !verdict.lets_through()))
}

fn answer(twin: &Twin) -> String {
    String::from_utf8_lossy(twin.answer.as_deref().unwrap_or_default()).into_owned()
}

fn rings(twin: &mut Twin, dialog: &Dialog) -> bool {
    twin.receive(dialog.invite()).unwrap().lets_through()
}

#[test]
fn it_shows_only_its_own_numbers_unless_it_forwards_a_call_or_needs_help() {
    let mut twin = customer("numbers = ['+16175550100..09', '+1508555*']");
    twin.put(List::Allow, ALICE).unwrap();
    for own in [OWN, "6175550109", "+15085551234"] {
        assert!(rings(&mut twin, &Dialog::new(own, BOB)), "{own}");
    }
    let asserted = Dialog::new(OWN, BOB).with(&format!("P-Asserted-Identity: <tel:{ALICE}>"));
    let diverted =
        |by: &str| Dialog::new(ALICE, BOB).with(&format!("Diversion: <sip:{by}@a.example>"));
    for foreign in
        [Dialog::new("+16175550110", BOB), Dialog::new(ALICE, BOB), asserted, diverted(BOB)]
    {
        assert_eq!(
            outcome(&mut twin, &foreign),
            (Reason::CALLER_ID, Some(403)),
            "{}",
            foreign.invite()
        );
    }
    assert!(rings(&mut twin, &diverted(OWN)));
    twin.send(Dialog::new("+14155550123", OWN).invite()).unwrap();
    assert!(rings(&mut twin, &Dialog::new("+14155550123", BOB)));
    assert_eq!(call(&mut twin, SPAMMER, "911"), Verdict::pass(Reason::EMERGENCY));
}

#[test]
fn a_barred_destination_is_refused_however_it_is_dialled() {
    let mut twin = customer("barred = ['+252*', '+1900*']");
    for callee in [
        "+252612345678",
        "011252612345678",
        "%2B252612345678",
        "tel:+252-61-2345678",
        "19005550100",
        "9005550100",
    ] {
        assert_eq!(
            outcome(&mut twin, &Dialog::new(OWN, callee)),
            (Reason::BARRED, Some(403)),
            "{callee}"
        );
    }
    let disguised = retargeted(&Dialog::new(OWN, BOB), "sip:+252612345678@example.com");
    assert_eq!(twin.receive(disguised).unwrap().reason, Reason::BARRED);
    assert!(rings(&mut twin, &Dialog::new(OWN, "2526123456")), "an area code of North Carolina");
}

#[test]
fn its_rate_counts_over_its_addresses_and_not_a_repeated_invite() {
    let mut twin = customer("calls-per-second = 2");
    let first = Dialog::new(OWN, BOB);
    assert!((0..5).all(|_| rings(&mut twin, &first)));
    twin.peer = address(6).into();
    assert!(rings(&mut twin, &Dialog::new(OWN, BOB)));
    assert_eq!(outcome(&mut twin, &Dialog::new(OWN, BOB)), (Reason::CALLS_PER_SECOND, Some(503)));
    assert_eq!(call(&mut twin, OWN, "911"), Verdict::pass(Reason::EMERGENCY));
    twin.wait(Duration::from_secs(1));
    assert!(rings(&mut twin, &Dialog::new(OWN, BOB)));
}

#[test]
fn a_line_is_free_again_once_its_call_has_ended_or_failed() {
    let mut twin = customer("calls-at-once = 2");
    let [talking, ringing] = [(); 2].map(|()| Dialog::new(OWN, BOB));
    connect(&mut twin, &talking);
    assert!(rings(&mut twin, &ringing));
    let full = (Reason::CALLS_AT_ONCE, Some(503));
    assert_eq!(outcome(&mut twin, &Dialog::new(OWN, BOB)), full);
    twin.send(ringing.response(486)).unwrap();
    twin.receive(ringing.request("ACK")).unwrap();
    twin.receive(talking.request("BYE")).unwrap();
    assert!((0..2).all(|_| rings(&mut twin, &Dialog::new(OWN, BOB))));
    assert_eq!(outcome(&mut twin, &Dialog::new(OWN, BOB)), full);
}

#[test]
fn a_rejection_says_which_network_made_it_and_only_a_carrier_is_believed_about_an_emergency() {
    let mut twin = customer("");
    let call_back = || Dialog::new(SPAMMER, BOB).with("Priority: psap-callback");
    assert_eq!(outcome(&mut twin, &call_back()), (Reason::BLOCKLIST, Some(603)));
    assert!(answer(&twin).contains("location=LN"), "{}", answer(&twin));
    twin.peer = address(12).into();
    assert_eq!(outcome(&mut twin, &Dialog::new(SPAMMER, BOB)).1, Some(603));
    assert!(answer(&twin).contains("location=TN"), "{}", answer(&twin));
    assert!(rings(&mut twin, &call_back()));
    twin.peer = address(5).into();
    assert_eq!(call(&mut twin, SPAMMER, BOB), Verdict::pass(Reason::OWN_SERVER));
}

#[test]
fn a_national_number_from_abroad_is_suspect_unless_it_is_a_mobile() {
    let mut twin = Twin::new(
        "region = 'GB'\nsuspects = 'reject'\ntrunk = [{ name = 'far', hosts = ['198.51.100.7'], abroad = true }]",
    )
    .unwrap();
    twin.settings().heartbeat_until = Time::FOREVER;
    let reasons = ["+442079460123", "+447400123456", "+33142685300"]
        .map(|it| call(&mut twin, it, "+441132960100").reason);
    assert_eq!(reasons, [Reason::SUSPECT, Reason::NEW_CALL, Reason::NEW_CALL]);
}
