//! Suspects and subscribers' reports, on the wire and from the verdict service.

use super::*;
use serde_json::{Value, json};

const SUSPECT: &str = "+13125550199";
const CLEAN: &str = "+16175550111";
const DESKS: [&str; 4] = ["+12025550101", "+12025550102", "+12025550103", "+12025550104"];

struct Site {
    _daemon: Process,
    trunk: Handset,
    gateway: Handset,
    lab: Lab,
}

impl Site {
    fn new(config: &str) -> Self {
        let lab = Lab::new().unwrap();
        let complaints = lab
            .write("complaints.txt", "3125550001\n3125550002\n3125550003\n7735550001\n7735550002")
            .unwrap();
        let config = format!(
            "region = 'US'\ntrunk = '{}'\ncomplaints = {complaints:?}\n{config}\n[verdicts]\nhttp = 9161",
            address(7)
        );
        let _daemon = lab.daemon_with(&config).unwrap();
        Self { _daemon, trunk: phone(&lab, "trunk@a.example", 7), gateway: softphone(&lab), lab }
    }

    /// The INVITE as the gateway got it, or the status that spit gave.
    fn send(&self, dialog: &Dialog) -> Result<String, u16> {
        self.trunk.send(&dialog.invite(), DOOR).unwrap();
        let outcome = || {
            let rung = self.gateway.heard().into_iter().find(|heard| heard.is("INVITE", dialog));
            let refused = statuses(&self.trunk, dialog).into_iter().find(|status| *status >= 300);
            Ok(rung.map(|heard| Ok(heard.text)).or(refused.map(Err)))
        };
        wait_for("the call's outcome", outcome).unwrap()
    }

    fn dialog(&self, caller: &str, callee: &str) -> Dialog {
        self.trunk.dialog_as(&format!("{caller}@a.example"), &format!("{callee}@b.example"))
    }

    fn refusal(&self, caller: &str, callee: &str) -> Option<u16> {
        self.send(&self.dialog(caller, callee)).err()
    }

    /// A call that the gateway refuses, and whose caller acknowledges that.
    fn refuse(&self, caller: &str, callee: &str, status: u16) {
        let dialog = self.dialog(caller, callee);
        self.send(&dialog).unwrap();
        self.gateway.send(&dialog.response(status), self.trunk.address).unwrap();
        wait_for("the refusal", || Ok(statuses(&self.trunk, &dialog).pop())).unwrap();
        self.trunk.send(&dialog.request("ACK"), DOOR).unwrap();
    }

    fn ask(&self, query: &str) -> Value {
        let url = format!(
            "http://127.0.0.1:9161/verdict?source={}:5060&to={}&{query}",
            address(7),
            DESKS[0]
        );
        serde_json::from_str(
            &self.lab.gateway.run(&format!("curl --silent --noproxy * {url}")).unwrap(),
        )
        .unwrap()
    }
}

#[test]
fn by_default_a_suspect_is_only_reported_and_never_leaves_the_kernel() {
    let site = Site::new("");
    assert_eq!([SUSPECT, CLEAN].map(|caller| site.refusal(caller, DESKS[0])), [None; 2]);
    let event = site.lab.wait_for_event("suspect").unwrap();
    assert_eq!(json!([event["identity"], event["callee"]]), json!([SUSPECT, DESKS[0]]));
    assert_eq!(site.lab.json(&["status"]).unwrap()["suspects"]["calls"], 1);
    assert_eq!(site.lab.packets("daemon", "new-call").unwrap(), 0);
    assert_eq!(site.lab.json(&["explain", SUSPECT]).unwrap()["suspect"], json!(["number-block"]));
}

#[test]
fn each_action_is_carried_out_on_the_wire_and_by_a_proxy_alike() {
    for (action, seen) in [
        ("warn", Ok("[SPAM?]")),
        ("challenge", Ok("INVITE sip:+1202")),
        ("divert", Ok("INVITE sip:voicemail@")),
        ("greylist", Err(480)),
        ("reject", Err(608)),
    ] {
        let site = Site::new(&format!(
            "suspects = '{action}'\nreject-code = 608\ndivert-to = 'sip:voicemail@b.example'"
        ));
        let outcome = site.send(&site.dialog(SUSPECT, DESKS[0]));
        assert_eq!(
            outcome.clone().map(|text| text.contains(seen.unwrap_or(""))),
            seen.map(|_| true),
            "{outcome:?}"
        );
        let verdict = if seen.is_ok() { action } else { "reject" };
        assert_eq!(site.ask("from=3125550198")["verdict"], verdict);
        let clean = site.dialog(CLEAN, DESKS[0]);
        assert_eq!((site.send(&clean), site.refusal(SUSPECT, "911")), (Ok(clean.invite()), None));
        site.lab.cli(&["allow", "add", SUSPECT]).unwrap();
        assert_eq!(site.refusal(SUSPECT, DESKS[1]), None);
    }
}

#[test]
fn each_ground_makes_a_first_call_suspect() {
    let site = Site::new("suspects = 'reject'\nown-numbers = '+12025550100..99'");
    let verstat = |number: &str, verstat: &str| {
        format!("P-Asserted-Identity: <tel:{number};verstat=TN-Validation-{verstat}>")
    };
    for (caller, header, is_suspect) in [
        ("+17735550001", String::new(), true),
        ("+17735550555", String::new(), false),
        ("+17735550555", verstat("+17735550555", "Passed-C"), true),
        (CLEAN, verstat(CLEAN, "Passed-C"), false),
        (CLEAN, verstat(CLEAN, "Failed"), true),
        ("+16171550111", String::new(), true),
        ("+9991234567", String::new(), true),
        ("+442079460958", String::new(), false),
        (DESKS[1], String::new(), true),
        (DESKS[1], "Diversion: <tel:+16175550111>".to_owned(), false),
        (DESKS[1], verstat(DESKS[1], "Passed"), false),
    ] {
        let dialog = site.dialog(caller, DESKS[0]).with(if header.is_empty() {
            "Subject: x"
        } else {
            &header
        });
        assert_eq!(site.send(&dialog).is_err(), is_suspect, "{caller} {header}");
    }
    // {"attest":"C"}
    assert_eq!(
        site.ask("from=7735550555&identity=e30.eyJhdHRlc3QiOiJDIn0.AA")["suspect"],
        json!(["weak-attestation"])
    );

    for (caller, callee) in [(DESKS[1], DESKS[0]), (DESKS[0], SUSPECT)] {
        let outgoing = site.dialog(caller, callee);
        site.gateway.send(&outgoing.invite(), site.trunk.address).unwrap();
    }
    assert_eq!(site.refusal(DESKS[1], DESKS[0]), None, "it came back in through the carrier");
    assert_eq!(site.refusal(SUSPECT, DESKS[0]), None, "it rings back");
}

#[test]
fn a_trap_makes_its_caller_suspect_but_a_forger_cannot() {
    let site = Site::new("suspects = 'reject'\ntrap = '202 555 0104'");
    assert_eq!([DESKS[3], DESKS[0]].map(|callee| site.refusal(CLEAN, callee)), [None; 2]);
    site.refuse(CLEAN, DESKS[3], 404);
    site.lab.wait_for_event("trapped").unwrap();
    assert_eq!(site.refusal(CLEAN, DESKS[0]), Some(603));
}

#[test]
fn reports_block_for_their_subscribers_and_three_of_those_for_all() {
    let site = Site::new("");
    let refused = || DESKS.map(|desk| site.refusal(CLEAN, desk).is_some());
    site.refuse(CLEAN, DESKS[0], 607);
    site.lab.wait_for_event("report").unwrap();
    for _ in 0..3 {
        site.lab.cli(&["report", CLEAN, "--by", DESKS[1]]).unwrap();
    }
    assert_eq!(refused(), [true, true, false, false]);
    assert_eq!(site.ask("from=6175550111")["reason"], "reported as spam");
    assert_eq!(site.lab.json(&["report", CLEAN, "--by", DESKS[2]]).unwrap()["blocked"], true);
    assert_eq!((refused(), site.refusal(CLEAN, "911")), ([true; 4], None));
    site.lab.cli(&["report", CLEAN, "--by", DESKS[0], "--undo"]).unwrap();
    assert_eq!(refused(), [false, true, true, false]);
    site.lab.cli(&["report", CLEAN, "--undo"]).unwrap();
    assert_eq!(refused(), [false; 4]);
}

#[test]
fn a_site_can_challenge_every_stranger() {
    let site = Site::new("strangers = 'challenge'");
    assert_eq!(
        (site.refusal(CLEAN, DESKS[0]), &site.ask("from=6175550111")["verdict"]),
        (None, &json!("challenge"))
    );
    let passed = format!(
        "http://127.0.0.1:9161/challenge?result=passed&source={}&to=1&from=6175550111",
        address(7)
    );
    site.lab.gateway.run(&format!("curl --silent --fail --noproxy * --data x {passed}")).unwrap();
    assert_eq!(site.ask("from=6175550111")["verdict"], "pass");
}

#[test]
fn a_caller_that_the_detectors_suspect_is_known_to_the_kernel() {
    let site = Site::new("suspects = 'reject'");
    for end in [1, 1, 2, 2, 3, 3, 4, 4, 5, 5] {
        if site.lab.events().unwrap().iter().all(|event| event["kind"] != "suspect-caller") {
            site.refuse(CLEAN, &format!("+1202555020{end}"), 404);
        }
    }
    site.lab.wait_for_event("suspect-caller").unwrap();
    assert_eq!(site.refusal(CLEAN, DESKS[0]), Some(603));
    assert_eq!(site.lab.json(&["explain", CLEAN]).unwrap()["suspect"], json!(["behaviour"]));
}
