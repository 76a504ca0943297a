//! One Q.931 message. Nothing in it may add a line to the SIP that it stands for.

#![no_main]

use spit_common::address::Address;
use spit_user::sources::wire::{Endpoint, Flow, Message, Transport, is_sip};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [source, destination] = [Address::v4(1), Address { high: 1, low: 2 }]
        .map(|address| Endpoint { address, port: 1720 });
    Message { flow: Flow { source, destination }, transport: Transport::H225, bytes }.as_sip(
        |_, sip: &[u8]| {
            assert!(is_sip(sip) && sip.iter().filter(|byte| **byte == b'\n').count() == 6);
        },
    );
});
