//! Call records, the report, and training.

use super::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

const HEADER: &str = "timestamp,caller,callee,duration,hangup_by,status\n";

fn rows(row: impl Fn(u32, String) -> String) -> String {
    (0..30).map(|minute| row(minute, format!("+141555501{minute:02}")) + "\n").collect()
}

fn spam(caller: &str) -> String {
    HEADER.to_owned()
        + &rows(|minute, callee| {
            format!("2026-03-14 10:{minute:02}:00,{caller},{callee},7,callee,answered")
        })
}

#[test]
fn the_same_calls_give_the_same_result_however_they_are_saved() {
    let plain = spam(SPAMMER);
    let expected = replay(&[], &[plain.as_bytes()]);
    assert_eq!(
        json!([
            expected["calls"],
            expected["identities"][0]["source"],
            expected["identities"][0]["calls_before_block"]
        ]),
        json!([30, null, 10])
    );
    let backwards = HEADER.to_owned()
        + &plain
            .lines()
            .skip(1)
            .collect::<Vec<_>>()
            .into_iter()
            .rev()
            .collect::<Vec<_>>()
            .join("\n");
    let european = "Calls in March;;\r\n\r\nCallee;Caller;Duration (s);Timestamp;Hangup By\r\n"
        .to_owned()
        + &rows(|minute, callee| {
            format!("{callee};\"+1 312 555-0199\";00:00:07;14.03.2026 10:{minute:02};Callee\r")
        });
    let utf16: Vec<u8> = format!("\u{feff}{}", plain.replace(',', "\t"))
        .encode_utf16()
        .flat_map(u16::to_be_bytes)
        .collect();
    for file in [backwards.as_bytes(), european.as_bytes(), &utf16] {
        assert_eq!(replay(&[], &[file]), expected);
    }
}

#[test]
fn the_files_of_asterisk_and_freeswitch_need_no_header() {
    let asterisk = rows(|minute, callee| {
        let time = |second: u32| format!("\"2026-03-14 10:{minute:02}:{second:02}\"");
        format!(
            r#""","3125550199","{callee}","in","""Card, Services"" <3125550199>","PJSIP/a-1","","VoiceMail","1@default,u",{},{},{},25,20,"ANSWERED","DOCUMENTATION""#,
            time(0),
            time(5),
            time(25)
        )
    });
    let freeswitch = rows(|minute, callee| {
        format!(
            r#""Card","3125550199","{callee}","public","2026-03-14 10:{minute:02}:00","","2026-03-14 10:{minute:02}:02","2","0","ORIGINATOR_CANCEL","a-b","","","PCMU","PCMU""#
        )
    });
    for (file, why) in [(asterisk, "went to voicemail"), (freeswitch, "cancelled within one ring")]
    {
        let block = replay(&["--region", "US"], &[file.as_bytes()])["blocks"][0].take();
        assert!(
            block["identity"] == SPAMMER && block["reason"].as_str().unwrap().contains(why),
            "{block}"
        );
    }
}

#[test]
fn a_name_with_a_comma_does_not_hide_a_spreadsheets_day_numbers() {
    for comma in [",", ", "] {
        let file = rows(|minute, callee| {
            let day = 46_095.0 + f64::from(minute) / 1440.0;
            format!("Card,Services,3125550199,{callee},public,{day},,{day},2,0,ORIGINATOR_CANCEL,id{minute},,,PCMU,PCMU")
                .replace(',', comma)
        });
        let outcome = replay(&["--region", "US"], &[file.as_bytes()]);
        assert_eq!(outcome["calls"], 30);
        assert!(outcome["blocks"][0]["time"].as_str().unwrap().starts_with("2026-03-14"));
    }
}

#[test]
fn each_call_counts_once() {
    let leg = |talk: u32, outcome: &str| {
        format!(",1001,1002,in,,,,Dial,,2026-03-14 10:00:00,,,9,{talk},{outcome},DOCUMENTATION\n")
    };
    let legs = leg(0, "NO ANSWER") + &leg(5, "ANSWERED") + &leg(0, "BUSY");
    assert_eq!(replay(&[], &[legs.as_bytes()])["calls"], 1);
    let outcome = replay(&[], &[b"callee,caller,timestamp,duration,hangup_by,status\n# a, b, c, d\n#31#4155550001,7,1,0,callee,answered"]);
    assert_eq!(json!([outcome["calls"], outcome["identities"][0]["hangups_to"]]), json!([1, 0]));
}

#[test]
fn a_bad_row_is_named_by_its_line() {
    for (row, cause) in [
        ("yesterday,1,2,3", "\"yesterday\" is not epoch seconds"),
        ("01/02/2026 10:00,1,2,3", "--date-order"),
        ("5,1.31256E+10,2,3", "scientific notation"),
        ("5,1,2,soon", "the duration \"soon\""),
        ("5,1,2,\"1,234\"", "thousands separator"),
        ("5,1,2", "3 of 4 fields"),
        ("5,1,2,3,,,7", "more fields"),
    ] {
        let file = format!("{HEADER}1,1,2,3\n\n{row}\n");
        let said = refusal(&["replay"], &[file.as_bytes()]);
        assert!(said.contains("line 4: ") && said.contains(cause), "{said}");
        assert_eq!(replay(&["--skip-bad-rows"], &[file.as_bytes()])["calls"], 1);
    }
    assert!(
        refusal(&["replay"], &[b"timestamp,caller,callee\n1,2,3"]).contains("no column duration")
    );
    let above = format!("x,y,z\n{HEADER}46095.4167,1,2,3");
    let said = refusal(&["replay"], &[above.as_bytes()]);
    assert!(said.contains("line 1: ") && said.contains("day numbers"), "{said}");
    assert!(refusal(&["replay"], &[b""]).contains("is empty"));
}

#[test]
fn a_quote_must_be_closed_but_the_last_line_need_not_end() {
    let open = "timestamp,caller,callee,duration,notes\n1,1,2,3,\n5,1,2,3,\"two\nlines\n";
    for end in ["\"", "\"\n", "\"\r\n"] {
        assert_eq!(replay(&[], &[format!("{open}{end}").as_bytes()])["calls"], 2);
    }
    for file in [open, open.trim_end()] {
        let said = refusal(&["replay"], &[file.as_bytes()]);
        assert!(said.contains("line 3: a quote is never closed"), "{said}");
    }
}

#[test]
fn the_report_is_one_page_in_which_names_stay_text() {
    let report = tempfile::NamedTempFile::new().unwrap();
    let output = run(
        &["replay", "--report", report.path().to_str().unwrap()],
        &[(spam("x\x1b'&%3Cimg%3E@a.example") + &site(0)).as_bytes()],
    );
    let (table, page) =
        (String::from_utf8(output.stdout).unwrap(), std::fs::read_to_string(&report).unwrap());
    assert!(
        table.contains("1 caller would have been blocked")
            && table.contains("x%1B'&%3Cimg%3E@a.example"),
        "{table}"
    );
    assert_eq!(page.matches("<svg").count(), 3);
    assert!(
        page.contains("x%1B&#x27;&amp;%3Cimg%3E")
            && !["<img", "<script", "<link", "\x1b"].iter().any(|it| page.contains(it))
    );
}

/// Forty busy callers who talk for about 100 s, and some spammers.
fn site(spammers: u32) -> String {
    let (mut random, mut file) = (StdRng::seed_from_u64(3), String::new());
    for caller in 0..40 + spammers {
        let mut time = 1_773_482_400.0 + random.random_range(0.0..9000.0);
        for _ in 0..100 {
            let mut spread = |typical: f64| {
                typical * (0..3).map(|_| random.random_range(-1.0..1.0)).sum::<f64>().exp()
            };
            let (gap, talk) = if caller < 40 {
                (spread(70.0), spread(100.0))
            } else {
                (spread(8.0), spread(6.0))
            };
            let by = if caller < 40 && random.random() { "caller" } else { "callee" };
            time += gap;
            file += &format!(
                "{time:.0},+1617555{caller:04},+1415{:07},{talk:.0},{by},answered\n",
                random.random_range(0..9_999_999)
            );
        }
    }
    file
}

#[test]
fn spam_in_the_training_data_does_not_spoil_the_baseline() {
    let [clean, dirty] = [0, 20].map(|spammers| {
        run(&["train"], &[(HEADER.to_owned() + &site(spammers)).as_bytes()]).stdout
    });
    for file in [&clean, &dirty] {
        let fitted = serde_json::from_slice::<Value>(file).unwrap()["baseline"].take();
        let near = |value: &Value, expected: f64| (value.as_f64().unwrap() - expected).abs() < 0.3;
        assert!(
            near(&fitted["log_duration"]["mean"], 100_f64.ln())
                && near(&fitted["log_gap"]["mean"], 70_f64.ln()),
            "{fitted}"
        );
        assert!(near(&fitted["entropy"][3]["mean"], 2.9), "{fitted}");
    }
    let baseline = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&baseline, dirty).unwrap();
    assert_eq!(
        replay(&["--baseline", baseline.path().to_str().unwrap()], &[spam(SPAMMER).as_bytes()])["identities"]
            [0]["blocked"],
        true
    );
    assert!(refusal(&["train"], &[spam(SPAMMER).as_bytes()]).contains("too few calls"));
}
