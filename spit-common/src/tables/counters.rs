//! MacIntosh and Vinokurov's counters, for one identity at one address.

use crate::address::Address;
use crate::identity::Identity;
use bytemuck::{Pod, Zeroable};

/// `from` counts what the identity sent, and `to` what was sent to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Counters {
    pub identity: Identity,
    pub peer: Address,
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
