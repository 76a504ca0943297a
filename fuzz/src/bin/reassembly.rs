//! Frames, fragments and TCP segments, separated by 0xfe. No message may be longer than all of them.

#![no_main]

use spit_common::address::Address;
use spit_common::packet::{Fragment, TCP, UDP};
use spit_common::time::Time;
use spit_user::sources::wire::{Assembler, Datagram, Message};

const LINKS: [i32; 6] = [0, 1, 51, 101, 113, 276];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (mut assembler, mut now, mut next): (Assembler, u64, u32) =
        (Assembler::of_capture(), 1 << 20, 0);
    let mut sink = |message: Message<'_>| {
        assert!(message.bytes.len() <= input.len() + usize::from(u16::MAX));
        message.as_sip(|_, _| {});
    };
    for part in input.split(|byte| *byte == 0xfe) {
        let [kind, detail, ref payload @ ..] = *part else {
            continue;
        };
        now += u64::from(kind >> 4).pow(3);
        assembler.advance(Time::from_secs(now));
        let datagram = |protocol: u8, fragment: Fragment| Datagram {
            source: Address::v4(1),
            destination: Address::v4(2),
            protocol,
            fragment,
            payload,
        };
        match kind % 4 {
            0 => {
                assert!(assembler.frame(
                    LINKS[usize::from(detail) % LINKS.len()],
                    payload,
                    &mut sink
                ));
            }
            1 => {
                let fragment = Fragment {
                    id: 1,
                    offset: u16::from(detail) << if kind & 8 == 0 { 3 } else { 8 },
                    more: (kind & 4).into(),
                };
                assembler.datagram(datagram(UDP, fragment), &mut sink);
            }
            _ => {
                let sequence: u32 = if kind & 1 == 0 {
                    next
                } else {
                    next.wrapping_add_signed((detail as i8).into())
                };
                next = sequence.wrapping_add(payload.len() as u32);
                let segment: Vec<u8> = [
                    &[0; 4],
                    &sequence.to_be_bytes()[..],
                    &[0, 0, 0, 0, 0x50, kind >> 1 & 2, 0, 0, 0, 0, 0, 0],
                    payload,
                ]
                .concat();
                assembler.datagram(
                    Datagram { payload: &segment, ..datagram(TCP, Fragment::default()) },
                    &mut sink,
                );
            }
        }
    }
    assembler.finish(&mut sink);
});
