//! One HEP packet. What is read must lie inside it.

#![no_main]

use spit_user::sources::wire::hep::Mirrored;
use spit_user::sources::wire::is_sip;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some(mirrored) = Mirrored::read(input) {
        assert!(mirrored.key.len() + mirrored.payload.len() < input.len());
        is_sip(mirrored.payload);
    }
});
