//! Who is calling, however it is spelt.

use super::*;
use spit_common::sip::Verstat;
use spit_lab::address;

#[test]
fn a_number_is_one_identity_in_every_spelling() {
    let mut twin = blocking("region = 'US'");
    for from in [
        "<tel:+13125550199>",
        "<tel:+1-312-555-0199;ext=7>",
        "<sip:+13125550199@other.example:5080;user=phone>",
        "<sips:13125550199@[2001:db8::9]>",
        "<sip:3125550199@192.0.2.9>",
        "<sip:01113125550199@x.example>",
        "<sip:%2B1(312)555.0199@x.example>",
        "<SIP:%2b%31312555019%39@x.example>",
        "<sip:+13125550199:secret@x.example>",
        "<sip:+13125550199;verstat=TN-Validation-Passed@x.example>",
        r#"\"unclosed\" <sip:+13125550199@x.example>"#,
        "Some One <sip:+13125550199;npdi;rn=+16175550111@x.example>;verstat=No-TN-Validation",
        r#""<sip:+16175550111@x.example>;tag=1 \" \\" <sip:+13125550199@x.example>"#,
    ] {
        assert_eq!(call(&mut twin, from, BOB), LISTED, "{from}");
    }
    for from in [
        "<sip:+131255501990@x.example>",
        "<sip:+1312555019@x.example>",
        "\"+13125550199\" <sip:carol@x.example>",
    ] {
        assert_eq!(call(&mut twin, from, BOB), NEW_CALL, "{from}");
    }
}

#[test]
fn any_other_user_is_named_with_its_host() {
    let mut twin = Twin::new("").unwrap();
    twin.put(List::Block, "Carol@example.com").unwrap();
    twin.put(List::Block, "1001@pbx.example").unwrap();
    for from in [
        "<sip:Carol@EXAMPLE.com:5061;transport=tls>",
        "<sip:%43arol@example.com.>",
        "<sip:1001@pbx.example>",
    ] {
        assert_eq!(call(&mut twin, from, BOB), LISTED, "{from}");
    }
    for from in ["<sip:carol@example.com>", "<sip:Carol@example.org>", "<sip:1001@other.example>"] {
        assert_eq!(call(&mut twin, from, BOB), NEW_CALL, "{from}");
    }
}

#[test]
fn headers_are_read_in_every_form() {
    let mut twin = blocking("");
    for (number, headers) in [
        "f:<sip:N@x>;tag=1\r\nt:<sip:b@y>\r\ni:ID\r\n",
        "CALL-ID  : ID\r\ntO\t: <sip:b@y>\r\nfRoM : <sip:N@x>;tag=1\r\n",
        "From:\r\n \"A\r\n\tB\"\r\n <sip:N@x>\r\n ;tag=1\r\nTo: <sip:b@y>\r\nCall-ID:\r\n ID\r\n",
        "From: sip:N@x;tag=1\nTo: sip:b@y\nCall-ID: ID\n",
        "From: <sip:N@x>;tag=1\r\nFrom: <sip:carol@x>\r\nTo: <sip:b@y>\r\nCall-ID: ID\r\n",
        "From: <sip:N@x>\r\nTo: \";tag=1\" <sip:b@y;tag=2>;notag=3;x=\";tag=4\"\r\nCall-ID: ID\r\n",
        "Subject: BYE\r\n From: <sip:carol@x>\r\nFromage: <sip:carol@x>\r\nFrom: <sip:N@x>\r\nTo: <sip:b@y>\r\nCall-ID: ID\r\n",
    ]
    .into_iter()
    .enumerate()
    {
        let headers = headers.replace("N@", &format!("{SPAMMER}@")).replace(":ID", ": ID").replace(" ID", &format!(" {number}"));
        for line in ["INVITE sip:b@y SIP/2.0\r\n", "\r\n\r\ninvite  sip:b@y SIP/2.0\r\n"] {
            assert_eq!(twin.receive(format!("{line}{headers}\r\n")).unwrap(), LISTED, "{headers}");
        }
    }
    let body = Dialog { body: Dialog::new(SPAMMER, BOB).invite(), ..Dialog::new(SPAMMER, BOB) };
    assert_eq!(twin.receive(body.opening("MESSAGE")).unwrap().reason, Reason::OTHER_MESSAGE);
    assert_eq!(twin.receive(body.opening("INVITED")).unwrap().reason, Reason::OTHER_MESSAGE);
}

#[test]
fn a_from_with_no_user_has_no_tag_in_its_identity() {
    let mut twin = Twin::new("").unwrap();
    for tag in 0..3 {
        let invite = Dialog::new(ALICE, BOB).invite().replace(
            &format!("<sip:{ALICE}@example.com>;tag=caller"),
            &format!("sip:192.0.2.9;tag={tag}"),
        );
        twin.receive(invite).unwrap();
    }
    assert_eq!(twin.counters("sip:192.0.2.9").unwrap().setups_from, 3);
}

#[test]
fn asserted_identity_and_verstat_count_only_from_a_declared_trunk() {
    let mut twin = blocking("trunk = '198.51.100.8'\naction = 'drop'");
    let asserted = |from: &str, number: &str| {
        Dialog::new(from, BOB).with(&format!("P-Asserted-Identity: <tel:{number}>")).invite()
    };
    assert_eq!(twin.receive(asserted(ALICE, SPAMMER)).unwrap(), NEW_CALL);
    assert_eq!(twin.receive(asserted(SPAMMER, ALICE)).unwrap(), LISTED);
    twin.peer = address(8).into();
    assert_eq!(twin.receive(asserted(ALICE, SPAMMER)).unwrap(), LISTED);
    assert_eq!(twin.receive(asserted(SPAMMER, ALICE)).unwrap(), LISTED);
    for (peer, from, verstat) in [
        (8, "<sip:+16175550111;verstat=TN-Validation-Failed@x.example>", Verstat::FAILED),
        (8, "<sip:+16175550111@x.example>;verstat=TN-Validation-Passed", Verstat::PASSED),
        (7, "<sip:+16175550111@x.example>;verstat=TN-Validation-Passed", Verstat::ABSENT),
    ] {
        twin.peer = address(peer).into();
        connect(&mut twin, &Dialog::new(from, BOB));
        assert_eq!(twin.events.last().unwrap().call.verstat, verstat, "{from}");
    }
}

#[test]
fn withheld_callers_are_told_apart_by_contact() {
    let mut twin = Twin::new("").unwrap();
    for from in [
        "<sip:anonymous@anonymous.invalid>",
        "<sip:Anonymous@x.example>",
        "<tel:+266696687>",
        "<sip:0000000000@x.example>",
    ] {
        for contact in ["<sip:one@192.0.2.9>", "<sip:two@192.0.2.9>"] {
            twin.receive(Dialog::new(from, BOB).with_contact(contact).invite()).unwrap();
        }
    }
    assert_eq!(twin.counters("one@192.0.2.9").unwrap().setups_from, 4);
    assert_eq!(twin.counters("anonymous@anonymous.invalid").unwrap().setups_from, 0);
    let (one, peer) = (twin.identity("one@192.0.2.9").unwrap(), twin.peer.into());
    twin.block_until(KeyKind::Contact(one, peer), Time::FOREVER).unwrap();
    let verdicts =
        [("anonymous", "one"), (ALICE, "one"), ("anonymous", "two")].map(|(from, user)| {
            twin.receive(
                Dialog::new(from, BOB).with_contact(&format!("<sip:{user}@192.0.2.9>")).invite(),
            )
            .unwrap()
            .reason
        });
    assert_eq!(verdicts, [Reason::LEARNED, Reason::LEARNED, Reason::NEW_CALL]);
}

#[test]
fn each_kind_of_entry_covers_what_it_says() {
    let mut twin = blocking("");
    for entry in ["+1900*", "spam.example", "198.51.100.16/30", "2001:db8::10/126"] {
        twin.put(List::Block, entry).unwrap();
    }
    for (from, verdict) in [
        ("+19005550100", LISTED),
        ("+19015550100", NEW_CALL),
        ("sip:a@SPAM.example", LISTED),
        ("sip:+16175550111@east.spam.example:5060", LISTED),
        ("sip:a@notspam.example", NEW_CALL),
        ("sip:a@spam.example.org", NEW_CALL),
    ] {
        assert_eq!(call(&mut twin, from, BOB), verdict, "{from}");
    }
    for (host, verdict) in [(15, NEW_CALL), (16, LISTED), (19, LISTED), (20, NEW_CALL)] {
        for peer in [address(host).into(), spit_lab::address_v6(host).into()] {
            twin.peer = peer;
            assert_eq!(call(&mut twin, ALICE, BOB), verdict, "{peer}");
        }
    }
    assert_eq!(
        twin.receive(
            Dialog::new(ALICE, BOB).with_contact(&format!("<sip:{SPAMMER}@192.0.2.9>")).invite()
        )
        .unwrap(),
        LISTED
    );
}

#[test]
fn a_caller_with_no_address_takes_none_from_other_bytes() {
    let mut twin = blocking("");
    twin.put(List::Block, "spam.example").unwrap();
    let empty = Dialog::new(ALICE, BOB)
        .invite()
        .replace(&format!("<sip:{ALICE}@example.com>;tag=caller"), &format!("\r\nsip:{SPAMMER}@x"));
    assert_eq!(twin.receive(empty).unwrap(), NEW_CALL);
    let nameless = Dialog::new("<nobody>", BOB).invite();
    let filler = "x".repeat(4095 - nameless.len() - ".spam.example".len());
    assert_eq!(twin.receive(format!("{nameless}{filler}.spam.example")).unwrap(), NEW_CALL);
}

#[test]
fn a_name_hashes_differently_under_each_secret() {
    let [mut one, mut other] = [(); 2].map(|()| Twin::new("").unwrap());
    assert_ne!(
        one.identity("carol@example.com").unwrap(),
        other.identity("carol@example.com").unwrap()
    );
}
