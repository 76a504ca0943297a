//! Signalling that Kamailio mirrors by HEP.

use super::*;
use spit_lab::frames::hep;
use spit_lab::sip::header;
use spit_lab::{Process, tls, wait_for};

fn listening(lab: &Lab, more: &str) -> Process {
    let config = lab.write("spit.toml", format!("[hep]\nlisten = '127.0.0.1:9060'\nkey = 'sesame'\nsenders = ['127.0.0.1', '{GATEWAY}']\n{more}")).unwrap();
    lab.daemon(&["--config", config.to_str().unwrap()]).unwrap()
}

/// It answers every call itself, over UDP and TLS.
fn mirroring_gateway(lab: &Lab) -> Process {
    let snippet = include_str!("../../../packaging/kamailio-hep.cfg").replace("THE KEY", "sesame");
    tls::gateway(lab, &[], &snippet, "if (method != \"ACK\") { sl_send_reply(\"200\", \"OK\"); }")
        .unwrap()
}

/// Sends an INVITE, an ACK and a BYE, and waits for both answers.
fn whole_call(mut dialog: Dialog, mut exchange: impl FnMut(&str, bool) -> String) {
    let answer = exchange(&dialog.invite(), true);
    dialog.to_tag = header(&answer, "To").unwrap().split_once("tag=").unwrap().1.to_owned();
    exchange(&dialog.request("ACK"), false);
    assert!(exchange(&dialog.request("BYE"), true).starts_with("SIP/2.0 200"));
}

#[test]
fn a_tls_call_is_seen_through_kamailio_and_a_plain_one_counts_once() {
    let lab = Lab::new().unwrap();
    let (_daemon, _gateway) = (listening(&lab, ""), mirroring_gateway(&lab));
    let phone = lab.world.udp((address(7), 5060)).unwrap();
    whole_call(Dialog::new(ALICE, BOB), |message, is_answered| {
        phone.send_to(message.as_bytes(), (GATEWAY, 5060)).unwrap();
        if is_answered { receive(&phone) } else { String::new() }
    });

    let mut spammer = tls::Caller::connect(&lab).unwrap();
    for number in 0..12 {
        whole_call(
            Dialog::new(SPAMMER, &format!("+141555501{number:02}")),
            |message, is_answered| {
                spammer.send(message).unwrap();
                if is_answered { spammer.receive() } else { String::new() }
            },
        );
    }
    expect_counts(&lab, SPAMMER, [12, 12, 0]);
    assert_eq!(lab.wait_for_event("block").unwrap()["identity"], SPAMMER);
    assert_eq!(lab.wait_for_event("unstoppable").unwrap()["identity"], SPAMMER);
    assert!(lab.packets("daemon", "same-call").unwrap() > 0, "the plain call was not mirrored");
    expect_counts(&lab, ALICE, [1, 1, 0]);
}

#[test]
fn a_wrong_key_a_wrong_sender_and_too_high_a_rate_are_refused() {
    let lab = Lab::new().unwrap();
    let mut daemon = listening(&lab, "messages-per-second = 2");
    let send = |host: u8, packet: &[u8]| {
        lab.gateway.udp(([127, 0, 0, host], 0)).unwrap().send_to(packet, "127.0.0.1:9060").unwrap()
    };
    send(1, &hep("guess", &Dialog::new(SPAMMER, BOB).invite()));
    send(2, &hep("sesame", &Dialog::new(SPAMMER, BOB).invite()));
    send(1, b"HEP3\0\x0c\0\0\0\0\0\0");
    for _ in 0..50 {
        send(1, &hep("sesame", &Dialog::new(ALICE, BOB).invite()));
    }
    let losses = wait_for("every message", || {
        let (losses, read) =
            (lab.json(&["status"])?["losses"].take(), lab.packets("daemon", "new-call")?);
        Ok((losses["hep-shed"].as_u64().unwrap() + read == 50).then_some(losses))
    })
    .unwrap();
    assert!(losses["hep-refused"] == 3 && losses["hep-shed"] != 0, "{losses}");
    daemon.wait_for_log("its key is not hep.key").unwrap();
    expect_counts(&lab, SPAMMER, [0, 0, 0]);
}
