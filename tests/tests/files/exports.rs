//! Call records as PBXs and providers export them.

use super::*;
use serde_json::json;

/// The number of calls, and who is blocked.
fn summary(flags: &[&str], file: &[u8]) -> Value {
    let result = replay(&[&["--region", "US"], flags].concat(), &[file]);
    let blocked: Vec<_> =
        result["blocks"].as_array().unwrap().iter().map(|block| &block["identity"]).collect();
    json!([result["calls"], blocked])
}

fn printed(flags: &[&str], file: &[u8]) -> String {
    let output = run(&[&["replay"], flags].concat(), &[file]);
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

/// A dialer's twelve calls, a minute apart. `{t+N}` is N seconds into a call, and `{n}` its number.
fn dialer(header: &str, template: &str) -> Vec<u8> {
    let call = |minute: u32| {
        (0..60).fold(template.replace("{n}", &(10 + minute).to_string()), |rows, second| {
            rows.replace(
                &format!("{{t+{second}}}"),
                &format!("2026-03-17 10:{minute:02}:{second:02}"),
            )
        }) + "\n"
    };
    (header.to_owned() + &(0..12).map(call).collect::<String>()).into_bytes()
}

#[test]
fn the_legs_of_a_call_are_one_call_and_an_office_is_not_accused() {
    for (name, calls) in [
        ("master-queue-one-call", 1),
        ("master-hunt-one-call", 1),
        ("master-trunk-down", 10),
        ("asterisk-twelve-desks", 180),
    ] {
        assert_eq!(
            summary(&[], &case(&format!("records/{name}.csv"))),
            json!([calls, []]),
            "{name}"
        );
    }
}

#[test]
fn a_dialer_is_caught_in_each_export() {
    for name in ["freepbx-did-column", "master-cdr-custom", "twilio-api", "yeastar-billable"] {
        assert_eq!(
            summary(&[], &case(&format!("records/{name}.csv"))),
            json!([12, [SPAMMER]]),
            "{name}"
        );
    }
    assert_eq!(summary(&[], &case("records/3cx-call-log.csv"))[1], json!([SPAMMER]));
    for (layout, header, template) in [
        (
            "FusionPBX",
            "xml_cdr_uuid,direction,caller_id_number,caller_destination,destination_number,start_stamp,answer_stamp,end_stamp,duration,billsec,hangup_cause,sip_hangup_disposition,leg,bridge_uuid\n",
            "a{n},inbound,3125550199,20255501{n},600,{t+0},{t+6},{t+11},11,5,NORMAL_CLEARING,send_bye,a,b{n}\n\
             b{n},inbound,3125550199,101,101,{t+1},{t+6},{t+11},10,5,NORMAL_CLEARING,recv_bye,b,a{n}",
        ),
        (
            "Grandstream",
            "AcctId,src,dst,dcontext,channel,dstchannel,lastapp,start,answer,end,duration,billsec,disposition,uniqueid,userfield,channel_ext,session\n",
            "1{n},3125550199,1{n},ext-did-1,PJSIP/trunk_1-000000{n},PJSIP/1{n}-000001{n},Dial,{t+0},{t+6},{t+11},11,5,ANSWERED,17.{n},Inbound,trunk_1,s{n}",
        ),
        (
            "Kamailio",
            "id,method,from_tag,to_tag,callid,sip_code,sip_reason,time,src_user,dst_user\n",
            "1{n},INVITE,a,b,call{n},200,OK,{t+6},3125550199,20255501{n}\n\
             2{n},BYE,b,a,call{n},200,OK,{t+11},20255501{n},3125550199",
        ),
        (
            "Cisco",
            "globalCallID_callId,dateTimeOrigination,callingPartyNumber,origCause_value,originalCalledPartyNumber,destCause_value,dateTimeDisconnect,duration\n\
             INTEGER,INTEGER,VARCHAR(50),INTEGER,VARCHAR(50),INTEGER,INTEGER,INTEGER\n",
            "{n},{t+0},3125550199,0,20255501{n},16,{t+11},5",
        ),
        (
            "Issabel",
            "Date,Source,Ring Group,Destination,Src. Channel,Dst. Channel,Status,Duration\n",
            "{t+0},3125550199,,20255501{n},SIP/carrier-000000{n},SIP/2{n}-000001{n},ANSWERED,5s (0m 5s)",
        ),
        (
            "3CX",
            "call_history_id,source_entity_type,source_dn_number,source_participant_phone_number,destination_dn_number,destination_participant_phone_number,termination_reason,cdr_started_at,cdr_answered_at,cdr_ended_at\n",
            "h{n},external_line,10000,+13125550199,1{n},,dst_participant_terminated,{t+0}+00,{t+6}+00,{t+11}+00",
        ),
        (
            "Yeastar",
            "Time,Call From,Call To,Call Duration,Talk Duration,Status,Reason,Communication Type,DID/DDI\n",
            "{t+0},3125550199,Desk<6200>,00:00:11,00:00:05,ANSWERED,Desk<6200> hung up,Inbound,20255501{n}",
        ),
        (
            "Kamailio",
            "cdr_id,src_username,dst_username,dst_ousername,call_start_time,duration,src_ip\n",
            "{n},3125550199,20255501{n},,{t+0},5,192.0.2.9",
        ),
        (
            "Asterisk",
            "",
            "\"\",3125550199,20255501{n},from-trunk,\"\",PJSIP/carrier-000000{n},PJSIP/1{n}-000001{n},Dial,PJSIP/1{n},{t+0},,{t+20},20,0,NO ANSWER,DOCUMENTATION,17.{n},\"\"\n\
             \"\",3125550199,20255501{n},from-trunk,\"\",PJSIP/carrier-000000{n},,VoiceMail,1{n},{t+20},{t+20},{t+50},30,30,ANSWERED,DOCUMENTATION,17.{n},\"\"",
        ),
    ] {
        let file = dialer(header, template);
        assert_eq!(summary(&[], &file), json!([12, [SPAMMER]]), "{layout}");
        assert!(printed(&[], &file).contains(&format!("of {layout}'s")), "{layout}");
    }
}

#[test]
fn a_file_that_could_not_show_spam_says_so() {
    let text = printed(&["--region", "US"], &case("records/master-ivr-dst-s.csv"));
    assert!(text.contains("it names no callees") && text.contains("12 came in"), "{text}");
}

#[test]
fn any_other_column_can_be_named_and_a_misspelt_one_is_warned_of() {
    let file = dialer("p,q,r,s,hangup_bye\n", "{t+0},3125550199,20255501{n},5,callee");
    assert!(refusal(&["replay"], &[&file]).contains("--column caller=2 or --column caller=3"));
    let columns = ["timestamp=p", "caller=q", "callee=r", "duration=s"];
    let flags: Vec<&str> = columns.iter().flat_map(|column| ["--column", column]).collect();
    assert_eq!(summary(&flags, &file), json!([12, [SPAMMER]]));
    let text = printed(&flags, &file);
    assert!(text.contains("--column hangup_by=") && text.contains("--region"), "{text}");
}

#[test]
fn a_door_phone_is_not_blocked_and_is_offered_for_the_allowlist() {
    let call = |turn: u64| {
        format!(
            "{},+13125550100,+120255501{:02},9,callee\n",
            1_773_741_600 + 1800 * turn,
            turn * 7 % 20
        )
    };
    let file = "timestamp,caller,callee,duration,hangup_by\n".to_owned()
        + &(0..150).map(call).collect::<String>();
    let text = printed(&[], file.as_bytes());
    assert!(
        text.contains("Nobody would have been blocked")
            && text.contains("spit allow add -- '+13125550100'"),
        "{text}"
    );
}

#[test]
fn a_row_of_totals_is_no_call_and_a_row_of_no_known_direction_swallows_no_others() {
    let text = |name: &str| String::from_utf8(case(&format!("records/{name}.csv"))).unwrap();
    for file in [
        text("master-cdr-custom") + "Total,37506602388,24306601386,,,,,,,,,157,47,,,,,,\n",
        text("yeastar-billable").replacen("Inbound", "Other", 1),
    ] {
        assert_eq!(summary(&[], file.as_bytes()), json!([12, [SPAMMER]]));
    }
}

#[test]
fn a_scanner_that_tries_dial_prefixes_is_stopped_and_a_person_who_tries_three_is_not() {
    let prefixes = [
        "", "9", "8", "90", "810", "7", "6", "5", "99", "98", "81", "91", "88", "55", "77", "66",
        "44", "33", "22", "70",
    ];
    let probes = |count: usize| {
        let row = |(turn, prefix): (usize, &&str)| {
            format!(
                "{},{}@pbx.example,{prefix}442079460000,0,failed,203.0.113.9\n",
                1_773_741_600 + 600 * turn,
                100 + turn
            )
        };
        "timestamp,caller,callee,duration,status,source\n".to_owned()
            + &prefixes[..count].iter().enumerate().map(row).collect::<String>()
    };
    let result = replay(&[], &[probes(20).as_bytes()]);
    assert_eq!(result["blocks"][0]["calls_before_block"], 4, "{result}");
    assert_eq!(summary(&[], probes(3).as_bytes()), json!([3, []]));
}

#[test]
fn a_column_is_known_by_its_words_and_its_cells_or_else_its_candidates_are_named() {
    for (header, row) in [
        ("When,ANI,DNIS,Secs\n", "{t+0},3125550199,20255501{n},5"),
        (
            "callEnd,callBegin,origNumber,termNumber,ringSecs,billedSecs\n",
            "{t+9},{t+0},3125550199,20255501{n},4,5",
        ),
        (
            "Date,Caller,Caller Phone,Destination,Number Dialed,duration_ms\n",
            "{t+0},Bob,3125550199,Ohio,20255501{n},5000",
        ),
        ("Call Day,Start Time,A-Number,B-Number,Dauer\n", "x,{t+0},3125550199,20255501{n},5 sec"),
        ("time,caller,callee,duration\n", "46098.4{n},3125550199,20255501{n},5"),
        ("Date,Start Time,From,To,Duration\n", "17/03/2026,10:{n}:00,3125550199,20255501{n},5"),
    ] {
        let file = dialer(header, row);
        assert_eq!(summary(&[], &file), json!([12, [SPAMMER]]), "{header}");
        assert!(
            printed(&[], &file).contains("It took \"")
                && printed(&[], &file).contains("2026-03-17"),
            "{header}"
        );
    }
    let file =
        dialer("Start,Orig A,Orig Z,Called,Seconds\n", "{t+0},3125550199,3125550100,20255501{n},5");
    let said = refusal(&["replay"], &[&file]);
    assert!(said.contains("--column 'caller=Orig A' or --column 'caller=Orig Z'"), "{said}");
    let file = dialer("Start,From,To,Billed Minutes\n", "{t+0},3125550199,20255501{n},1");
    assert!(refusal(&["replay"], &[&file]).contains("must be seconds"));
}

#[test]
fn odd_cells_in_optional_columns_make_one_warning_and_prose_makes_none() {
    let header = "timestamp,caller,callee,duration,status,hangup_by,source,note\n";
    let mut file = dialer(
        header,
        "{t+0},3125550199,20255501{n},5,whatever,network,?,\"a, b, c, d\ne, f, g, h, i, j, k, l\"",
    );
    file.extend(b"2026-03-17 11:00:00,6175550100,2025550100,,,,,\n");
    assert_eq!(summary(&[], &file), json!([13, [SPAMMER]]));
    let said = String::from_utf8(run(&["replay", "--region", "US"], &[&file]).stderr).unwrap();
    assert!(
        said.lines().count() == 1
            && said.contains("12 of status, such as \"whatever\"")
            && said.contains("1 of duration"),
        "{said}"
    );
}
