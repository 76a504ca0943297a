//! One call in one direction. A proxied call is two of these.

use crate::address::Address;
use crate::identity::Identity;
use crate::sip::Verstat;
use crate::time::Time;
use crate::verdict::Reason;
use bytemuck::{Pod, Zeroable};

codes! {
    State: u8 {
        /// No final response yet.
        TRYING = 0,
        /// Challenged or redirected, so another INVITE is due.
        CHALLENGED = 1,
        /// Refused, and not yet acknowledged.
        FAILED = 2,
        /// Answered, and not yet acknowledged.
        ANSWERED = 3,
        TALKING = 4,
        ENDED = 5,
        /// The gateway never saw it.
        STOPPED = 6,
        /// It waits in the daemon, which answers for the gateway.
        HELD = 7,
    }
}

flags! {
    /// What is known of a call. Gateways share these bits, so none may change its meaning.
    CallFlags: u16 {
        /// The gateway sent the INVITE.
        const OUTGOING = 1 << 0;
        /// From named nobody, so `caller` is the Contact.
        const WITHHELD = 1 << 1;
        /// The peer is a trunk that is believed in what it says of its callers.
        const TRUNK = 1 << 2;
        /// An emergency call, or an emergency service's call back. Never evidence.
        const EMERGENCY = 1 << 3;
        /// The callee's side has responded.
        const UNDER_WAY = 1 << 4;
        /// The To tag was sent to the address that the INVITE came from.
        const TAG_SENT = 1 << 5;
        /// The caller quoted that tag, and so does receive packets at that address.
        const PROVEN = 1 << 6;
        const CANCELLED = 1 << 7;
        const CALLER_HUNG_UP = 1 << 8;
        const CALLEE_HUNG_UP = 1 << 9;
        /// Sent on to voicemail.
        const DEPOSIT = 1 << 10;
        /// The caller sent a REFER in it. Of an outgoing call: a REFER caused it.
        const REFERRED = 1 << 11;
        /// The operator's allowlist covers it.
        const ALLOWED = 1 << 12;
        /// Its INVITE went by way of the daemon, so a further one is judged afresh.
        const REINJECTED = 1 << 13;
        /// The far end is one of the site's own: it has registered, or has authenticated this call.
        const SUBSCRIBER = 1 << 14;
        /// A subscriber rang a short number or another subscriber. Of an outgoing call: its Request-URI
        /// is no public number.
        const INTERNAL = 1 << 15;
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Call {
    pub caller: Identity,
    pub callee: Identity,
    /// Of an outgoing call: the address of record of the phone that was rung, if it is not `callee`.
    pub contact: Identity,
    /// Where an incoming INVITE came from, or where an outgoing one went.
    pub peer: Address,
    pub started: Time,
    /// When it was answered, cancelled or refused.
    pub settled: Time,
    /// The hash of the callee's To tag.
    pub tag: u64,
    /// The final response.
    pub status: u16,
    pub flags: CallFlags,
    /// What further INVITEs have used of the call's allowance.
    pub repeats: u16,
    pub state: State,
    pub verstat: Verstat,
    /// See [`Address::source`].
    pub trunk: u32,
    /// Non-zero once the callee has repeated its 2xx for seconds, and so has had no ACK.
    pub answer_ignored: u8,
    /// Of an incoming call: why it got what it did.
    pub reason: Reason,
    /// Of an incoming call: the place of its declared trunk or customer among the peers, or zero.
    pub slot: u16,
}
sized!(Call, 80);

impl Call {
    #[inline(always)]
    pub const fn is(&self, flags: CallFlags) -> bool {
        self.flags.intersects(flags)
    }

    /// Whether its peer is a customer, or a trunk that is believed.
    #[inline(always)]
    pub const fn is_of_declared_peer(&self) -> bool {
        self.is(CallFlags::TRUNK) || self.trunk != 0
    }

    #[inline(always)]
    pub const fn is_of_customer(&self) -> bool {
        !self.is(CallFlags::TRUNK) && self.trunk != 0
    }

    /// What evidence and learned blocks belong to.
    #[inline(always)]
    pub const fn source(&self) -> Address {
        self.peer.source(self.trunk)
    }

    /// The identity whose counters the call moves.
    #[inline(always)]
    pub const fn subject(&self) -> Identity {
        if self.is(CallFlags::OUTGOING) { self.callee } else { self.caller }
    }
}
