//! Calls that the kernel cannot read alone.

use super::*;
use spit_lab::sipp::{self, Ending, Sipp};
use spit_lab::wait_for;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

#[test]
fn a_fragmented_call_counts_once_wherever_its_from_is() {
    for v6 in [false, true] {
        let lab = Lab::new().unwrap();
        let (_daemon, line) = (lab.daemon(&[]).unwrap(), Line::new(&lab, v6));
        let signed = Dialog::new(ALICE, BOB).with(&format!("Identity: {}", "x".repeat(1500)));
        for (done, dialog) in (1..).zip([
            signed,
            Dialog::new(ALICE, BOB).padded(1600),
            Dialog::new(ALICE, BOB).padded(9000),
        ]) {
            assert!(line.passes(&dialog.invite()) && line.passes(&dialog.invite()));
            line.reply(&dialog.response(200));
            assert!(line.passes(&dialog.request("ACK")));
            line.reply(&dialog.callee_bye());
            expect_counts(&lab, ALICE, [done, 0, done]);
        }
    }
}

#[test]
fn padding_gives_a_blocked_caller_one_call_and_no_more() {
    for v6 in [false, true] {
        let lab = Lab::new().unwrap();
        let (_daemon, line) = (lab.daemon(&[]).unwrap(), Line::new(&lab, v6));
        lab.cli(&["block", "add", SPAMMER]).unwrap();
        assert!(!line.passes(
            &Dialog::new(SPAMMER, BOB).with(&format!("Identity: {}", "x".repeat(1500))).invite()
        ));
        assert!(line.passes(&Dialog::new(SPAMMER, BOB).padded(1600).invite()));
        assert_eq!(lab.wait_for_event("unstoppable").unwrap()["identity"], SPAMMER);
        for bytes in [1600, 5000, 30_000] {
            let invite = Dialog::new(SPAMMER, BOB).padded(bytes).invite();
            assert!(!line.passes(&invite));
            lab.cli(&["status"]).unwrap();
            assert!(!line.passes(&invite));
        }
        // Someone else's long INVITE from the same address gets through as a retransmission.
        let honest = Dialog::new(ALICE, BOB).padded(1600).invite();
        wait_for("the honest INVITE", || Ok(line.passes(&honest).then_some(()))).unwrap();
        expect_counts(&lab, ALICE, [1, 0, 0]);
    }
}

#[test]
fn tcp_and_websocket_are_read_however_they_are_cut() {
    let masked = |text: &str| {
        [
            &[0x81, 0xfe],
            &(text.len() as u16).to_be_bytes()[..],
            &[7; 4],
            &text.bytes().map(|it| it ^ 7).collect::<Vec<_>>(),
        ]
        .concat()
    };
    let plain = |text: &str| format!("\r\n\r\n{text}").into_bytes();
    let lab = Lab::new().unwrap();
    let _daemon = lab.daemon(&[]).unwrap();
    let listener = lab.gateway.enter(|| Ok(TcpListener::bind((GATEWAY, 5060))?)).unwrap();
    let upgrade = "GET / HTTP/1.1\r\nUpgrade: websocket\r\nSec-WebSocket-Protocol: sip\r\n\r\n";
    for (caller, opening, frame) in
        [(ALICE, "", &plain as &dyn Fn(&str) -> Vec<u8>), (BOB, upgrade, &masked)]
    {
        let mut phone = lab.world.enter(|| Ok(TcpStream::connect((GATEWAY, 5060))?)).unwrap();
        let (mut gateway, _) = listener.accept().unwrap();
        phone.set_nodelay(true).unwrap();
        let dialogs = [(); 3].map(|()| Dialog {
            body: Dialog::new(SPAMMER, BOB).invite(),
            ..Dialog::new(caller, "+14155550100")
        });
        let bytes = [
            opening.as_bytes(),
            &dialogs.iter().flat_map(|it| frame(&it.invite())).collect::<Vec<_>>(),
        ]
        .concat();
        for part in
            [&bytes[..37], &bytes[37..38], &bytes[38..bytes.len() - 9], &bytes[bytes.len() - 9..]]
        {
            phone.write_all(part).unwrap();
            gateway.read_exact(&mut part.to_vec()).unwrap();
        }
        expect_counts(&lab, caller, [3, 0, 0]);
    }
    expect_counts(&lab, SPAMMER, [0, 0, 0]);
}

#[test]
fn a_spammer_alone_on_tcp_is_cut_off() {
    let lab = Lab::new().unwrap();
    let (_daemon, _gateway) =
        (lab.daemon(&[]).unwrap(), Sipp::gateway(&lab, GATEWAY.into(), &["-t", "t1"]).unwrap());
    let _spammer = Sipp::caller(
        &lab,
        address(7).into(),
        &sipp::spam(SPAMMER, 40, &[Ending::CalleeHangsUp], 200),
        5.0,
        &["-t", "t1"],
    )
    .unwrap();
    assert_eq!(lab.wait_for_event("cut-off").unwrap()["source"], "198.51.100.7");
    let honest =
        Sipp::caller(&lab, address(8).into(), &sipp::honest(ALICE, 4, 200), 5.0, &["-t", "t1"])
            .unwrap()
            .finish()
            .unwrap();
    assert_eq!(honest.successful, 4);
    wait_for("dropped segments", || Ok((lab.packets("kernel", "evasion")? > 0).then_some(())))
        .unwrap();
    let calls =
        lab.json(&["explain", SPAMMER]).unwrap()["callers"][0]["setups_from"].as_u64().unwrap();
    assert!(calls < 40, "{calls} calls got through");
    let decision = lab.json(&["explain", "198.51.100.7"]).unwrap()["decision"].to_string();
    assert!(decision.contains("TCP from 198.51.100.7 is refused until"), "{decision}");
    assert_eq!(lab.json(&["block", "remove", "198.51.100.7"]).unwrap()["removed"], 2);
}

#[test]
fn a_gateway_that_warns_or_diverts_cuts_nobody_off() {
    for action in ["warn", "divert"] {
        let lab = Lab::new().unwrap();
        let _daemon =
            lab.daemon(&["--action", action, "--divert-to", "sip:box@pbx.example"]).unwrap();
        let _gateway = Sipp::gateway(&lab, GATEWAY.into(), &["-t", "t1"]).unwrap();
        lab.cli(&["block", "add", SPAMMER]).unwrap();
        let calls = sipp::spam(SPAMMER, 12, &[Ending::CalleeHangsUp], 100);
        let caller = Sipp::caller(&lab, address(7).into(), &calls, 5.0, &["-t", "t1"]).unwrap();
        assert_eq!(caller.finish().unwrap().successful, 12, "{action}");
        assert!(lab.events().unwrap().iter().all(|it| it["kind"] != "cut-off"));
    }
}

#[test]
fn a_connection_with_other_callers_loses_nothing_and_the_call_is_reported() {
    for flags in [&[][..], &["--trunk", "198.51.100.7"]] {
        let lab = Lab::new().unwrap();
        let (_daemon, _gateway) = (
            lab.daemon(flags).unwrap(),
            Sipp::gateway(&lab, GATEWAY.into(), &["-t", "t1"]).unwrap(),
        );
        lab.cli(&["block", "add", SPAMMER]).unwrap();
        let (honest, spam) =
            (sipp::honest(ALICE, 2, 100), sipp::spam(SPAMMER, 8, &[Ending::CallerHangsUp], 100));
        let calls = if flags.is_empty() {
            [&honest[..], &spam, &honest].concat()
        } else {
            [&spam[..], &honest, &honest].concat()
        };
        let counts = Sipp::caller(&lab, address(7).into(), &calls, 10.0, &["-t", "t1"])
            .unwrap()
            .finish()
            .unwrap();
        assert_eq!((counts.successful, lab.packets("kernel", "evasion").unwrap()), (12, 0));
        assert_eq!(
            lab.events().unwrap().iter().filter(|it| it["kind"] == "unstoppable").count(),
            8
        );
    }
}

#[test]
fn calls_that_prove_nothing_cut_nobody_off() {
    let lab = Lab::new().unwrap();
    let _daemon = lab.daemon(&[]).unwrap();
    lab.cli(&["block", "add", SPAMMER]).unwrap();
    let _listener = lab.gateway.enter(|| Ok(TcpListener::bind((GATEWAY, 5060))?)).unwrap();
    let mut phone = lab.world.enter(|| Ok(TcpStream::connect((GATEWAY, 5060))?)).unwrap();
    for _ in 0..10 {
        let dialog = Dialog::new(SPAMMER, BOB);
        phone.write_all((dialog.invite() + &dialog.request("ACK")).as_bytes()).unwrap();
    }
    expect_counts(&lab, SPAMMER, [10, 0, 0]);
    assert!(lab.events().unwrap().iter().all(|it| it["kind"] != "cut-off"));
}

#[test]
fn h323_calls_feed_the_same_counters() {
    let lab = Lab::new().unwrap();
    let _daemon = lab.daemon(&["--port", "1720"]).unwrap();
    let listener = lab.gateway.enter(|| Ok(TcpListener::bind((GATEWAY, 1720))?)).unwrap();
    let signal = |from: &TcpStream, to: &TcpStream, flag: u8, kind: u8, elements: &[u8]| {
        let mut packet =
            [&[3, 0, 0, 9 + elements.len() as u8, 8, 2, flag, 1, kind], elements].concat();
        { from }.write_all(&packet).unwrap();
        { to }.read_exact(&mut packet).unwrap();
    };
    for number in [true, false] {
        let phone = lab.world.enter(|| Ok(TcpStream::connect((GATEWAY, 1720))?)).unwrap();
        let (gateway, source) = listener.accept().unwrap();
        let calling =
            if number { [&[0x6c, 12, 0x91], &ALICE.as_bytes()[1..]].concat() } else { Vec::new() };
        signal(&phone, &gateway, 0, 0x05, &calling);
        signal(&gateway, &phone, 0x80, 0x07, &[]);
        if number {
            signal(&gateway, &phone, 0x80, 0x5a, &[8, 2, 0x80, 0x90]);
            expect_counts(&lab, ALICE, [1, 0, 1]);
        } else {
            signal(&phone, &gateway, 0, 0x5a, &[]);
            let by_address = |it: &serde_json::Value| {
                it["identity"] == source.ip().to_string() && it["hangups_from"] == 1
            };
            wait_for("the address's call", || {
                Ok(lab.json(&["top"])?.as_array().unwrap().iter().any(by_address).then_some(()))
            })
            .unwrap();
        }
    }
}
