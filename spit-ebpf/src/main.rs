//! The entry points: XDP judges what comes in, and TC watches what goes out.

#![no_std]
#![no_main]

mod frames;
mod maps;
mod punt;
mod reply;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_TX};
use aya_ebpf::bindings::{TC_ACT_OK, TC_ACT_SHOT};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use core::ops::ControlFlow::{Break, Continue};
use frames::{Egress, Hook, Ingress, Program};
use maps::{KernelTables, Scratch};
use spit_common::classify::{Classifier, Next, Stage, find_sip};
use spit_common::machine::barrier;
use spit_common::packet::{Direction, Frame, Outline, answering_port, plain_datagram, plain_ports};
use spit_common::settings::Settings;
use spit_common::time::Time;
use spit_common::verdict::{Reason, Verdict};

/// Takes fragments, without which drivers refuse a large MTU.
#[xdp(frags)]
#[inline(always)]
pub fn spit_ingress(context: XdpContext) -> u32 {
    let frame = Ingress(context);
    if is_ruled_out(&frame) { not_sip::<Ingress>() } else { begin(&frame) }
}

/// Takes over for an INVITE that has been read in place.
#[xdp(frags)]
#[inline(always)]
pub fn spit_judge(context: XdpContext) -> u32 {
    resume(&Ingress(context), Program::Judge)
}

/// Takes over for all that the short path leaves.
#[xdp(frags)]
#[inline(always)]
pub fn spit_read(context: XdpContext) -> u32 {
    resume(&Ingress(context), Program::Read)
}

/// Takes over for a new call.
#[xdp(frags)]
#[inline(always)]
pub fn spit_admit(context: XdpContext) -> u32 {
    resume(&Ingress(context), Program::Conclude)
}

/// Takes over for each of the names that a new call gives its caller.
#[xdp(frags)]
#[inline(always)]
pub fn spit_caller_in(context: XdpContext) -> u32 {
    resume(&Ingress(context), Program::Identify)
}

/// Takes over for an INVITE that is to be answered.
#[xdp(frags)]
#[inline(always)]
pub fn spit_answer(context: XdpContext) -> u32 {
    let frame = Ingress(context);
    // SAFETY: this run has not taken it yet.
    let (Some(settings), Some(scratch)) = (maps::settings(), unsafe { maps::scratch() }) else {
        return XDP_DROP;
    };
    if reply::answer(&frame.0, settings, scratch) {
        count::<Ingress>(scratch.copy.head.verdict);
        return XDP_TX;
    }
    finish(&frame, settings, scratch)
}

/// Only reads, and leaves the packet to other programs.
#[classifier]
#[inline(always)]
pub fn spit_egress(context: TcContext) -> i32 {
    let frame = Egress(context);
    if let Some(port) = answering_port(&frame)
        && maps::settings().is_some_and(|settings| !settings.ports.contains(port))
    {
        maps::note_unwatched(port);
    }
    if is_ruled_out(&frame) { not_sip::<Egress>() } else { begin(&frame) }
}

/// Takes over for a new call or a registration.
#[classifier]
#[inline(always)]
pub fn spit_dial(context: TcContext) -> i32 {
    resume(&Egress(context), Program::Conclude)
}

/// Takes over for each of the names that the gateway gives a caller.
#[classifier]
#[inline(always)]
pub fn spit_caller_out(context: TcContext) -> i32 {
    resume(&Egress(context), Program::Identify)
}

/// Never attached. The daemon runs it to learn the tick count, which no system call gives.
#[classifier]
#[inline(always)]
pub fn spit_ticks(_context: TcContext) -> i32 {
    maps::store_ticks();
    TC_ACT_OK
}

/// Never attached. The daemon runs it to put a frame on an interface, and so needs no raw socket.
/// The control block holds the interface, and then whether the frame is to arrive there or to leave.
#[classifier]
#[inline(always)]
pub fn spit_send(context: TcContext) -> i32 {
    let (interface, arrives): (u32, u32) = (context.cb()[0], context.cb()[1]);
    if context.clone_redirect(interface, arrives.into()).is_ok() { TC_ACT_OK } else { TC_ACT_SHOT }
}

#[inline(always)]
fn count<H: Hook>(verdict: Verdict) {
    maps::count(|stats| stats.packets(H::DIRECTION, verdict));
}

/// Every packet that is not answered leaves through here, counted.
#[inline(always)]
fn leave<H: Hook>(verdict: Verdict) -> H::ReturnCode {
    count::<H>(verdict);
    H::return_code(verdict)
}

#[inline(always)]
fn is_ruled_out(frame: &impl Hook) -> bool {
    plain_ports(frame).is_some_and(|both| maps::port_filter().rules_out(both))
}

#[inline(always)]
fn not_sip<H: Hook>() -> H::ReturnCode {
    maps::count(|stats| stats.not_sip(H::DIRECTION));
    H::return_code(Verdict::pass(Reason::NOT_SIP))
}

/// Takes a frame for SIP, or gives `None`. `headers` is the frame, or enough of its beginning.
///
/// # Safety
///
/// As for [`maps::scratch`].
#[inline(always)]
unsafe fn open<'a, H: Hook>(
    headers: &(impl Frame + ?Sized),
    outline: Outline,
    settings: &Settings,
) -> Option<&'a mut Scratch> {
    let candidate = find_sip(headers, outline, &settings.ports, H::DIRECTION)?;
    // SAFETY: the caller sees to it.
    let scratch = unsafe { maps::scratch() }?;
    let Scratch { work, copy, limiters, .. } = scratch;
    copy.head.time = settings.clock.at(maps::tick_count());
    let mut tables = KernelTables::new(settings, limiters);
    let mut classifier = Classifier::new(settings, &mut tables, work, copy.head.time);
    classifier.open(headers, candidate, H::DIRECTION, &mut copy.head.packet);
    Some(scratch)
}

#[inline(always)]
fn begin<H: Hook>(frame: &H) -> H::ReturnCode {
    let Some(settings) = maps::settings() else {
        return not_sip::<H>();
    };
    // SAFETY: this run has not taken the scratch memory yet, and only one arm does.
    let opened = unsafe {
        match plain_datagram(frame) {
            Some((headers, outline)) if H::DIRECTION == Direction::In => {
                open::<H>(headers, outline, settings)
            }
            _ => Outline::of(frame).and_then(
                #[inline(always)]
                |outline| open::<H>(frame, outline, settings),
            ),
        }
    };
    let Some(scratch) = opened else {
        return not_sip::<H>();
    };
    let Scratch { work, copy, limiters, .. } = scratch;
    let mut tables = KernelTables::new(settings, limiters);
    let mut classifier = Classifier::resume(settings, &mut tables, work);
    if H::DIRECTION == Direction::In
        && let Some(verdict) = classifier.check_address(frame)
    {
        return leave::<H>(verdict);
    }
    barrier();
    copy.head.verdict = match classifier.opened() {
        Break(verdict) => verdict,
        Continue(()) if H::DIRECTION == Direction::Out => {
            go_on(frame, classifier.read_frame(frame, Direction::Out))
        }
        Continue(()) => {
            if classifier.read_in_place(frame).is_some() {
                frame.go_to(Program::Judge);
            }
            frame.go_to(Program::Read);
            Verdict::pass(Reason::UNREAD)
        }
    };
    answer_or_finish(frame, settings, scratch)
}

/// Goes on with a message that an earlier program has begun.
#[inline(always)]
fn resume<H: Hook>(frame: &H, program: Program) -> H::ReturnCode {
    // SAFETY: this run has not taken it yet.
    let (Some(settings), Some(scratch)) = (maps::settings(), unsafe { maps::scratch() }) else {
        return leave::<H>(Verdict::pass(Reason::UNREAD));
    };
    let Scratch { work, copy, limiters, .. } = scratch;
    let mut tables = KernelTables::new(settings, limiters);
    let mut classifier = Classifier::resume(settings, &mut tables, work);
    let next = match program {
        Program::Judge => Break(classifier.judge_in_place(frame).unwrap_or_else(|| {
            frame.go_to(Program::Read);
            Verdict::pass(Reason::UNREAD)
        })),
        Program::Read | Program::Answer => classifier.read_frame(frame, H::DIRECTION),
        Program::Conclude => classifier.conclude(H::DIRECTION),
        Program::Identify => classifier.identify(H::DIRECTION),
    };
    copy.head.verdict = go_on(frame, next);
    answer_or_finish(frame, settings, scratch)
}

#[inline(always)]
fn answer_or_finish<H: Hook>(
    frame: &H,
    settings: &Settings,
    scratch: &mut Scratch,
) -> H::ReturnCode {
    barrier();
    if H::DIRECTION == Direction::In && scratch.copy.head.verdict.action.answers() {
        frame.go_to(Program::Answer);
    }
    finish(frame, settings, scratch)
}

/// Returns only with a verdict, or if the next stage's program is missing.
#[inline(always)]
fn go_on(frame: &impl Hook, next: Next) -> Verdict {
    match next {
        Break(verdict) => return verdict,
        Continue(Stage::Conclude) => frame.go_to(Program::Conclude),
        Continue(Stage::Identify) => frame.go_to(Program::Identify),
    }
    Verdict::pass(Reason::UNREAD)
}

/// Gives the daemon a copy of the frame, if that has to read or answer it.
#[inline(always)]
fn finish<H: Hook>(frame: &H, settings: &Settings, scratch: &mut Scratch) -> H::ReturnCode {
    barrier();
    let Verdict { action, reason } = scratch.copy.head.verdict;
    let may_open_media = H::DIRECTION == Direction::Out && settings.ports.guards_media();
    let brings_password = H::DIRECTION == Direction::In
        && reason == Reason::SAME_CALL
        && scratch.work.brings_password();
    let is_signed = H::DIRECTION == Direction::In
        && scratch.work.take_signed()
        && scratch.limiters.may_copy_signed(scratch.copy.head.time);
    if (reason.needs_slow_path()
        || action.answers()
        || action.detours()
        || may_open_media
        || brings_password
        || is_signed)
        && !scratch.copy.punt(frame)
    {
        barrier();
        if scratch.copy.head.verdict.action.detours() && settings.heartbeat_until != Time::FOREVER {
            scratch.copy.head.verdict = Verdict::pass(Reason::OVERLOAD);
        }
    }
    barrier();
    leave::<H>(scratch.copy.head.verdict)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // The verifier rejects this loop, so a program that can panic never loads.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
