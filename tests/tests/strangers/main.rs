//! Strangers' calls through the attached programs and the real daemon, with real SIP servers and phones.

mod call_me_back;
mod holding;
mod keys;
mod one_decision;
mod signatures;
mod signers;
mod suspects;
mod tokens;
mod validating;
mod verdicts;

use nix::sys::signal::Signal;
use spit_lab::baresip::{Baresip, HEARS_AUDIO, RINGS};
use spit_lab::domains::{self, Events, PROVIDER};
use spit_lab::handset::{Handset, Heard};
use spit_lab::sip::{Dialog, header};
use spit_lab::{GATEWAY, Lab, Process, address, wait_for};
use std::net::Ipv4Addr;

const DOOR: (Ipv4Addr, u16) = (GATEWAY, 5060);
const BOB: &str = "bob@b.example";

fn phone(lab: &Lab, name: &str, host: u8) -> Handset {
    Handset::new(&lab.world, name, (address(host), 5060)).unwrap()
}

fn registered(lab: &Lab, name: &str, host: u8) -> Handset {
    phone(lab, name, host).register((PROVIDER, 5060)).unwrap()
}

/// Bob, with spit on his own machine.
fn softphone(lab: &Lab) -> Handset {
    Handset::new(&lab.gateway, BOB, DOOR).unwrap()
}

fn validating(lab: &Lab, more: &str) -> Process {
    lab.daemon_with(&format!("strangers = 'validate'\n{}{more}", domains::screening())).unwrap()
}

/// Sends a new call's INVITE straight to Bob.
fn dial(caller: &Handset) -> Dialog {
    let dialog = caller.dialog(BOB);
    caller.send(&dialog.invite(), DOOR).unwrap();
    dialog
}

fn statuses(phone: &Handset, dialog: &Dialog) -> Vec<u16> {
    phone.heard().iter().filter(|it| it.is("SIP/2.0", dialog)).map(Heard::status).collect()
}

fn last_reason(lab: &Lab) -> String {
    lab.events().unwrap().pop().unwrap()["reason"].as_str().unwrap().to_owned()
}
