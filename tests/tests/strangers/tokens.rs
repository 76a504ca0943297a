//! What the gateway makes of tokens. Here the test is the caller's proxy, and so holds them.

use super::call_me_back::{UNLIMITED, offers, subscriber};
use super::*;
use spit_lab::federation::{Federation, MEDIATOR, Terms};

fn carrying(dialog: &Dialog, token: &str) -> String {
    dialog.invite().replacen(" SIP/2.0", &format!(";spit-token={token} SIP/2.0"), 1)
}

#[test]
fn only_a_fresh_token_for_this_very_call_rings_the_phone() {
    let lab = Lab::new().unwrap();
    let _all = Federation::start(
        &lab,
        &Terms {
            ring: 2,
            site: UNLIMITED,
            authority_flags: &["--token-life=3s"],
            ..Terms::default()
        },
    )
    .unwrap();
    let (alice, bob, carol) = (
        registered(&lab, "alice@a.example", 7),
        subscriber(&lab, BOB, 20),
        subscriber(&lab, "carol@b.example", 21),
    );
    let proxy = Handset::new(&lab.world, &alice.name, (PROVIDER, 5099)).unwrap();
    let new_call = || proxy.dialog(BOB).with_contact("<sip:alice@198.51.100.7:5060>");
    let fetch = || {
        let dialog = new_call();
        proxy.send(&dialog.invite(), (MEDIATOR, 5060)).unwrap();
        let redirect = proxy.outcome(&dialog, "INVITE").unwrap();
        (
            dialog,
            redirect
                .uri("Contact")
                .strip_prefix("sip:bob@b.example;spit-token=")
                .expect(&redirect.text)
                .to_owned(),
        )
    };
    let refused = |dialog: &Dialog, token: &str, reason: &str| {
        let dialog = Dialog { via: new_call().via, ..dialog.clone() };
        proxy.send(&carrying(&dialog, token), DOOR).unwrap();
        assert_eq!(
            (proxy.outcome(&dialog, "INVITE").unwrap().status(), last_reason(&lab).as_str()),
            (403, reason)
        );
    };
    let rings = || {
        [&bob, &carol]
            .iter()
            .flat_map(|it| it.heard())
            .filter(|it| it.text.starts_with("INVITE"))
            .count()
    };

    assert_eq!(
        (proxy.call(&new_call(), DOOR).unwrap(), offers(&bob).len()),
        (480, 1),
        "with no token"
    );
    bob.reply_to_offers(Some("yes"));
    let (stale, old) = fetch();
    let (dialog, token) = fetch();
    let (wrong, flipped) = (
        "its token is forged, or is another call's",
        if &token[60..61] == "A" { "B" } else { "A" },
    );
    refused(&dialog, "", "its token is no token");
    refused(&dialog, &format!("{}{flipped}{}", &token[..60], &token[61..]), wrong);
    refused(&new_call(), &token, wrong);
    refused(&Dialog { from: "<sip:mallory@a.example>".into(), ..dialog.clone() }, &token, wrong);
    refused(&Dialog { target: "sip:carol@b.example".into(), ..dialog.clone() }, &token, wrong);
    assert_eq!(rings(), 0);

    let (dialog, token) = fetch();
    let dialog = Dialog { via: new_call().via, ..dialog };
    proxy.send(&carrying(&dialog, &token), DOOR).unwrap();
    let heard = bob.rung_by(&dialog).unwrap();
    assert!(!heard.text.contains("spit-token"));
    bob.respond(&heard, 486).unwrap();
    assert_eq!(proxy.outcome(&dialog, "INVITE").unwrap().status(), 486);
    let rung = rings();
    refused(&dialog, &token, "its token has been used");
    std::thread::sleep(std::time::Duration::from_secs(4));
    refused(&stale, &old, "its token has expired");
    assert_eq!(rings(), rung);

    let emergency = proxy.dialog("112@b.example");
    proxy.send(&emergency.invite(), (MEDIATOR, 5060)).unwrap();
    assert_eq!(proxy.outcome(&emergency, "INVITE").unwrap().uri("Contact"), "sip:112@b.example");
}

#[test]
fn strangers_pass_when_nothing_can_be_asked_unless_the_site_fails_closed() {
    for is_closed in [false, true] {
        let lab = Lab::new().unwrap();
        let mut all = Federation::start(
            &lab,
            &Terms { ring: 2, site: &format!("fail-closed = {is_closed}"), ..Terms::default() },
        )
        .unwrap();
        let (alice, bob) = (registered(&lab, "alice@a.example", 7), subscriber(&lab, BOB, 20));
        all.mediator.stop(Signal::SIGKILL).unwrap();
        let dialog = alice.dialog(BOB);
        alice.send(&dialog.invite(), (PROVIDER, 5060)).unwrap();
        if !is_closed {
            bob.rung_by(&dialog).unwrap();
            continue;
        }
        assert_eq!(alice.outcome(&dialog, "INVITE").unwrap().status(), 480);
        all.daemon.stop(Signal::SIGKILL).unwrap();
        std::thread::sleep(std::time::Duration::from_secs(2));
        let (stranger, emergency) = (dial(&alice), alice.dialog("112@b.example"));
        assert_eq!(alice.call(&emergency, DOOR).unwrap(), 404);
        assert!(statuses(&alice, &stranger).is_empty() && !bob.was_rung_by(&stranger));
    }
}
