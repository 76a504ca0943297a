//! The daemon as an operator meets it.

mod customers;
mod doctor;
mod exemptions;
mod feeds;
mod fleet;
mod lists;
mod overload;
mod policies;
mod recent_calls;
mod starting;
mod surviving;
mod trunks;
mod watching;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use spit_lab::sip::Dialog;
use spit_lab::sipp::{self, Ending, Sipp};
use spit_lab::{GATEWAY, Lab, Process, address, wait_for};

const SPAMMER: &str = "+13125550199";
const ALICE: &str = "+16175550111";

fn running(flags: &[&str]) -> (Lab, Process) {
    let lab = Lab::new().unwrap();
    let daemon = lab.daemon(flags).unwrap();
    (lab, daemon)
}

/// Whether an INVITE from this caller reaches the gateway ahead of a marker that follows it.
fn gets_through(lab: &Lab, caller: &str) -> bool {
    let (gateway, phone) =
        (lab.gateway.udp((GATEWAY, 5060)).unwrap(), lab.world.udp((address(7), 5060)).unwrap());
    for message in [&Dialog::new(caller, "+12025550122").invite(), "marker"] {
        phone.send_to(message.as_bytes(), (GATEWAY, 5060)).unwrap();
    }
    gateway.recv(&mut [0; 4096]).unwrap() != "marker".len()
}

/// What a command says as it fails.
fn refusal(lab: &Lab, arguments: &[&str]) -> String {
    let mut process = lab.start(&lab.gateway, &mut lab.command(arguments).unwrap()).unwrap();
    assert!(!process.wait().unwrap().success(), "{arguments:?} succeeded");
    process.log()
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    assert!(
        parts.iter().all(|it| text.contains(it)) && !text.contains("panicked"),
        "{parts:?} is not in {text}"
    );
}

fn unpack(lab: &Lab, archive: &[u8]) {
    let packed = lab.write("state.tar.gz", archive).unwrap();
    let mut tar = std::process::Command::new("tar");
    spit_lab::output(tar.arg("-xf").arg(packed).arg("-C").arg(lab.path(""))).unwrap();
}

fn listed(lab: &Lab, list: &str) -> Vec<String> {
    lab.json(&[list, "list"])
        .unwrap()
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["identity"].as_str().unwrap().to_owned())
        .collect()
}

/// Plays this many calls of a recording from 198.51.100.7.
fn play_spam(lab: &Lab, caller: &str, calls: usize) {
    let _gateway = Sipp::gateway(lab, GATEWAY.into(), &[]).unwrap();
    Sipp::caller(
        lab,
        address(7).into(),
        &sipp::spam(caller, calls, &[Ending::CalleeHangsUp], 50),
        8.0,
        &[],
    )
    .unwrap()
    .finish()
    .unwrap();
}
