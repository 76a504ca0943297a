//! Carriers' ways of naming the parties, each in a small capture that was built for it.

use super::*;
use serde_json::json;

fn replayed(name: &str) -> Value {
    let flags = ["--region", "US", "--local", "198.51.100.1", "--trunk", "192.0.2.5"];
    replay(&flags, &[&case(&format!("calls/{name}.pcap.gz"))])
}

#[test]
fn a_dialer_is_blocked_when_only_p_called_party_id_names_its_callees() {
    assert_eq!(replayed("called-party-id")["identities"][0]["blocked"], true);
}

#[test]
fn twilios_verstat_is_read() {
    assert_eq!(replayed("twilio-verstat")["suspicions"], json!({"failed-verification": 1}));
}

#[test]
fn desks_and_withheld_callers_are_not_one_busy_caller() {
    for (name, calls, identities) in
        [("teams-ext-desks", 30, 30), ("withheld-plus-anonymous", 30, 0), ("withheld-twilio", 3, 0)]
    {
        let outcome = replayed(name);
        let found = outcome["identities"].as_array().unwrap().len();
        assert_eq!(
            json!([outcome["calls"], outcome["calls_suspected"], found]),
            json!([calls, 0, identities])
        );
    }
}
