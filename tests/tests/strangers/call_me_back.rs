//! Call me back, between two domains and at a single site.

use super::*;
use spit_lab::federation::{AUTHORITIES, Federation, MEDIATOR, Terms};
use std::time::{Duration, Instant};

pub const PROXY: (Ipv4Addr, u16) = (PROVIDER, 5060);
pub const UNLIMITED: &str = "offers-per-caller = 1000\noffers-per-callee = 1000\n";

/// A subscriber of `b.example`, whose phone is outside the gateway.
pub fn subscriber(lab: &Lab, name: &str, host: u8) -> Handset {
    let phone = phone(lab, name, host).register(DOOR).unwrap();
    lab.cli(&["status"]).unwrap();
    phone
}

pub fn offers(phone: &Handset) -> Vec<Heard> {
    phone.heard().into_iter().filter(|it| it.text.starts_with("MESSAGE")).collect()
}

fn single_site(lab: &Lab, more: &str) -> [Process; 4] {
    let [names, provider] = domains::provider(lab, Events::Presence).unwrap();
    let daemon = lab
        .daemon_with(&format!(
            "strangers = 'call-me-back'\n{}[call-me-back]\n{more}",
            domains::screening()
        ))
        .unwrap();
    [
        daemon,
        names,
        provider,
        domains::server(lab, &lab.gateway, ("b.example", GATEWAY), Events::None, ["", ""]).unwrap(),
    ]
}

#[test]
fn accepting_at_baresip_gives_a_call_with_audio_both_ways() {
    let lab = Lab::new().unwrap();
    let site = "[call-me-back.callees.carol]\noffer = 'ring'";
    let _all = Federation::start(&lab, &Terms { ring: 60, site, ..Terms::default() }).unwrap();
    let start = |name, host, server| {
        Baresip::start(&lab, &lab.world, name, (address(host), 5060), Some(server)).unwrap()
    };
    let (mut alice, mut bob, mut carol) = (
        start("alice@a.example", 7, PROVIDER),
        start(BOB, 20, GATEWAY),
        start("carol@b.example", 21, GATEWAY),
    );
    lab.cli(&["status"]).unwrap();

    // Bob gets a text, and rings its sender.
    alice.press(&format!("dial sip:{BOB}")).unwrap();
    let (sender, _) = bob.offer("alice@a.example").unwrap();
    assert_eq!(bob.rings(), 0);
    bob.press(&format!("dial {sender}")).unwrap();
    assert!(bob.shows(RINGS, 1).unwrap().contains("alice@a.example"));
    bob.press("accept").unwrap();
    alice.shows(HEARS_AUDIO, 1).unwrap();
    bob.shows(HEARS_AUDIO, 1).unwrap();
    alice.press("hangup").unwrap();
    bob.shows("alice@a.example: session closed", 1).unwrap();

    // Carol's phone rings with the offer, and she presses 2.
    alice.press("dial sip:carol@b.example").unwrap();
    assert!(carol.shows(RINGS, 1).unwrap().contains("Call me back: alice@a.example"));
    carol.press("accept").unwrap();
    carol.shows("Call established", 1).unwrap();
    carol.press("sndcode 2").unwrap();
    carol.shows(RINGS, 2).unwrap();
    carol.press("accept").unwrap();
    alice.shows(HEARS_AUDIO, 2).unwrap();
    carol.shows(HEARS_AUDIO, 1).unwrap();
    assert_eq!(
        lab.json(&["accepted", "list"]).unwrap(),
        serde_json::json!([{"callee": "carol", "caller": "alice@a.example"}])
    );
}

/// What a caller got in one call, less what differs between any two calls, and when the last of it came.
fn experience(caller: &Handset, dialog: &Dialog, began: Instant) -> (Vec<String>, Duration) {
    let heard: Vec<_> = caller.heard().into_iter().filter(|it| it.is("SIP/2.0", dialog)).collect();
    let blank = |it: &Heard| {
        let lines = it.text.lines().map(|line| match line.split_once(':') {
            Some((name @ ("To" | "Via" | "Call-ID"), _)) => name,
            _ => line,
        });
        format!("{} {}", it.from, lines.collect::<Vec<_>>().join("|"))
    };
    (heard.iter().map(blank).collect(), heard.last().unwrap().at - began)
}

#[test]
fn a_rejection_silence_and_an_unknown_callee_look_alike() {
    let lab = Lab::new().unwrap();
    let site = format!("{UNLIMITED}[call-me-back.callees.den]\nothers = 'deny'");
    let _all =
        Federation::start(&lab, &Terms { ring: 3, site: &site, ..Terms::default() }).unwrap();
    let alice = registered(&lab, "alice@a.example", 7);
    let callees = [("rej", 20), ("ign", 21), ("den", 22)]
        .map(|(name, host)| subscriber(&lab, &format!("{name}@b.example"), host));
    callees[0].reply_to_offers(Some("No."));
    for way in [PROXY, DOOR] {
        let calls = ["rej", "ign", "den", "unk"].map(|name| {
            let (dialog, began) = (alice.dialog(&format!("{name}@b.example")), Instant::now());
            alice.send(&dialog.invite(), way).unwrap();
            (dialog, began)
        });
        calls.iter().for_each(|(dialog, _)| {
            assert_eq!(alice.outcome(dialog, "INVITE").unwrap().status(), 480)
        });
        let seen = calls.map(|(dialog, began)| experience(&alice, &dialog, began));
        assert!(seen[0].0.iter().any(|it| it.contains("180 Ringing")));
        for (messages, took) in &seen {
            assert_eq!(*messages, seen[0].0);
            assert!(*took >= Duration::from_secs(3), "a refusal came before the ringing ended");
        }
    }
    assert_eq!(callees.each_ref().map(|it| offers(it).len()), [2, 2, 0]);
    assert!(callees.iter().all(|it| it.heard().iter().all(|it| !it.text.starts_with("INVITE"))));
    let shows =
        |it: &Heard, ip: Ipv4Addr| it.from.ip() == ip || it.text.contains(&format!("{ip}:"));
    assert!(alice.heard().iter().any(|it| shows(it, MEDIATOR)));
    assert!(!alice.heard().iter().any(|it| AUTHORITIES.iter().any(|ip| shows(it, *ip))));
}

#[test]
fn the_choice_of_authority_is_even_and_calls_outlive_one() {
    let lab = Lab::new().unwrap();
    let terms = Terms {
        ring: 60,
        site: UNLIMITED,
        probes: "per-source = 1000\nper-target = 1000",
        ..Terms::default()
    };
    let mut all = Federation::start(&lab, &terms).unwrap();
    let (alice, bob) = (registered(&lab, "alice@a.example", 7), subscriber(&lab, BOB, 20));
    let complete = |count| {
        for _ in 0..count {
            let dialog = alice.dialog(BOB);
            alice.send(&dialog.invite(), PROXY).unwrap();
            bob.respond(&bob.rung_by(&dialog).unwrap(), 200).unwrap();
            assert_eq!(alice.outcome(&dialog, "INVITE").unwrap().status(), 200);
            // A source that acknowledges nothing would be slowed as a flood.
            alice
                .send(&Dialog { to_tag: "handset".into(), ..dialog }.request("ACK"), DOOR)
                .unwrap();
        }
    };
    bob.reply_to_offers(Some("yes"));
    complete(90);
    // Each bound is five standard deviations from the mean.
    assert!(all.decided().iter().all(|it| (8..=52).contains(it)), "{:?}", all.decided());

    // The one that is killed has an offer open.
    let (before, dialog) = (all.decided(), alice.dialog(BOB));
    bob.reply_to_offers(None);
    alice.send(&dialog.invite(), PROXY).unwrap();
    wait_for("the offer", || Ok((offers(&bob).len() == 91).then_some(()))).unwrap();
    bob.reply_to_offers(Some("yes"));
    let busy = (0..3).find(|it| all.decided()[*it] > before[*it]).unwrap();
    all.authorities[busy].stop(Signal::SIGKILL).unwrap();
    bob.rung_by(&dialog).unwrap();
    let before = all.decided();
    complete(50);
    let shares: Vec<_> =
        (0..3).filter(|it| *it != busy).map(|it| all.decided()[it] - before[it]).collect();
    assert!(
        shares.iter().all(|it| (8..=42).contains(it)) && shares[0] + shares[1] == 50,
        "{shares:?}"
    );
}

#[test]
fn a_request_is_passed_on_up_to_the_hop_limit() {
    let lab = Lab::new().unwrap();
    let all = Federation::start(
        &lab,
        &Terms {
            ring: 60,
            authority_flags: &["--forward=100", "--hop-limit=3"],
            ..Terms::default()
        },
    )
    .unwrap();
    let (alice, bob) = (registered(&lab, "alice@a.example", 7), subscriber(&lab, BOB, 20));
    bob.reply_to_offers(Some("yes"));
    bob.rung_by(&dial(&alice)).unwrap();
    assert_eq!(
        all.authorities.iter().map(|it| it.log().matches("after 3 hops").count()).sum::<usize>(),
        1
    );
}

#[test]
fn a_single_site_needs_no_set_up_and_remembers_who_is_accepted_for_good() {
    let lab = Lab::new().unwrap();
    let [mut daemon, _names, _provider, _server] = single_site(&lab, "");
    let (alice, bob) = (registered(&lab, "alice@a.example", 7), subscriber(&lab, BOB, 20));
    let mallory = phone(&lab, "alice@a.example", 8);
    let dialog = Dialog {
        from: "\"Win a cruise\" <sip:alice@a.example>".into(),
        ..alice.dialog(BOB).with("Subject: cruise")
    };
    alice.send(&dialog.invite(), DOOR).unwrap();
    let offer = bob.wait("the offer", |it| it.text.starts_with("MESSAGE")).unwrap();
    assert!(
        offer.text.ends_with("alice@a.example is calling. Reply yes, always or no.")
            && !offer.text.contains("cruise")
    );
    bob.text_back(&offer, "Always").unwrap();
    // The gateway's challenge is answered under the same token.
    bob.respond(&bob.rung_by(&dialog).unwrap(), 401).unwrap();
    assert_eq!(alice.outcome(&dialog, "INVITE").unwrap().status(), 401);
    let again = Dialog { via: dialog.via.clone() + "again", ..dialog };
    alice.send(&again.invite().replace("CSeq: 1", "CSeq: 2"), DOOR).unwrap();
    bob.wait("the second INVITE", |it| it.is("INVITE", &again) && it.text.contains("again"))
        .unwrap();
    assert_eq!(lab.json(&["status"]).unwrap()["screening"]["rulings"]["passed"], 1);

    daemon.stop(Signal::SIGTERM).unwrap();
    let _daemon =
        lab.daemon_with(&format!("strangers = 'call-me-back'\n{}", domains::screening())).unwrap();
    bob.rung_by(&dial(&alice)).unwrap();
    assert_eq!((mallory.call(&mallory.dialog(BOB), DOOR).unwrap(), offers(&bob).len()), (434, 1));
    lab.cli(&["accepted", "remove", BOB, "sip:alice@a.example"]).unwrap();
    dial(&alice);
    wait_for("a new offer", || Ok((offers(&bob).len() == 2).then_some(()))).unwrap();
    // Emergency calls and subscribers' own calls go straight to the server, which knows neither callee.
    assert_eq!(mallory.call(&mallory.dialog("112@b.example"), DOOR).unwrap(), 404);
    assert_eq!(bob.call(&bob.dialog("nobody@b.example"), DOOR).unwrap(), 404);
}

#[test]
fn nobody_borrows_a_callees_policy_and_a_full_site_lets_calls_pass() {
    let lab = Lab::new().unwrap();
    let _provider = domains::provider(&lab, Events::Presence).unwrap();
    let site = "max-held = 1\n[call-me-back]\nring = '2s'\n[call-me-back.callees.bob]\nallow = ['a.example']";
    let _daemon = lab
        .daemon_with(&format!("strangers = 'call-me-back'\n{}{site}", domains::screening()))
        .unwrap();
    let (alice, server) = (registered(&lab, "alice@a.example", 7), softphone(&lab));
    let borrowing = Dialog { target: "sip:carol@b.example".into(), ..alice.dialog(BOB) };
    let overflow = alice.dialog("carol@b.example");
    [&borrowing, &overflow].iter().for_each(|it| alice.send(&it.invite(), DOOR).unwrap());
    server.rung_by(&overflow).unwrap();
    assert_eq!(alice.outcome(&borrowing, "INVITE").unwrap().status(), 480);
    assert!(!server.was_rung_by(&borrowing));
}

#[test]
fn offers_are_limited_and_only_chosen_callees_are_protected() {
    let lab = Lab::new().unwrap();
    let _all = single_site(
        &lab,
        "ring = '2s'\nonly = ['bob', 'carol']\noffers-per-caller = 2\noffers-per-callee = 3",
    );
    let [bob, carol, desk] = [(BOB, 20), ("carol@b.example", 21), ("desk@b.example", 22)]
        .map(|(name, host)| subscriber(&lab, name, host));
    let callers = [("alice@a.example", 7), ("dave@a.example", 8)]
        .map(|(name, host)| registered(&lab, name, host));
    for caller in &callers {
        [dial(caller), dial(caller), dial(caller)]
            .iter()
            .for_each(|it| assert_eq!(caller.outcome(it, "INVITE").unwrap().status(), 480));
    }
    assert_eq!(
        callers[0].call(&callers[0].dialog(&format!("carol@{GATEWAY}")), DOOR).unwrap(),
        480
    );
    assert_eq!((offers(&bob).len(), offers(&carol).len()), (3, 0));
    let open = callers[0].dialog("desk@b.example");
    callers[0].send(&open.invite(), DOOR).unwrap();
    desk.rung_by(&open).unwrap();
}

#[test]
fn voicemail_takes_every_unaccepted_call_and_keeps_only_what_the_policy_says() {
    let lab = Lab::new().unwrap();
    let site = "ring = '2s'\nvoicemail = 'sip:box@b.example'\n[call-me-back.policy]\nquiet-hours = '00:00-00:00 UTC'\n\
                [call-me-back.callees.bob]\n[call-me-back.callees.carol]\nvoicemail = false";
    let _provider = domains::provider(&lab, Events::Presence).unwrap();
    let _daemon = lab
        .daemon_with(&format!(
            "strangers = 'call-me-back'\n{}[call-me-back]\n{site}",
            domains::screening()
        ))
        .unwrap();
    let (alice, server, began) =
        (registered(&lab, "alice@a.example", 7), softphone(&lab), Instant::now());
    let calls = ["bob", "carol", "nobody"].map(|name| alice.dialog(&format!("{name}@b.example")));
    calls.iter().for_each(|it| alice.send(&it.invite(), DOOR).unwrap());
    for (dialog, box_) in calls.iter().zip([";target=sip:bob%40198.51.100.1;cause=408", "", ""]) {
        let heard = server.rung_by(dialog).unwrap();
        assert!(
            heard.text.starts_with(&format!("INVITE sip:box@b.example{box_} SIP/2.0")),
            "{}",
            heard.text
        );
        assert!(heard.at - began >= Duration::from_secs(2) && statuses(&alice, dialog) == [180]);
    }
    assert!(offers(&server).is_empty());
}

#[test]
fn media_passes_only_to_the_ports_of_a_call_that_is_under_way() {
    let lab = Lab::new().unwrap();
    let _provider = domains::provider(&lab, Events::Presence).unwrap();
    let site = "media-ports = '20000-20100'\n[call-me-back.callees.bob]\nallow = ['a.example']";
    let _daemon = lab
        .daemon_with(&format!(
            "strangers = 'call-me-back'\n{}[call-me-back]\n{site}",
            domains::screening()
        ))
        .unwrap();
    let (alice, bob) = (registered(&lab, "alice@a.example", 7), softphone(&lab));
    let [audio, other] =
        [20002, 20004].map(|port| Handset::new(&lab.gateway, "x@x", (GATEWAY, port)).unwrap());
    let is_dropped = |to: &Handset| {
        let before = lab.packets("kernel", "stray-media").unwrap();
        alice.send("\u{80}media from a SIP port", to.address).unwrap();
        lab.packets("kernel", "stray-media").unwrap() > before
    };
    wait_for("stray media", || Ok(is_dropped(&audio).then_some(()))).unwrap();
    assert!(audio.heard().is_empty());
    let dialog = dial(&alice);
    bob.rung_by(&dialog).unwrap();
    let answer = Dialog {
        body: format!("v=0\r\nc=IN IP4 {GATEWAY}\r\nm=audio 20002 RTP/AVP 0\r\n"),
        ..dialog.clone()
    };
    bob.send(&answer.response(200), alice.address).unwrap();
    alice.send(&dialog.request("ACK"), DOOR).unwrap();
    wait_for("the port to open", || Ok((!is_dropped(&audio)).then_some(()))).unwrap();
    audio.wait("media", |_| true).unwrap();
    assert!(is_dropped(&other));
    alice.send(&dialog.request("BYE"), DOOR).unwrap();
    wait_for("the port to close", || Ok(is_dropped(&audio).then_some(()))).unwrap();
}
