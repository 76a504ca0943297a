//! Applies the lists to the calls of records, by asking the classifier about an INVITE like each.

use crate::dataplane::host::HostRules;
use crate::model::naming::Names;
use hashbrown::HashSet;
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::tables::CallFlags;
use spit_common::time::Time;
use spit_common::verdict::Reason;

#[derive(Default)]
pub struct ListedCalls {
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

impl ListedCalls {
    pub fn apply(&mut self, event: &mut Event, host: &mut HostRules, names: &Names) {
        let call = &mut event.call;
        if call.is(CallFlags::OUTGOING | CallFlags::EMERGENCY | CallFlags::INTERNAL) {
            return;
        }
        let key = (call.caller, call.started);
        if event.step == Step::SETUP {
            let invite = format!(
                "INVITE sip:callee@site SIP/2.0\r\nFrom: <{}>\r\nTo: <sip:callee@site>\r\nCall-ID: 1\r\n\r\n",
                uri(call.caller, names)
            );
            let verdict = host.dry_run(invite.as_bytes(), call.peer);
            if matches!(verdict.reason, Reason::ALLOWLIST | Reason::BLOCKLIST) {
                event.verdict = verdict;
                self.exempt.insert(key);
            }
        } else if self.exempt.contains(&key) {
            call.flags |= CallFlags::ALLOWED;
            if event.step == Step::FINISHED {
                self.exempt.remove(&key);
            }
        }
    }
}
