//! The shipped snippets, on the real servers, give the wire's verdict for every header that bears on one.

use super::*;
use spit_lab::asterisk::Asterisk;
use spit_lab::sip::Dialog;
use spit_lab::{kamailio, tls, wait_for};
use spit_user::api::verdicts::HEADERS;

const CLEAN: &str = "+16175550111";
const OWN: &str = "+12025550150";
/// Its block has a few complaints.
const WEAK: &str = "+17735550555";
const REPORTED: &str = "+14155550177";

/// A caller, the lines of a header, and whether those stop a call that would pass or the other way round.
fn cases(is_trunk: bool) -> Vec<(&'static str, String, bool)> {
    let listed = |name: &str| {
        format!("{name}: <sip:a@a.example>\r\n{name}: <sip:b@a.example>\r\n{name}: <tel:{DIALER}>")
    };
    let signed = format!(
        "{}.eyJhdHRlc3QiOiJDIiwiZGVzdCI6e319.c2ln;info=<https://a.example>",
        "h".repeat(130)
    );
    let mut all = vec![(REPORTED, format!("P-Called-Party-ID: <sip:{OWN}@b.example>"), true)];
    all.extend(
        ["P-Asserted-Identity", "Remote-Party-ID", "P-Preferred-Identity"]
            .map(|name| ("account", listed(name), true)),
    );
    all.extend(if is_trunk {
        vec![
            (OWN, "Diversion: <tel:+16175550111>;reason=unconditional".to_owned(), false),
            (OWN, "History-Info: <sip:+16175550111@a.example>;index=1".to_owned(), false),
            (DIALER, "Priority: psap-callback".to_owned(), false),
            (WEAK, format!("Identity: {signed}"), true),
            (WEAK, "P-Attestation-Indicator: C".to_owned(), true),
            (WEAK, "Attestation-Info: B".to_owned(), true),
            (CLEAN, "X-Twilio-VerStat: TN-Validation-Failed".to_owned(), true),
        ]
    } else {
        vec![(CLEAN, format!("Contact: <sip:{DIALER}@192.0.2.9>"), true)]
    });
    all
}

/// Sends each case with its header and without, and holds spit's history to what it should get. With
/// `port = 5099` the kernel looks elsewhere, so that only the server's question counts.
fn try_headers(lab: &Lab, port: u16, mut send: impl FnMut(&Dialog)) {
    let complaints = lab.write("complaints.txt", "7735550001\n7735550002").unwrap();
    for trunk in ["198.51.100.0/24", "192.0.2.1"] {
        let _daemon = lab.daemon_with(&format!(
            "port = {port}\ntrunk = '{trunk}'\nregion = 'US'\nsuspects = 'reject'\nnot-suspect = 'reported'\n\
             own-numbers = '{OWN}'\ncomplaints = {complaints:?}\n[verdicts]\nhttp = 9161"
        )).unwrap();
        lab.cli(&["block", "add", DIALER]).unwrap();
        lab.cli(&["report", REPORTED, "--by", OWN]).unwrap();
        for (caller, lines, stops) in cases(trunk.contains('/')) {
            let call = || Dialog::new(caller, &format!("sip:account@{GATEWAY}"));
            let with_header = match lines.strip_prefix("Contact: ") {
                Some(contact) => call().with_contact(contact),
                None => call().with(&lines),
            };
            for (call, is_stopped) in [(with_header, stops), (call(), !stops)] {
                send(&call);
                let rows = wait_for(&lines, || {
                    Ok(Some(lab.json(&["calls", "--call-id", &call.id])?)
                        .filter(|rows| rows[0].is_object()))
                })
                .unwrap();
                assert_eq!(
                    (rows[0]["outcome"] == "stopped", rows[1].is_null()),
                    (is_stopped, true),
                    "{trunk} {lines}: {rows}"
                );
            }
        }
    }
}

#[test]
fn every_header_has_a_case_and_decides_it_on_the_wire() {
    let tried: Vec<String> =
        [true, false].into_iter().flat_map(cases).map(|(_, lines, _)| lines).collect();
    // Asterisk takes an INVITE with Replaces itself, and the packet tests cover that header.
    let lacks_case =
        |name: &&str| !tried.iter().any(|lines| lines.starts_with(&format!("{name}:")));
    assert_eq!(
        HEADERS.iter().map(|(_, name)| *name).filter(lacks_case).collect::<Vec<_>>(),
        ["Replaces"]
    );
    let lab = Lab::new().unwrap();
    let _gateway = kamailio::start(
        &lab,
        &lab.gateway,
        &format!("listen=udp:{GATEWAY}:5060\n"),
        &["sl"],
        "",
        "sl_send_reply(\"486\", \"Busy\");",
    )
    .unwrap();
    let phone = lab.world.udp((address(7), 5060)).unwrap();
    try_headers(&lab, 5060, |call| {
        _ = phone.send_to(call.invite().as_bytes(), (GATEWAY, 5060)).unwrap()
    });
}

#[test]
fn kamailio_sends_every_header() {
    let lab = Lab::new().unwrap();
    let snippet = include_str!("../../../packaging/kamailio-verdict.cfg");
    let route = "route(SPIT_VERDICT); sl_send_reply(\"486\", \"Busy\");";
    let _gateway = tls::gateway(&lab, &["textops"], snippet, route).unwrap();
    let mut phone = tls::Caller::connect(&lab).unwrap();
    try_headers(&lab, 5099, |call| {
        phone.send(&call.invite()).unwrap();
        assert!(phone.receive().starts_with("SIP/2.0 "));
    });
}

#[test]
fn asterisk_sends_every_header() {
    let lab = Lab::new().unwrap();
    let _provider =
        kamailio::provider(&lab, &lab.world, address(10), &[address(20)], "\"acct4471\"").unwrap();
    let _asterisk = Asterisk::start(&lab, &lab.gateway, GATEWAY, address(10)).unwrap();
    let phone = lab.world.udp((address(10), 5070)).unwrap();
    try_headers(&lab, 5099, |call| {
        _ = phone.send_to(call.invite().as_bytes(), (GATEWAY, 5060)).unwrap()
    });
}
