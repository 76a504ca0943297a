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
        ("trunk-eight-addresses", &[SPAMMER]),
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
