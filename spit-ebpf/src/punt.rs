//! Copies a packet to the daemon's slow path.

use crate::frames::Hook;
use crate::maps;
use aya_log_ebpf::debug;
use core::ops::ControlFlow::{self, Break, Continue};
use spit_common::event::PuntHeader;
use spit_common::machine::{at_least_one, barrier, repeat};
use spit_common::packet::Direction;

const SENT: usize = 0;
const LOST: usize = 1;

/// One record of the slow path's ring.
#[repr(C)]
pub struct PuntedPacket {
    pub head: PuntHeader,
    bytes: [u8; PuntHeader::CHUNK],
    /// Where the next chunk begins in the frame, and how much is left.
    at: u64,
    left: u64,
    /// The packet's own `more`, for its last chunk.
    more: u64,
}

impl PuntedPacket {
    /// Says whether the daemon has all of it.
    #[inline(always)]
    pub fn punt<H: Hook>(&mut self, frame: &H) -> bool {
        // As a value, it would pass through the stack a byte at a time. The verifier of Linux 6.1 takes
        // a slot that is partly written for one that is read, all the way back through the program.
        self.head.link = Default::default();
        barrier();
        if let Some(link) = frame.window(0) {
            self.head.link = *link;
        }
        barrier();
        self.head.interface = frame.interface();
        self.head.outgoing = u16::from(H::DIRECTION == Direction::Out);
        self.at = self.head.packet.payload_at.into();
        self.left = self.head.packet.payload_length.into();
        let fragment = &mut self.head.packet.fragment;
        self.more = fragment.more.into();
        if fragment.more == 0 && fragment.offset == 0 && self.left > PuntHeader::CHUNK as u64 {
            // SAFETY: the helper takes no arguments.
            fragment.id = unsafe { aya_ebpf::helpers::bpf_get_prandom_u32() };
        }
        repeat(
            0,
            0x1_0000 / PuntHeader::CHUNK,
            [0],
            #[inline(always)]
            move |_| self.send_chunk(frame),
        ) == Some(SENT)
    }

    #[inline(always)]
    fn send_chunk<H: Hook>(&mut self, frame: &H) -> ControlFlow<usize> {
        if self.left == 0 {
            return Break(SENT);
        }
        let length =
            at_least_one(self.left.min(PuntHeader::CHUNK as u64) as usize, PuntHeader::CHUNK);
        if frame.copy(self.at as usize, &mut self.bytes[..length]).is_none() {
            debug!(frame.context(), "a packet is shorter than its IP header says");
            return Break(SENT);
        }
        self.at += length as u64;
        self.left -= length as u64;
        self.head.packet.fragment.more = u16::from(self.left | self.more != 0);
        // SAFETY: `bytes` follows `head` with no gap.
        let record: &[u8] = unsafe {
            core::slice::from_raw_parts((&raw const *self).cast(), size_of::<PuntHeader>() + length)
        };
        if !maps::send_copy(record, self.head.verdict, H::DIRECTION == Direction::Out) {
            return Break(LOST);
        } else if self.left == 0 {
            return Break(SENT);
        }
        let fragment = &mut self.head.packet.fragment;
        fragment.offset = fragment.offset.wrapping_add(PuntHeader::CHUNK as u16);
        Continue(())
    }
}
