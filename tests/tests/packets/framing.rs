//! The layers under SIP, and messages that are too much for the kernel.

use super::*;
use spit_common::packet::Direction::In;
use spit_lab::frames::{self, fragments, tagged, with_options};
use spit_lab::{address, address_v6};

#[test]
fn tags_options_and_jumbo_frames_change_nothing() {
    let mut twin = blocking("");
    for peer in [address(7).into(), address_v6(7).into()] {
        twin.peer = peer;
        for (caller, verdict) in [(SPAMMER, LISTED), (ALICE, NEW_CALL)] {
            let shapes: [fn(&[u8]) -> _; 6] = [
                |it| it.to_vec(),
                |it| tagged(it, &[0x8100]),
                |it| tagged(it, &[0x88a8, 0x8100]),
                |it| with_options(it, 1),
                |it| tagged(&with_options(it, 5), &[0x9100, 0x88a8, 0x8100]),
                |it| [it, &[0; 30]].concat(),
            ];
            for shape in shapes {
                let frame = shape(&twin.incoming(Dialog::new(caller, BOB).invite()));
                assert_eq!(twin.frame(In, &frame).unwrap(), verdict);
            }
            // Past one page, a test run puts the rest of the frame in further buffers.
            let jumbo = Dialog { body: "a".repeat(5000), ..Dialog::new(caller, BOB).padded(3700) };
            assert_eq!(twin.receive(jumbo.invite()).unwrap(), verdict);
        }
    }
}

#[test]
fn only_the_configured_ports_are_read() {
    let mut twin = blocking("port = [5070, 6000]");
    for (from, to, verdict) in [
        (5060, 5060, Verdict::pass(Reason::NOT_SIP)),
        (40000, 5070, LISTED),
        (5060, 6000, LISTED),
        (5070, 40000, Verdict::pass(Reason::NOT_SIP)),
    ] {
        let frame = frames::udp(
            (address(7), from).into(),
            (address(1), to).into(),
            Dialog::new(SPAMMER, BOB).invite(),
        );
        assert_eq!(twin.frame(In, &frame).unwrap(), verdict, "{from} to {to}");
    }
}

#[test]
fn a_first_fragment_that_names_a_blocked_caller_is_dropped() {
    let mut twin = blocking("");
    for peer in [address(7).into(), address_v6(7).into()] {
        twin.peer = peer;
        for (caller, verdict) in [(SPAMMER, LISTED), (ALICE, NEW_CALL)] {
            let parts = fragments(
                &twin.incoming(
                    Dialog::new(caller, BOB)
                        .with(&format!("Identity: {}", "x".repeat(2000)))
                        .invite(),
                ),
                1232,
            );
            assert_eq!(twin.frame(In, &parts[0]).unwrap(), verdict);
            assert_eq!(twin.frame(In, &parts[1]).unwrap(), Verdict::pass(Reason::FRAGMENT));
        }
    }
}

#[test]
fn what_the_kernel_cannot_read_passes_until_its_source_has_abused_that() {
    let mut twin = blocking("");
    let unreadable = [
        twin.incoming(Dialog::new(SPAMMER, BOB).padded(5000).invite()),
        twin.incoming("\r\n".repeat(100) + &Dialog::new(SPAMMER, BOB).invite()),
        twin.incoming(Dialog { early: "a:\r\n".repeat(400), ..Dialog::new(SPAMMER, BOB) }.invite()),
        fragments(&twin.incoming(Dialog::new(SPAMMER, BOB).invite()), 16).remove(0),
        fragments(&twin.incoming(Dialog::new(SPAMMER, BOB).padded(1500).invite()), 1232).remove(0),
    ];
    for frame in &unreadable {
        assert_eq!(twin.frame(In, frame).unwrap(), Verdict::pass(Reason::UNREAD));
    }
    twin.block_until(KeyKind::Evader(twin.peer.into()), Time::FOREVER).unwrap();
    for frame in &unreadable {
        assert_eq!(
            twin.frame(In, frame).unwrap(),
            Verdict { action: Action::DROP, reason: Reason::PARTLY_READ }
        );
    }
    assert_eq!(call(&mut twin, ALICE, BOB), NEW_CALL);
    assert!(twin.receive(Dialog::new(ALICE, "112").padded(5000).invite()).unwrap().lets_through());
}

#[test]
fn a_party_that_may_be_named_past_the_last_step_is_left_to_the_daemon() {
    let mut twin = blocking("");
    let late = |dialog: Dialog| {
        dialog
            .with(&["X: é"; 300].join("\r\n"))
            .with(&format!("P-Asserted-Identity: <tel:{ALICE}>"))
            .invite()
    };
    assert_eq!(
        twin.send(late(Dialog::new(BOB, "+14155550100"))).unwrap(),
        Verdict::pass(Reason::UNREAD)
    );
    twin.send(late(Dialog::new(BOB, "112"))).unwrap();
    assert_eq!(call(&mut twin, SPAMMER, BOB).reason, Reason::EMERGENCY_CALL_BACK);
    twin.put(List::Block, "198.51.100.7").unwrap();
    let contact_last = late(Dialog::new("anonymous", ALICE))
        .replace("Contact", "X")
        .replace("P-Asserted-Identity", "Contact");
    assert_eq!(twin.receive(contact_last).unwrap().reason, Reason::PARTLY_READ);
}

#[test]
fn a_blocked_caller_cannot_hide_an_unfinished_invite_under_anothers_call_id() {
    let (mut twin, honest) = (blocking(""), Dialog::new(ALICE, BOB));
    twin.receive(honest.invite()).unwrap();
    twin.send(honest.response(180)).unwrap();
    let borrowed = Dialog { id: honest.id, ..Dialog::new(SPAMMER, BOB) }
        .invite()
        .replace("Contact:", "Contact         :");
    assert_eq!(twin.receive(borrowed).unwrap(), LISTED);
}

#[test]
fn a_tcp_segment_is_never_dropped_for_its_caller() {
    let mut twin = blocking("");
    let segment = frames::tcp(twin.ends().0, twin.ends().1, 1, Dialog::new(SPAMMER, BOB).invite());
    assert_eq!(twin.frame(In, &segment).unwrap(), Verdict::pass(Reason::TCP));
    twin.block_until(KeyKind::CutOff(twin.peer.into()), Time::FOREVER).unwrap();
    assert_eq!(twin.frame(In, &segment).unwrap().action, Action::DROP);
}
