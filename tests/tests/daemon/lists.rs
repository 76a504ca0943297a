//! The lists, and their files.

use super::*;
use std::io::{Read, Write};

fn import(lab: &Lab, contents: impl AsRef<[u8]>, flags: &[&str]) -> anyhow::Result<Value> {
    lab.json(
        &[&["block", "import", lab.write("list.csv", contents)?.to_str().unwrap()], flags].concat(),
    )
}

#[test]
fn an_entry_takes_effect_counts_its_hits_and_can_be_removed() {
    let (lab, _daemon) = running(&["--region", "US"]);
    lab.cli(&["block", "add", "(312) 555-0199", "--reason", "robocalls"]).unwrap();
    assert!(!gets_through(&lab, SPAMMER) && !gets_through(&lab, "3125550199"));
    let entry = json!({"identity": SPAMMER, "expires": null, "reason": "robocalls", "origin": "operator", "source": null, "hits": 2});
    assert_eq!(lab.json(&["block", "list"]).unwrap(), json!([entry]));
    lab.cli(&["allow", "add", "+1312*"]).unwrap();
    assert!(gets_through(&lab, SPAMMER));
    assert_says(
        &lab.cli(&["explain", SPAMMER]).unwrap(),
        &["allowed, by the allowlist entry +1312*"],
    );
    assert_says(
        &refusal(&lab, &["allow", "remove", SPAMMER]),
        &["not on the allowlist, but the entry +1312* covers"],
    );
    lab.cli(&["allow", "remove", "+1312*"]).unwrap();
    assert!(!gets_through(&lab, SPAMMER));
    lab.cli(&["block", "remove", SPAMMER]).unwrap();
    assert!(gets_through(&lab, SPAMMER) && listed(&lab, "block").is_empty());
}

#[test]
fn lists_are_read_as_people_and_services_write_them() {
    let (lab, _daemon) = running(&["--region", "US"]);
    let utf16: Vec<u8> = "\u{feff}Name\tPhone Number\r\nX\t312.555.0101\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let files: [&[u8]; 5] = [
        &utf16,
        b"\xef\xbb\xbfsep=;\r\nnumber;comment\r\n\"+1 (312) 555-0102\";\"a; b\"\r\n;\r\n",
        b"# mine\r13125550103 # robot\r\rsip:Bob@Spam.Example,phone\r",
        b"# TOTAL NETBLOCK: 2\n203.0.113.0/25\n203.0.113.200/32\n",
        br#"{"ipaddress":["192.0.2.1"],"ID":"1700000000"}"#,
    ];
    for file in files {
        import(&lab, file, &[]).unwrap();
    }
    assert_eq!(
        listed(&lab, "block"),
        [
            "+13125550101",
            "+13125550102",
            "+13125550103",
            "192.0.2.1",
            "203.0.113.0/25",
            "203.0.113.200",
            "Bob@spam.example"
        ]
    );
}

#[test]
fn an_import_is_all_or_nothing_and_names_its_bad_lines() {
    let (lab, _daemon) = running(&["--trunk", "198.51.100.8"]);
    let error = import(&lab, "+13125550101\n1.31256E+10\n\nnonsense\n198.51.100.0/24\n", &[])
        .unwrap_err()
        .to_string();
    assert_says(
        &error,
        &[
            "line 2: \"1.31256E+10\" is in scientific notation",
            "line 4",
            "line 5",
            "covers the trunk 198.51.100.8",
            "--force",
        ],
    );
    assert_says(
        &import(&lab, "1".repeat(300_000), &[]).unwrap_err().to_string(),
        &["line 1", "longer than"],
    );
    assert_eq!(
        import(&lab, "+13125550101\n+1 312 555 0101\n", &["--dry-run"]).unwrap()["added"],
        1
    );
    assert_says(
        &import(&lab, "number,expires\n+13125550101,46460.4", &[]).unwrap_err().to_string(),
        &["line 2", "not a date"],
    );
    let records = format!("timestamp,caller,callee,duration\n1700000000,{ALICE},{SPAMMER},60\n");
    assert_says(&import(&lab, records, &[]).unwrap_err().to_string(), &["call records"]);
    assert!(listed(&lab, "block").is_empty());
    assert_eq!(import(&lab, "198.51.100.0/24", &["--force"]).unwrap()["added"], 1);
}

#[test]
fn an_export_reads_back_and_holds_no_formula() {
    let ((lab, _daemon), (other, _other)) = (running(&[]), running(&[]));
    for (entry, reason) in [
        (SPAMMER, "=cmd|' /C calc'!A0"),
        ("+1900*", "two\nlines, \"quoted\""),
        ("=1+1@x.example", "@x"),
        ("0301234567", "'"),
        ("2001:db8:1::/48", ""),
    ] {
        lab.cli(&["block", "add", entry, "--reason", reason, "--for", "3d"]).unwrap();
    }
    import(&lab, (0..12_000).map(|it| format!("+1415{it:07}\n")).collect::<String>(), &[]).unwrap();
    let exported = lab.cli(&["block", "export"]).unwrap();
    assert!(
        !exported
            .split([',', '\n'])
            .any(|cell| cell.trim_start_matches('"').starts_with(['=', '+', '-', '@']))
    );
    assert_eq!(import(&other, exported, &[]).unwrap()["added"], 12_005);
    assert!(other.json(&["block", "list"]).unwrap() == lab.json(&["block", "list"]).unwrap());
}

#[test]
fn earlier_entries_hold_all_through_a_long_import_and_without_the_daemon() {
    let (lab, mut daemon) = running(&[]);
    lab.cli(&["block", "add", "+1312*"]).unwrap();
    lab.cli(&["allow", "add", SPAMMER]).unwrap();
    let holds = || gets_through(&lab, SPAMMER) && !gets_through(&lab, "+13125550100");
    let long: String = (2_000_000..2_030_000).map(|it| format!("+1415{it}\n")).collect();
    std::thread::scope(|scope| {
        let importing = scope.spawn(|| import(&lab, long, &[]).unwrap());
        while !importing.is_finished() {
            assert!(holds());
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    });
    daemon.stop(Signal::SIGKILL).unwrap();
    assert!(holds() && !gets_through(&lab, "+14152029999"));
}

#[test]
fn a_bad_or_endless_request_is_refused() {
    let (lab, _daemon) = running(&[]);
    for (request, refused) in
        [(b"hello\n".to_vec(), "cannot read this request"), (vec![b'x'; 4 << 20], "longer than")]
    {
        let (mut socket, mut reply) =
            (std::os::unix::net::UnixStream::connect(lab.path("socket")).unwrap(), String::new());
        socket.write_all(&request).unwrap();
        socket.read_to_string(&mut reply).unwrap();
        assert_says(&reply, &[refused]);
    }
    assert!(listed(&lab, "block").is_empty());
}

#[test]
fn an_import_lengthens_an_entry_but_never_cuts_one_short() {
    let (lab, _daemon) = running(&[]);
    lab.cli(&["block", "add", SPAMMER, "--reason", "fraud"]).unwrap();
    let brief = lab.json(&["block", "add", ALICE, "--for", "1h"]).unwrap();
    assert_eq!(
        import(&lab, format!("{SPAMMER}\n{ALICE}"), &["--for", "1d"]).unwrap()["updated"],
        2
    );
    let entries = lab.json(&["block", "list"]).unwrap();
    assert_eq!((&entries[0]["expires"], &entries[0]["reason"]), (&json!(null), &json!("fraud")));
    assert!(entries[1]["expires"].as_str() > brief["expires"].as_str());
}
