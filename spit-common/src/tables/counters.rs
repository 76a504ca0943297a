//! MacIntosh and Vinokurov's counters, for one identity at one source.

use super::Shared;
use crate::address::Address;
use crate::identity::Identity;
use bytemuck::{Pod, Zeroable};

/// `from` counts what the identity sent, and `to` what was sent to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Counters {
    pub identity: Identity,
    pub source: Address,
    pub setups_from: u32,
    pub setups_to: u32,
    pub hangups_from: u32,
    pub hangups_to: u32,
    /// The setups whose sender proved its address.
    pub proven: u32,
    /// The hang-ups, by either side, that ended a voicemail deposit.
    pub deposits: u32,
    pub refers: u32,
    _padding: u32,
}
sized!(Counters, 56);

impl Shared<Counters> {
    /// Says whose they are. Their key cannot be read back.
    #[inline(always)]
    pub fn label(&self, identity: Identity, source: Address) {
        self.set_start([identity.0, source.high, source.low]);
    }
}
