//! Caller pre-validation.

use super::*;
use spit_lab::domains::{INNER, SILENT};

#[test]
fn only_a_registered_stranger_rings_baresip() {
    let lab = Lab::new().unwrap();
    let (_provider, _daemon) =
        (domains::provider(&lab, Events::Presence).unwrap(), validating(&lab, ""));
    let mut bob = Baresip::start(&lab, &lab.gateway, BOB, DOOR, None).unwrap();
    let mut alice =
        Baresip::start(&lab, &lab.world, "alice@a.example", (address(7), 5060), Some(PROVIDER))
            .unwrap();
    let (spammer, _dummy) =
        (phone(&lab, "spammer@a.example", 8), registered(&lab, "dummy@a.example", 9));
    for (name, status, reason) in [
        ("spammer@a.example", 434, "it is not registered at its domain"),
        ("alice@a.example", 434, "it did not come from the equipment that is registered"),
        ("dummy@a.example", 434, "it came by way of an address that its domain does not name"),
        ("anonymous@anonymous.invalid", 433, "it is anonymous"),
    ] {
        // Its Contact lies too.
        let dialog = spammer.dialog_as(name, BOB).with_contact("<sip:dummy@198.51.100.9:5060>");
        assert_eq!(
            (spammer.call(&dialog, DOOR).unwrap(), last_reason(&lab).as_str()),
            (status, reason)
        );
        assert_eq!(statuses(&spammer, &dialog).contains(&100), status == 434);
    }
    // A forged source that is the provider's own proxy.
    let forger = Handset::new(&lab.world, "alice@a.example", (PROVIDER, 5099)).unwrap();
    assert_eq!(forger.call(&forger.dialog(BOB), DOOR).unwrap(), 434);
    assert_eq!(bob.rings(), 0);

    alice.press(&format!("dial sip:{BOB}")).unwrap();
    assert!(bob.shows(RINGS, 1).unwrap().contains("alice@a.example"));
    bob.press("accept").unwrap();
    alice.shows(HEARS_AUDIO, 1).unwrap();
    bob.shows(HEARS_AUDIO, 1).unwrap();
    assert_eq!(last_reason(&lab), "its domain vouches for it");
    let evidence = wait_for("the evidence", || {
        let callers = lab.json(&["explain", "alice@a.example"])?["callers"].to_string();
        Ok(callers.contains("1 passed").then_some(callers))
    });
    assert!(evidence.unwrap().contains("0 passed, 1 failed"));
}

#[test]
fn a_validated_caller_loses_its_ring_tone_and_is_then_known_until_that_expires() {
    let lab = Lab::new().unwrap();
    let (_provider, _daemon) =
        (domains::provider(&lab, Events::Presence).unwrap(), validating(&lab, "remember = '4s'"));
    let (bob, alice) = (softphone(&lab), registered(&lab, "alice@a.example", 7));
    let first = alice.dialog(BOB).with("Alert-Info: <http://a.example/advert.wav>");
    alice.send(&first.invite(), DOOR).unwrap();
    let heard = bob.rung_by(&first).unwrap();
    assert_eq!(
        (heard.text, heard.from),
        (Dialog { late: String::new(), ..first.clone() }.invite(), alice.address)
    );
    bob.rung_by(&dial(&alice)).unwrap();
    assert_eq!(
        (lab.packets("kernel", "stranger").unwrap(), lab.packets("kernel", "new-call").unwrap()),
        (1, 1)
    );
    // The caller has stopped retransmitting, so the daemon does it until the phone responds.
    wait_for("a retransmission", || {
        Ok((bob.heard().iter().filter(|it| it.is("INVITE", &first)).count() > 1).then_some(()))
    })
    .unwrap();
    wait_for("a second validation", || {
        bob.rung_by(&dial(&alice))?;
        Ok((lab.packets("kernel", "stranger")? == 2).then_some(()))
    })
    .unwrap();
}

#[test]
fn a_domain_with_dialog_events_exposes_a_call_forged_from_the_very_phone() {
    let lab = Lab::new().unwrap();
    let (_provider, _daemon) =
        (domains::provider(&lab, Events::Dialogs).unwrap(), validating(&lab, ""));
    let (bob, alice) = (softphone(&lab), registered(&lab, "alice@a.example", 7));
    let forger = Handset::new(&lab.world, "alice@a.example", (address(7), 5099)).unwrap();
    let forged = forger.dialog(BOB).with_contact("<sip:alice@198.51.100.7:5060>");
    assert_eq!(
        (forger.call(&forged, DOOR).unwrap(), last_reason(&lab).as_str()),
        (434, "its domain knows of no such call")
    );
    let real = alice.dialog(BOB);
    alice.send(&real.invite(), (PROVIDER, 5060)).unwrap();
    bob.rung_by(&real).unwrap();
    assert!(!bob.was_rung_by(&forged));
}

#[test]
fn the_operator_chooses_what_an_unsupported_or_silent_domain_gets() {
    for choice in ["reject", "warn", "pass"] {
        let lab = Lab::new().unwrap();
        let key =
            if choice == "reject" { String::new() } else { format!("unsupported = '{choice}'") };
        let (_provider, _daemon) = (
            domains::provider(&lab, Events::None).unwrap(),
            validating(&lab, &format!("patience = '1s'\n{key}")),
        );
        let bob = softphone(&lab);
        for (caller, reason) in [
            (
                registered(&lab, "alice@a.example", 7),
                "its domain has no presence service for strangers",
            ),
            (phone(&lab, "carol@silent.example", 8), "its domain is silent"),
        ] {
            let dialog = dial(&caller);
            if choice == "reject" {
                assert_eq!(caller.outcome(&dialog, "INVITE").unwrap().status(), 434);
            } else {
                assert_eq!(
                    bob.rung_by(&dialog).unwrap().text.contains("[SPAM?]"),
                    choice == "warn"
                );
            }
            assert_eq!(last_reason(&lab), reason);
        }
    }
}

#[test]
fn verstat_decides_for_a_number_from_a_trunk() {
    let lab = Lab::new().unwrap();
    let _daemon = lab
        .daemon_with(&format!(
            "strangers = 'validate'\ntrunk = '198.51.100.7'\n{}",
            domains::screening()
        ))
        .unwrap();
    let (bob, trunk) = (softphone(&lab), phone(&lab, "trunk@carrier.example", 7));
    let failed = trunk.dialog_as("+13125550101;verstat=TN-Validation-Failed@carrier.example", BOB);
    assert_eq!(trunk.call(&failed, DOOR).unwrap(), 434);
    for (user, reason) in [
        ("+13125550102;verstat=TN-Validation-Passed", "its number passed STIR/SHAKEN"),
        ("+13125550103", "its number is not verified"),
    ] {
        let dialog = trunk.dialog_as(&format!("{user}@carrier.example"), BOB);
        trunk.send(&dialog.invite(), DOOR).unwrap();
        bob.rung_by(&dialog).unwrap();
        assert_eq!(last_reason(&lab), reason);
    }
}

#[test]
fn probes_stay_off_inner_addresses_and_within_their_limits() {
    let lab = Lab::new().unwrap();
    lab.gateway.run(&format!("ip address add {INNER}/32 dev lo")).unwrap();
    let (_names, _daemon) = (
        domains::name_server(&lab).unwrap(),
        validating(&lab, "patience = '1s'\nper-source = 1\nper-target = 2"),
    );
    let inner = [INNER, Ipv4Addr::LOCALHOST]
        .map(|it| Handset::new(&lab.gateway, "x@x", (it, 5060)).unwrap());
    let (bob, spammer) = (softphone(&lab), phone(&lab, "x@x", 7));
    for domain in ["inner.example", "local.example", "127.0.0.1"] {
        assert_eq!(
            spammer.call(&spammer.dialog_as(&format!("x@{domain}"), BOB), DOOR).unwrap(),
            434
        );
        assert_eq!(last_reason(&lab), "its domain has no server that may be asked");
    }
    assert!(inner.iter().all(|it| it.heard().is_empty()));

    let victim = Handset::new(&lab.world, "x@x", (SILENT, 5060)).unwrap();
    let probed = || {
        victim
            .heard()
            .iter()
            .filter_map(|it| Some(it.text.split(' ').nth(1)?.to_owned()))
            .collect::<std::collections::BTreeSet<_>>()
            .len()
    };
    let burst = |caller: &Handset, count: usize| {
        let all: Vec<_> = (0..count)
            .map(|at| {
                caller.dialog_as(&format!("{}-{at}@silent.example", caller.address.ip()), BOB)
            })
            .collect();
        all.iter().for_each(|it| caller.send(&it.invite(), DOOR).unwrap());
        all
    };
    let one = phone(&lab, "x@x", 8);
    burst(&one, 40)
        .iter()
        .for_each(|it| assert_eq!(one.outcome(it, "INVITE").unwrap().status(), 434));
    assert!((1..10).contains(&probed()), "{} names were probed", probed());
    // Many sources use up the target's share, and then its callers pass, since some may be honest.
    let many: Vec<_> = (10..30).map(|host| phone(&lab, "x@x", host)).collect();
    let calls: Vec<_> = many.iter().flat_map(|it| burst(it, 3)).collect();
    bob.rung_by(calls.last().unwrap()).unwrap();
    assert!(probed() < 30, "{} names were probed", probed());
}
