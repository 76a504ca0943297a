//! An office with one number, whose Asterisk asks spit about each call with the shipped dialplan.

use super::*;
use nix::sys::signal::Signal;
use spit_lab::asterisk::Asterisk;
use spit_lab::{kamailio, wait_for};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

const NUMBER: &str = "+12025550140";
const LISTED: &str = "+16175550102";
const PERSON: &str = "+13125550142";

const WITH_MAILBOX: &str = "+12025550141";

/// Sends a steady tone to wherever its own audio comes from, and says whether it has heard the `other`.
fn talk(lab: &Lab, host: u8, [own, other]: [u8; 2], is_over: &AtomicBool) -> bool {
    let socket = lab.world.udp((address(host), 40000)).unwrap();
    socket.set_nonblocking(true).unwrap();
    let (mut far_end, mut has_heard, mut buffer) = (None, false, [0; 2048]);
    for sequence in (0..u16::MAX).take_while(|_| !is_over.load(Ordering::Relaxed)) {
        while let Ok((length, from)) = socket.recv_from(&mut buffer) {
            (far_end, has_heard) =
                (Some(from), has_heard || buffer[..length].ends_with(&[other; 160]));
        }
        let time = (u32::from(sequence) * 160).to_be_bytes();
        let packet = [&[0x80, 0][..], &sequence.to_be_bytes(), &time, &[own; 164]].concat();
        far_end.map(|to| socket.send_to(&packet, to).unwrap());
        std::thread::sleep(Duration::from_millis(20));
    }
    has_heard
}

/// Whether the carrier and the desk each heard the other during `call`.
fn with_audio(lab: &Lab, call: impl FnOnce()) -> [bool; 2] {
    let is_over = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let ends = [(20, [0x11, 0x22]), (21, [0x22, 0x11])]
            .map(|(host, tones)| scope.spawn(move || talk(lab, host, tones, is_over)));
        let called = std::panic::catch_unwind(std::panic::AssertUnwindSafe(call));
        is_over.store(true, Ordering::Relaxed);
        called.unwrap();
        ends.map(|end| end.join().unwrap())
    })
}

#[test]
fn over_udp_a_recording_does_not_ring_the_phone_and_a_person_is_asked_once() {
    challenge(false);
}

#[test]
fn over_tls_a_recording_does_not_ring_the_phone_and_a_person_is_asked_once() {
    challenge(true);
}

fn challenge(tls: bool) {
    let lab = Lab::new().unwrap();
    let complaints = lab.write("complaints.txt", "3125550001\n3125550002\n3125550003\n").unwrap();
    let config = format!(
        "region = 'US'\nsuspects = 'challenge'\ncomplaints = {complaints:?}\n[verdicts]\nhttp = 9161\n{}",
        if tls { "[hep]\nlisten = '127.0.0.1:9060'" } else { "" }
    );
    let path = lab.write("spit.toml", &config).unwrap();
    let mut daemon = lab.daemon(&["--config", path.to_str().unwrap()]).unwrap();
    let _provider =
        kamailio::provider_over(tls, &lab, &lab.world, address(10), &[address(20)], "\"acct4471\"")
            .unwrap();
    let asterisk = Asterisk::start_over(tls, &lab, &lab.gateway, GATEWAY, address(10)).unwrap();
    let ends = [address(21), GATEWAY].map(socket);
    let desk = Phone::new(&lab.world, "101", ends, |_| Pickup::After(200, 1500))
        .unwrap()
        .register()
        .unwrap();
    let carrier = carrier(&lab, 20, address(10));
    let rings = |caller: &str, press: Option<char>| {
        let before = desk.rung().len();
        let status = carrier.call(&Attempt { press, ..Attempt::between(caller, NUMBER) }).unwrap();
        (status, desk.rung().len() > before)
    };
    let results = || {
        let events =
            lab.events().unwrap().into_iter().filter(|event| event["kind"] == "challenged");
        events
            .map(|event| format!("{} {}", event["identity"], event["reason"]).replace('"', ""))
            .collect::<Vec<_>>()
    };

    assert_eq!(rings(DIALER, None), (ANSWERED, false), "{}", asterisk.process.log());
    let press =
        || assert_eq!(rings(PERSON, Some('5')), (ANSWERED, true), "{}", asterisk.process.log());
    assert_eq!(with_audio(&lab, press), [true; 2]);
    assert_eq!([rings(PERSON, None), rings("+16175550101", None)], [(ANSWERED, true); 2]);
    assert_eq!(results(), [format!("{DIALER} failed"), format!("{PERSON} passed")]);

    let calls = lab.cli(&["calls", PERSON]).unwrap();
    assert!(calls.contains("answered") && calls.contains("passed the challenge"), "{calls}");
    let calls = lab.json(&["calls", DIALER]).unwrap();
    assert_eq!(calls[0]["outcome"], "challenged", "{calls}");
    assert!(calls.to_string().contains("asked to press a key; failed the challenge"), "{calls}");

    wait_for("the desk's report", || {
        desk.call(&Attempt::to("*77"))?;
        Ok(lab.events()?.into_iter().find(|event| event["kind"] == "report"))
    })
    .unwrap();
    assert_eq!(rings("+16175550101", None), (Some(603), false));
    lab.cli(&["report", "+16175550101", "--undo"]).unwrap();
    assert_eq!(rings("+16175550101", None), (ANSWERED, true));

    daemon.signal(Signal::SIGSTOP).unwrap();
    assert_eq!(rings(DIALER, None), (ANSWERED, true));
    daemon.signal(Signal::SIGCONT).unwrap();

    // With the kernel looking elsewhere, the dialplan alone carries out each verdict.
    lab.cli(&["block", "add", LISTED]).unwrap();
    for (action, status, is_rung) in
        [("reject", Some(603), false), ("warn", ANSWERED, true), ("divert", Some(302), false)]
    {
        std::fs::write(
            &path,
            format!("port = 5099\naction = '{action}'\ndivert-to = 'sip:box@192.0.2.9'\n{config}"),
        )
        .unwrap();
        lab.cli(&["enforce", "--config", path.to_str().unwrap()]).unwrap();
        assert_eq!(rings(LISTED, None), (status, is_rung), "{action}: {}", asterisk.process.log());
        assert_eq!(desk.last_invite().contains("[SPAM?]"), action != "reject");
    }
    if tls {
        // Asterisk has mirrored the last call too, and it counts once.
        lab.cli(&["block", "add", "+16175550103"]).unwrap();
        assert_eq!(rings("+16175550103", None), (Some(302), false));
        // A report of a call that could not be stopped would come within a second.
        std::thread::sleep(Duration::from_millis(1500));
        let events =
            lab.events().unwrap().into_iter().filter(|event| event["identity"] == "+16175550103");
        assert_eq!(
            events.map(|event| event["kind"].clone()).collect::<Vec<_>>(),
            ["block", "stopped"]
        );
    }
}

#[test]
fn a_suspect_who_presses_no_key_can_leave_a_message() {
    let lab = Lab::new().unwrap();
    let _daemon =
        lab.daemon_with("region = 'US'\nstrangers = 'challenge'\n[verdicts]\nhttp = 9161").unwrap();
    let _provider =
        kamailio::provider(&lab, &lab.world, address(10), &[address(20)], "\"acct4471\"").unwrap();
    let asterisk = Asterisk::start(&lab, &lab.gateway, GATEWAY, address(10)).unwrap();
    let carrier = carrier(&lab, 20, address(10));
    let attempt = Attempt { talk: Some(30_000), ..Attempt::between(DIALER, WITH_MAILBOX) };
    with_audio(&lab, || assert_eq!(carrier.call(&attempt).unwrap(), ANSWERED));
    wait_for("a message", || Ok(asterisk.has_message().then_some(()))).unwrap();
}
