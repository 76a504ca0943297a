//! Captures as people have them.

use super::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;
use spit_lab::frames::{self, fragments, pcap_header, pcap_record, tagged};
use spit_lab::sip::Dialog;
use spit_lab::{GATEWAY, address, address_v6};
use spit_user::sources::wire::Assembler;
use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

fn ends() -> (SocketAddr, SocketAddr) {
    ((address(7), 40_000).into(), (GATEWAY, 7070).into())
}

fn pcap(link: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    [pcap_header(link), frames.iter().flat_map(|it| pcap_record(Duration::ZERO, it)).collect()]
        .concat()
}

fn inspect(file: &[u8]) -> Vec<Value> {
    String::from_utf8(run(&["inspect", "--json"], &[file]).stdout)
        .unwrap()
        .lines()
        .map(|it| serde_json::from_str(it).unwrap())
        .collect()
}

/// Each way's frames of thirty calls of a recording, ten seconds apart.
fn spam() -> [Vec<u8>; 2] {
    let ((caller, gateway), mut files) = (ends(), [pcap_header(1), pcap_header(1)]);
    for number in 0..30 {
        let dialog = Dialog::new(SPAMMER, &format!("+141555501{number:02}"));
        for (way, after, message) in [
            (0, 0, dialog.invite()),
            (0, 1, dialog.invite()),
            (1, 2, dialog.response(200)),
            (0, 3, dialog.request("ACK")),
            (1, 9, dialog.callee_bye()),
        ] {
            let frame = if way == 0 {
                frames::udp(caller, gateway, message)
            } else {
                frames::udp(gateway, caller, message)
            };
            files[way].extend(pcap_record(
                Duration::from_secs(1_772_366_400 + 10 * number + after),
                &frame,
            ));
        }
    }
    files
}

#[test]
fn several_files_are_merged_and_counted_whole() {
    let [incoming, outgoing] = spam();
    for (flags, calls_before_block, suspected) in
        [(&[][..], 6, 1), (&["--detectors", "paper"], 20, 0)]
    {
        let outcome = replay(flags, &[&outgoing, &incoming]);
        let expected = json!({"identity": SPAMMER, "source": "198.51.100.7", "setups_from": 30, "setups_to": 0, "hangups_from": 0, "hangups_to": 30,
            "s": 30.0 / 30_f64.sqrt(), "t": -30.0 / 30_f64.sqrt(), "blocked": true, "calls_before_block": calls_before_block,
            "calls_stopped": 30 - calls_before_block, "calls_suspected": suspected, "treatment": "drop", "rule": "learned"});
        assert_eq!((&outcome["calls"], &outcome["identities"][0]), (&json!(30), &expected));
    }
    assert_eq!(replay(&["--local", "198.51.100.7"], &[&outgoing, &incoming])["calls"], 0);
}

#[test]
fn every_link_and_tunnel_gives_the_same_message() {
    let message = Dialog::new(SPAMMER, "bob").invite();
    let frame = frames::udp(ends().0, ends().1, &message);
    let ip = &frame[14..];
    let wrap = |protocol: u8, parts: &[&[u8]]| {
        let header = etherparse::Ipv4Header::new(
            parts.concat().len() as u16,
            9,
            protocol.into(),
            [192, 0, 2, 1],
            [192, 0, 2, 2],
        )
        .unwrap();
        [&frame[..14], &header.to_bytes(), &parts.concat()].concat()
    };
    let sctp = |flags: u8, sequence: u8, data: &str| {
        wrap(
            132,
            &[
                &[0x13; 12],
                &[0, flags],
                &(16 + data.len() as u16).to_be_bytes(),
                &[0, 0, 0, sequence],
                &[0; 8],
                data.as_bytes(),
            ],
        )
    };
    for (name, link, frames) in [
        ("stacked tags", 1, vec![tagged(&frame, &[0x88a8, 0x8100])]),
        ("loopback", 0, vec![[&[2, 0, 0, 0], ip].concat()]),
        ("raw IP", 101, vec![ip.to_vec()]),
        ("cooked v1", 113, vec![[&[0; 14][..], &[8, 0], ip].concat()]),
        ("cooked v2", 276, vec![[&[8, 0][..], &[0; 18], ip].concat()]),
        (
            "PPPoE",
            1,
            vec![[&frame[..12], &[0x88, 0x64, 0x11, 0, 0, 1, 0, 0, 0, 0x21], ip].concat()],
        ),
        ("IP in IP", 1, vec![wrap(4, &[ip])]),
        ("GRE", 1, vec![wrap(47, &[&[0x20, 0, 8, 0, 0, 0, 0, 1], ip])]),
        (
            "PPP in GRE",
            1,
            vec![wrap(47, &[&[0x30, 1, 0x88, 0x0b], &[0; 8], &[0xff, 3, 0, 0x21], ip])],
        ),
        ("ERSPAN", 1, vec![wrap(47, &[&[0x10, 0, 0x88, 0xbe], &[0; 12], &frame])]),
        ("SCTP", 1, vec![sctp(3, 0, &message)]),
        ("SCTP in two chunks", 1, vec![sctp(2, 4, &message[..50]), sctp(1, 5, &message[50..])]),
        ("fragments, last first", 1, fragments(&frame, 64).into_iter().rev().collect()),
        (
            "IPv6 fragments",
            1,
            fragments(
                &frames::udp((address_v6(7), 1).into(), (address_v6(1), 2).into(), &message),
                96,
            ),
        ),
    ] {
        let read = inspect(&pcap(link, &frames));
        assert_eq!(
            json!(
                read.iter()
                    .map(|it| [&it["frame"], &it["method"], &it["identity"]])
                    .collect::<Vec<_>>()
            ),
            json!([[frames.len(), "INVITE", SPAMMER]]),
            "{name}"
        );
    }
    assert_eq!(inspect(message.as_bytes())[0]["identity"], SPAMMER);
}

#[test]
fn gzip_a_pipe_and_a_file_cut_short_are_read() {
    let [whole, _] = spam();
    let mut packed =
        flate2::write::GzEncoder::new(tempfile::tempfile().unwrap(), Default::default());
    packed.write_all(&whole).unwrap();
    let mut packed = packed.finish().unwrap();
    std::io::Seek::rewind(&mut packed).unwrap();
    assert_eq!(
        spit_lab::output(spit(&["inspect", "-"]).unwrap().stdin(packed)).unwrap().lines().count(),
        90
    );
    let cut = run(&["inspect"], &[&whole[..whole.len() - 7]]);
    assert!(cut.status.success() && String::from_utf8_lossy(&cut.stdout).lines().count() == 89);
    assert!(String::from_utf8_lossy(&cut.stderr).contains("is cut short after frame 89"));
    assert!(refusal(&["inspect"], &[b"hello"]).contains("neither a capture nor a SIP message"));
    assert!(refusal(&["replay"], &[&pcap(127, &[vec![0; 99]])]).contains("link type 127"));
}

#[test]
fn a_message_is_read_inside_tzsp_gtp_and_hep_and_from_a_first_fragment_alone() {
    let invite = Dialog { body: "a=x\r\n".repeat(400), ..Dialog::new(SPAMMER, "bob") }.invite();
    let whole = frames::udp(ends().0, ends().1, &invite);
    let wrapped = |port: u16, parts: &[&[u8]]| {
        frames::udp(ends().0, (ends().1.ip(), port).into(), parts.concat())
    };
    let chunk = |kind: u8, value: &[u8]| {
        [&[0, 0, 0, kind][..], &(6 + value.len() as u16).to_be_bytes(), value].concat()
    };
    let fields: [(u8, &[u8]); 6] = [
        (3, &[192, 0, 2, 1]),
        (4, &[192, 0, 2, 2]),
        (7, &[19, 196]),
        (8, &[19, 196]),
        (11, &[1]),
        (15, invite.as_bytes()),
    ];
    let chunks = fields.map(|(kind, value)| chunk(kind, value)).concat();
    let mut first = whole[..14 + 1500].to_vec();
    first[16..18].copy_from_slice(&1500_u16.to_be_bytes());
    first[20] = 0x20;
    for (name, frame) in [
        ("TZSP", wrapped(37008, &[&[1, 0, 0, 1, 0, 10, 1, 99, 1], &whole])),
        (
            "GTP-U",
            wrapped(
                2152,
                &[&[0x34, 0xff, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0x85, 1, 0, 9, 0], &whole[14..]],
            ),
        ),
        ("HEP", wrapped(9060, &[b"HEP3", &(6 + chunks.len() as u16).to_be_bytes(), &chunks])),
        ("a first fragment", first),
    ] {
        assert_eq!(
            replay(&[], &[&pcap(1, &[frame])])["identities"][0]["identity"],
            SPAMMER,
            "{name}"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_stream_gives_each_message_once_however_it_is_cut_swapped_and_repeated(cuts in prop::collection::vec((1..400_usize, 0..4), 1..40), start: u32) {
        let messages = ["", "INVITE sip:x SIP/2.0\r\n\r\n", "v=0\n"].map(|body| Dialog { body: body.into(), ..Dialog::new(SPAMMER, "bob") }.invite());
        let (stream, mut at, mut segments) = (messages.join("\r\n\r\n"), 0, Vec::new());
        for (length, mishap) in cuts.into_iter().chain([(usize::MAX / 2, 0)]) {
            let end = stream.len().min(at + length);
            let from = if mishap == 1 { at / 2 } else { at };
            segments.push(frames::tcp(ends().0, ends().1, start.wrapping_add(from as u32), &stream[from..end]));
            if let (2, count @ 3..) = (mishap, segments.len()) {
                segments.swap(count - 1, count - 2);
            }
            at = end;
        }
        let (mut assembler, mut seen) = (Assembler::default(), Vec::new());
        for segment in segments {
            assembler.frame(1, &segment, &mut |it| seen.push(String::from_utf8_lossy(it.bytes).into_owned()));
        }
        prop_assert_eq!(seen, messages);
    }
}
