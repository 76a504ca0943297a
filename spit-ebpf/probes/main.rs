//! The programs that the benchmark measures spit with. They are no part of the product.

#![no_std]
#![no_main]

mod plan;

use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::{bpf_xdp_adjust_tail, bpf_xdp_get_buff_len, bpf_xdp_store_bytes};
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::{Array, HashMap, ProgramArray};
use aya_ebpf::programs::{TcContext, XdpContext};
use plan::{MOST_TEMPLATES, Plan, TEMPLATE, Template};
use spit_common::machine::{at_least_one, hide_from_optimiser};

const SHORTEST: i32 = 64;

#[map]
static PLAN: Array<Plan> = Array::with_max_entries(1, 0);
#[map]
static FRAME: Array<Template> = Array::with_max_entries(MOST_TEMPLATES, 0);
#[map]
static NEXT: ProgramArray = ProgramArray::with_max_entries(1, 0);
#[map]
static NEXT_OUT: ProgramArray = ProgramArray::with_max_entries(1, 0);
#[map]
static BLOCKED: HashMap<u64, u64> = HashMap::with_max_entries(1024, 0);

#[xdp(frags)]
#[inline(always)]
pub fn empty(_context: XdpContext) -> u32 {
    XDP_DROP
}

#[xdp(frags)]
#[inline(always)]
pub fn pass(_context: XdpContext) -> u32 {
    XDP_PASS
}

/// Reads as many bytes as the reference INVITE has up to the end of its headers, and looks once.
#[xdp(frags)]
#[inline(always)]
pub fn floor(context: XdpContext) -> u32 {
    let Some(words) = at::<[u64; 75]>(context.data(), context.data_end(), 0) else {
        return XDP_ABORTED;
    };
    let sum: u64 = words.iter().fold(0, |sum: u64, word: &u64| sum.wrapping_add(*word));
    if BLOCKED.get_ptr(sum).is_some() { XDP_ABORTED } else { XDP_DROP }
}

/// Makes each repetition of a test run a new call, and passes it on.
#[xdp(frags)]
#[inline(always)]
pub fn feed(context: XdpContext) -> u32 {
    let Some(plan) = plan() else {
        return XDP_ABORTED;
    };
    let mixed: u32 = plan.counter.wrapping_mul(0x9e37_79b9);
    let random: u64 = (mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b).into();
    if plan.templates != 0
        && let Some(frame) = FRAME.get(((random * u64::from(plan.templates)) >> 32) as u32)
    {
        let length: usize = hide_from_optimiser(frame.length as usize);
        if frame.call_at != 0 {
            plan.call_at = frame.call_at;
        }
        // SAFETY: no pointer into the packet is held, and the template has `length` bytes.
        unsafe {
            // Growing a frame clears it. Every frame grows alike, whether or not it was answered.
            if plan.resize != 0 {
                bpf_xdp_adjust_tail(
                    context.ctx,
                    SHORTEST - bpf_xdp_get_buff_len(context.ctx) as i32,
                );
                bpf_xdp_adjust_tail(context.ctx, length as i32 - SHORTEST);
            }
            let length = at_least_one(length, TEMPLATE) as u32;
            bpf_xdp_store_bytes(context.ctx, 0, frame.bytes.as_ptr().cast_mut().cast(), length);
        }
    }
    vary(plan, context.data(), context.data_end());
    // SAFETY: nothing needs to be dropped.
    unsafe { NEXT.tail_call(&context, 0) };
    XDP_ABORTED
}

#[classifier]
#[inline(always)]
pub fn feed_out(context: TcContext) -> i32 {
    if let Some(plan) = plan() {
        vary(plan, context.data(), context.data_end());
    }
    // SAFETY: nothing needs to be dropped.
    unsafe { NEXT_OUT.tail_call(&context, 0) };
    0
}

#[inline(always)]
fn plan() -> Option<&'static mut Plan> {
    // SAFETY: one thread feeds at a time.
    PLAN.get_ptr_mut(0).map(|plan: *mut Plan| unsafe { &mut *plan })
}

#[inline(always)]
fn at<'a, T>(start: usize, end: usize, offset: u32) -> Option<&'a mut T> {
    let first: usize = start + offset as usize % TEMPLATE;
    // SAFETY: the bytes lie inside the packet.
    (hide_from_optimiser(first + size_of::<T>()) <= end).then(|| unsafe { &mut *(first as *mut T) })
}

#[inline(always)]
fn vary(plan: &mut Plan, start: usize, end: usize) {
    let call: u32 = plan.counter;
    plan.counter = call.wrapping_add(1);
    if let Some(id) = at::<[u8; 8]>(start, end, plan.call_at).filter(|_| plan.call_at != 0) {
        let nibbles: u64 = (u64::from(call) | u64::from(call) << 28) & 0x0f0f_0f0f_0f0f_0f0f;
        *id = (nibbles + u64::from_ne_bytes([b'a'; 8])).to_ne_bytes();
    }
    if let Some(digits) = at::<[u8; 6]>(start, end, plan.caller_at).filter(|_| plan.caller_at != 0)
    {
        let mut caller: u32 = call.checked_rem(plan.callers).unwrap_or(0);
        for digit in digits.iter_mut().rev() {
            let tens: u32 = ((u64::from(caller) * 0xcccc_cccd) >> 35) as u32;
            (*digit, caller) = (b'0'.wrapping_add(caller.wrapping_sub(10 * tens) as u8), tens);
        }
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
