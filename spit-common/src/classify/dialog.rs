//! The state machine of one call.

use super::lifetime;
use crate::address::Address;
use crate::machine::barrier;
use crate::sip::Method;
use crate::tables::{Call, CallFlags, State};
use crate::time::Time;
use core::time::Duration;

flags! {
    /// What a message did to its call. The consequences are drawn afterwards, in one place, from a
    /// copy of the call.
    Progress: u64 {
        const KNOWN = 1;
        /// The gateway sent a refusal, or kept repeating an answer: the caller owes it an ACK.
        const ACK_DUE = 1 << 1;
        /// The caller quoted the gateway's tag.
        const ACKNOWLEDGED = 1 << 2;
        /// It did so for the first time in this call.
        const PROVED = 1 << 3;
        const ANSWERED = 1 << 4;
        const FINISHED = 1 << 5;
        const REFERRED = 1 << 6;
        /// The gateway asked for a password, and then has taken one.
        const CHALLENGED = 1 << 7;
        const AUTHENTICATED = 1 << 8;
        /// It is the gateway's first response to an incoming call.
        const PROCEEDING = 1 << 9;
    }
}

/// An answer that is still repeated after this long has had no ACK. It is the third retransmission.
const UNACKNOWLEDGED: Duration = Duration::from_secs(3);

/// The parts of a message that move a call.
pub struct Message {
    pub method: Method,
    pub status: u32,
    pub peer: Address,
    /// The callee's tag, wherever the message has it.
    pub to_tag: u64,
    pub now: Time,
}

#[inline(always)]
const fn asks_for_password(status: u32) -> bool {
    matches!(status, 401 | 407)
}

/// Whether the caller is expected to send its INVITE again, changed.
#[inline(always)]
const fn asks_again(status: u32) -> bool {
    matches!(status, 300..=399 | 401 | 407 | 422 | 494)
}

#[inline(always)]
pub fn response(call: &mut Call, until: &mut Time, message: &Message, voicemail: bool) -> Progress {
    let mut progress = Progress::empty();
    progress.set(Progress::PROCEEDING, !call.is(CallFlags::UNDER_WAY | CallFlags::OUTGOING));
    call.flags |= CallFlags::UNDER_WAY;
    let open = matches!(call.state, State::TRYING | State::CHALLENGED | State::FAILED);
    if voicemail && open {
        call.flags |= CallFlags::DEPOSIT;
    }
    // It was asked for a password, and now the call goes ahead.
    if asks_for_password(call.status.into())
        && (101..300).contains(&message.status)
        && !call.is(CallFlags::OUTGOING)
    {
        call.flags |= CallFlags::SUBSCRIBER;
        progress |= Progress::AUTHENTICATED;
    }
    barrier();
    if message.status < 200 {
        return progress;
    }
    // After a refusal that may be retried, such as 488, an answer still counts.
    let retried = call.state == State::ENDED && call.status >= 300 && message.status < 300;
    if (open || retried) && (call.tag, u32::from(call.status)) != (message.to_tag, message.status) {
        if message.status < 300 || !call.is(CallFlags::CANCELLED) {
            call.settled = message.now;
        }
        call.flags -= CallFlags::TAG_SENT;
        (call.tag, call.status) = (message.to_tag, message.status as u16);
        let state = match message.status {
            ..300 => State::ANSWERED,
            status if asks_again(status) => State::CHALLENGED,
            _ => State::FAILED,
        };
        // A proxy that does not record its route sees neither ACK nor BYE, so only an ACK keeps a call.
        (call.state, *until) = (state, message.now + lifetime::RINGING);
        if state == State::ANSWERED && call.is(CallFlags::OUTGOING) {
            call.state = State::TALKING;
            progress = Progress::ANSWERED;
        }
    }
    barrier();
    // A response can be steered elsewhere by Via, and then proves nothing about the source.
    let sent_home = call.tag == message.to_tag && call.peer == message.peer;
    if !sent_home || call.is(CallFlags::OUTGOING) {
        return progress;
    }
    // The ACK of a refusal comes here, but that of an answer may go straight to the callee.
    if !call.is(CallFlags::TAG_SENT) {
        call.flags |= CallFlags::TAG_SENT;
        progress.set(Progress::ACK_DUE, message.status >= 300);
        progress.set(Progress::CHALLENGED, asks_for_password(message.status));
    } else if call.state == State::ANSWERED
        && call.answer_ignored == 0
        && message.now >= call.settled + UNACKNOWLEDGED
    {
        (call.answer_ignored, progress) = (1, Progress::ACK_DUE);
    }
    progress
}

/// A request from the caller's side.
#[inline(always)]
pub fn request(call: &mut Call, until: &mut Time, message: &Message) -> Progress {
    if message.method == Method::CANCEL {
        if matches!(call.state, State::TRYING | State::CHALLENGED) && !call.is(CallFlags::CANCELLED)
        {
            call.flags |= CallFlags::CANCELLED;
            call.settled = message.now;
        }
        return Progress::empty();
    }
    // Asterisk's tag in a challenge is the sender's own branch, which a blind forger knows too.
    if call.tag != message.to_tag || asks_for_password(call.status.into()) {
        return Progress::empty();
    }
    let mut progress = Progress::empty();
    if call.is(CallFlags::TAG_SENT) && call.tag != 0 {
        progress = Progress::ACKNOWLEDGED;
        progress.set(Progress::PROVED, !call.is(CallFlags::PROVEN));
        call.flags |= CallFlags::PROVEN;
    }
    if matches!(call.state, State::ANSWERED | State::TALKING) {
        *until = message.now + lifetime::TALKING;
    }
    let acknowledged = message.method == Method::ACK && !progress.is_empty();
    if message.method == Method::BYE {
        progress |= hang_up(call, until, message, CallFlags::CALLER_HUNG_UP);
    } else if message.method == Method::REFER && !call.is(CallFlags::REFERRED | CallFlags::OUTGOING)
    {
        call.flags |= CallFlags::REFERRED;
        progress |= Progress::REFERRED;
    } else if acknowledged && call.state == State::ANSWERED {
        call.state = State::TALKING;
        progress |= Progress::ANSWERED;
    } else if acknowledged && call.state == State::FAILED {
        (call.state, *until) = (State::ENDED, message.now + lifetime::CLOSED);
        progress |= Progress::FINISHED;
    }
    progress
}

/// Only the first BYE of an answered call is a hang-up.
#[inline(always)]
pub fn hang_up(call: &mut Call, until: &mut Time, message: &Message, by: CallFlags) -> Progress {
    if call.tag != message.to_tag || !matches!(call.state, State::ANSWERED | State::TALKING) {
        return Progress::empty();
    }
    call.flags |= by;
    (call.state, *until) = (State::ENDED, message.now + lifetime::CLOSED);
    Progress::FINISHED
}
