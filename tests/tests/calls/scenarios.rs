//! The scenarios of MacIntosh and Vinokurov, played by SIPp beside an honest caller.

use super::*;
use nix::sys::signal::Signal;
use serde_json::Value;
use spit_lab::sipp::Ending::{CalleeHangsUp, CallerHangsUp, Refer, Voicemail};
use spit_lab::sipp::{self, Call, Sipp};
use std::collections::BTreeSet;
use std::net::IpAddr;

fn identities(blocks: &Value) -> BTreeSet<String> {
    blocks
        .as_array()
        .unwrap()
        .iter()
        .map(|it| format!("{} at {}", it["identity"], it["source"]))
        .collect()
}

/// Each spammer has an address of its own. Gives the calls of each that reached the gateway.
fn play(flags: &[&str], v6: bool, spammers: &[Vec<Call>]) -> Vec<u64> {
    let at = |host: usize| {
        if v6 { IpAddr::from(address_v6(host as u8)) } else { address(host as u8).into() }
    };
    let lab = Lab::new().unwrap();
    let (_daemon, gateway) = (lab.daemon(flags).unwrap(), Sipp::gateway(&lab, at(1), &[]).unwrap());
    let (mut capture, path) = lab.capture("udp port 5060").unwrap();
    let start = |index: usize, calls: &[Call], rate| {
        Sipp::caller(&lab, at(2 + index), calls, rate, &[]).unwrap()
    };
    let honest = start(20, &sipp::honest(ALICE, 18, 2000), 1.2);
    let first: Vec<_> =
        spammers.iter().enumerate().map(|(index, calls)| start(index, calls, 5.0)).collect();
    let first: Vec<_> = first.into_iter().map(|it| it.finish().unwrap()).collect();
    let blocks = lab.json(&["block", "list"]).unwrap();
    assert_eq!(blocks.as_array().unwrap().len(), spammers.len(), "{blocks:#}");
    let again: Vec<_> = spammers
        .iter()
        .enumerate()
        .map(|(index, calls)| start(index, &calls[calls.len() - 3..], 10.0))
        .collect();
    for sipp in again {
        assert_eq!(sipp.finish().unwrap().failed, 3);
    }
    let (honest, gateway) = (honest.finish().unwrap(), gateway.stop().unwrap());
    assert_eq!((honest.successful, honest.failed, honest.retransmissions), (18, 0, 0));
    // Every call that reached the gateway ended normally, those under way at a block too.
    let through: Vec<u64> = first.iter().map(|it| it.successful).collect();
    assert_eq!((gateway.calls, gateway.failed), (through.iter().sum::<u64>() + 18, 0));

    capture.stop(Signal::SIGINT).unwrap();
    let replayed = lab.json(&[&["replay", path.to_str().unwrap()], flags].concat()).unwrap();
    assert_eq!(identities(&replayed["blocks"]), identities(&blocks));
    through
}

/// A, B and C, alone and then with deposits (D) and with REFERs (E).
fn published_scenarios(calls: usize) -> Vec<Vec<Call>> {
    let bases = [(CalleeHangsUp, 2500), (CallerHangsUp, 300), (CalleeHangsUp, 1000)];
    let mixes = bases.into_iter().flat_map(|(base, talk)| {
        [base, Voicemail, Refer].map(|mixed| ([base, base, base, mixed], talk))
    });
    mixes
        .enumerate()
        .map(|(index, (endings, talk))| {
            sipp::spam(&format!("+1312555020{index}"), calls, &endings, talk)
        })
        .collect()
}

#[test]
fn the_default_blocks_every_scenario_on_the_fly() {
    let through = play(&[], false, &published_scenarios(50));
    assert!(through.iter().all(|calls| (6..40).contains(calls)), "{through:?}");
}

#[test]
fn the_published_tests_block_every_scenario_over_ipv6() {
    let through = play(&["--detectors", "paper"], true, &published_scenarios(90));
    assert!(through.iter().all(|calls| (20..90).contains(calls)), "{through:?}");
}

#[test]
fn a_caller_who_rotates_from_is_blocked_by_address_but_never_on_a_trunk() {
    let calls = sipp::spam(SPAMMER, 70, &[CalleeHangsUp], 500).into_iter().enumerate();
    let calls: Vec<Call> =
        calls.map(|(index, call)| Call { caller: format!("+1312556{index:04}"), ..call }).collect();
    assert!(play(&[], false, std::slice::from_ref(&calls))[0] < 40);

    let lab = Lab::new().unwrap();
    let (_daemon, _gateway) = (
        lab.daemon(&["--trunk", "198.51.100.7"]).unwrap(),
        Sipp::gateway(&lab, GATEWAY.into(), &[]).unwrap(),
    );
    assert_eq!(
        Sipp::caller(&lab, address(7).into(), &calls, 20.0, &[])
            .unwrap()
            .finish()
            .unwrap()
            .logged("SIP/2.0 200"),
        70
    );
}

#[test]
fn an_unblock_clears_the_evidence() {
    let lab = Lab::new().unwrap();
    let (_daemon, _gateway) =
        (lab.daemon(&[]).unwrap(), Sipp::gateway(&lab, GATEWAY.into(), &[]).unwrap());
    let calls = |count| {
        Sipp::caller(
            &lab,
            address(7).into(),
            &sipp::spam(SPAMMER, count, &[CalleeHangsUp], 100),
            5.0,
            &[],
        )
        .unwrap()
        .finish()
        .unwrap()
    };
    assert!(calls(20).failed > 0);
    let words = lab.cli(&["explain", "+1 (312) 555-0199"]).unwrap();
    for part in [
        "+13125550199 is blocked at 198.51.100.7",
        "different numbers; the callee hung up on all",
        "never called back",
        "THRESHOLD",
    ] {
        assert!(words.contains(part), "{words}");
    }
    lab.cli(&["block", "remove", SPAMMER]).unwrap();
    assert_eq!(calls(5).successful, 5);
    assert_eq!(lab.json(&["block", "list"]).unwrap(), serde_json::json!([]));
}
