//! The answers that XDP sends back.

use super::*;
use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use spit_common::packet::Direction::In;
use spit_lab::frames::{self, tagged};
use spit_lab::sip::header;
use spit_lab::{address, address_v6};
use std::time::Duration;

/// Checks the last answer's addresses and checksums, and gives its port and its text.
fn answer(twin: &Twin) -> (u16, String) {
    let frame = twin.answer.as_ref().expect("there is no answer");
    assert_eq!(frame[..12], [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1]);
    let packet = SlicedPacket::from_ethernet(frame).unwrap();
    let Some(TransportSlice::Udp(udp)) = packet.transport else { panic!("the answer is not UDP") };
    let (checksum, destination) = match packet.net.unwrap() {
        NetSlice::Ipv4(ip) => {
            let ip = ip.header().to_header();
            assert_eq!(ip.header_checksum, ip.calc_header_checksum());
            (udp.to_header().calc_checksum_ipv4(&ip, udp.payload()), ip.destination.into())
        }
        NetSlice::Ipv6(ip) => (
            udp.to_header().calc_checksum_ipv6(&ip.header().to_header(), udp.payload()),
            ip.header().destination().into(),
        ),
        NetSlice::Arp(_) => panic!("the answer is not IP"),
    };
    assert_eq!(
        (udp.checksum(), udp.source_port(), twin.peer),
        (checksum.unwrap(), 5060, destination)
    );
    (udp.destination_port(), String::from_utf8(udp.payload().to_vec()).unwrap())
}

fn with_offer() -> Dialog {
    Dialog { body: "v=0\r\n".repeat(40), ..Dialog::new(SPAMMER, BOB) }
}

#[test]
fn a_rejection_has_every_via_in_order_and_one_tag_for_each_call() {
    let mut twin = blocking("action = 'reject'");
    for (peer, tags) in [
        (address(7).into(), &[][..]),
        (address_v6(7).into(), &[]),
        (address(7).into(), &[0x88a8, 0x8100]),
        (address_v6(7).into(), &[0x8100]),
    ] {
        twin.peer = peer;
        for length in 0..9 {
            let second = format!(
                "v: SIP/2.0/TCP a.example;branch={},\r\n SIP/2.0/UDP b.example\r\n",
                "z".repeat(length * 7)
            );
            let dialog = Dialog { early: second.clone(), ..with_offer() }
                .with("VIA : SIP/2.0/UDP c.example");
            let frame = tagged(&twin.incoming(dialog.invite()), tags);
            assert_eq!(twin.frame(In, &frame).unwrap().action, Action::REJECT);
            assert_eq!(
                twin.answer.as_ref().unwrap()[12..14 + 4 * tags.len()],
                frame[12..14 + 4 * tags.len()]
            );
            let (_, text) = answer(&twin);
            let (_, tag) = header(&text, "To").unwrap().split_once(";tag=").unwrap();
            let Dialog { via, from, target, id, .. } = &dialog;
            let source = match peer {
                std::net::IpAddr::V4(address) => address.to_string(),
                _ => "2001:0db8:0000:0000:0000:0000:0000:0007".to_owned(),
            };
            let via = via.replace(";rport", &format!(";rport=5060;received={source}"));
            let expected = format!(
                "SIP/2.0 603 Decline\r\nVia: {via}\r\n{second}From: {from};tag=caller\r\nTo: <{target}>;tag={tag}\r\nCall-ID: {id}\r\n\
                 CSeq: 1 INVITE\r\nVIA : SIP/2.0/UDP c.example\r\nContent-Length: 0\r\n\r\n"
            );
            assert_eq!(text, expected);
            twin.frame(In, &frame).unwrap();
            assert_eq!(answer(&twin).1, expected);
            assert!(twin.receive(dialog.request("ACK")).unwrap().lets_through());
            let ack = Dialog { to_tag: tag.into(), ..dialog }.request("ACK");
            assert_eq!(
                twin.receive(ack).unwrap(),
                Verdict { action: Action::DROP, reason: Reason::OWN_ANSWER }
            );
        }
    }
    assert_eq!(twin.events.len(), 36, "each stopped call is reported once");
}

#[test]
fn a_late_via_is_found_at_any_offset_and_none_is_taken_from_the_body() {
    let mut twin = blocking("action = 'reject'");
    for length in 0..100 {
        let late =
            format!("v: SIP/2.0/UDP c.example;x=\"Zo\u{eb}\t{}\"", "\u{e9}".repeat(length / 4));
        let dialog = Dialog { body: "Via: x\r\n".repeat(40), ..Dialog::new(SPAMMER, BOB) }
            .with(&format!("Subject: \u{e9}{}\r\n v: folded\r\nVx:\r\nX:", "s".repeat(length)))
            .with(&late);
        twin.receive(dialog.invite()).unwrap();
        let (_, text) = answer(&twin);
        let end = format!("CSeq: 1 INVITE\r\n{late}\r\nContent-Length: 0\r\n\r\n");
        assert!(text.ends_with(&end), "{text}");
    }
}

#[test]
fn each_configured_answer_has_its_form() {
    for (config, status, line) in [
        (
            "action = 'reject'\nredress-url = 'https://example.com'",
            "603 Network Blocked",
            "Reason: SIP;cause=603;text=\"v=analytics1;url=https://example.com\";location=RLN",
        ),
        ("action = 'reject'\nreject-code = 607", "607 Unwanted", "Content-Length: 0"),
        ("action = 'reject'\nreject-code = 608", "608 Rejected", "Content-Length: 0"),
        (
            "action = 'divert'\ndivert-to = 'sip:box@pbx.example'",
            "302 Moved Temporarily",
            "Contact: <sip:box@pbx.example>",
        ),
        ("trunk = '198.51.100.7'", "603 Decline", "Content-Length: 0"),
    ] {
        let mut twin = blocking(config);
        twin.receive(with_offer().invite()).unwrap();
        let (_, text) = answer(&twin);
        assert!(
            text.starts_with(&format!("SIP/2.0 {status}\r\n")) && text.lines().any(|it| it == line),
            "{text}"
        );
        assert_eq!(
            (twin.events[0].call.caller.to_string(), twin.events[0].call.callee.to_string()),
            (SPAMMER.into(), BOB.into())
        );
    }
}

#[test]
fn a_diverted_call_reaches_voicemail_on_the_same_gateway() {
    let mut twin = blocking("action = 'divert'\ndivert-to = 'sip:box@pbx.example'");
    let first = with_offer();
    assert_eq!(twin.receive(first.invite()).unwrap().action, Action::DIVERT);
    let second = Dialog { target: "sip:box@pbx.example".into(), ..first };
    assert_eq!(twin.receive(second.invite()).unwrap(), Verdict::pass(Reason::NEW_CALL));
    assert_eq!(twin.receive(with_offer().invite()).unwrap().action, Action::DIVERT);

    // Only trunks are sent there, so nobody else who is blocked gets in.
    let mut twin = blocking("trunk-action = 'divert'\ndivert-to = 'sip:box@pbx.example'");
    assert_eq!(twin.receive(second.invite()).unwrap(), LISTED);
}

#[test]
fn an_answer_goes_to_the_port_that_via_asks_for() {
    let mut twin = blocking("action = 'reject'");
    for (via, port) in [
        ("a.example:5099;branch=1", 5099),
        ("a.example;branch=1", 5060),
        ("[2001:db8::7]:65535;branch=1;rport", 40000),
    ] {
        let invite = Dialog { via: format!("SIP/2.0/UDP {via}"), ..with_offer() }.invite();
        twin.frame(In, &frames::udp((address(7), 40000).into(), twin.ends().1, invite)).unwrap();
        assert_eq!(answer(&twin).0, port, "{via}");
    }
}

#[test]
fn answers_do_not_amplify() {
    let mut twin = blocking(
        "action = 'reject'\nredress-url = 'https://example.com/appeal'\nanswers-per-second = 10",
    );
    let mut one_processor = nix::sched::CpuSet::new();
    one_processor.set(nix::sched::sched_getcpu().unwrap()).unwrap();
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &one_processor).unwrap();
    assert_eq!(call(&mut twin, SPAMMER, BOB), LISTED, "the answer would be longer than the INVITE");
    connect(&mut twin, &Dialog::new(ALICE, BOB));
    assert_eq!(
        call(&mut twin, SPAMMER, BOB).action,
        Action::REJECT,
        "the source has proved itself"
    );
    twin.wait(Duration::from_secs(5));
    let answered = (0..50)
        .filter(|_| twin.receive(with_offer().invite()).unwrap().action == Action::REJECT)
        .count();
    assert_eq!((answered, twin.kernel.stats().unwrap().answers_withheld), (10, 41));
}

#[test]
fn a_tag_that_one_address_was_given_is_of_no_use_at_another() {
    let (mut twin, dialog) = (blocking("action = 'reject'"), with_offer());
    let tags = [7, 8].map(|host| {
        twin.peer = address(host).into();
        assert_eq!(twin.receive(dialog.invite()).unwrap().action, Action::REJECT);
        header(&answer(&twin).1, "To").unwrap().to_owned()
    });
    assert_ne!(tags[0], tags[1]);
}

#[test]
fn rport_gets_the_source_wherever_it_stands_and_however_long_the_answer_is() {
    let mut twin = blocking("action = 'reject'");
    for (length, (source, port)) in (0..200).zip(
        [([1, 20, 100, 255], 1), ([203, 0, 113, 9], 65535), ([10, 0, 0, 1], 1024)]
            .into_iter()
            .cycle(),
    ) {
        twin.peer = source.into();
        let filled = format!(";rport={port};received={}", twin.peer);
        for (parameters, expected) in [
            (";rport;branch=Z", format!("{filled};branch=Z")),
            (";branch=Z;rport", format!(";branch=Z{filled}")),
            (
                ";branch=Z;rport,SIP/2.0/UDP b;rport",
                format!(";branch=Z{filled},SIP/2.0/UDP b;rport"),
            ),
            (";branch=Z,SIP/2.0/UDP b;rport", ";branch=Z,SIP/2.0/UDP b;rport".into()),
            (";rport=7;branch=Z", ";rport=7;branch=Z".into()),
        ] {
            let via = |rest: &str| {
                format!("SIP/2.0/UDP 192.0.2.9{}", rest.replace('Z', &"z".repeat(3 * length)))
            };
            let dialog = Dialog { via: via(parameters), ..with_offer() };
            let frame = frames::udp((twin.peer, port).into(), twin.ends().1, dialog.invite());
            twin.frame(In, &frame).unwrap();
            let (_, text) = answer(&twin);
            assert_eq!(header(&text, "Via").unwrap(), via(&expected));
            let end =
                format!("Call-ID: {}\r\nCSeq: 1 INVITE\r\nContent-Length: 0\r\n\r\n", dialog.id);
            assert!(text.ends_with(&end) && text.contains(&dialog.from), "{text}");
        }
    }
}

#[test]
fn with_answer_only_any_other_source_is_left_to_the_firewall_and_hears_nothing() {
    let mut twin = blocking(
        "action = 'reject'\ntrunk = '198.51.100.9'\nanswer-only = ['198.51.100.7', '198.51.100.9']",
    );
    screen_strangers(&mut twin);
    for (host, blocked, stranger) in
        [(7, Action::REJECT, HELD), (8, Action::DROP, NEW_CALL), (9, Action::REJECT, HELD)]
    {
        twin.peer = address(host).into();
        assert_eq!(twin.receive(with_offer().invite()).unwrap().action, blocked);
        assert_eq!(call(&mut twin, ALICE, BOB), stranger);
    }
}

#[test]
fn rport_is_left_empty_where_filling_it_in_would_cost_a_short_invite_its_answer() {
    let mut twin = blocking("action = 'reject'");
    let invite = Dialog::new(SPAMMER, BOB).with_contact("<sip:a>").invite();
    twin.receive(&invite).unwrap();
    let (_, text) = answer(&twin);
    assert!(text.len() <= invite.len(), "{text}");
    let shorter = invite.replace("Max-Forwards: 70\r\n", "").replace("Contact: <sip:a>\r\n", "");
    twin.receive(&shorter).unwrap();
    let (_, text) = answer(&twin);
    assert!(text.len() <= shorter.len() && text.contains(";rport;"), "{text}");
}
