//! Lists as people and other programs write them, tried on calls with `replay --block`.

use super::*;

const CALLERS: [&str; 11] = [
    "+13125550199",
    "+13125550198",
    "+13125550197",
    "+498912345642",
    "+498912345742",
    "+33162000001",
    "+33163000001",
    "+33270000001",
    "+33377000001",
    "+33378000001",
    "+33189623001",
];

/// One call from each caller, and one each from 203.0.113.9, 192.0.2.9 and 203.0.113.200.
fn calls() -> Vec<u8> {
    let numbers = CALLERS.map(|caller| (caller, "198.51.100.9"));
    let addresses = ["203.0.113.9", "192.0.2.9", "203.0.113.200"].map(|ip| ("+16175550100", ip));
    let row =
        |(caller, source): &(&str, &str)| format!("1773741600,{caller},+12025550100,60,{source}\n");
    let rows: String = numbers.iter().chain(&addresses).map(row).collect();
    format!("timestamp,caller,callee,duration,source\n{rows}").into_bytes()
}

fn list(name: &str) -> String {
    format!("{}/cases/lists/{name}", env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn each_format_stops_what_it_lists() {
    for (name, region, stopped) in [
        ("asterisk-database-show.txt", "US", 2),
        ("contacts-two-columns.csv", "US", 2),
        ("contacts.vcf", "US", 2),
        ("fcc-complaints.csv", "US", 2),
        ("fritzbox.xml", "US", 2),
        ("windows-1252.csv", "US", 2),
        ("de-range.txt", "DE", 1),
        ("fr-arcep-wildcards.txt", "FR", 4),
        ("ipset-save.txt", "US", 2),
        ("spamhaus-drop.txt", "US", 2),
    ] {
        let result = replay(&["--region", region, "--block", &list(name)], &[&calls()]);
        assert_eq!(result["calls_stopped"], stopped, "{name}");
    }
}

#[test]
fn the_allowlist_beats_the_blocklist_and_the_detectors() {
    let contacts = list("contacts.vcf");
    let flags = ["--region", "US", "--block", &list("fritzbox.xml"), "--allow", &contacts];
    let result = replay(&flags, &[&case("records/twilio-api.csv")]);
    assert!(result["calls_stopped"] == 0 && result["blocks"] == serde_json::json!([]), "{result}");
}

#[test]
fn an_entry_that_might_be_misread_is_refused_with_its_cure() {
    for (name, region, cure) in [
        ("fr-bare-prefixes.txt", "FR", "0189623*"),
        ("space-then-count.txt", "US", "after a comma"),
    ] {
        let flags = ["replay", "--region", region, "--block", &list(name)];
        let text = refusal(&flags, &[&calls()]);
        assert!(text.contains(cure) && text.contains("--skip-bad-rows"), "{text}");
        assert!(run(&[&flags[..], &["--skip-bad-rows"]].concat(), &[&calls()]).status.success());
    }
}

#[test]
fn a_dry_run_needs_no_daemon_and_no_line_is_read_wider_than_it_is_written() {
    let (first, second) = ("+49302312510", "+49302312511");
    for text in [
        "+49302312510 # \n030 2312511 #\n",
        "+49 30 2312510 - Upsell, again\n+49302312511 Survey\n",
        "0302312510, 0302312511",
        r#"["+49302312510", "+49302312511"]"#,
        r#"{"count": 2, "data": [{"phoneNumber": "+49302312510", "label": "scam"}, {"number": "0302312511"}]}"#,
        r#"[{"identity": "+49302312510"}, {"identity": "+49302312511"}, {"identity": "+49302312512", "origin": "learned"}]"#,
    ] {
        let flags = [
            "block",
            "import",
            "--dry-run",
            "--json",
            "--region",
            "DE",
            "--socket",
            "/nonexistent",
        ];
        let output = run(&flags, &[text.as_bytes()]);
        let result: Value =
            serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        let read: Vec<_> =
            result["examples"].as_array().unwrap().iter().map(|pair| &pair[1]).collect();
        assert_eq!(read, [first, second], "{text}");
    }
    let flags = ["block", "import", "--dry-run", "--config", "/dev/null"];
    let scoped = run(&flags, &[br#"[{"identity": "+49302312510", "to": "+49302312511"}]"#]);
    assert!(String::from_utf8_lossy(&scoped.stdout).contains("as +49302312510 --to +49302312511"));
    assert!(
        refusal(&flags, &[br#"[{"number": "+49302312510", "action": "allow"}]"#]).contains("allow")
    );
}
