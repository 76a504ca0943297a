//! The packet of each hook, as the classifier's [`Frame`].

use crate::maps::{STAGES_IN, STAGES_OUT};
use aya_ebpf::bindings::TC_ACT_UNSPEC;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::{bpf_skb_load_bytes, bpf_xdp_load_bytes};
use aya_ebpf::programs::{TcContext, XdpContext};
use spit_common::machine::{barrier, hide_from_optimiser, hide_from_verifier};
use spit_common::packet::{Direction, Frame};
use spit_common::verdict::Verdict;

/// A shorter message is copied with no helper.
const INLINE_BYTES: usize = 2048;
const BLOCK: usize = 128;

/// A program's place in its hook's array of stages.
#[derive(Clone, Copy)]
pub enum Program {
    Conclude,
    Identify,
    Answer,
    Read,
    Judge,
}

pub trait Hook: Frame {
    const DIRECTION: Direction;
    type Context: aya_ebpf::EbpfContext;
    type ReturnCode;

    fn return_code(verdict: Verdict) -> Self::ReturnCode;
    /// Returns only if that program is missing.
    fn go_to(&self, program: Program);
    fn context(&self) -> &Self::Context;
    fn interface(&self) -> u32;
}

pub struct Ingress(pub XdpContext);
pub struct Egress(pub TcContext);

/// Reads in place from the linear part of a packet.
#[inline(always)]
fn linear<'a, const N: usize>(start: usize, end: usize, at: usize) -> Option<&'a [u8; N]> {
    // The verifier learns nothing from a bounds check on an offset that may pass 64 KiB.
    let first = hide_from_optimiser(start + (at & 0x3fff));
    // Left to itself, the optimiser rewrites the check into a form that the verifier cannot read.
    if hide_from_optimiser(first + N) > end {
        core::hint::cold_path();
        return None;
    }
    // SAFETY: the bytes lie between the start and the end of the packet, which is not at address zero.
    unsafe {
        core::hint::assert_unchecked(first != 0);
        Some(&*(first as *const [u8; N]))
    }
}

/// Copies the block at `offset` from `start`, if the packet reaches that far.
///
/// # Safety
///
/// `start..end` is a packet, and `offset + BLOCK` is within `buffer`.
#[inline(always)]
unsafe fn copy_block(start: usize, end: usize, buffer: &mut [u8], offset: usize) -> Option<()> {
    let from = start + offset;
    if hide_from_optimiser(from + BLOCK) > end {
        return None;
    }
    for word in 0..BLOCK / 8 {
        // SAFETY: the block lies inside the packet, and the caller keeps it inside `buffer`.
        unsafe {
            let to: *mut u64 = buffer.as_mut_ptr().add(offset).cast();
            to.add(word).write_volatile((from as *const u64).add(word).read_volatile());
        }
    }
    Some(())
}

impl Frame for Ingress {
    #[inline(always)]
    fn window<const N: usize>(&self, at: usize) -> Option<&[u8; N]> {
        linear(self.0.data(), self.0.data_end(), at)
    }

    #[inline(always)]
    fn copy(&self, at: usize, buffer: &mut [u8]) -> Option<()> {
        let (to, length) = (buffer.as_mut_ptr().cast(), buffer.len() as u32);
        // SAFETY: the helper checks the packet's bounds and writes `length` bytes.
        (unsafe { bpf_xdp_load_bytes(self.0.ctx, at as u32, to, length) } == 0).then_some(())
    }

    /// The helper's three calls cost more than moving an ordinary message word by word. The last
    /// block overlaps the one before.
    #[inline(always)]
    fn copy_quickly(&self, at: usize, buffer: &mut [u8]) -> Option<()> {
        let last = hide_from_verifier(buffer.len()).wrapping_sub(BLOCK);
        if last < INLINE_BYTES - BLOCK && at <= 0xff {
            let (start, end) =
                (self.0.data() + (hide_from_optimiser(at) & 0xff), self.0.data_end());
            // SAFETY: the last block ends where `buffer` does.
            if unsafe {
                copy_block(start, end, buffer, hide_from_optimiser(last) & (INLINE_BYTES - 1))
            }
            .is_some()
            {
                let (last, mut offset): (usize, usize) = (hide_from_verifier(last), 0);
                while offset < last && offset < INLINE_BYTES - BLOCK {
                    // SAFETY: it begins before the last block.
                    unsafe { copy_block(start, end, buffer, offset) }?;
                    offset = hide_from_optimiser(offset + BLOCK);
                }
                barrier();
                return Some(());
            }
        }
        self.copy(at, buffer)
    }
}

impl Frame for Egress {
    /// The stack builds a packet's headers in its linear part.
    #[inline(always)]
    fn window<const N: usize>(&self, at: usize) -> Option<&[u8; N]> {
        linear(self.0.data(), self.0.data_end(), at)
    }

    #[inline(always)]
    fn copy(&self, at: usize, buffer: &mut [u8]) -> Option<()> {
        let (to, length) = (buffer.as_mut_ptr().cast(), buffer.len() as u32);
        // SAFETY: the helper checks the packet's bounds and writes `length` bytes.
        (unsafe { bpf_skb_load_bytes(self.0.skb.skb.cast(), at as u32, to, length) } == 0)
            .then_some(())
    }
}

impl Hook for Ingress {
    const DIRECTION: Direction = Direction::In;
    type Context = XdpContext;
    type ReturnCode = u32;

    #[inline(always)]
    fn return_code(verdict: Verdict) -> u32 {
        if verdict.lets_through() { XDP_PASS } else { XDP_DROP }
    }

    #[inline(always)]
    fn go_to(&self, program: Program) {
        // SAFETY: nothing needs to be dropped.
        unsafe { STAGES_IN.tail_call(&self.0, program as u32) };
    }

    #[inline(always)]
    fn context(&self) -> &XdpContext {
        &self.0
    }

    #[inline(always)]
    fn interface(&self) -> u32 {
        // SAFETY: the kernel passes a valid context.
        unsafe { (*self.0.ctx).ingress_ifindex }
    }
}

impl Hook for Egress {
    const DIRECTION: Direction = Direction::Out;
    type Context = TcContext;
    type ReturnCode = i32;

    #[inline(always)]
    fn return_code(_: Verdict) -> i32 {
        TC_ACT_UNSPEC
    }

    #[inline(always)]
    fn go_to(&self, program: Program) {
        // SAFETY: nothing needs to be dropped.
        unsafe { STAGES_OUT.tail_call(&self.0, program as u32) };
    }

    #[inline(always)]
    fn context(&self) -> &TcContext {
        &self.0
    }

    #[inline(always)]
    fn interface(&self) -> u32 {
        // SAFETY: the kernel passes a valid context.
        unsafe { (*self.0.skb.skb).ifindex }
    }
}
