//! Gives the calls of records their verdicts, by asking the classifier about an INVITE like each.

use crate::dataplane::host::HostRules;
use crate::model::naming::Names;
use hashbrown::HashSet;
use spit_common::classify::lifetime;
use spit_common::event::{Event, Step};
use spit_common::exemption::Exemption;
use spit_common::grounds::Grounds;
use spit_common::identity::Identity;
use spit_common::packet::Direction;
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use spit_common::verdict::Reason;
use spit_detect::Engine;

#[derive(Default)]
pub struct RecordVerdicts {
    /// Until there is a rule that could cover a caller, few calls need asking about.
    pub has_rules: bool,
    /// The calls under way that are no evidence, by their caller and their start.
    exempt: HashSet<(Identity, Time)>,
}

fn uri(identity: Identity, names: &Names) -> String {
    match names.text(identity) {
        _ if identity.is_none() => "sip:anonymous@anonymous.invalid".to_owned(),
        name if name.contains('@') => format!("sip:{name}"),
        number => format!("tel:{number}"),
    }
}

fn invite(call: &Call, names: &Names) -> String {
    let [from, to] = [call.caller, call.callee].map(|party| uri(party, names));
    let id = call.started.0;
    format!("INVITE {to} SIP/2.0\r\nFrom: <{from}>\r\nTo: <{to}>\r\nCall-ID: {id}\r\n\r\n")
}

/// Grants what the call's INVITE would have on its way out.
fn note_outgoing(call: &Call, host: &mut HostRules, names: &Names) {
    if call.is(CallFlags::EMERGENCY) {
        host.classify(invite(call, names).as_bytes(), Direction::Out, call.peer, call.started);
    } else if !call.is(CallFlags::INTERNAL) {
        let shown = if call.caller.is_number() { call.caller } else { Identity::NONE };
        let exemption = Exemption::call_back(call.callee.ending(), shown);
        host.grant(exemption.until(call.started + lifetime::CALL_BACK), call.started);
    }
}

impl RecordVerdicts {
    pub fn apply(
        &mut self,
        event: &mut Event,
        host: &mut HostRules,
        engine: &Engine,
        names: &Names,
    ) {
        let (key, call) = ((event.call.caller, event.call.started), &mut event.call);
        if event.step != Step::SETUP {
            if !self.exempt.is_empty()
                && !call.is(CallFlags::OUTGOING)
                && self.exempt.contains(&key)
            {
                call.flags |= CallFlags::ALLOWED;
                if event.step == Step::FINISHED {
                    self.exempt.remove(&key);
                }
            }
        } else if call.is(CallFlags::OUTGOING) {
            note_outgoing(call, host, names);
        } else if !call.is(CallFlags::EMERGENCY | CallFlags::INTERNAL)
            && (self.has_rules
                || host.may_suspect(call.caller)
                || engine.blocking(call).is_some()
                || !engine.suspicion(call).is_empty())
            && let Ok(decision) = host.decide(invite(call, names).as_bytes(), call.peer, event.time)
        {
            (event.decision, event.verdict) = (decision, decision.on_wire(true, false));
            // A record, unlike its INVITE, can say that its caller is one of the site's own phones.
            if call.is(CallFlags::SUBSCRIBER) {
                event.decision.grounds = Grounds::empty();
            }
            if matches!(
                decision.reason,
                Reason::ALLOWLIST
                    | Reason::BLOCKLIST
                    | Reason::FEED
                    | Reason::REPORTED
                    | Reason::DO_NOT_ORIGINATE
            ) {
                self.exempt.insert(key);
            }
        }
        // The records themselves are the events.
        host.tables.reports = Default::default();
    }
}
