//! The entry points: XDP judges what comes in, and TC watches what goes out.

#![no_std]
#![no_main]

mod frames;
mod handover;
mod maps;

use aya_ebpf::bindings::{TC_ACT_UNSPEC, xdp_action};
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
pub fn spit_ingress(context: XdpContext) -> u32 {
    if judge(&Ingress(context)).lets_through() {
        xdp_action::XDP_PASS
    } else {
        xdp_action::XDP_DROP
    }
}

/// Only reads, and leaves the packet's fate to other programs.
#[classifier]
pub fn spit_egress(context: TcContext) -> i32 {
    judge(&Egress(context));
    TC_ACT_UNSPEC
}

/// Never attached. The daemon runs it to learn the tick count, which no system call gives.
#[classifier]
pub fn spit_ticks(_context: TcContext) -> i32 {
    if let Some(scratch) = maps::ticks() {
        *scratch = maps::tick_count();
    }
    TC_ACT_UNSPEC
}

/// Every packet leaves through here, counted.
#[inline(always)]
fn judge<H: Hook>(frame: &H) -> Verdict {
    let verdict: Verdict = classify(frame).unwrap_or(Verdict::pass(Reason::NOT_SIP));
    if let Some(tally) = maps::tally() {
        *tally.packets(H::DIRECTION, verdict) += 1;
    }
    verdict
}

#[inline(always)]
fn classify<H: Hook>(frame: &H) -> Option<Verdict> {
    let settings: &Settings = maps::settings()?;
    let sighting: Sighting = sight(frame, &settings.ports, H::DIRECTION)?;
    let Scratch { work, copy, paces } = maps::scratch()?;
    let now: Time = settings.clock.at(maps::tick_count());
    copy.head.time = now;
    let mut tables: KernelTables<'_> = KernelTables::new(settings, paces);
    copy.head.verdict = Classifier::new(settings, &mut tables, work, now).frame(
        frame,
        sighting,
        H::DIRECTION,
        &mut copy.head.packet,
    );
    forget();
    if copy.head.verdict.reason.needs_slow_path() {
        copy.hand_over(frame);
    }
    Some(copy.head.verdict)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // The verifier rejects this loop, so a program that can panic never loads.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
