//! The entry points: XDP judges what comes in, and TC watches what goes out.

#![no_std]
#![no_main]

mod frames;
mod handover;
mod maps;
mod reply;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::bindings::{TC_ACT_OK, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use frames::{Egress, Hook, Ingress};
use maps::{KernelTables, Scratch};
use spit_common::classify::{Classifier, Sighting, sight};
use spit_common::machine::forget;
use spit_common::settings::Settings;
use spit_common::time::Time;
use spit_common::verdict::{Reason, Verdict};

/// Takes fragments, without which drivers refuse a large MTU.
#[xdp(frags)]
#[inline(always)]
pub fn spit_ingress(context: XdpContext) -> u32 {
    let frame: Ingress = Ingress(context);
    let Some(scratch) = classify(&frame) else {
        return leave::<Ingress, _>(Verdict::pass(Reason::NOT_SIP), XDP_PASS);
    };
    if scratch.copy.head.verdict.action.answers() {
        maps::go_to_answer(&frame.0);
    }
    finish(&frame, scratch)
}

/// Takes over from `spit_ingress` for an INVITE that is to be answered. As a program of its own it
/// has its own budget with the verifier.
#[xdp(frags)]
#[inline(always)]
pub fn spit_answer(context: XdpContext) -> u32 {
    let frame: Ingress = Ingress(context);
    let (Some(settings), Some(scratch)) = (maps::settings(), maps::scratch()) else {
        return XDP_DROP;
    };
    if reply::answer(&frame.0, settings, scratch) {
        return leave::<Ingress, _>(scratch.copy.head.verdict, XDP_TX);
    }
    finish(&frame, scratch)
}

/// Only reads, and leaves the packet's fate to other programs.
#[classifier]
#[inline(always)]
pub fn spit_egress(context: TcContext) -> i32 {
    let frame: Egress = Egress(context);
    let Some(scratch) = classify(&frame) else {
        return leave::<Egress, _>(Verdict::pass(Reason::NOT_SIP), TC_ACT_UNSPEC);
    };
    if scratch.copy.head.verdict.reason.needs_slow_path() {
        scratch.copy.hand_over(&frame);
    }
    forget();
    leave::<Egress, _>(scratch.copy.head.verdict, TC_ACT_UNSPEC)
}

/// Never attached. The daemon runs it to learn the tick count, which no system call gives.
#[classifier]
#[inline(always)]
pub fn spit_ticks(_context: TcContext) -> i32 {
    if let Some(scratch) = maps::ticks() {
        *scratch = maps::tick_count();
    }
    TC_ACT_OK
}

/// Never attached. The daemon runs it to send a frame out of the interface in the first word of
/// the control block, and so needs no raw socket.
#[classifier]
#[inline(always)]
pub fn spit_send(context: TcContext) -> i32 {
    if context.clone_redirect(context.cb()[0], 0).is_ok() { TC_ACT_OK } else { TC_ACT_SHOT }
}

/// Every packet leaves through here, counted.
#[inline(always)]
fn leave<H: Hook, Fate>(verdict: Verdict, fate: Fate) -> Fate {
    if let Some(tally) = maps::tally() {
        *tally.packets(H::DIRECTION, verdict) += 1;
    }
    fate
}

/// Passes or drops a frame, with a copy for the daemon if that has to read or answer it.
#[inline(always)]
fn finish(frame: &Ingress, scratch: &mut Scratch) -> u32 {
    forget();
    let Verdict { action, reason } = scratch.copy.head.verdict;
    if reason.needs_slow_path() || action.answers() {
        scratch.copy.hand_over(frame);
    }
    forget();
    let verdict: Verdict = scratch.copy.head.verdict;
    leave::<Ingress, _>(verdict, if verdict.lets_through() { XDP_PASS } else { XDP_DROP })
}

/// Leaves the verdict in the scratch memory, unless the frame is of no interest.
#[inline(always)]
fn classify<H: Hook>(frame: &H) -> Option<&'static mut Scratch> {
    let settings: &Settings = maps::settings()?;
    let sighting: Sighting = sight(frame, &settings.ports, H::DIRECTION)?;
    let scratch: &mut Scratch = maps::scratch()?;
    let Scratch { work, copy, paces, .. } = scratch;
    let now: Time = settings.clock.at(maps::tick_count());
    copy.head.time = now;
    let mut tables: KernelTables<'_> = KernelTables::new(settings, paces);
    let mut classifier = Classifier::new(settings, &mut tables, work, now);
    copy.head.verdict = classifier.frame(frame, sighting, H::DIRECTION, &mut copy.head.packet);
    forget();
    Some(scratch)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // The verifier rejects this loop, so a program that can panic never loads.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
