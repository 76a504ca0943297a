//! Subscribers' policies, their own list entries and their reports, as an operator gives them.

use super::*;
use spit_lab::redis::{self, PORT, Redis};

const BOB: &str = "+12025550122";
const OTHER: &str = "+12025550123";
const OFF: &str = "[[policy]]\nname = 'off'\ncallees = []\nfilter = false\n";

fn rule(lab: &Lab, caller: &str, callee: &str) -> Value {
    lab.json(&["explain", caller, "--to", callee, "--from", "198.51.100.7"]).unwrap()["rule"]
        .clone()
}

#[test]
fn a_subscribers_policy_outlasts_a_kill_and_a_new_order_of_the_config() {
    let lab = Lab::new().unwrap();
    let mut daemon = lab.daemon_with(OFF).unwrap();
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    assert_says(&refusal(&lab, &["policy", "set", BOB, "of"]), &["no policy \"of\""]);
    assert!(!gets_through(&lab, SPAMMER));
    lab.cli(&["policy", "set", BOB, "off"]).unwrap();
    assert!(gets_through(&lab, SPAMMER));
    daemon.stop(Signal::SIGKILL).unwrap();
    let _daemon =
        lab.daemon_with(&format!("[[policy]]\nname = 'first'\ncallees = []\n{OFF}")).unwrap();
    assert_eq!([BOB, OTHER].map(|to| rule(&lab, SPAMMER, to)), ["opted-out", "blocklist"]);
    assert_eq!(lab.json(&["policy", "list"]).unwrap(), json!([{ "callee": BOB, "policy": "off" }]));
    lab.cli(&["policy", "unset", BOB]).unwrap();
    assert!(!gets_through(&lab, SPAMMER));
}

#[test]
fn an_entry_keeps_its_scope_through_an_export_and_a_restart() {
    let (lab, mut daemon) = running(&["--trunk", "north=198.51.100.7"]);
    let entry = [SPAMMER, "--to", BOB, "--from", "north"];
    assert_says(
        &refusal(&lab, &["block", "add", SPAMMER, "--from", "south"]),
        &["no trunk or customer"],
    );
    assert_says(
        &refusal(&lab, &["block", "add", "spam.example", "--to", BOB]),
        &["a number, a prefix"],
    );
    lab.cli(&[&["block", "add"], &entry[..]].concat()).unwrap();
    let export = lab.write("block.csv", lab.cli(&["block", "export"]).unwrap()).unwrap();
    assert_says(&refusal(&lab, &["block", "remove", SPAMMER]), &["is not on"]);
    lab.cli(&[&["block", "remove"], &entry[..]].concat()).unwrap();
    assert!(gets_through(&lab, SPAMMER));
    lab.cli(&["block", "import", &export.to_string_lossy()]).unwrap();
    daemon.stop(Signal::SIGTERM).unwrap();
    let _daemon = lab.daemon(&["--trunk", "north=198.51.100.7"]).unwrap();
    assert_eq!([BOB, OTHER].map(|to| rule(&lab, SPAMMER, to)), ["blocklist", "new-call"]);
    let row = &lab.json(&["block", "list"]).unwrap()[0];
    assert_eq!([&row["identity"], &row["to"], &row["from"]], [SPAMMER, BOB, "north"]);
}

#[test]
fn a_fleet_shares_subscribers_policies_and_their_own_entries() {
    let redis = Redis::new().unwrap();
    let _server = redis.start(PORT, &[]).unwrap();
    let labs = [(); 2].map(|()| redis.new_lab().unwrap());
    let config = format!("redis = '{}'\n{OFF}", redis::url(PORT));
    let _daemons = labs.each_ref().map(|lab| lab.daemon_with(&config).unwrap());
    labs[0].cli(&["block", "add", SPAMMER]).unwrap();
    labs[0].cli(&["block", "add", ALICE, "--to", OTHER]).unwrap();
    labs[0].cli(&["policy", "set", BOB, "off"]).unwrap();
    let rules = || {
        [(SPAMMER, BOB), (ALICE, OTHER), (ALICE, "+12025550124")]
            .map(|(from, to)| rule(&labs[1], from, to))
    };
    wait_for("the other gateway", || {
        Ok((rules() == ["opted-out", "blocklist", "new-call"]).then_some(()))
    })
    .unwrap();
}

#[test]
fn a_report_shows_in_the_blocklist_and_in_an_office_holds_for_every_line() {
    for (config, on_other_line) in [("", "suspect"), ("office = true", "reported")] {
        let lab = Lab::new().unwrap();
        let _daemon = lab.daemon_with(config).unwrap();
        lab.cli(&["report", SPAMMER, "--by", BOB]).unwrap();
        assert_eq!([BOB, OTHER].map(|to| rule(&lab, SPAMMER, to)), ["reported", on_other_line]);
        assert_eq!(lab.json(&["block", "list"]).unwrap()[0]["origin"], "report");
        assert_eq!(lab.json(&["block", "remove", SPAMMER]).unwrap()["removed"], 1);
        assert!(gets_through(&lab, SPAMMER) && listed(&lab, "block").is_empty());
    }
}

#[test]
fn the_doctor_says_when_an_office_is_not_protected() {
    for (config, check) in [
        ("office = true", "protection"),
        ("strangers = 'challenge'\n[verdicts]\nhttp = 9161", "challenge"),
    ] {
        let lab = Lab::new().unwrap();
        let _daemon = lab.daemon_with(config).unwrap();
        let findings = lab.json(&["doctor"]).unwrap()["findings"].clone();
        assert!(findings.as_array().unwrap().iter().any(|it| it["check"] == check), "{findings}");
    }
}
