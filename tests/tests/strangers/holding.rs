//! Greylisting, warnings, and the life of a held INVITE wherever spit runs.

use super::*;
use spit_lab::{Host, INTERFACE, PEER, address_v6};
use std::net::SocketAddr;
use std::time::Duration;

const GREYLIST: &str = "strangers = 'greylist'\n[screening]\ngreylist-delay = '1s'";

fn second_attempt(caller: &Handset, door: SocketAddr, bob: &Handset) -> Heard {
    let first = caller.dialog(BOB);
    assert_eq!(caller.call(&first, door).unwrap(), 480);
    std::thread::sleep(Duration::from_millis(1100));
    caller.send(&first.invite(), door).unwrap();
    let second = caller.dialog(BOB);
    caller.send(&second.invite(), door).unwrap();
    let heard = bob.rung_by(&second).unwrap();
    assert!(!bob.was_rung_by(&first) && heard.from == caller.address);
    heard
}

#[test]
fn a_second_attempt_passes_and_a_retransmission_does_not() {
    let lab = Lab::new().unwrap();
    let _daemon = lab.daemon_with(GREYLIST).unwrap();
    second_attempt(&phone(&lab, "alice@a.example", 7), DOOR.into(), &softphone(&lab));
    let bob = Handset::new(&lab.gateway, BOB, (spit_lab::GATEWAY_V6, 5060)).unwrap();
    let carol = Handset::new(&lab.world, "carol@a.example", (address_v6(7), 5060)).unwrap();
    second_attempt(&carol, bob.address, &bob);
    assert_eq!(header(&carol.heard()[0].text, "Retry-After"), Some("1"));
    assert_eq!(lab.json(&["status"]).unwrap()["screening"]["rulings"]["passed"], 2);
}

#[test]
fn it_works_on_a_router_and_on_a_bridge_in_front_of_a_phone() {
    for is_bridge in [false, true] {
        let (lab, home) = (Lab::new().unwrap(), Host::new().unwrap());
        let at = if is_bridge { address(40) } else { Ipv4Addr::new(203, 0, 113, 2) };
        let mut steps = vec![
            (
                &lab.gateway,
                format!("ip link add lan0 up type veth peer name phone0 netns {}", home.path()),
            ),
            (&home, "ip link set phone0 up".into()),
            (&home, format!("ip address add {at}/24 dev phone0")),
        ];
        if is_bridge {
            steps.push((&lab.gateway, "ip link add bridge0 up type bridge".into()));
            steps.extend(
                [INTERFACE, "lan0"]
                    .map(|port| (&lab.gateway, format!("ip link set {port} master bridge0"))),
            );
        } else {
            steps.extend([
                (&lab.gateway, "ip address add 203.0.113.1/24 dev lan0".into()),
                (&home, "ip route add default via 203.0.113.1".into()),
                (&lab.world, format!("ip route add 203.0.113.0/24 via {GATEWAY} dev {PEER}")),
            ]);
            lab.gateway
                .enter(|| Ok(std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")?))
                .unwrap();
        }
        steps.iter().for_each(|(host, step)| drop(host.run(step).unwrap()));
        let _daemon = lab.daemon_with(GREYLIST).unwrap();
        let (alice, bob) =
            (phone(&lab, "alice@a.example", 7), Handset::new(&home, BOB, (at, 5060)).unwrap());
        wait_for("the way to the phone", || {
            alice.send("marker", bob.address)?;
            Ok(bob.heard().pop())
        })
        .unwrap();
        bob.respond(&second_attempt(&alice, bob.address, &bob), 200).unwrap();
        alice.wait("the answer", |it| it.status() == 200).unwrap();
    }
}

#[test]
fn generic_xdp_sees_a_released_invite_again_and_lets_it_by() {
    let lab = Lab::new().unwrap();
    // A bridge has no XDP of its own.
    for step in [
        "ip link add bridge0 address 02:00:00:00:00:01 up type bridge",
        "ip address flush gateway0",
        "ip link set gateway0 master bridge0",
        "ip address add 198.51.100.1/24 dev bridge0",
    ] {
        lab.gateway.run(step).unwrap();
    }
    let _daemon = lab
        .daemon(&[
            "-i",
            "bridge0",
            "--config",
            lab.write("spit.toml", GREYLIST).unwrap().to_str().unwrap(),
        ])
        .unwrap();
    assert_eq!(lab.json(&["status"]).unwrap()["interfaces"][0]["mode"], "generic");
    second_attempt(&phone(&lab, "alice@a.example", 7), DOOR.into(), &softphone(&lab));
}

#[test]
fn padding_and_fragments_do_not_get_a_stranger_past() {
    let lab = Lab::new().unwrap();
    let _daemon = lab.daemon_with(GREYLIST).unwrap();
    let (bob, alice) = (softphone(&lab), phone(&lab, "alice@a.example", 7));
    let long = |callee| {
        [
            alice.dialog(callee).padded(5000),
            alice.dialog(callee).with(&format!("Identity: {}", "x".repeat(2000))),
        ]
    };
    for (first, callee) in long("b1@b.example").iter().zip(["b1", "b2"]) {
        assert_eq!(
            alice
                .call(&Dialog { target: format!("sip:{callee}@b.example"), ..first.clone() }, DOOR)
                .unwrap(),
            480
        );
    }
    let emergency = alice.dialog("112@b.example").padded(5000);
    alice.send(&emergency.invite(), DOOR).unwrap();
    bob.rung_by(&emergency).unwrap();
    assert_eq!(bob.heard().iter().filter(|it| it.text.starts_with("INVITE")).count(), 1);
    std::thread::sleep(Duration::from_millis(1100));
    for second in long("b1@b.example") {
        alice.send(&second.invite(), DOOR).unwrap();
        assert_eq!(bob.rung_by(&second).unwrap().text, second.invite());
    }
}

#[test]
fn a_warned_call_rings_baresip_with_a_mark_and_is_marked_again_after_a_challenge() {
    let lab = Lab::new().unwrap();
    let _daemon = lab.daemon(&["--action", "warn", "--port", "5060", "--port", "5070"]).unwrap();
    lab.cli(&["block", "add", "a.example"]).unwrap();
    let mut real = Baresip::start(&lab, &lab.gateway, BOB, (GATEWAY, 5070), None).unwrap();
    let spammer =
        Baresip::start(&lab, &lab.world, "spammer@a.example", (address(8), 5060), None).unwrap();
    spammer.press(&format!("dial sip:bob@{GATEWAY}:5070")).unwrap();
    assert!(real.shows(RINGS, 1).unwrap().contains("[SPAM?]"));
    real.press("accept").unwrap();
    real.shows(HEARS_AUDIO, 1).unwrap();
    assert_eq!(lab.wait_for_event("warned").unwrap()["reason"], "on the blocklist");

    let (bob, alice) = (softphone(&lab), phone(&lab, "alice@a.example", 7));
    let first = alice.dialog(BOB).with("Alert-Info: <http://a.example/advert.wav>");
    for dialog in [first.clone(), Dialog { via: first.via.clone() + "again", ..first }] {
        alice.send(&dialog.invite(), DOOR).unwrap();
        let heard =
            bob.wait("the INVITE", |it| header(&it.text, "Via") == Some(&dialog.via)).unwrap();
        assert_eq!(
            header(&heard.text, "From"),
            Some("\"[SPAM?]\" <sip:alice@a.example>;tag=caller")
        );
        assert!(
            header(&heard.text, "Call-Info").unwrap().contains("type=spam")
                && !heard.text.contains("Alert-Info")
        );
        bob.respond(&heard, 407).unwrap();
        assert_eq!(alice.outcome(&dialog, "INVITE").unwrap().status(), 407);
    }
}

#[test]
fn a_held_call_can_be_cancelled_and_its_phone_hears_nothing() {
    let lab = Lab::new().unwrap();
    let (_names, _daemon) = (
        domains::name_server(&lab).unwrap(),
        validating(&lab, "patience = '10s'\nunsupported = 'pass'"),
    );
    let (bob, carol) = (softphone(&lab), phone(&lab, "carol@silent.example", 7));
    let dialog = dial(&carol);
    assert!(
        !carol.wait("100 Trying", |it| it.status() == 100).unwrap().text.contains("b.example>;tag")
    );
    carol.send(&dialog.opening("CANCEL"), DOOR).unwrap();
    // Until it is acknowledged, the refusal is repeated.
    wait_for("two refusals", || {
        Ok((statuses(&carol, &dialog) == [100, 200, 487, 487]).then_some(()))
    })
    .unwrap();
    carol.outcome(&dialog, "INVITE").unwrap();
    assert!(bob.heard().is_empty() && lab.json(&["status"]).unwrap()["screening"]["held"] == 0);
}

#[test]
fn calls_pass_when_the_daemon_is_full_stopping_or_dead() {
    let lab = Lab::new().unwrap();
    let (_names, config) = (domains::name_server(&lab).unwrap(), "patience = '10s'\nmax-held = 1");
    let (bob, carol, mut daemon) =
        (softphone(&lab), phone(&lab, "carol@silent.example", 7), validating(&lab, config));
    let held = dial(&carol);
    bob.rung_by(&dial(&carol)).unwrap();
    assert!(!bob.was_rung_by(&held));
    daemon.stop(Signal::SIGTERM).unwrap();
    bob.rung_by(&held).unwrap();

    validating(&lab, config).stop(Signal::SIGKILL).unwrap();
    let dialog = carol.dialog(BOB);
    wait_for("a retransmission to pass", || {
        carol.send(&dialog.invite(), DOOR)?;
        std::thread::sleep(Duration::from_millis(500));
        Ok(bob.was_rung_by(&dialog).then_some(()))
    })
    .unwrap();
    assert!(lab.is_attached().unwrap());
}

#[test]
fn screening_can_wait_for_an_entropy_alarm() {
    let lab = Lab::new().unwrap();
    let mut daemon = lab
        .daemon_with(&format!("trunk = '198.51.100.8'\n{GREYLIST}\nonly-during-alarm = true"))
        .unwrap();
    let (bob, alice, trunk) =
        (softphone(&lab), phone(&lab, "alice@a.example", 7), phone(&lab, "x@x", 8));
    bob.rung_by(&dial(&alice)).unwrap();
    for number in 0..130 {
        let dialog = trunk.dialog_as(&format!("+1312555{number:04}@a.example"), BOB);
        for message in
            [dialog.invite(), dialog.response(200), dialog.request("ACK"), dialog.request("BYE")]
        {
            if message.starts_with("SIP") {
                bob.send(&message, trunk.address)
            } else {
                trunk.send(&message, DOOR)
            }
            .unwrap();
        }
    }
    daemon.wait_for_log("now screening strangers").unwrap();
    assert_eq!(alice.call(&alice.dialog(BOB), DOOR).unwrap(), 480);
    assert_eq!(lab.json(&["status"]).unwrap()["alarms"][0], "entropy");
}
