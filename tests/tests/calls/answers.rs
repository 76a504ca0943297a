//! What real SIP software makes of spit's answers.

use super::*;
use nix::sys::signal::Signal;
use spit_lab::sipp::{self, Ending, Sipp};
use spit_lab::{Process, kamailio, output};
use std::process::Command;

/// Its caller is on a trunk, which may get an answer that is longer than its INVITE.
fn rejecting(lab: &Lab, flags: &[&str]) -> Process {
    let daemon = lab
        .daemon(&[&["--trunk", "198.51.100.7", "--trunk", "2001:db8::7"], flags].concat())
        .unwrap();
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    daemon
}

/// tshark's reading of each SIP message that `work` causes. It must find no fault in an answer.
fn on_the_wire(lab: &Lab, messages: usize, work: impl FnOnce()) -> Vec<String> {
    let (mut capture, path) = lab.capture("not icmp6 and not arp and not icmp").unwrap();
    work();
    let tshark = |filter: &str| {
        let options = [
            "-o",
            "ip.check_checksum:TRUE",
            "-o",
            "udp.check_checksum:TRUE",
            "-T",
            "fields",
            "-e",
            "sip.Method",
            "-e",
            "sip.Status-Code",
            "-Y",
            filter,
            "-r",
        ];
        let listed = output(Command::new("tshark").args(options).arg(&path)).unwrap_or_default();
        listed.lines().map(|it| it.trim().to_owned()).collect::<Vec<_>>()
    };
    spit_lab::wait_for("the capture", || Ok((tshark("sip").len() >= messages).then_some(())))
        .unwrap();
    // Long enough for a first retransmission.
    std::thread::sleep(std::time::Duration::from_millis(1200));
    capture.stop(Signal::SIGINT).unwrap();
    assert_eq!(
        tshark(
            "sip.Status-Code && (udp.checksum.status != 1 || ip.checksum.status == 0 || _ws.malformed || _ws.expert.severity >= warning)"
        ),
        [""; 0]
    );
    tshark("sip")
}

#[test]
fn sipp_takes_each_answer_and_its_ack_never_reaches_the_gateway() {
    for (flags, from, status) in [
        (&["--redress-url", "https://example.com/appeal"][..], address(7).into(), "603"),
        (&["--reject-code", "608"], address_v6(7).into(), "608"),
        (&["--action", "divert", "--divert-to", "sip:box@pbx.example"], address(7).into(), "302"),
    ] {
        let lab = Lab::new().unwrap();
        let _daemon = rejecting(&lab, flags);
        let seen = on_the_wire(&lab, 6, || {
            let counts = Sipp::caller(
                &lab,
                from,
                &sipp::spam(SPAMMER, 2, &[Ending::CallerHangsUp], 0),
                2.0,
                &[],
            )
            .unwrap()
            .finish()
            .unwrap();
            assert_eq!(
                (counts.logged(&format!("SIP/2.0 {status}")), counts.retransmissions),
                (2, 0)
            );
        });
        assert_eq!(seen, ["INVITE", status, "ACK"].repeat(2));
        assert_eq!(lab.packets("kernel", "own-answer").unwrap(), 2);
        let stopped = lab.wait_for_event("stopped").unwrap();
        assert_eq!([&stopped["identity"], &stopped["callee"]], [SPAMMER, "+14155550000"]);
    }
}

#[test]
fn kamailio_takes_a_rejection_and_passes_it_back() {
    let lab = Lab::new().unwrap();
    let _daemon = rejecting(&lab, &["--redress-url", "tel:+18005550100"]);
    let _proxy = kamailio::start(
        &lab,
        &lab.world,
        "listen=udp:198.51.100.7:5060",
        &["tm"],
        "",
        "t_relay();",
    )
    .unwrap();
    let phone = lab.world.udp((address(9), 5060)).unwrap();
    let seen = on_the_wire(&lab, 3, || {
        phone
            .send_to(
                Dialog::new(SPAMMER, &format!("sip:{BOB}@{GATEWAY}")).invite().as_bytes(),
                (address(7), 5060),
            )
            .unwrap();
        let last = std::iter::repeat_with(|| receive(&phone))
            .find(|it| !it.starts_with("SIP/2.0 100"))
            .unwrap();
        assert!(
            last.starts_with("SIP/2.0 603 Network Blocked")
                && last.contains("v=analytics1;tel=+18005550100"),
            "{last}"
        );
    });
    assert_eq!(seen, ["INVITE", "603", "ACK"]);
}

#[test]
fn baresip_takes_a_rejection() {
    let lab = Lab::new().unwrap();
    let (_daemon, folder) = (rejecting(&lab, &[]), lab.new_path("baresip"));
    std::fs::create_dir(&folder).unwrap();
    let config = "sip_listen 198.51.100.7:5060\nnet_interface 198.51.100.7\nmodule_path /usr/lib/baresip/modules\nmodule g711.so\nmodule_app account.so\nmodule_app menu.so\n";
    std::fs::write(folder.join("config"), config).unwrap();
    std::fs::write(folder.join("accounts"), format!("<sip:{SPAMMER}@198.51.100.7>;regint=0\n"))
        .unwrap();
    let seen = on_the_wire(&lab, 3, || {
        let mut command = Command::new("baresip");
        command.arg("-f").arg(&folder).args([
            "-4",
            "-t",
            "3",
            "-e",
            &format!("/dial sip:{BOB}@{GATEWAY}"),
        ]);
        lab.start(&lab.world, &mut command).unwrap().wait_for_log("603 Decline").unwrap();
    });
    assert_eq!(seen, ["INVITE", "603", "ACK"]);
}

#[test]
fn the_daemon_answers_what_the_kernel_cannot() {
    for v6 in [false, true] {
        let lab = Lab::new().unwrap();
        let (_daemon, line) = (rejecting(&lab, &[]), Line::new(&lab, v6));
        // The INVITE comes in fragments, and its answer needs fragments too.
        let vias: String = (0..40)
            .map(|hop| format!("Via: SIP/2.0/UDP hop{hop}.example;branch=z9hG4bK{hop}\r\n"))
            .collect();
        let dialog = Dialog { late: vias.clone(), ..Dialog::new(SPAMMER, BOB) };
        let seen = on_the_wire(&lab, 2, || {
            assert!(!line.passes(&dialog.invite()));
            let answer = receive(&line.phone);
            assert!(
                answer.starts_with("SIP/2.0 603 Decline\r\n") && answer.contains(&vias),
                "{answer}"
            );
        });
        assert_eq!(seen, ["INVITE", "603"]);
    }
}
