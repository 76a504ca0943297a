//! An office with one number, whose Asterisk asks spit about each call with the shipped dialplan.

use super::*;
use nix::sys::signal::Signal;
use spit_lab::asterisk::Asterisk;
use spit_lab::{kamailio, wait_for};

const NUMBER: &str = "+12025550140";
const PERSON: &str = "+13125550142";

#[test]
fn a_recording_does_not_ring_the_phone_and_a_person_is_asked_once() {
    let lab = Lab::new().unwrap();
    let complaints = lab.write("complaints.txt", "3125550001\n3125550002\n3125550003\n").unwrap();
    let config = format!(
        "region = 'US'\nsuspects = 'challenge'\ncomplaints = {complaints:?}\n[verdicts]\nhttp = 9161"
    );
    let mut daemon = lab.daemon_with(&config).unwrap();
    let _provider =
        kamailio::provider(&lab, &lab.world, address(10), &[address(20)], "\"acct4471\"").unwrap();
    let asterisk = Asterisk::start(&lab, &lab.gateway, GATEWAY, address(10)).unwrap();
    let ends = [address(21), GATEWAY].map(socket);
    let desk = Phone::new(&lab.world, "101", ends, |_| Pickup::After(200, 700))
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
    assert_eq!(rings(PERSON, Some('5')), (ANSWERED, true), "{}", asterisk.process.log());
    assert_eq!([rings(PERSON, None), rings("+16175550101", None)], [(ANSWERED, true); 2]);
    assert_eq!(results(), [format!("{DIALER} failed"), format!("{PERSON} passed")]);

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

    // With the kernel looking elsewhere, as it does for TLS, the dialplan alone stops the call.
    daemon.stop(Signal::SIGTERM).unwrap();
    let _daemon = lab.daemon_with(&format!("port = 5099\n{config}")).unwrap();
    lab.cli(&["block", "add", "+16175550102"]).unwrap();
    assert_eq!(
        [rings("+16175550102", None), rings(PERSON, None)],
        [(Some(603), false), (ANSWERED, true)]
    );
}
