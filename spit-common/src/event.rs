//! What the classifier tells the daemon.

use crate::call::Call;
use crate::packet::Packet;
use crate::reputation::Reputation;
use crate::time::Time;
use crate::verdict::Verdict;
use bytemuck::{Pod, Zeroable};

codes! {
    Step: u16 {
        /// A new call. The kernel reports only outgoing and suspect ones: nothing else is known of an
        /// incoming call until its sender has proved itself.
        SETUP = 0,
        /// An incoming call's answer was acknowledged, or an outgoing call was answered.
        ANSWERED = 1,
        /// A hang-up, or the acknowledgement of a failure.
        FINISHED = 2,
        /// A new call was stopped, or would have been.
        STOPPED = 3,
        /// The gateway accepted a REGISTER for `call.caller` from `call.peer`.
        REGISTERED = 4,
        /// The gateway sent a REGISTER to `call.peer`.
        REGISTERING = 5,
        /// The gateway sent OPTIONS to `call.peer`, and to the user `call.callee` if it named one.
        KEEP_ALIVE = 6,
    }
}

/// A step in the life of a call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Event {
    pub time: Time,
    pub call: Call,
    pub step: Step,
    /// Of a stopped call.
    pub verdict: Verdict,
    /// Of an incoming setup: why it is suspect.
    pub suspicion: Reputation,
    _padding: u16,
}
sized!(Event, 96);

impl Event {
    #[inline(always)]
    pub const fn new(time: Time, step: Step, call: Call) -> Self {
        let verdict = Verdict::pass(crate::verdict::Reason::NEW_CALL);
        Self { time, call, step, verdict, suspicion: Reputation::empty(), _padding: 0 }
    }
}

/// Precedes a part of an IP payload on the slow path's ring.
///
/// A payload of more than [`PuntHeader::CHUNK`] bytes is sent as fragments, which the daemon has to
/// put together anyway.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct PuntHeader {
    pub packet: Packet,
    pub time: Time,
    pub interface: u32,
    pub verdict: Verdict,
    /// Non-zero on egress.
    pub outgoing: u16,
    /// The start of the frame, which holds its Ethernet header and VLAN tags.
    pub link: [u8; 32],
}
sized!(PuntHeader, 96);

impl PuntHeader {
    pub const CHUNK: usize = 4096;
}
