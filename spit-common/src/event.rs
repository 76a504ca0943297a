//! What the classifier tells the daemon.

use crate::call::Call;
use crate::exemption::Grant;
use crate::identity::Name;
use crate::key::Key;
use crate::packet::Packet;
use crate::time::Time;
use crate::treatment::Decision;
use crate::verdict::{Reason, Verdict};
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
        /// The gateway sent its first response to an incoming call.
        PROCEEDING = 7,
    }
}

/// A step in the life of a call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Event {
    pub time: Time,
    /// The call's key, which follows from its Call-ID and its direction.
    pub id: Key,
    pub call: Call,
    /// Of a new incoming call: what it is to get, and what became of its INVITE.
    pub decision: Decision,
    pub verdict: Verdict,
    pub step: Step,
    _padding: u32,
}
sized!(Event, 112);

impl Event {
    #[inline(always)]
    pub const fn new(time: Time, step: Step, call: Call) -> Self {
        let (decision, verdict) =
            (Decision::pass(Reason::NEW_CALL), Verdict::pass(Reason::NEW_CALL));
        Self { time, id: Key(0), call, decision, verdict, step, _padding: 0 }
    }
}

/// The first event of an incoming call, with what follows the colon of its Call-ID.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct FirstEvent {
    pub event: Event,
    pub(crate) call_id: [u8; 128],
}
sized!(FirstEvent, 240);

impl FirstEvent {
    /// A longer Call-ID is cut here. The rest of the room is for the blanks before it.
    pub const LONGEST_CALL_ID: usize = 120;

    pub fn call_id(&self) -> &[u8] {
        let word = self.call_id.trim_ascii_start().split(|byte| *byte <= b' ').next();
        let word: &[u8] = word.unwrap_or_default();
        &word[..word.len().min(Self::LONGEST_CALL_ID)]
    }
}

/// A record of the event ring. Its size tells which it is.
#[derive(Clone, Copy)]
pub enum Report<'a> {
    Event(&'a Event),
    First(&'a FirstEvent),
    /// The text behind an identity that later records will carry.
    Name(&'a Name),
    Grant(&'a Grant),
}

impl<'a> Report<'a> {
    pub fn read(record: &'a [u8]) -> Option<Self> {
        let event = bytemuck::try_from_bytes(record).map(Self::Event);
        let other = |_| bytemuck::try_from_bytes(record).map(Self::First);
        let name = |_| bytemuck::try_from_bytes(record).map(Self::Name);
        let grant = |_| bytemuck::try_from_bytes(record).map(Self::Grant);
        event.or_else(other).or_else(name).or_else(grant).ok()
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
