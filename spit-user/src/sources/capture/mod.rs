//! Reads the messages out of captures.

mod file;
pub mod inspect;

use crate::sources::wire::{Assembler, Message, Transport, is_sip};
use crate::text::counted;
use crate::text::input::Input;
use anyhow::{Result, bail};
pub use file::is_capture;
use file::{CaptureFile, Frame};
use spit_common::time::Time;
use std::collections::BTreeMap;
use tracing::warn;

/// Where a message ended.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    /// Counted from one in each file.
    pub frame: u64,
    pub time: Time,
}

/// Gives each SIP and H.225 message on any port, and then how many there were. Several captures are merged by time.
pub fn read(
    inputs: Vec<Input>,
    mut each: impl FnMut(Place, Message<'_>) -> Result<()>,
) -> Result<u64> {
    let (names, mut count) = (inputs.iter().map(|input| input.name.clone()).collect::<Vec<_>>(), 0);
    let mut files: Vec<(CaptureFile, Frame)> = Vec::new();
    for input in inputs {
        let (mut file, mut frame) = (CaptureFile::open(input)?, Frame::default());
        if file.read(&mut frame) {
            files.push((file, frame));
        }
    }
    let (mut assembler, mut place) = (Assembler::of_capture(), Place::default());
    let (mut unknown, mut known): (BTreeMap<i32, u64>, u64) = (BTreeMap::new(), 0);
    let mut deliver = |place: Place, result: &mut Result<()>, message: Message<'_>| {
        if result.is_ok() && (message.transport == Transport::H225 || is_sip(message.bytes)) {
            count += 1;
            *result = each(place, message);
        }
    };
    let mut lone_fragments: u64 = 0;
    let mut result: Result<()> = Ok(());
    while let Some(index) = (0..files.len()).min_by_key(|index| files[*index].1.time)
        && result.is_ok()
    {
        let (file, frame) = &mut files[index];
        let before: Place =
            std::mem::replace(&mut place, Place { frame: frame.number, time: frame.time });
        // Only this frame shows whether the last one's first fragment stays alone, and that comes first.
        if let Some(first) = assembler.first_fragment.take() {
            let mut probe = Assembler::of_capture();
            probe.frame(frame.link, &frame.bytes, &mut |_| ());
            if !probe.has_later_fragments {
                assembler.read_alone(&first, &mut |message| deliver(before, &mut result, message));
                lone_fragments += 1;
            }
        }
        assembler.advance(frame.time);
        if assembler
            .frame(frame.link, &frame.bytes, &mut |message| deliver(place, &mut result, message))
        {
            known += 1;
        } else {
            *unknown.entry(frame.link).or_default() += 1;
        }
        if !file.read(frame) {
            files.remove(index);
        }
    }
    if let Some(first) = assembler.first_fragment.take() {
        assembler.read_alone(&first, &mut |message| deliver(place, &mut result, message));
        lone_fragments += 1;
    }
    assembler.finish(&mut |message| deliver(place, &mut result, message));
    for (link, frames) in unknown {
        let frames = counted(frames, "frame", "frames");
        if known == 0 {
            bail!(
                "{frames} of link type {link} cannot be read: capture on an Ethernet interface, or on \"any\""
            );
        }
        warn!("{frames} of link type {link} could not be read");
    }
    if lone_fragments > 0 && !assembler.has_later_fragments {
        warn!(
            "of {}, only the first fragment is there and was read. A filter by port leaves out the others",
            counted(lone_fragments, "datagram", "datagrams")
        );
    } else if assembler.shed() > 0 {
        warn!(
            "parts were missing from {}",
            counted(assembler.shed(), "datagram or stream", "datagrams or streams")
        );
    }
    if count == 0 {
        warn!(
            "{} holds no SIP in its {}: if the calls use TLS or an encrypted tunnel, a capture cannot show them",
            names.join(" and "),
            counted(known, "frame", "frames")
        );
    }
    result.map(|()| count)
}
