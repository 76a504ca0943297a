//! The kernel reads ordinary INVITEs in place, and the twin's host never does. They must agree on
//! every verdict, event and count.

use super::*;
use aya::maps::{Map, MapData, MapInfo, ProgramArray};
use aya::programs::Xdp;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use spit_common::grounds::Grounds;
use spit_common::key::KeyKind;
use spit_common::sip::Verstat;
use spit_lab::address;
use spit_user::dataplane::kernel::{INGRESS, STAGES};

const CALLERS: [&str; 8] = [
    SPAMMER,
    "3125550199",
    ALICE,
    "16175550111",
    "+19005550100",
    "+19005550111",
    "+442071234567",
    "0000000000",
];

const CONTACTS: [&str; 9] = [
    SPAMMER,
    ALICE,
    "asterisk",
    "mod_sofia",
    "anonymous",
    "Desk",
    "gw+carrier",
    "a",
    "a.name.of.nearly.four.words",
];

/// The first choice three times in four.
fn mostly<'a>(random: &mut StdRng, choices: &[&'a str]) -> &'a str {
    if random.random_ratio(3, 4) { choices[0] } else { choices.choose(random).unwrap() }
}

fn party(random: &mut StdRng, number: &str) -> String {
    let names = [
        "\"Ann Lee\" ",
        "",
        "Ann ",
        "\"A\"",
        "\"<sip:+13125550199@a>\" ",
        "\"a \\\" <b>\" ",
        "\"a\\\\\" ",
        "\"Zo\u{eb};verstat=TN-Validation-Failed\" ",
        "\"A name that is longer than six whole words of eight bytes\" ",
    ];
    let parameters = [
        "",
        ";verstat=TN-Validation-Passed",
        ";verstat=TN-Validation-Failed",
        ";npdi;rn=+13125550199",
        ":secret",
    ];
    let hosts = [
        "pbx.example.com",
        "spam.example",
        "A.Spam.Example:5080",
        "notspam.example",
        "spam.example.",
        "x.io",
        "anonymous.invalid",
        "[2001:db8::1]",
        "192.0.2.1;user=phone",
        "a.example;verstat=TN-Validation-Passed-B",
    ];
    let [name, parameters, host] = [&names[..], &parameters, &hosts].map(|all| mostly(random, all));
    format!("{name}<sip:{number}{parameters}@{host}>")
}

fn invite(random: &mut StdRng, has_emergencies: bool) -> Vec<u8> {
    let short = if has_emergencies { "112" } else { "411" };
    let callee = mostly(random, &[BOB, "2025550122", "+12025550133", short, "bob"]);
    let mut party = |numbers: &[&str]| {
        let number = numbers.choose(random).unwrap();
        party(random, number)
    };
    let [from, to, contact, asserted, second] =
        [&CALLERS[..], &[callee, callee, BOB], &CONTACTS, &CALLERS, &CALLERS].map(&mut party);
    let contact =
        contact[if random.random() { contact.rfind('<').unwrap() } else { 0 }..].to_owned();
    let same = from.clone();
    let id = random.random_range(0..3000);
    let mut headers = vec![
        format!("Via: SIP/2.0/UDP 192.0.2.9;branch={}", "z".repeat(random.random_range(0..150))),
        format!(
            "{}{from};tag=1",
            mostly(random, &["From: ", "f: ", "FROM:", "From : ", "From:\r\n "])
        ),
        format!(
            "{}{to}{}",
            mostly(random, &["To: ", "t:", "to: "]),
            mostly(random, &["", ";tag=2", " "])
        ),
        format!(
            "{}{}{id}",
            mostly(random, &["Call-ID: ", "i: ", "Call-Id:"]),
            "c".repeat(id % 110)
        ),
        format!("{}{contact}", mostly(random, &["Contact: ", "m: ", "Contact-Of: "])),
    ];
    let optional = [
        (3, format!("P-Asserted-Identity: {same}")),
        (5, format!("P-Asserted-Identity: {asserted}")),
        (20, format!("P-Asserted-Identity: {asserted}, {second}")),
        (20, format!("Remote-Party-ID: {second};party=calling")),
        (30, format!("From: {second}")),
        (30, "Priority: psap-callback".to_owned()),
        (5, format!("Identity: {}", "x".repeat(400))),
    ];
    headers.extend(
        optional
            .into_iter()
            .filter(|(odds, _)| random.random_ratio(1, *odds))
            .map(|(_, line)| line),
    );
    headers.shuffle(random);
    let body = format!("From: <sip:{SPAMMER}@a>\r\n").repeat(6);
    let mut bytes =
        format!("INVITE sip:{callee}@gw SIP/2.0\r\n{}\r\n\r\n{body}", headers.join("\r\n"))
            .into_bytes();
    if random.random_ratio(1, 4) {
        let (at, byte) = (
            random.random_range(0..bytes.len()),
            *b"\r\n \t\"\\<>;:@%+0,=\xff".choose(random).unwrap(),
        );
        match random.random_range(0..8) {
            0 => bytes.truncate(at + 1),
            1..4 => bytes.insert(at, byte),
            _ => bytes[at] = byte,
        }
    }
    bytes
}

#[test]
fn ordinary_and_nearly_ordinary_invites_are_judged_as_by_the_general_path() {
    compare_paths("");
}

#[test]
fn so_they_are_where_signatures_are_looked_for() {
    compare_paths("[stir-shaken]\nroots = 'unread'");
}

fn compare_paths(more_config: &str) {
    let mut twin = blocking(&format!(
        "region = 'US'\ntrunk = '198.51.100.8'\nlimit-floods = false\nown-numbers = '+442071234567'\n{more_config}"
    ));
    for (list, entry) in [
        (List::Block, "+1900*"),
        (List::Block, "spam.example"),
        (List::Block, "x.io"),
        (List::Block, "198.51.100.10/31"),
        (List::Allow, "+19005550111"),
    ] {
        twin.put(list, entry).unwrap();
    }
    let (mut random, mut reasons) = (StdRng::seed_from_u64(19), std::collections::BTreeMap::new());
    for round in 0..6000 {
        if round == 5000 {
            // Emergency calls have opened the site, where nobody is screened.
            twin.wait(std::time::Duration::from_hours(3));
            screen_strangers(&mut twin);
        }
        twin.peer = address(*[7, 7, 8, 8, 8, 10].choose(&mut random).unwrap()).into();
        twin.wait(std::time::Duration::from_millis(100));
        let invite = invite(&mut random, round < 5000);
        for _ in 0..random.random_range(1..3) {
            *reasons.entry(twin.receive(&invite).unwrap().reason.name()).or_insert(0) += 1;
        }
        twin.check_hits().unwrap();
    }
    for reason in
        ["new-call", "same-call", "blocklist", "allowlist", "stranger", "emergency", "in-call"]
    {
        assert!(reasons.get(reason).is_some_and(|count| *count > 50), "{reasons:?}");
    }
    assert!(twin.events.iter().filter(|event| !event.decision.grounds.is_empty()).count() > 20);
}

/// Without the general path's program, whatever the short path leaves to it passes unread.
#[test]
fn the_kernel_judges_ordinary_invites_with_no_general_path() {
    // No other test has tables of this size, so none is given these programs afterwards.
    let mut twin = blocking("trunk = '198.51.100.8'\naction = 'drop'\n[tables]\ncalls = 5000");
    let used =
        twin.kernel.program::<Xdp>(INGRESS).unwrap().info().unwrap().map_ids().unwrap().unwrap();
    let is_stages = |id: &u32| MapInfo::from_id(*id).unwrap().name_as_str() == Some("STAGES_IN");
    let stages = MapData::from_id(used.into_iter().find(is_stages).unwrap()).unwrap();
    let place = STAGES[0].1.iter().position(|name| *name == "spit_read").unwrap();
    ProgramArray::try_from(Map::ProgramArray(stages))
        .unwrap()
        .clear_index(&(place as u32))
        .unwrap();
    for host in [7, 8] {
        twin.peer = address(host).into();
        let mut verdict = |caller: &str| {
            let frame = twin.incoming(
                Dialog { body: "v=0\r\n".repeat(40), ..Dialog::new(caller, BOB) }.invite(),
            );
            twin.in_kernel(spit_common::packet::Direction::In, &frame).unwrap()
        };
        assert_eq!(
            [SPAMMER, ALICE, "carol"].map(&mut verdict),
            [LISTED, NEW_CALL, Verdict::pass(Reason::UNREAD)]
        );
    }
}

#[test]
fn a_trunks_verstat_is_read_in_the_uri_and_its_attestation_where_that_may_matter() {
    let mut twin = Twin::new(TRUNK).unwrap();
    let marked = KeyKind::Listed(twin.identity(ALICE).unwrap());
    let key = twin.settings().secret.key(marked);
    twin.enter(key, Grounds::WEAK_ATTESTATION.into(), Time::FOREVER).unwrap();
    let signed = |level: char| {
        format!(
            "{}.eyJhdHRlc3QiOiJ{level}IiwiZGVzdCI6e319.c2ln;info=<https://a.example>",
            "h".repeat(130)
        )
    };
    let plain = format!("<sip:{ALICE}@a.example>");
    for (from, line, expected) in [
        (plain.clone(), format!("Identity: {}", signed('B')), Verstat::ABSENT),
        (plain.clone(), format!("Identity: {}", signed('C')), Verstat::PASSED_B),
        (format!("<tel:{ALICE}>"), format!("y:\r\n {}", signed('D')), Verstat::PASSED_C),
        (plain.clone(), format!("Subject: {}", signed('D')), Verstat::ABSENT),
        (plain.clone(), "P-Attestation-Indicator: \"C\"".into(), Verstat::PASSED_C),
        (plain.clone(), "P-Attestation-Indicator: A".into(), Verstat::ABSENT),
        (
            format!("{plain};verstat=TN-Validation-Passed"),
            format!("Identity: {}", signed('D')),
            Verstat::PASSED_C,
        ),
        (
            format!("{plain};verstat=TN-Validation-Passed"),
            "P-Attestation-Indicator: C".into(),
            Verstat::PASSED_C,
        ),
        (
            format!("<tel:{ALICE};verstat=TN-Validation-Passed-C>"),
            "Attestation-Info:b".into(),
            Verstat::PASSED_C,
        ),
        (plain.clone(), "attestation-info: B".into(), Verstat::PASSED_B),
        (plain.clone(), "Attestation-Info: Checked".into(), Verstat::ABSENT),
        (plain.clone(), "X-Twilio-VerStat: TN-Validation-Passed-B".into(), Verstat::PASSED_B),
        (plain.clone(), "X-Twilio-VerStat: TN-Validation-Failed-A".into(), Verstat::FAILED),
        (format!("\";verstat=TN-Validation-Failed\" {plain}"), "X: y".into(), Verstat::ABSENT),
    ] {
        twin.events.clear();
        let dialog =
            Dialog { body: "P-Attestation-Indicator: C\r\n".repeat(9), ..Dialog::new(&from, BOB) };
        twin.receive(dialog.with(&line).invite()).unwrap();
        let suspected = twin.events.first().map_or(Verstat::ABSENT, |event| event.call.verstat);
        assert_eq!(suspected, expected, "{from} {line}");
    }
}
