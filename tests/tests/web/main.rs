//! The HTTP API, the web page, webhooks and monitoring.

mod api;
mod monitoring;
mod page;
mod webhooks;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use spit_lab::http::{self, Reply};
use spit_lab::phone::{Attempt, Phone, Pickup};
use spit_lab::{GATEWAY, Lab, Process, address, output, wait_for};
use std::process::Command;

const SITE: &str = "http://127.0.0.1:9160";
const CONFIG: &str = "http = 9160\nregion = 'US'\ntrunk = '198.51.100.7'\n";
const BAKERY: &str = "+16175550111";
const PEST: &str = "+13125550199";
const DESK: &str = "+12025550122";

fn running(more: &str) -> (Lab, Process) {
    let lab = Lab::new().unwrap();
    let daemon = lab.daemon_with(&format!("{CONFIG}{more}")).unwrap();
    (lab, daemon)
}

fn token(lab: &Lab, name: &str, role: &str) -> String {
    lab.json(&["token", "add", name, "--role", role]).unwrap()["token"].as_str().unwrap().to_owned()
}

fn get(lab: &Lab, path: &str, flags: &[&str]) -> Reply {
    http::request(&lab.gateway, "GET", &format!("{SITE}{path}"), flags).unwrap()
}

/// A desk that answers, and the carrier that brings its calls.
struct Line {
    carrier: Phone,
    _desk: Phone,
}

impl Line {
    fn new(lab: &Lab) -> Self {
        let [near, far] = [GATEWAY, address(7)].map(|host| (host, 5060).into());
        Self {
            _desk: Phone::new(&lab.gateway, "desk", [near, far], |_| Pickup::After(0, 60_000))
                .unwrap(),
            carrier: Phone::new(&lab.world, "carrier", [far, near], |_| Pickup::Never).unwrap(),
        }
    }

    fn rings(&self, caller: &str) -> bool {
        self.carrier.call(&Attempt { talk: Some(10), ..Attempt::between(caller, DESK) }).unwrap()
            == Some(200)
    }
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{parts:?} is not in {text}");
}
