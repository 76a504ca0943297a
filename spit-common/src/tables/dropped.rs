//! A listed address whose packets are being dropped.

use bytemuck::{Pod, Zeroable};

use super::Shared;
use crate::address::Address;
use crate::time::Time;

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Dropped {
    /// Those that the daemon has not collected. It is first, where [`Shared::increase`] adds.
    pub packets: u64,
    /// The address needs no lookup while the rules have had this many edits, and until then.
    pub rule_edits: u64,
    pub sure_until: Time,
    pub address: Address,
}

impl Dropped {
    /// The places in their table.
    pub const PLACES: u32 = 16_384;
}

impl Shared<Dropped> {
    /// Leaves the count, to which other processors may be adding.
    #[inline(always)]
    pub fn renew(&self, address: Address, rule_edits: u64, sure_until: Time) {
        self.update(|it| *it = Dropped { packets: it.packets, rule_edits, sure_until, address });
    }
}
