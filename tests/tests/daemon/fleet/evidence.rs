//! A spammer who spreads calls over the gateways.

use super::*;
use spit_lab::sipp::Call;

/// Makes the calls one after another, by way of each gateway in turn, until one is stopped. Gives
/// the number that got through.
fn spread(labs: &[&Lab], calls: &[Call]) -> usize {
    let _gateways: Vec<_> =
        labs.iter().map(|it| Sipp::gateway(it, GATEWAY.into(), &[]).unwrap()).collect();
    let completes = |(call, lab): &(&Call, &&Lab)| {
        let caller = Sipp::caller(lab, address(7).into(), &[(*call).clone()], 100.0, &[]);
        caller.unwrap().finish().unwrap().successful == 1
    };
    calls.iter().zip(labs.iter().cycle()).take_while(completes).count()
}

fn recording(caller: &str) -> Vec<Call> {
    sipp::spam(caller, 30, &[Ending::CalleeHangsUp], 100)
}

fn summary(lab: &Lab) -> String {
    lab.json(&["explain", SPAMMER]).unwrap()["callers"][0]["evidence"]["summary"].to_string()
}

fn is_blocked_on_all_nearly_as_soon_as_on_one(fleet: &Fleet) {
    let (lab, _daemon) = running(&[]);
    let one = spread(&[&lab], &recording(SPAMMER));
    for caller in [SPAMMER, "robot"] {
        let three = spread(&fleet.labs(), &recording(caller));
        assert!((3..15).contains(&one) && 2 * three <= 3 * one, "{three} calls against {one}");
        // An address with two blocked callers would be blocked whole.
        let name = if caller == SPAMMER { SPAMMER } else { "robot@phones.example" };
        fleet.agrees_on(&[name], &[]);
        let from = if caller == SPAMMER { SPAMMER } else { "sip:robot@phones.example" };
        assert!(fleet.labs().iter().all(|it| !gets_through(it, from) && gets_through(it, ALICE)));
        fleet.labs()[1].cli(&["block", "remove", name]).unwrap();
        fleet.agrees_on(&[], &[]);
    }
}

#[test]
fn a_spread_spammer_is_blocked_on_all() {
    is_blocked_on_all_nearly_as_soon_as_on_one(&Fleet::new());
}

#[test]
fn a_spread_spammer_is_blocked_on_all_with_a_cluster() {
    let fleet = Fleet::on_a_cluster();
    is_blocked_on_all_nearly_as_soon_as_on_one(&fleet);
    let keys = CLUSTER_PORTS.map(|it| fleet.redis.ask(it, "keys *").unwrap());
    assert!(keys.iter().filter(|it| it.contains("spit")).count() > 1, "{keys:?}");
    assert!(keys.concat().lines().all(|it| it.is_empty() || it.starts_with("spit:1:{")));
}

#[test]
fn no_call_counts_twice_after_a_retry_or_a_restart() {
    let mut fleet = Fleet::new();
    let calls = sipp::honest(SPAMMER, 5, 100);
    let has = |lab: &Lab, count: usize| {
        let wanted = format!("\"{count} calls");
        let reached = wait_for("the calls", || Ok(summary(lab).starts_with(&wanted).then_some(())));
        assert!(reached.is_ok(), "{}", summary(lab));
    };
    assert_eq!(spread(&fleet.labs()[..2], &calls[..2]), 2);
    has(fleet.labs()[1], 2);

    // Redis takes the call records but answers too late, so that they are sent again.
    fleet.servers[0].signal(Signal::SIGSTOP).unwrap();
    assert_eq!(spread(&fleet.labs()[..1], &calls[2..3]), 1);
    fleet.gateways[0].daemon.wait_for_log("going on without the fleet").unwrap();
    fleet.servers[0].signal(Signal::SIGCONT).unwrap();
    has(fleet.labs()[0], 3);

    // One restarts with its evidence, and the other with none.
    fleet.gateways[0].restart(Signal::SIGTERM);
    fleet.gateways[1].restart(Signal::SIGKILL);
    for (at, count) in [(0, 4), (1, 5)] {
        assert_eq!(spread(&[fleet.labs()[at]], &calls[count - 1..count]), 1);
        has(fleet.labs()[at], count);
    }
}

#[test]
fn an_unblock_clears_the_evidence_on_all() {
    let fleet = Fleet::new();
    assert!(spread(&fleet.labs(), &recording(SPAMMER)) < 15);
    fleet.agrees_on(&[SPAMMER], &[]);
    fleet.labs()[2].cli(&["block", "remove", SPAMMER]).unwrap();
    fleet.agrees_on(&[], &[]);
    assert_eq!(spread(&fleet.labs(), &recording(SPAMMER)[..4]), 4);
    fleet.agrees_on(&[], &[]);
}

#[test]
fn a_trunk_is_one_source_at_every_gateway() {
    let redis = Redis::new().unwrap();
    let _server = redis.start(PORT, &[]).unwrap();
    let labs = [(); 2].map(|()| redis.new_lab().unwrap());
    let flags = [
        "--redis",
        &redis::url(PORT),
        "--trunk",
        "acme=198.51.100.7,198.51.100.20",
        "--action",
        "drop",
    ];
    let _daemons = labs.each_ref().map(|lab| lab.daemon(&flags).unwrap());
    labs.iter().for_each(wait_in_step);
    let _gateways = labs.each_ref().map(|lab| Sipp::gateway(lab, GATEWAY.into(), &[]).unwrap());
    let completes = |(turn, call): &(usize, Call)| {
        let (lab, from) = (&labs[turn % 2], address([7, 20][turn % 2]));
        let caller = Sipp::caller(lab, from.into(), std::slice::from_ref(call), 100.0, &[]);
        caller.unwrap().finish().unwrap().successful == 1
    };
    let calls = recording(SPAMMER).into_iter().enumerate().take_while(completes).count();
    assert!(calls <= 10, "{calls} calls");
    wait_for("the block", || {
        Ok(labs.iter().all(|lab| listed(lab, "block") == [SPAMMER]).then_some(()))
    })
    .unwrap();
}
