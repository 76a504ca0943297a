//! Finds feedback in the course of calls: a 607 from the callee, and a call to a trap.

use super::feedback::{Feedback, Finding};
use super::naming::Names;
use hashbrown::HashMap;
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::tables::CallFlags;
use spit_common::time::Time;
use std::time::Duration;

/// RFC 8197.
const UNWANTED: u16 = 607;
/// The caller's leg ends this soon after the phone's, even by way of voicemail.
const OTHER_LEG: Duration = Duration::from_mins(2);
const MAX_WAITING: usize = 4096;

#[derive(Default)]
pub struct FeedbackWatch {
    pub traps: Vec<Identity>,
    /// Whether the gateway sends 607 because spit told it to.
    pub rejects_with_607: bool,
    /// By caller: who refused its call, and when. A PBX tells the caller another status.
    refused: HashMap<Identity, (String, Time)>,
}

impl FeedbackWatch {
    pub fn note(&mut self, event: &Event, names: &Names) -> Option<Feedback> {
        let call = &event.call;
        let text = |identity: Identity| {
            (identity.is_number() || names.get(identity).is_some()).then(|| names.text(identity))
        };
        let exempt = CallFlags::EMERGENCY | CallFlags::WITHHELD | CallFlags::ALLOWED;
        if event.step != Step::FINISHED || call.is(exempt) {
            return None;
        }
        if call.is(CallFlags::OUTGOING) {
            if call.status == UNWANTED {
                self.refused.retain(|_, (_, time)| event.time.since(*time) < OTHER_LEG);
                let phone = text(call.contact).unwrap_or_else(|| call.source().to_string());
                if self.refused.len() < MAX_WAITING {
                    self.refused.insert(call.caller, (phone, event.time));
                }
            }
            return None;
        }
        // A forger must not get someone else reported.
        if !call.is(CallFlags::PROVEN) || call.is(CallFlags::SUBSCRIBER) {
            return None;
        }
        let during = |(_, time): &(String, Time)| *time >= call.started;
        let refused = (!self.refused.is_empty()).then(|| self.refused.remove(&call.caller));
        let finding = match refused.flatten().filter(during) {
            Some((by, _)) => Finding::Report { by, callee: text(call.callee) },
            None if call.status == UNWANTED && !self.rejects_with_607 => Finding::Report {
                by: text(call.callee).unwrap_or_else(|| "the gateway".to_owned()),
                callee: text(call.callee),
            },
            None if self.traps.contains(&call.callee) => Finding::Trap { source: call.peer.ip() },
            None => return None,
        };
        Some(Feedback::new(text(call.caller)?, finding, event.time))
    }
}
