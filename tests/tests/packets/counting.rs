//! What counts as a setup and as a hang-up.

use super::*;
use spit_common::event::Step;
use spit_common::tables::CallFlags;
use std::time::Duration;

/// Setups from and to it, then hang-ups from and to it.
fn counts(twin: &mut Twin, identity: &str) -> [u32; 4] {
    let it = twin.counters(identity).unwrap();
    [it.setups_from, it.setups_to, it.hangups_from, it.hangups_to]
}

#[test]
fn retransmissions_challenges_forks_and_reinvites_are_one_setup() {
    let (mut twin, dialog) = (Twin::new("").unwrap(), Dialog::new(ALICE, BOB));
    assert_eq!(twin.receive(dialog.invite()).unwrap(), NEW_CALL);
    assert_eq!(twin.receive(dialog.invite()).unwrap().reason, Reason::SAME_CALL);
    for challenge in [401, 407] {
        twin.send(dialog.response(challenge)).unwrap();
        twin.receive(dialog.request("ACK")).unwrap();
        assert_eq!(twin.receive(dialog.invite()).unwrap().reason, Reason::SAME_CALL);
    }
    let fork = Dialog { target: "sip:bob-desk@192.0.2.20".into(), ..dialog.clone() };
    assert_eq!(twin.receive(fork.invite()).unwrap().reason, Reason::SAME_CALL);
    connect(&mut twin, &dialog);
    assert_eq!(twin.receive(dialog.request("INVITE")).unwrap().reason, Reason::IN_CALL);
    assert_eq!(counts(&mut twin, ALICE), [1, 0, 0, 0]);
}

#[test]
fn one_call_id_for_call_after_call_hides_nothing() {
    let (mut twin, first) = (Twin::new("").unwrap(), Dialog::new(ALICE, BOB));
    for number in 0..10 {
        let dialog =
            Dialog { id: first.id.clone(), ..Dialog::new(ALICE, &format!("+1415555000{number}")) };
        connect(&mut twin, &dialog);
        twin.send(dialog.callee_bye()).unwrap();
    }
    assert_eq!(counts(&mut twin, ALICE), [10, 0, 0, 10]);
}

#[test]
fn an_outgoing_setup_counts_for_its_callee() {
    let (mut twin, dialog) = (Twin::new("").unwrap(), Dialog::new(BOB, ALICE));
    twin.send(dialog.invite()).unwrap();
    twin.send(dialog.invite()).unwrap();
    twin.receive(dialog.response(200)).unwrap();
    twin.receive(dialog.callee_bye()).unwrap();
    assert_eq!(counts(&mut twin, ALICE), [0, 1, 1, 0]);
    assert_eq!(counts(&mut twin, BOB), [0; 4]);
}

#[test]
fn only_the_first_bye_counts_and_through_its_dialog() {
    let mut twin = Twin::new("").unwrap();
    let [first, second] = [(); 2].map(|()| Dialog::new(ALICE, BOB));
    connect(&mut twin, &first);
    twin.send(first.callee_bye()).unwrap();
    twin.send(first.callee_bye()).unwrap();
    twin.receive(first.request("BYE")).unwrap();
    assert_eq!(counts(&mut twin, ALICE), [1, 0, 0, 1]);
    connect(&mut twin, &second);
    twin.receive(second.request("BYE")).unwrap();
    assert_eq!(counts(&mut twin, ALICE), [2, 0, 1, 1]);
    assert_eq!(counts(&mut twin, BOB), [0; 4]);
}

#[test]
fn a_duration_runs_from_the_answer_to_the_bye() {
    let (mut twin, dialog) = (Twin::new("").unwrap(), Dialog::new(ALICE, BOB));
    twin.receive(dialog.invite()).unwrap();
    twin.send(dialog.response(180)).unwrap();
    twin.wait(Duration::from_secs(9));
    twin.send(dialog.response(200)).unwrap();
    twin.wait(Duration::from_secs(1));
    twin.send(dialog.response(200)).unwrap();
    twin.receive(dialog.request("ACK")).unwrap();
    twin.wait(Duration::from_secs(41));
    twin.receive(dialog.request("BYE")).unwrap();
    let last = twin.events.last().unwrap();
    assert_eq!(
        (last.step, last.time.since(last.call.settled)),
        (Step::FINISHED, Duration::from_secs(42))
    );
}

#[test]
fn cancel_busy_a_stray_bye_and_an_endless_dialog_give_no_hang_up() {
    let mut twin = Twin::new("").unwrap();
    for status in [487, 486] {
        let dialog = Dialog::new(ALICE, BOB);
        twin.receive(dialog.invite()).unwrap();
        if status == 487 {
            twin.receive(dialog.opening("CANCEL")).unwrap();
            twin.send(dialog.response_to("CANCEL", 200)).unwrap();
        }
        twin.send(dialog.response(status)).unwrap();
        twin.receive(dialog.request("ACK")).unwrap();
        twin.receive(dialog.request("BYE")).unwrap();
        let last = twin.events.last().unwrap();
        assert_eq!(
            (last.step, last.call.status, last.call.is(CallFlags::CANCELLED)),
            (Step::FINISHED, status, status == 487)
        );
    }
    assert_eq!(
        twin.receive(Dialog::new(ALICE, BOB).request("BYE")).unwrap().reason,
        Reason::UNKNOWN_CALL
    );
    let endless = Dialog::new(ALICE, BOB);
    connect(&mut twin, &endless);
    twin.wait(Duration::from_hours(13));
    assert_eq!(twin.receive(endless.request("BYE")).unwrap().reason, Reason::UNKNOWN_CALL);
    assert_eq!(counts(&mut twin, ALICE), [3, 0, 0, 0]);
}

#[test]
fn deposits_and_refers_are_marked_and_a_referred_call_is_no_call_back() {
    let mut twin = Twin::new("voicemail = 'sip:voicemail@example.com'").unwrap();
    let onward: [fn(&Dialog) -> String; 4] = [
        |it| Dialog { target: "sip:voicemail@example.com".into(), ..it.clone() }.invite(),
        |_| Dialog::new(ALICE, "voicemail").invite(),
        |it| it.clone().with("Diversion: <sip:bob@example.com>;reason=no-answer").response(181),
        |it| {
            it.clone().with("History-Info: <sip:box@example.com;cause=486>;index=1.1").response(183)
        },
    ];
    for (done, message) in onward.into_iter().enumerate() {
        let dialog = Dialog::new(ALICE, BOB);
        twin.receive(dialog.invite()).unwrap();
        twin.send(message(&dialog)).unwrap();
        connect(&mut twin, &dialog);
        twin.receive(dialog.request("BYE")).unwrap();
        assert_eq!(twin.counters(ALICE).unwrap().deposits, done as u32 + 1);
    }
    let dialog = Dialog::new(ALICE, BOB);
    connect(&mut twin, &dialog);
    twin.receive(dialog.request("REFER")).unwrap();
    twin.receive(dialog.request("REFER")).unwrap();
    twin.send(Dialog::new(BOB, ALICE).with("Referred-By: <sip:alice@example.com>").invite())
        .unwrap();
    let counters = twin.counters(ALICE).unwrap();
    assert_eq!((counters.refers, counters.setups_to), (1, 0));
}

#[test]
fn a_name_travels_with_its_first_call_and_a_full_ring_counts_its_losses() {
    let mut twin = Twin::new("").unwrap();
    call(&mut twin, "carol", BOB);
    let carol = twin.identity("carol@example.com").unwrap();
    assert_eq!(twin.names.text(carol), "carol@example.com");
    let frame = spit_lab::frames::udp(
        twin.ends().1,
        twin.ends().0,
        Dialog::new(ALICE, BOB).response_to("REGISTER", 200),
    );
    let options = aya::programs::TestRunOptions {
        data_in: Some(&frame),
        repeat: 50_000,
        ..Default::default()
    };
    aya::programs::TestRun::test_run(
        twin.kernel
            .program::<aya::programs::SchedClassifier>(spit_user::dataplane::kernel::EGRESS)
            .unwrap(),
        options,
    )
    .unwrap();
    let mut read = 0;
    twin.kernel.read_reports(usize::MAX, |_| read += 1);
    let lost = twin.kernel.stats().unwrap().events_lost;
    // The first registration also reports its four exemptions.
    assert!(lost > 0 && read + lost == 50_004, "{read} read and {lost} lost");
}
