//! What was understood of some call records, and what they lack.

use super::{ANSWERED, Record, Way};
use crate::text::counted;
use serde::Serialize;
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::tables::CallFlags;

/// Nobody is blocked who has rung fewer different numbers.
const TELLING_CALLEES: usize = 6;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Coverage {
    pub layouts: Vec<&'static str>,
    /// The heading that each field was taken from.
    #[serde(skip)]
    pub columns: Vec<(&'static str, String)>,
    pub rows: u64,
    pub calls: u64,
    pub incoming: u64,
    pub outgoing: u64,
    pub internal: u64,
    /// Each says what is missing and what that costs.
    pub lacks: Vec<String>,
    /// Why no caller from outside could have been blocked, whatever it did.
    pub blind: Option<String>,
    #[serde(skip)]
    callees: Vec<Identity>,
    #[serde(skip)]
    answered: u64,
    #[serde(skip)]
    with_hang_up: u64,
    #[serde(skip)]
    with_source: u64,
    #[serde(skip)]
    with_caller: u64,
    #[serde(skip)]
    from_no_phone: u64,
}

impl Coverage {
    pub(super) fn note(&mut self, call: &Record) {
        let flags = CallFlags::from_bits_retain(call.flags);
        self.calls += 1;
        self.answered += u64::from(call.status == ANSWERED);
        self.with_hang_up +=
            u64::from(flags.intersects(CallFlags::CALLER_HUNG_UP | CallFlags::CALLEE_HUNG_UP));
        self.with_source += u64::from(call.source != Address::UNKNOWN);
        match call.way() {
            Way::Out => {
                self.outgoing += 1;
                self.from_no_phone += u64::from(call.caller.is_none());
            }
            Way::Internal => self.internal += 1,
            way => {
                self.incoming += u64::from(way == Way::In);
                self.with_caller += u64::from(!call.caller.is_none());
                let is_named = call.callee.is_number() || way == Way::Either;
                if self.callees.len() < TELLING_CALLEES
                    && is_named
                    && !self.callees.contains(&call.callee)
                {
                    self.callees.push(call.callee);
                }
            }
        }
    }

    pub(super) fn close(&mut self) {
        let from_outside = self.calls - self.outgoing - self.internal;
        let unknown = from_outside - self.incoming;
        let lacks = [
            (
                unknown > 0,
                format!(
                    "which way {} went, so every caller is judged as a stranger",
                    counted(unknown, "call", "calls")
                ),
            ),
            (
                self.answered > 0 && self.with_hang_up == 0,
                "who hung up, so a spammer takes a few calls more to show".to_owned(),
            ),
            (
                from_outside > 0 && self.with_source == 0,
                "where calls came from, so a dialer that changes its number cannot show".to_owned(),
            ),
            (
                self.from_no_phone > 0,
                format!(
                    "which phone made {}, so those are not judged",
                    counted(self.from_no_phone, "outgoing call", "outgoing calls")
                ),
            ),
        ];
        self.lacks =
            lacks.into_iter().filter(|(is_so, _)| *is_so).map(|(_, words)| words).collect();
        self.blind = match self.callees.len() {
            _ if from_outside == 0 => Some("it has no incoming calls".to_owned()),
            _ if self.with_caller == 0 => Some("it names no callers".to_owned()),
            0 => Some("it names no callees, only places in the dialplan such as s".to_owned()),
            few @ ..TELLING_CALLEES => Some(format!(
                "its incoming calls went to {}, and a block takes {TELLING_CALLEES}",
                counted(few as u64, "number", "different numbers")
            )),
            _ => None,
        };
    }
}
