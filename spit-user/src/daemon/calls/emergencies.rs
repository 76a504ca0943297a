//! Tells the operator and the fleet which numbers are open after an emergency call.

use super::Grantor;
use crate::api::control::replies::{Emergency, SiteEmergency};
use crate::daemon::core::Core;
use crate::model::fleet_record::Fact;
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::naming::Spelling;
use crate::text::timestamp;
use hashbrown::HashMap;
use spit_common::exemption::{Exemption, ExemptionKind, Grant};
use spit_common::identity::Identity;
use spit_common::time::Time;
use std::time::Duration;

/// Each leg of an emergency call grants its exemptions anew. One that grows by less is no news.
const SAME_EMERGENCY: Duration = Duration::from_mins(1);

#[derive(Default)]
pub struct Emergencies(HashMap<Exemption, Time>);

impl Core {
    /// Takes an emergency call at another gateway. Nobody stands for a number that could not be read.
    pub fn adopt_emergency(&mut self, caller: Identity, until: Time, opens_site: bool, now: Time) {
        let own = if caller.is_none() {
            Exemption::NUMBERLESS_EMERGENCY
        } else {
            Exemption::emergency_caller(caller)
        };
        let site = (opens_site || caller.is_none()).then_some(Exemption::SITE_EMERGENCY);
        for exemption in [Exemption::ANY_EMERGENCY, own].into_iter().chain(site) {
            self.grant(exemption.until(until), Grantor::Fleet, now);
        }
    }

    pub(super) fn note_emergency(&mut self, grant: Grant, fleet: bool, now: Time) {
        let Grant { exemption, until, .. } = grant;
        let earlier = self.exemptions.emergencies.until(exemption);
        if until <= earlier {
            return;
        }
        self.exemptions.emergencies.restore(grant);
        let (identity, why) = match exemption.kind {
            ExemptionKind::EMERGENCY_CALLER => {
                (Some(self.names.text(exemption.to)), "anyone may ring it back")
            }
            ExemptionKind::SITE_EMERGENCY => {
                (None, "nobody who rings the site is screened or suspect")
            }
            ExemptionKind::NUMBERLESS_EMERGENCY => (
                None,
                "its number could not be read, so only the blocklist stops calls from outside",
            ),
            _ => return,
        };
        if until > earlier + SAME_EMERGENCY {
            let log_event = LogEvent::new(now, EventKind::Emergency, identity, why);
            self.journal.tell(LogEvent { expires: Some(timestamp(until)), fleet, ..log_event });
        }
        if !fleet && self.store.is_in_fleet {
            self.publish_emergency(until);
        }
    }

    /// The emergency service may call back by way of any gateway.
    fn publish_emergency(&mut self, until: Time) {
        let open = &self.exemptions.emergencies;
        let ends_screening = open.until(Exemption::SITE_EMERGENCY) >= until;
        for (exemption, _) in open.0.iter().filter(|(_, own)| **own == until) {
            let caller = match exemption.kind {
                ExemptionKind::EMERGENCY_CALLER => Spelling::known(exemption.to, &self.names),
                ExemptionKind::NUMBERLESS_EMERGENCY => Some(Spelling::Plain(Identity::NONE)),
                _ => None,
            };
            if let Some(caller) = caller {
                self.journal.publish(Fact::Emergency { caller, until, ends_screening });
            }
        }
    }
}

impl Emergencies {
    fn until(&self, exemption: Exemption) -> Time {
        self.0.get(&exemption).copied().unwrap_or_default()
    }

    pub(super) fn restore(&mut self, grant: Grant) {
        self.0.insert(grant.exemption, grant.until);
    }

    pub fn expire(&mut self, now: Time) {
        self.0.retain(|_, until| *until > now);
    }

    /// The numbers that are open for a call back.
    pub fn open_numbers(&self, core: &Core, now: Time) -> Vec<Emergency> {
        let open = (self.0.iter()).filter(|(exemption, until)| {
            exemption.kind == ExemptionKind::EMERGENCY_CALLER && **until > now
        });
        let mut all: Vec<Emergency> = open
            .map(|(exemption, until)| Emergency {
                number: core.names.text(exemption.to),
                until: timestamp(*until),
            })
            .collect();
        all.sort_by(|one, other| one.number.cmp(&other.number));
        all
    }

    pub fn site_emergency(&self, now: Time) -> Option<SiteEmergency> {
        let [until, numberless] = [Exemption::SITE_EMERGENCY, Exemption::NUMBERLESS_EMERGENCY]
            .map(|exemption| self.until(exemption));
        let blocks_lifted_until = (numberless > now).then(|| timestamp(numberless));
        (until > now).then(|| SiteEmergency { until: timestamp(until), blocks_lifted_until })
    }
}
