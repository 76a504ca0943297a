//! `spit calls`, and the summaries of `top` and `explain`.

use super::*;
use std::io::Write;
use std::net::{TcpListener, TcpStream};

fn outcomes(lab: &Lab, more: &[&str]) -> Vec<String> {
    let calls = lab.json(&[&["calls"], more].concat()).unwrap();
    let line = |call: &Value| {
        ["caller", "callee", "outcome", "reason"].map(|part| call[part].as_str().unwrap()).join(" ")
    };
    calls.as_array().unwrap().iter().map(line).collect()
}

#[test]
fn each_call_is_listed_once_with_its_outcome_until_the_history_is_switched_off() {
    let lab = Lab::new().unwrap();
    let mut daemon = lab
        .daemon_with("region = 'US'\ntrunk = '198.51.100.7'\nown-numbers = '+16175550104'")
        .unwrap();
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    let (gateway, phone) =
        (lab.gateway.udp((GATEWAY, 5060)).unwrap(), lab.world.udp((address(7), 5060)).unwrap());
    let relay = |from: &std::net::UdpSocket, to: &std::net::UdpSocket, message: String| {
        from.send_to(message.as_bytes(), to.local_addr().unwrap()).unwrap();
        to.recv(&mut [0; 4096]).unwrap();
    };
    for (number, status) in [200, 486, 180, 404, 200].into_iter().enumerate() {
        let dialog = Dialog::new(&format!("+1617555010{number}"), "bob");
        relay(&phone, &gateway, dialog.invite());
        relay(&phone, &gateway, dialog.invite());
        relay(&gateway, &phone, dialog.response(status));
        if status != 180 {
            relay(&phone, &gateway, dialog.request("ACK"));
        }
        if number == 0 {
            relay(&gateway, &phone, dialog.callee_bye());
        }
    }
    relay(&gateway, &phone, Dialog::new("+12025550122", ALICE).invite());
    drop((gateway, phone));
    assert!(!gets_through(&lab, SPAMMER));
    let stopped = format!("{SPAMMER} +12025550122 stopped on the blocklist");
    let all = outcomes(&lab, &["--since", "1h"]);
    let to = "bob@example.com";
    assert_eq!(all[5], stopped);
    assert_eq!(
        all[..4],
        [
            format!("+16175550100 {to} answered spit let it through"),
            format!("+16175550101 {to} busy spit let it through; the gateway answered 486"),
            format!("+16175550102 {to} ringing spit let it through"),
            format!("+16175550103 {to} refused spit let it through; the gateway answered 404"),
        ]
    );
    assert!(
        all.len() == 6 && all[4].starts_with("+16175550104 bob@example.com answered suspect: "),
        "{all:?}"
    );
    assert_eq!(outcomes(&lab, &["(312) 555-0199"]), [stopped]);
    assert_eq!([outcomes(&lab, &["-n", "2"]).len(), outcomes(&lab, &["+1617*"]).len()], [2, 5]);
    let ranges = ["198.51.100.0/24", "198.51.100.7", "198.51.101.0/24"];
    assert_eq!(ranges.map(|range| outcomes(&lab, &[range]).len()), [6, 6, 0]);

    daemon.stop(Signal::SIGTERM).unwrap();
    let _daemon = lab.daemon_with("call-history = false").unwrap();
    assert!(!gets_through(&lab, SPAMMER));
    assert_says(&refusal(&lab, &["calls"]), &["call-history"]);
    wait_for("the history to go", || {
        Ok(lab.events()?.iter().all(|event| event["callee"].is_null()).then_some(()))
    })
    .unwrap();
}

#[test]
fn calls_in_quick_succession_between_two_parties_keep_their_own_outcomes() {
    let lab = Lab::new().unwrap();
    let _daemon = lab
        .daemon_with(&format!("region = 'US'\ntrunk = '198.51.100.7'\nown-numbers = '{SPAMMER}'"))
        .unwrap();
    let (gateway, phone) =
        (lab.gateway.udp((GATEWAY, 5060)).unwrap(), lab.world.udp((address(7), 5060)).unwrap());
    for dialog in [0; 3].map(|_| Dialog::new(SPAMMER, "+12025550122")) {
        for (from, to, message) in
            [(&phone, &gateway, dialog.invite()), (&gateway, &phone, dialog.response(200))]
        {
            from.send_to(message.as_bytes(), to.local_addr().unwrap()).unwrap();
            to.recv(&mut [0; 4096]).unwrap();
        }
        // The daemon reads each call's events before it answers.
        lab.cli(&["status"]).unwrap();
    }
    drop((gateway, phone));
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    assert!(!gets_through(&lab, SPAMMER));
    let all = outcomes(&lab, &[]);
    let count = |part: &str| all.iter().filter(|line| line.contains(part)).count();
    assert_eq!([all.len(), count("answered suspect"), count("stopped")], [4, 3, 1], "{all:?}");

    lab.cli(&["allow", "add", "+1312555*"]).unwrap();
    assert_says(&lab.cli(&["block", "list"]).unwrap(), &["allowed by +1312555*"]);
    assert_says(
        &lab.cli(&["explain", SPAMMER]).unwrap(),
        &["+1312555* is on the allowlist", "+13125550199 is on the blocklist"],
    );
}

#[test]
fn a_blocked_call_that_got_through_is_not_hidden_by_those_that_were_stopped() {
    let (lab, _daemon) = running(&["--trunk", "198.51.100.0/24"]);
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    assert!(!gets_through(&lab, SPAMMER) && !gets_through(&lab, SPAMMER));
    let _server = lab.gateway.enter(|| Ok(TcpListener::bind((GATEWAY, 5060))?)).unwrap();
    let mut line = lab.world.enter(|| Ok(TcpStream::connect((GATEWAY, 5060))?)).unwrap();
    line.write_all(Dialog::new(SPAMMER, "+12025550122").invite().as_bytes()).unwrap();
    lab.wait_for_event("unstoppable").unwrap();
    let all = outcomes(&lab, &[]);
    let count = |part: &str| all.iter().filter(|line| line.contains(part)).count();
    let counts = [count(" stopped on the"), count("no-response could not be stopped")];
    assert_eq!((all.len(), counts), (3, [2, 1]), "{all:?}");
}

#[test]
fn a_call_that_was_stopped_for_its_contact_or_its_address_says_so() {
    let (lab, _daemon) = running(&[]);
    for entry in [SPAMMER, "spam.example", "198.51.100.8"] {
        lab.cli(&["block", "add", entry]).unwrap();
    }
    let contact = format!("<sip:{SPAMMER}@192.0.2.9>");
    for (host, dialog) in [
        (7, Dialog::new(ALICE, "bob").with_contact(&contact)),
        (7, Dialog::new("sip:eve@a.spam.example", "bob")),
        (8, Dialog::new("+16175550188", "bob")),
    ] {
        let phone = lab.world.udp((address(host), 5060)).unwrap();
        phone.send_to(dialog.invite().as_bytes(), (GATEWAY, 5060)).unwrap();
    }
    wait_for("the calls", || Ok((outcomes(&lab, &[]).len() == 3).then_some(()))).unwrap();
    let explained = lab.cli(&["explain", ALICE]).unwrap();
    assert_says(&explained, &["is not blocked.", &format!("by its Contact {SPAMMER}")]);
    assert_says(&lab.cli(&["explain", "+16175550188"]).unwrap(), &["blocklist entry 198.51.100.8"]);
    assert_eq!(
        outcomes(&lab, &["spam.example"]),
        ["eve@a.spam.example bob@example.com stopped on the blocklist"]
    );
    assert_eq!(outcomes(&lab, &["anonymous"]), [""; 0]);
}

#[test]
fn top_fits_eighty_columns_and_a_busy_address_is_explained_in_brief() {
    let (lab, _daemon) = running(&["--trunk", "198.51.100.7", "--http", "9160"]);
    let gateway = Sipp::gateway(&lab, GATEWAY.into(), &[]).unwrap();
    let calls: Vec<_> = (0..30)
        .flat_map(|number| sipp::honest(&format!("+1617{}5550100", 200 + number), 1, 50))
        .collect();
    Sipp::caller(&lab, address(7).into(), &calls, 50.0, &[]).unwrap().finish().unwrap();
    drop(gateway);
    let _gateway = Sipp::gateway(&lab, GATEWAY.into(), &[]).unwrap();
    let calls = sipp::spam(SPAMMER, 4, &[Ending::CalleeHangsUp], 50);
    Sipp::caller(&lab, address(7).into(), &calls, 8.0, &[]).unwrap().finish().unwrap();
    let top = lab.cli(&["top"]).unwrap();
    assert!(top.lines().all(|line| line.chars().count() <= 80) && top.contains("RISK is"), "{top}");
    assert!(top.lines().nth(1).unwrap().starts_with(SPAMMER), "{top}");
    let explained = lab.cli(&["explain", "198.51.100.7"]).unwrap();
    assert!(explained.lines().count() < 25, "{explained}");
    assert_says(&explained, &["31 callers", SPAMMER]);

    let get = |path: &str| {
        lab.gateway
            .run(&format!("curl --noproxy * --silent --fail http://127.0.0.1:9160/{path}"))
            .unwrap()
    };
    assert_says(&get(""), &["href=\"explain?caller=%2B13125550199\"", "answered", "declared"]);
    assert_says(&get("explain?caller=%2B13125550199"), &["+13125550199 is not blocked", "4 calls"]);
}
