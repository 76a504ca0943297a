//! Turns a frame round, with an answer in place of its INVITE.

use crate::maps::{self, KernelTables, Scratch};
use aya_ebpf::helpers::{bpf_xdp_adjust_tail, bpf_xdp_store_bytes};
use aya_ebpf::programs::XdpContext;
use spit_common::classify::Classifier;
use spit_common::event::PuntHeader;
use spit_common::machine::{barrier, hide_from_optimiser, hide_from_verifier};
use spit_common::packet::{Packet, UDP, UDP_HEADER};
use spit_common::settings::{Options, Settings};
use spit_common::sip::{Answer, BLOCK, KERNEL_WINDOW, Overrun};
use spit_common::verdict::Action;

/// What fits the smallest MTU of IPv6. The daemon sends longer answers, in fragments.
const LONGEST: usize = 1232;
const HOP_LIMIT: u8 = 64;
const V4_HEADER: usize = 20;
const V6_HEADER: usize = 40;

/// True if the frame is now the answer. Otherwise the verdict has become a drop, or else the daemon
/// is to answer.
#[inline(always)]
pub fn answer(context: &XdpContext, settings: &Settings, scratch: &mut Scratch) -> bool {
    let Scratch { work, copy, limiters, answer } = scratch;
    let PuntHeader { packet, time, verdict, .. } = &mut copy.head;
    if limiters.may_answer(work.is_from_trunk(), *time, settings.answer_interval) {
        if !is_plain(packet) || settings.options.contains(Options::DAEMON_ANSWERS) {
            return false;
        }
        let mut tables: KernelTables<'_> = KernelTables::new(settings, limiters);
        match Classifier::resume(settings, &mut tables, work).answer(verdict.action, answer) {
            Ok(true) => {
                return turn_round(context, packet, work.udp.destination(), answer).is_some();
            }
            Ok(false) => {}
            Err(Overrun) => return false,
        }
    }
    verdict.action = Action::DROP;
    maps::count(|stats| &mut stats.answers_withheld);
    false
}

/// Whether the frame's headers can serve for the reply: no options, and no fragment.
#[inline(always)]
fn is_plain(packet: &Packet) -> bool {
    let header: usize = if packet.ip_version == 4 { V4_HEADER } else { V6_HEADER };
    packet.fragment.more == 0
        && usize::from(packet.payload_at) == usize::from(packet.ip_at) + header
}

/// `None` leaves the frame as it was, unless its headers lie outside its first buffer.
#[inline(always)]
fn turn_round(
    context: &XdpContext,
    packet: &Packet,
    own_port: u16,
    answer: &mut Answer<KERNEL_WINDOW>,
) -> Option<()> {
    barrier();
    if answer.length() > LONGEST {
        return None;
    }
    let at: usize = usize::from(packet.payload_at) + UDP_HEADER;
    // Any padding that followed the request now follows the answer, and IP ignores it.
    let growth: i32 = (UDP_HEADER + answer.length()) as i32 - i32::from(packet.payload_length);
    // Nearly every answer is a block shorter than its request, and is written as it is summed.
    let fits: bool = in_place::<[u8; BLOCK]>(context, at + answer.length()).is_some();
    answer.pad();
    let (start, end): (usize, usize) =
        (context.data() + (hide_from_optimiser(at) & 0xff), context.data_end());
    let text_sum: u64 = if fits {
        write_blocks(answer, |offset: usize| {
            (hide_from_optimiser(start + offset + BLOCK) <= end)
                .then_some((start + offset) as *mut u64)
        })
    } else {
        let mut spare: [u64; BLOCK / 8] = [0; BLOCK / 8];
        let spare: *mut u64 = spare.as_mut_ptr();
        write_blocks(answer, |_| Some(spare))
    };
    // SAFETY: no pointer into the packet is held.
    if unsafe { bpf_xdp_adjust_tail(context.ctx, growth) } != 0 {
        return None;
    }
    let text: &[u8] = answer.bytes();
    if text.is_empty() {
        return None;
    }
    if !fits {
        let (from, length) = (text.as_ptr().cast_mut().cast(), text.len() as u32);
        // SAFETY: the helper checks the packet's bounds and reads `length` bytes.
        unsafe { bpf_xdp_store_bytes(context.ctx, at as u32, from, length) };
    }
    barrier();
    let length: u16 = (UDP_HEADER + answer.length()) as u16;
    let ports: [u16; 2] = [own_port.to_be(), (answer.port as u16).to_be()];
    let sum: u64 = text_sum
        + u64::from(ports[0])
        + u64::from(ports[1])
        + 2 * u64::from(length.to_be())
        + u64::from(u16::from(UDP).to_be());
    let addresses: u64 = if packet.ip_version == 4 {
        turn_v4(in_place(context, packet.ip_at.into())?, length)
    } else {
        turn_v6(in_place(context, packet.ip_at.into())?, length)
    };
    // A checksum of zero would mean that there is none.
    let checksum: u16 = Some(checksum(sum + addresses)).filter(|sum| *sum != 0).unwrap_or(0xffff);
    *in_place(context, packet.payload_at.into())? = [ports[0], ports[1], length.to_be(), checksum];
    let stations: &mut [[u16; 3]; 2] = in_place(context, 0)?;
    stations.swap(0, 1);
    Some(())
}

/// Writes each block of a padded answer to the place for its offset. Gives the sum of its 32-bit
/// words in memory order, for the UDP checksum.
#[inline(always)]
fn write_blocks(answer: &Answer<KERNEL_WINDOW>, place: impl Fn(usize) -> Option<*mut u64>) -> u64 {
    let length: usize = hide_from_verifier(answer.length());
    let (mut whole, mut upper, mut offset): (u64, u64, usize) = (0, 0, 0);
    while offset < length
        && offset < LONGEST
        && let Some(to) = place(offset)
    {
        for word in 0..BLOCK / 8 {
            // SAFETY: the block lies inside the answer's window, and `place` has room for it. Plain
            // writes would become a loop over bytes.
            unsafe {
                let from: *const u64 = answer.window().as_ptr().add(offset).cast::<u64>().add(word);
                let value: u64 = from.read_volatile();
                to.add(word).write_volatile(value);
                whole = whole.wrapping_add(value);
                upper += u64::from(from.cast::<u32>().add(1).read_volatile());
            }
        }
        offset = hide_from_optimiser(offset + BLOCK);
    }
    // The sum of the whole words, less that of their upper halves, leaves that of the lower ones.
    hide_from_verifier(whole.wrapping_sub(upper << 32).wrapping_add(upper) as usize) as u64
}

#[inline(always)]
fn in_place<'a, T>(context: &XdpContext, at: usize) -> Option<&'a mut T> {
    let first: usize = context.data() + (hide_from_optimiser(at) & 0x7ff);
    // SAFETY: the bytes lie inside the packet, and BPF loads from any offset.
    (hide_from_optimiser(first + size_of::<T>()) <= context.data_end())
        .then(|| unsafe { &mut *(first as *mut T) })
}

/// Gives the sum of the addresses, as the next one does.
#[inline(always)]
fn turn_v4(header: &mut [u16; V4_HEADER / 2], payload: u16) -> u64 {
    const DO_NOT_FRAGMENT: u16 = 0x4000;
    // The sum is taken first, since reading back what was just written stalls the processor.
    let (length, flags): (u16, u16) =
        ((payload + V4_HEADER as u16).to_be(), DO_NOT_FRAGMENT.to_be());
    let (hops, addresses): (u16, u64) = (u16::from_ne_bytes([HOP_LIMIT, UDP]), sum(&header[6..]));
    let check: u16 = checksum(addresses + sum(&[header[0], length, flags, hops]));
    header[1..6].copy_from_slice(&[length, 0, flags, hops, check]);
    let (source, destination) = header[6..].split_at_mut(2);
    source.swap_with_slice(destination);
    addresses
}

#[inline(always)]
fn turn_v6(header: &mut [u16; V6_HEADER / 2], payload: u16) -> u64 {
    (header[2], header[3]) = (payload.to_be(), u16::from_ne_bytes([UDP, HOP_LIMIT]));
    let (source, destination) = header[4..].split_at_mut(8);
    source.swap_with_slice(destination);
    sum(&header[4..])
}

#[inline(always)]
fn sum(words: &[u16]) -> u64 {
    words.iter().map(|word: &u16| u64::from(*word)).sum()
}

#[inline(always)]
fn checksum(mut sum: u64) -> u16 {
    for _ in 0..4 {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}
