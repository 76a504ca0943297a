//! The verdict service, by HTTP and by SIP redirect.

use super::*;
use serde_json::{Value, json};
use spit_lab::sipp::{self, Ending, Sipp};
use spit_lab::tls;

const SERVICE: &str = "[verdicts]\nhttp = 9161\nsip = 5070\n";
const SPAMMER: &str = "+13125550199";

fn get(lab: &Lab, query: &str) -> String {
    lab.gateway
        .run(&format!("curl --silent --noproxy * --write-out %{{http_code}} {query}"))
        .unwrap()
}

fn ask(lab: &Lab, from: &str, to: &str) -> Value {
    let answer =
        get(lab, &format!("http://127.0.0.1:9161/verdict?source=198.51.100.7&from={from}&to={to}"));
    serde_json::from_str(answer.strip_suffix("200").expect(&answer)).unwrap()
}

#[test]
fn http_gives_the_verdict_the_score_and_the_reason() {
    let lab = Lab::new().unwrap();
    let _daemon = lab.daemon_with(&format!("{SERVICE}senders = '127.0.0.1'")).unwrap();
    assert_eq!(ask(&lab, SPAMMER, BOB)["verdict"], "pass");
    let _gateway = Sipp::gateway(&lab, GATEWAY.into(), &[]).unwrap();
    let calls = sipp::spam(SPAMMER, 15, &[Ending::CalleeHangsUp], 50);
    Sipp::caller(&lab, address(7).into(), &calls, 8.0, &[]).unwrap().finish().unwrap();
    let opinion = ask(&lab, SPAMMER, BOB);
    let shown = ["verdict", "status", "identity", "reason"].map(|it| opinion[it].clone());
    assert_eq!(json!(shown), json!(["reject", 603, SPAMMER, "blocked by the detectors"]));
    assert!(
        opinion["score"].as_f64() >= opinion["threshold"].as_f64()
            && opinion["threshold"].is_number()
    );
    assert_eq!(ask(&lab, SPAMMER, "112")["reason"], "emergency");

    for (query, cause) in [
        ("http://127.0.0.1:9161/verdict?from=a&to=b", "source"),
        ("http://127.0.0.1:9161/verdict?source=::1&from=&to=b", "from must name"),
        (
            "--interface 127.0.0.2 http://127.0.0.1:9161/verdict?source=::1&from=a&to=b",
            "verdicts.senders",
        ),
    ] {
        let answer = get(&lab, query);
        assert!(answer.contains(cause) && !answer.ends_with("200"), "{answer}");
    }
}

#[test]
fn a_proxy_is_redirected_or_refused_and_its_strangers_are_validated() {
    let lab = Lab::new().unwrap();
    let (_provider, _daemon) =
        (domains::provider(&lab, Events::Presence).unwrap(), validating(&lab, SERVICE));
    let _alice = registered(&lab, "alice@a.example", 7);
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    let proxy = Handset::new(&lab.gateway, "proxy@b.example", (Ipv4Addr::LOCALHOST, 0)).unwrap();
    for (caller, source, status, reason) in [
        ("alice@a.example", 8, 434, "it did not come from the equipment that is registered"),
        ("alice@a.example", 7, 302, "its domain vouches for it"),
        ("alice@a.example", 7, 302, "new-call"),
        ("+13125550199@a.example", 7, 603, "on the blocklist"),
    ] {
        let early = format!(
            "Via: SIP/2.0/TLS phone.invalid;branch=z9hG4bK1;received={};x=\"\\\",;received=198.51.100.7;\"\r\n",
            address(source)
        );
        let dialog = Dialog { early, ..proxy.dialog_as(caller, BOB) };
        proxy.send(&dialog.invite(), (Ipv4Addr::LOCALHOST, 5070)).unwrap();
        let answer = proxy.outcome(&dialog, "INVITE").unwrap();
        assert_eq!(
            (answer.status(), header(&answer.text, "X-Spit-Reason")),
            (status, Some(reason))
        );
        assert_eq!(answer.uri("Contact") == "sip:bob@b.example", status == 302);
    }
}

#[test]
fn kamailio_stops_a_call_over_tls_and_lets_calls_pass_without_the_daemon() {
    let lab = Lab::new().unwrap();
    let mut daemon =
        lab.daemon_with(&format!("redress-url = 'https://b.example/appeal'\n{SERVICE}")).unwrap();
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    let snippet = include_str!("../../../packaging/kamailio-verdict.cfg");
    let route = "route(SPIT_VERDICT); sl_send_reply(\"200\", \"OK\");";
    let _gateway = tls::gateway(&lab, &["textops"], snippet, route).unwrap();
    let mut phone = tls::Caller::connect(&lab).unwrap();
    let mut call = |caller: &str, callee: &str| {
        phone.send(&Dialog::new(caller, callee).invite()).unwrap();
        phone.receive()
    };
    let refusal = call(&format!("\"A & B\" <sip:{SPAMMER}@a.example>"), "bob");
    assert!(refusal.starts_with("SIP/2.0 603 Network Blocked"), "{refusal}");
    let folded = call(&format!("\"A\"\r\n <sip:{SPAMMER}@a.example>"), "bob");
    assert!(folded.starts_with("SIP/2.0 603"), "{folded}");
    assert!(header(&refusal, "Reason").unwrap().contains("b.example/appeal"));
    assert!(
        call("alice", "bob").starts_with("SIP/2.0 200")
            && call(SPAMMER, "112").starts_with("SIP/2.0 200")
    );
    assert_eq!(lab.wait_for_event("stopped").unwrap()["identity"], SPAMMER);
    let mut send = |dialog: Dialog| {
        phone.send(&dialog.invite()).unwrap();
        phone.receive()
    };
    for name in ["P-Asserted-Identity", "Remote-Party-ID"] {
        let lines =
            [format!("{name}: <sip:account@a.example>"), format!("{name}: <tel:{SPAMMER}>")];
        let refusal = send(Dialog::new("account", "bob").with(&lines[0]).with(&lines[1]));
        assert!(refusal.starts_with("SIP/2.0 603"), "{name}: {refusal}");
    }
    daemon.stop(Signal::SIGTERM).unwrap();
    assert!(send(Dialog::new(SPAMMER, "bob")).starts_with("SIP/2.0 200"));
}

#[test]
fn kamailio_hands_a_suspect_to_the_challenger_and_keeps_any_other_call() {
    let lab = Lab::new().unwrap();
    let _daemon = lab.daemon_with(&format!("suspects = 'challenge'\n{SERVICE}")).unwrap();
    lab.cli(&["report", SPAMMER]).unwrap();
    let snippet = format!(
        "#!define SPIT_CHALLENGER \"sip:{}\"\n{}",
        spit_lab::address(9),
        include_str!("../../../packaging/kamailio-verdict.cfg")
    );
    let route = "route(SPIT_VERDICT); sl_send_reply(\"200\", \"OK\");";
    let _gateway = tls::gateway(&lab, &["textops", "tm"], &snippet, route).unwrap();
    let [phone, challenger] =
        [7, 9].map(|host| lab.world.udp((spit_lab::address(host), 5060)).unwrap());
    let exchange = |from: &std::net::UdpSocket, caller: &str, to: &std::net::UdpSocket| {
        from.send_to(Dialog::new(caller, "bob").invite().as_bytes(), (spit_lab::GATEWAY, 5060))
            .unwrap();
        let mut buffer = [0; 4096];
        let length = to.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..length]).into_owned()
    };
    assert!(exchange(&phone, "alice", &phone).starts_with("SIP/2.0 200"));
    assert!(exchange(&challenger, SPAMMER, &challenger).starts_with("SIP/2.0 200"));
    assert!(exchange(&phone, SPAMMER, &challenger).starts_with("INVITE sip:bob@"));
}

#[test]
fn a_question_by_hand_changes_nothing_and_one_from_a_web_page_is_refused() {
    let lab = Lab::new().unwrap();
    let _daemon =
        lab.daemon_with(&format!("redress-url = 'https://a.example/appeal'\n{SERVICE}")).unwrap();
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    let question = |from: &str, to: &str| {
        format!("http://127.0.0.1:9161/verdict?source=10.0.0.7&from={from}&to={to}")
    };
    let line = get(&lab, &(question(SPAMMER, BOB) + "&format=line"));
    assert!(
        line.starts_with("reject|603||Reason: ") && line.contains("a.example/appeal"),
        "{line}"
    );
    let emergency = question("+12025550101", "911");
    assert!(get(&lab, &emergency).contains("emergency"));
    for header in ["Host:spam.example", "Origin:https://spam.example", "Sec-Fetch-Site:cross-site"]
    {
        assert!(get(&lab, &format!("--header {header} {emergency}&call-id=1")).ends_with("403"));
    }
    let state = || {
        let [calls, entries, status] =
            [&["calls"][..], &["block", "list"], &["status"]].map(|it| lab.json(it).unwrap());
        json!([
            calls.as_array().unwrap().len(),
            entries[0]["hits"],
            status["emergencies"][0]["number"]
        ])
    };
    assert_eq!(state(), json!([0, 0, null]));

    // A server names its call, and may ask about it twice.
    for _ in 0..2 {
        get(&lab, &(question(SPAMMER, BOB) + "&call-id=2"));
    }
    get(&lab, &format!("{emergency}&call-id=3"));
    assert_eq!(state(), json!([2, 1, "+12025550101"]));
    assert_eq!(lab.wait_for_event("emergency").unwrap()["identity"], "+12025550101");
    assert_eq!(ask(&lab, SPAMMER, "+12025550101")["reason"], "emergency-call-back");
}
