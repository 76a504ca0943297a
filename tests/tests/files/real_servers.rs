//! Captures of real PBXs and proxies with scripted callers, and small ones that were built like them.

use super::*;

/// The callers whose calls were stopped, and the addresses that were taken for the gateway.
fn blocked(name: &str, flags: &[&str]) -> (Vec<String>, Value) {
    let outcome =
        replay(&[&["--region", "US"], flags].concat(), &[&case(&format!("calls/{name}.pcap.gz"))]);
    let rows =
        outcome["identities"].as_array().unwrap().iter().filter(|row| row["blocked"] == true);
    let mut callers: Vec<_> =
        rows.map(|row| row["identity"].as_str().unwrap().to_owned()).collect();
    callers.sort();
    callers.dedup();
    (callers, outcome)
}

#[test]
fn no_honest_party_is_blocked_whether_or_not_the_trunk_is_declared() {
    for (name, spammers) in [
        ("asterisk-small-office", &["+13125550194", "+13125550195"][..]),
        ("kamailio-carrier-four-addresses", &[]),
        ("no-number-asterisk", &[]),
        ("registered-provider-rotation", &[]),
        ("registered-ruri-pilot-number", &[SPAMMER]),
        ("registered-ruri-s", &[SPAMMER]),
        ("rpid-shared-from", &[SPAMMER]),
    ] {
        for flags in [&[][..], &["--trunk", "192.0.2.0/28"]] {
            let (callers, outcome) = blocked(name, flags);
            assert_eq!(callers, spammers, "{name} {flags:?}");
            assert!(
                outcome["gateway"].as_array().unwrap().contains(&"198.51.100.1".into()),
                "{name}"
            );
        }
    }
}

#[test]
fn a_ring_group_at_a_customer_is_one_call() {
    for flags in [&[][..], &["--local", "198.51.100.10"]] {
        assert_eq!(blocked("asterisk-ring-group-at-provider", flags).0, [""; 0]);
    }
    let output = run(&["replay"], &[&case("calls/asterisk-ring-group-at-provider.pcap.gz")]);
    assert!(String::from_utf8(output.stderr).unwrap().contains("Which is the gateway"));
}

#[test]
fn a_dialer_gains_nothing_from_the_addresses_of_a_declared_trunk() {
    assert_eq!(
        blocked("trunk-eight-addresses", &["--trunk", "192.0.2.0/28"]).1["calls_stopped"],
        54
    );
}

#[test]
fn robocallers_to_a_small_office_are_suspect_within_eight_calls_and_no_customer_is() {
    let result = replay(&["--region", "US"], &[&case("calls/asterisk-small-office.pcap.gz")]);
    for row in result["identities"].as_array().unwrap() {
        let count = |field: &str| row[field].as_u64().unwrap();
        let (name, caught) =
            (row["identity"].as_str().unwrap(), count("calls_stopped") + count("calls_suspected"));
        if name.starts_with("+1312555") {
            assert!(count("setups_from") - caught <= 8, "{row}");
        } else {
            assert!(name.starts_with("+1312") || caught == 0, "{row}");
        }
    }
}

#[test]
fn an_address_that_rings_one_victim_under_many_names_is_suspect() {
    let result =
        replay(&["--local", "198.51.100.1"], &[&case("calls/rotating-one-victim.pcap.gz")]);
    assert!(result["calls_suspected"].as_u64() >= Some(20), "{result}");
}

#[test]
fn a_dialer_over_eight_addresses_is_blocked_if_they_are_one_trunk_and_else_suspect() {
    let name = "trunk-eight-addresses";
    assert_eq!(blocked(name, &["--trunk", "192.0.2.0/28"]).0, [SPAMMER]);
    let (_, result) = blocked(name, &[]);
    let rows =
        result["identities"].as_array().unwrap().iter().filter(|row| row["identity"] == SPAMMER);
    assert_eq!(rows.filter(|row| row["calls_suspected"] != 0).count(), 8, "{result}");
}

#[test]
fn scanners_that_never_give_a_password_are_slowed_and_nobody_is_blocked() {
    let result = replay(&[], &[&case("calls/asterisk-challenged-probes.pcap.gz")]);
    let share = result["calls_stopped"].as_f64().unwrap() / result["calls"].as_f64().unwrap();
    assert!(
        share >= 0.8 && result["blocks"] == serde_json::json!([]),
        "{share}: {}",
        result["blocks"]
    );
}

#[test]
fn a_real_freeswitchs_captures_and_records_mark_nobody_honest_and_show_its_dialers() {
    let records = |name: &str| {
        replay(&["--region", "US"], &[&case(&format!("records/freeswitch-{name}-Master.csv"))])
    };
    for honest in [blocked("freeswitch-honest", &[]).1, records("honest")] {
        assert_eq!([&honest["calls_stopped"], &honest["calls_suspected"]], [0, 0]);
    }
    assert_eq!(blocked("freeswitch-dialer", &[]).0, ["+13125550188", SPAMMER]);
    let output =
        run(&["replay", "--region", "US"], &[&case("records/freeswitch-honest-Master.csv")]);
    assert!(String::from_utf8(output.stdout).unwrap().contains("11 came in, 2 went out"));
    assert_eq!(records("quoted-names")["calls"], 4);
}
