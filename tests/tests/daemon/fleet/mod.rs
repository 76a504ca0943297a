//! Three gateways in namespaces, and real Redis.

mod evidence;
mod outages;
mod secrets;

use super::*;
use spit_lab::redis::{self, CLUSTER_PORTS, PORT, Redis};

struct Gateway {
    daemon: Process,
    lab: Lab,
    urls: Vec<String>,
}

struct Fleet {
    gateways: [Gateway; 3],
    servers: Vec<Process>,
    redis: Redis,
}

fn join(lab: &Lab, urls: &[String]) -> Process {
    lab.daemon(&urls.iter().flat_map(|it| ["--redis", it]).collect::<Vec<_>>()).unwrap()
}

fn wait_in_step(lab: &Lab) {
    let is_in_step = || Ok((lab.json(&["status"])?["fleet"]["in_step"] == true).then_some(()));
    wait_for("the gateway to be in step", is_in_step).unwrap();
}

/// Both lists, without what each gateway counts for itself.
fn lists(lab: &Lab) -> Vec<String> {
    let rows = |list| {
        let row = |it: &Value| {
            json!([list, it["identity"], it["source"], it["expires"], it["reason"]]).to_string()
        };
        lab.json(&[list, "list"]).unwrap().as_array().unwrap().iter().map(row).collect::<Vec<_>>()
    };
    let mut both = ["block", "allow"].map(rows).concat();
    both.sort();
    both
}

impl Gateway {
    fn new(redis: &Redis, urls: &[String]) -> Self {
        let lab = redis.new_lab().unwrap();
        let daemon = join(&lab, urls);
        wait_in_step(&lab);
        Self { daemon, lab, urls: urls.to_vec() }
    }

    fn restart(&mut self, signal: Signal) {
        self.daemon.stop(signal).unwrap();
        self.daemon = join(&self.lab, &self.urls);
    }
}

impl Fleet {
    fn of(redis: Redis, servers: Vec<Process>, ports: &[u16]) -> Self {
        let urls: Vec<String> = ports.iter().copied().map(redis::url).collect();
        Self { gateways: [(); 3].map(|()| Gateway::new(&redis, &urls)), servers, redis }
    }

    fn new() -> Self {
        let redis = Redis::new().unwrap();
        let server = redis.start(PORT, &[]).unwrap();
        Self::of(redis, vec![server], &[PORT])
    }

    fn on_a_cluster() -> Self {
        let redis = Redis::new().unwrap();
        let nodes = redis.start_cluster().unwrap();
        Self::of(redis, nodes, &CLUSTER_PORTS[..2])
    }

    fn labs(&self) -> [&Lab; 3] {
        self.gateways.each_ref().map(|it| &it.lab)
    }

    /// Waits until all have these entries and no others, with the same expiries and reasons.
    #[track_caller]
    fn agrees_on(&self, blocked: &[&str], allowed: &[&str]) {
        let agrees = || {
            let [a, b, c] = self.labs();
            listed(a, "block") == blocked
                && listed(a, "allow") == allowed
                && [b, c].iter().all(|it| lists(it) == lists(a))
        };
        let agreed = wait_for("equal lists", || Ok(agrees().then_some(())));
        assert!(
            agreed.is_ok(),
            "{:#?}",
            self.gateways.each_ref().map(|it| (lists(&it.lab), it.daemon.log()))
        );
    }
}

#[test]
fn a_block_an_unblock_and_an_allow_hold_on_all_and_a_new_gateway_catches_up() {
    let fleet = Fleet::new();
    let [a, b, c] = fleet.labs();
    a.cli(&["block", "add", "+1312*", "--for", "2h", "--reason", "a range"]).unwrap();
    b.cli(&["block", "add", "robot@phones.example"]).unwrap();
    fleet.agrees_on(&["+1312*", "robot@phones.example"], &[]);
    assert!(!gets_through(c, SPAMMER) && !gets_through(c, "sip:robot@phones.example"));
    assert_eq!(c.wait_for_event("block").unwrap()["fleet"], true);

    c.cli(&["allow", "add", SPAMMER]).unwrap();
    c.cli(&["block", "remove", "robot@phones.example"]).unwrap();
    fleet.agrees_on(&["+1312*"], &[SPAMMER]);
    assert!(gets_through(a, SPAMMER) && gets_through(b, "sip:robot@phones.example"));

    // Several pages of the change log.
    let many: String = (0..5000).map(|it| format!("+1900{it:07}\n")).collect();
    a.cli(&["block", "import", a.write("list.txt", many).unwrap().to_str().unwrap()]).unwrap();
    wait_in_step(a);
    let new = Gateway::new(&fleet.redis, &[redis::url(PORT)]);
    assert!(lists(&new.lab) == lists(a) && lists(a).len() == 5002);
    assert!(!gets_through(&new.lab, "+19000004999") && gets_through(&new.lab, SPAMMER));
}

#[test]
fn a_gateway_brings_its_own_lists_and_undoes_nothing() {
    let fleet = Fleet::new();
    let (first, lab) = (fleet.labs()[0], fleet.redis.new_lab().unwrap());
    first.cli(&["block", "add", ALICE]).unwrap();
    first.cli(&["block", "remove", ALICE]).unwrap();
    let mut alone = lab.daemon(&[]).unwrap();
    assert_eq!(lab.json(&["status"]).unwrap()["fleet"], Value::Null);
    for caller in [ALICE, SPAMMER] {
        lab.cli(&["block", "add", caller]).unwrap();
    }
    alone.stop(Signal::SIGTERM).unwrap();
    let _daemon = join(&lab, &[redis::url(PORT)]);
    wait_in_step(&lab);
    fleet.agrees_on(&[SPAMMER], &[]);
    assert!(lists(&lab) == lists(first) && gets_through(&lab, ALICE));
}

#[test]
fn a_range_from_elsewhere_never_blocks_a_trunk_unless_it_was_forced() {
    let fleet = Fleet::new();
    let (first, lab) = (fleet.labs()[0], fleet.redis.new_lab().unwrap());
    let mut daemon =
        lab.daemon(&["--redis", &redis::url(PORT), "--trunk", "198.51.100.7"]).unwrap();
    first.cli(&["block", "add", "198.51.100.0/28"]).unwrap();
    daemon.wait_for_log("it covers a trunk of this gateway").unwrap();
    assert!(gets_through(&lab, ALICE));
    first.cli(&["block", "add", "198.51.100.0/28", "--force"]).unwrap();
    wait_for("the block", || Ok((!gets_through(&lab, ALICE)).then_some(()))).unwrap();
}

#[test]
fn of_two_entries_that_were_brought_in_the_longer_holds() {
    let fleet = Fleet::new();
    let joined = [&[][..], &["--for", "1h"]].map(|terms| {
        let lab = fleet.redis.new_lab().unwrap();
        let mut alone = lab.daemon(&[]).unwrap();
        for caller in [ALICE, SPAMMER] {
            lab.cli(&[&["block", "add", caller], terms].concat()).unwrap();
        }
        alone.stop(Signal::SIGTERM).unwrap();
        (join(&lab, &[redis::url(PORT)]), lab)
    });
    joined.iter().for_each(|(_, lab)| wait_in_step(lab));
    let is_lasting = |lab: &Lab| {
        let list = lab.json(&["block", "list"]).unwrap();
        list[1].is_object() && (0..2).all(|at| list[at]["expires"].is_null())
    };
    let labs = [fleet.labs()[0], &joined[0].1, &joined[1].1];
    wait_for("the longer entries", || Ok(labs.into_iter().all(is_lasting).then_some(()))).unwrap();
}

#[test]
fn reports_at_different_gateways_add_up_and_outlive_a_restart() {
    let mut fleet = Fleet::new();
    for (gateway, desk) in fleet.gateways.iter().zip(1..) {
        gateway.lab.cli(&["report", SPAMMER, "--by", &format!("+1202555010{desk}")]).unwrap();
    }
    let [first, second, _] = &mut fleet.gateways;
    wait_for("a block for all", || Ok((!gets_through(&first.lab, SPAMMER)).then_some(()))).unwrap();
    first.restart(Signal::SIGTERM);
    assert!(!gets_through(&first.lab, SPAMMER));
    second.lab.cli(&["report", SPAMMER, "--undo"]).unwrap();
    wait_for("its end", || Ok(gets_through(&first.lab, SPAMMER).then_some(()))).unwrap();
}

#[test]
fn call_backs_emergencies_and_registrations_hold_at_every_gateway_and_at_a_new_one() {
    let fleet = Fleet::new();
    let [a, b, _] = fleet.labs();
    a.cli(&["block", "add", "+1312*"]).unwrap();
    fleet.agrees_on(&["+1312*"], &[]);
    exemptions::earn(a);
    let all_hold = |lab| {
        wait_for("the exemptions", || {
            Ok((exemptions::held(lab) == exemptions::ALL_HOLD).then_some(()))
        })
    };
    all_hold(b).unwrap();
    all_hold(&Gateway::new(&fleet.redis, &[redis::url(PORT)]).lab).unwrap();
}

#[test]
fn a_customers_traffic_adds_up_over_the_gateways() {
    let redis = Redis::new().unwrap();
    let _server = redis.start(PORT, &[]).unwrap();
    let flags = ["--redis", &redis::url(PORT), "--customer", "acme=198.51.100.7"];
    let labs = [(); 2].map(|()| redis.new_lab().unwrap());
    let mut daemons = labs.each_ref().map(|lab| lab.daemon(&flags).unwrap());
    labs.iter().for_each(wait_in_step);
    assert!([0, 1, 1].iter().all(|at| gets_through(&labs[*at], ALICE)));
    daemons[1].stop(Signal::SIGTERM).unwrap();
    let is_summed = || Ok((labs[0].json(&["traffic"])?[0]["calls"] == 3).then_some(()));
    wait_for("the sum", is_summed).unwrap();
}
