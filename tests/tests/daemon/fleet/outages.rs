//! Partitions, absent gateways, and a Redis that forgets.

use super::*;

const CAROL: &str = "+17185550133";

fn heals_to_equal_lists(mut fleet: Fleet) {
    let [a, b, c] = fleet.labs();
    a.cli(&["block", "add", ALICE]).unwrap();
    a.cli(&["block", "add", "+1900*"]).unwrap();
    fleet.agrees_on(&[ALICE, "+1900*"], &[]);

    redis::cut_off(c).unwrap();
    assert_says(&c.wait_for_event("alone").unwrap().to_string(), &["Redis at 10.9.0.1"]);
    assert_eq!(c.json(&["status"]).unwrap()["alarms"], json!(["fleet"]));
    let mut adding =
        c.start(&c.gateway, &mut c.command(&["allow", "add", CAROL]).unwrap()).unwrap();
    assert!(adding.wait().unwrap().success());
    assert_says(&adding.log(), &["cut off from its fleet"]);
    c.cli(&["block", "remove", "+1900*"]).unwrap();
    b.cli(&["block", "remove", ALICE]).unwrap();
    b.cli(&["block", "add", "+1976*", "--for", "1h"]).unwrap();
    // Alone, it still detects and still blocks.
    play_spam(c, SPAMMER, 15);
    assert!(!gets_through(c, SPAMMER) && !gets_through(c, ALICE) && gets_through(a, SPAMMER));
    drop(adding);

    fleet.gateways[2].restart(Signal::SIGKILL);
    let [a, _, c] = fleet.labs();
    redis::heal(c).unwrap();
    fleet.agrees_on(&[SPAMMER, "+1976*"], &[CAROL]);
    assert!(gets_through(c, ALICE) && !gets_through(a, SPAMMER));
    wait_in_step(c);
    assert_eq!(c.json(&["status"]).unwrap()["alarms"], json!([]));
}

#[test]
fn a_partition_heals_to_equal_lists() {
    heals_to_equal_lists(Fleet::new());
}

#[test]
fn a_partition_heals_to_equal_lists_with_a_cluster() {
    heals_to_equal_lists(Fleet::on_a_cluster());
}

#[test]
fn an_unblock_is_not_undone_by_a_block_that_was_made_without_knowing_of_it() {
    let fleet = Fleet::new();
    let [a, b, c] = fleet.labs();
    redis::cut_off(c).unwrap();
    play_spam(a, SPAMMER, 15);
    wait_for("the block", || Ok((!gets_through(b, SPAMMER)).then_some(()))).unwrap();
    b.cli(&["block", "remove", SPAMMER]).unwrap();
    play_spam(c, SPAMMER, 15);
    assert_eq!(listed(c, "block"), [SPAMMER]);
    redis::heal(c).unwrap();
    c.wait_for_event("rejoined").unwrap();
    wait_in_step(c);
    c.cli(&["allow", "add", CAROL]).unwrap();
    fleet.agrees_on(&[], &[CAROL]);
    assert!(fleet.labs().iter().all(|it| gets_through(it, SPAMMER)));
}

#[test]
fn a_redis_that_restarts_empty_or_from_an_old_snapshot_loses_no_change() {
    for has_snapshot in [false, true] {
        let mut fleet = Fleet::new();
        fleet.labs()[0].cli(&["block", "add", ALICE]).unwrap();
        fleet.agrees_on(&[ALICE], &[]);
        if has_snapshot {
            fleet.redis.ask(PORT, "save").unwrap();
        }
        // It is away for the unblock, and the first to be back.
        fleet.gateways[2].daemon.stop(Signal::SIGTERM).unwrap();
        let [a, b, _] = fleet.labs();
        a.cli(&["block", "remove", ALICE]).unwrap();
        a.cli(&["block", "add", SPAMMER]).unwrap();
        wait_for("the block", || Ok((listed(b, "block") == [SPAMMER]).then_some(()))).unwrap();

        fleet.servers[0].stop(Signal::SIGKILL).unwrap();
        let [a, b, _] = fleet.labs();
        b.cli(&["allow", "add", CAROL]).unwrap();
        [a, b].into_iter().try_for_each(redis::cut_off).unwrap();
        assert_eq!(fleet.redis.snapshot().exists(), has_snapshot);
        fleet.servers[0] = fleet.redis.start(PORT, &[]).unwrap();
        fleet.gateways[2].restart(Signal::SIGTERM);
        let [a, b, c] = fleet.labs();
        wait_in_step(c);
        [a, b].into_iter().try_for_each(redis::heal).unwrap();
        fleet.agrees_on(&[SPAMMER], &[CAROL]);
        assert_eq!(lists(&Gateway::new(&fleet.redis, &[redis::url(PORT)]).lab), lists(a));
    }
}

/// The gateway that wrote this store never reached its Redis.
#[test]
fn format_2_still_opens_with_its_unsent_changes() {
    let fleet = Fleet::new();
    let lab = fleet.redis.new_lab().unwrap();
    unpack(&lab, include_bytes!("../../../stored/format-2.tar.gz"));
    let daemon = join(&lab, &[redis::url(PORT)]);
    fleet.agrees_on(&["+1900*"], &["alerts@school.example"]);
    assert!(!daemon.log().contains("warning"), "{}", daemon.log());
    for lab in [&lab, fleet.labs()[0]] {
        let accepted = lab.json(&["accepted", "list"]).unwrap();
        assert_eq!(accepted, json!([{"callee": "bob", "caller": "alice@a.example"}]));
    }
}
