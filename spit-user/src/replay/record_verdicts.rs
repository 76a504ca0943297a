//! Gives the calls of records their verdicts, by asking the classifier about an INVITE like each.

use crate::dataplane::host::HostRules;
use crate::model::naming::Names;
use hashbrown::HashSet;
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::reputation::Reputation;
use spit_common::tables::CallFlags;
use spit_common::time::Time;
use spit_common::verdict::{Action, Reason};

#[derive(Default)]
pub struct RecordVerdicts {
    /// Until there is a rule that could cover a caller, few calls need asking about.
    pub has_rules: bool,
    /// The calls under way that are no evidence, by their caller and their start.
    exempt: HashSet<(Identity, Time)>,
    /// The endings of the numbers that the site has rung.
    rung: HashSet<Identity>,
}

fn uri(identity: Identity, names: &Names) -> String {
    match names.text(identity) {
        _ if identity.is_none() => "sip:anonymous@anonymous.invalid".to_owned(),
        name if name.contains('@') => format!("sip:{name}"),
        number => format!("tel:{number}"),
    }
}

impl RecordVerdicts {
    pub fn may_cover(&self, caller: Identity, host: &HostRules) -> bool {
        self.has_rules || host.may_suspect(caller)
    }

    pub fn apply(&mut self, event: &mut Event, host: &mut HostRules, names: &Names) {
        let call = &mut event.call;
        if call.is(CallFlags::OUTGOING) {
            let is_out = event.step == Step::SETUP
                && !call.is(CallFlags::INTERNAL)
                && call.caller != Identity::NONE;
            if is_out && self.may_cover(call.callee, host) {
                self.rung.insert(call.callee.ending());
            }
            return;
        } else if call.is(CallFlags::EMERGENCY | CallFlags::INTERNAL)
            || !self.may_cover(call.caller, host)
        {
            return;
        }
        let key = (call.caller, call.started);
        if event.step == Step::SETUP {
            let [from, to] = [call.caller, call.callee].map(|party| uri(party, names));
            let invite = format!(
                "INVITE {to} SIP/2.0\r\nFrom: <{from}>\r\nTo: <{to}>\r\nCall-ID: 1\r\n\r\n"
            );
            let verdict = host.dry_run(invite.as_bytes(), call.peer, event.time);
            let is_stopped = verdict.action == Action::OBSERVE
                && verdict.reason != Reason::LEARNED
                && verdict.reason != Reason::FLOOD;
            if is_stopped || verdict.reason == Reason::ALLOWLIST {
                event.verdict = verdict;
                self.exempt.insert(key);
            }
            let is_known =
                call.is(CallFlags::SUBSCRIBER) || self.rung.contains(&call.caller.ending());
            event.suspicion = if is_known { Reputation::empty() } else { host.work.suspicion };
        } else if self.exempt.contains(&key) {
            call.flags |= CallFlags::ALLOWED;
            if event.step == Step::FINISHED {
                self.exempt.remove(&key);
            }
        }
    }
}
