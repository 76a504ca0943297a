//! How long each kind of entry is kept. Past that, it is as if it had never been.

use crate::exemption::ExemptionTable;
use core::time::Duration;

/// Outlasts a proxy's Timer C, which ends a call that rings for three minutes.
pub const RINGING: Duration = Duration::from_mins(5);
/// A call whose BYE never comes.
pub const TALKING: Duration = Duration::from_hours(12);
/// 64 × T1, while retransmissions may still arrive.
pub const CLOSED: Duration = Duration::from_secs(32);
/// The counters and source of a caller that has proved nothing.
pub const UNPROVEN: Duration = Duration::from_mins(10);
pub const PROVEN: Duration = Duration::from_hours(24);
/// While a caller may ring back whoever rang it.
pub const CALL_BACK: Duration = Duration::from_hours(72);
/// While somebody whom an office has rung and talked to is known.
pub const TALKED_TO: Duration = Duration::from_hours(180 * 24);
/// While anyone may ring a subscriber who made an emergency call.
pub const EMERGENCY: Duration = Duration::from_hours(2);
/// While a customer may forward or transfer a call under its caller's number.
pub const FORWARDING: Duration = Duration::from_hours(1);
pub const DEPOSIT: Duration = Duration::from_mins(10);
/// Which Request-URI a number in To came with.
pub const RETARGETED: Duration = Duration::from_hours(1);

/// Of the exemptions that the classifier grants.
#[inline(always)]
pub const fn of(table: ExemptionTable) -> Duration {
    match table {
        ExemptionTable::CallBacks => CALL_BACK,
        ExemptionTable::Emergencies => EMERGENCY,
        ExemptionTable::KnownCallers | ExemptionTable::Phones => PROVEN,
    }
}
