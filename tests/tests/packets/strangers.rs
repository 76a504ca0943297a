//! What the kernel hands to the daemon, and what never leaves the fast path.

use super::*;
use spit_common::packet::Direction;
use spit_lab::{GATEWAY, address, frames};
use std::time::Duration;

fn attend(twin: &mut Twin) {
    let until = twin.now + Duration::from_secs(1);
    (twin.settings().policy.strangers, twin.settings().heartbeat_until) =
        (Treatment::GREYLIST, until);
}

#[test]
fn only_a_strangers_new_call_is_held_and_only_while_the_daemon_attends() {
    let (mut twin, earlier) = (blocking(""), Dialog::new("carol", BOB));
    twin.put(List::Allow, "+16175550199").unwrap();
    connect(&mut twin, &earlier);
    twin.send(Dialog::new(BOB, "+16175550188").invite()).unwrap();
    attend(&mut twin);
    let stranger = Dialog::new(ALICE, BOB);
    assert_eq!(twin.receive(stranger.invite()).unwrap(), HELD);
    assert_eq!(twin.receive(stranger.opening("CANCEL")).unwrap().action, Action::HOLD);
    assert_eq!(call(&mut twin, SPAMMER, BOB), LISTED);
    assert_eq!(call(&mut twin, ALICE, "112"), Verdict::pass(Reason::EMERGENCY));
    assert_eq!(call(&mut twin, "+16175550199", BOB), Verdict::pass(Reason::ALLOWLIST));
    assert_eq!(call(&mut twin, "+16175550188", BOB), Verdict::pass(Reason::CALL_BACK));
    for method in ["INVITE", "BYE"] {
        assert_eq!(twin.receive(earlier.request(method)).unwrap().action, Action::PASS);
    }
    twin.wait(Duration::from_secs(2));
    assert_eq!(twin.receive(stranger.invite()).unwrap().action, Action::PASS);
    assert_eq!(call(&mut twin, ALICE, BOB), NEW_CALL);
}

#[test]
fn a_warning_and_the_guard_on_media_end_with_the_daemon() {
    let mut twin = blocking(
        "action = 'warn'\nstrangers = 'call-me-back'\n[call-me-back]\nmedia-ports = '20000-20100'",
    );
    let media = |port: u16| frames::udp((address(7), 4000).into(), (GATEWAY, port).into(), "media");
    attend(&mut twin);
    assert_eq!(call(&mut twin, SPAMMER, BOB), Verdict { action: Action::HOLD, ..LISTED });
    twin.settings().policy.strangers = Treatment::PASS;
    assert_eq!(call(&mut twin, SPAMMER, BOB).action, Action::WARN);
    assert_eq!(
        twin.frame(Direction::In, &media(20_100)).unwrap(),
        Verdict { action: Action::DROP, reason: Reason::STRAY_MEDIA }
    );
    assert!(twin.frame(Direction::In, &media(20_101)).unwrap().lets_through());
    twin.wait(Duration::from_secs(2));
    assert!(call(&mut twin, SPAMMER, BOB).lets_through());
    assert!(twin.frame(Direction::In, &media(20_100)).unwrap().lets_through());
}
