//! Customers' rules and alerts at a Kamailio with two carriers and an Asterisk as B2BUA.

use super::*;
use nix::sys::signal::Signal;
use serde_json::json;
use spit_lab::provider::{self, BAKERY, CONFIG, FORWARDED, Provider, SCHOOL, fresh_caller_id};
use spit_lab::wait_for;

const SOMEONE: &str = "+15085550100";

fn traffic(lab: &Lab, name: &str) -> Value {
    lab.json(&["traffic", name]).unwrap()[0].clone()
}

fn call(phone: &Phone, caller: &str, callee: &str) -> u16 {
    phone.call(&Attempt::between(caller, callee)).unwrap().unwrap()
}

#[test]
fn a_customer_with_a_dialer_is_suspended_alone_and_through_a_restart_until_it_is_resumed() {
    let lab = Lab::new().unwrap();
    let config = format!("http = 9160\n{CONFIG}");
    let mut daemon = lab.daemon_with(&config).unwrap();
    let site = Provider::open(&lab).unwrap();
    let statuses = provider::dial(&site.acme, 0..100, fresh_caller_id).unwrap();
    let answered = statuses.iter().filter(|status| **status == 200).count();
    assert!(statuses.iter().all(|it| [200, 403].contains(it)) && answered <= 70, "{statuses:?}");
    assert_eq!(provider::dial(&site.school, 0..100, |_| SCHOOL.to_owned()).unwrap(), [200; 100]);
    assert_eq!(call(&site.bakery, BAKERY, SOMEONE), 200);
    assert_eq!(call(&site.acme, DIALER, "911"), 200);
    let get = |path: &str| {
        lab.gateway.run(&format!("curl --noproxy * -sf http://127.0.0.1:9160/{path}")).unwrap()
    };
    assert!(get("traffic?name=acme").contains("look like a dialer"));
    assert!(get("metrics").lines().any(|it| it.contains("\"school\"") && it.ends_with(" 100")));

    daemon.stop(Signal::SIGTERM).unwrap();
    let _daemon = lab.daemon_with(&config).unwrap();
    assert_eq!(call(&site.acme, DIALER, SOMEONE), 403);
    let summary = |name: &str| {
        let it = traffic(&lab, name);
        json!([
            it["calls"],
            it["answered"],
            it["caller_ids"],
            it["alerts"].as_array().unwrap().len()
        ])
    };
    assert_eq!(summary("school"), json!([100, 100, 1, 0]));
    let acme = summary("acme");
    assert_eq!([&acme[0], &acme[1], &acme[3]], [102, answered + 1, 1]);
    lab.cli(&["resume", "acme"]).unwrap();
    assert_eq!(call(&site.acme, DIALER, SOMEONE), 200);
    assert!(lab.cli(&["resume", "school"]).is_err());
    assert_eq!(blocked(&lab), [""; 0]);
}

#[test]
fn a_customer_that_is_known_by_its_account_is_held_to_its_rules() {
    let lab = Lab::new().unwrap();
    let _daemon = lab.daemon_with(CONFIG).unwrap();
    let site = Provider::open(&lab).unwrap();
    let is_known = || Ok((call(&site.bakery, DIALER, SOMEONE) == 403).then_some(()));
    wait_for("the account's address to be known", is_known).unwrap();
    for (caller, callee, status) in [
        (BAKERY, SOMEONE, 200),
        ("6175550109", SOMEONE, 200),
        ("+16175550110", SOMEONE, 403),
        (BAKERY, "011252612345678", 403),
        (BAKERY, "19005550100", 403),
        (DIALER, "911", 200),
    ] {
        assert_eq!(call(&site.bakery, caller, callee), status, "{caller} to {callee}");
    }
    let ringing = Attempt { give_up: Some(4000), ..Attempt::between(BAKERY, "+13035550100") };
    let north = &site.carriers[0];
    std::thread::scope(|scope| {
        let before = north.rung().len();
        (0..2).for_each(|_| drop(scope.spawn(|| site.bakery.call(&ringing).unwrap())));
        wait_for("two calls", || Ok((north.rung().len() == before + 2).then_some(()))).unwrap();
        assert_eq!([SOMEONE, "911"].map(|to| call(&site.bakery, BAKERY, to)), [503, 200]);
    });
    assert_eq!(call(&site.bakery, BAKERY, SOMEONE), 200);
}

#[test]
fn a_call_that_comes_back_from_the_b2bua_is_judged_once_where_it_came_in() {
    let lab = Lab::new().unwrap();
    let _daemon = lab.daemon_with(CONFIG).unwrap();
    let site = Provider::open(&lab).unwrap();
    assert_eq!(site.carriers.each_ref().map(|it| call(it, DIALER, FORWARDED)), [200; 2]);
    assert_eq!(site.carriers[0].rung(), ["+14155550151"; 2]);
    assert_eq!(["north", "south"].map(|name| traffic(&lab, name)["calls"].clone()), [1, 1]);
    let calls = lab.json(&["calls", DIALER]).unwrap();
    let judged = calls
        .as_array()
        .unwrap()
        .iter()
        .filter(|it| !it["reason"].to_string().contains("one of the site"));
    assert!(
        judged.clone().count() == 2 && judged.clone().all(|it| it["trunk"].is_string()),
        "{calls}"
    );
}
