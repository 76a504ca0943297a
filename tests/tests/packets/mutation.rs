//! Damaged messages, on which the kernel and the host must still agree.

use super::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use spit_common::packet::Direction;

#[test]
fn the_kernel_and_the_host_agree_on_damaged_packets() {
    let mut twin = blocking(
        "region = 'US'\ntrunk = '198.51.100.8'\nlimit-floods = false\naction = 'reject'\nanswers-per-second = 1000000",
    );
    for entry in ["+1900*", "spam.example", "carol@example.com"] {
        twin.put(List::Block, entry).unwrap();
    }
    let (mut random, mut reasons) = (StdRng::seed_from_u64(1), Vec::new());
    for _ in 0..1000 {
        let caller =
            [SPAMMER, ALICE, "carol", "anonymous", "\"A \\\" B\" <sip:%31900555@a.spam.example>"]
                [random.random_range(0..5)];
        let dialog = Dialog::new(caller, [BOB, "112", "bob"][random.random_range(0..3)])
            .with("P-Asserted-Identity: <tel:+19005550100>");
        twin.peer = spit_lab::address(random.random_range(7..9)).into();
        let direction = if random.random() { Direction::In } else { Direction::Out };
        for (way, message) in [
            (direction, dialog.invite()),
            (direction.reverse(), dialog.response(200)),
            (direction, dialog.request("ACK")),
            (direction.reverse(), dialog.callee_bye()),
        ] {
            let mut bytes = message.into_bytes();
            for _ in 0..random.random_range(0..4) {
                let (at, byte) = (
                    random.random_range(0..bytes.len()),
                    b"\r\n \t\"\\<>;:@%+0a\0\xff"[random.random_range(0..17)],
                );
                match random.random_range(0..8) {
                    0 => bytes.truncate(at + 1),
                    1 => drop(bytes.splice(at..at, vec![byte; random.random_range(1..300)])),
                    _ => bytes[at] = byte,
                }
            }
            reasons.push(
                if way == Direction::In { twin.receive(bytes) } else { twin.send(bytes) }
                    .unwrap()
                    .reason
                    .name(),
            );
        }
    }
    reasons.sort_unstable();
    reasons.dedup();
    assert!(reasons.len() >= 8, "the packets reached only {reasons:?}");
}
