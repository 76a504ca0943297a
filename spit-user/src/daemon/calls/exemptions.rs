//! Keeps track of the exemptions that calls have been granted, and tells the operator and the fleet of emergencies.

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
pub struct Exemptions {
    emergencies: HashMap<Exemption, Time>,
}

impl Exemptions {
    fn until(&self, exemption: Exemption) -> Time {
        self.emergencies.get(&exemption).copied().unwrap_or_default()
    }

    /// Takes what the classifier has granted.
    pub fn note(&mut self, core: &mut Core, grant: Grant, now: Time) {
        if grant.exemption.is_emergency() && self.open(core, grant, false, now) {
            self.publish(core, grant.until);
        }
    }

    /// Takes an emergency call at another gateway. Nobody stands for a number that could not be read.
    pub fn adopt(
        &mut self,
        core: &mut Core,
        caller: Identity,
        until: Time,
        opens_site: bool,
        now: Time,
    ) {
        let own = if caller.is_none() {
            Exemption::NUMBERLESS_EMERGENCY
        } else {
            Exemption::emergency_caller(caller)
        };
        let site = (opens_site || caller.is_none()).then_some(Exemption::SITE_EMERGENCY);
        for exemption in [Exemption::ANY_EMERGENCY, own].into_iter().chain(site) {
            self.open(core, Grant { exemption, until }, true, now);
        }
    }

    /// Says whether it is open for longer than it was.
    fn open(
        &mut self,
        core: &mut Core,
        Grant { exemption, until }: Grant,
        fleet: bool,
        now: Time,
    ) -> bool {
        let earlier = self.until(exemption);
        if until <= earlier.max(now) {
            return false;
        }
        self.emergencies.insert(exemption, until);
        let key = core.maps.key(exemption.key_kind());
        core.maps.tables.emergencies.claim(key, now, until);
        let (identity, why) = match exemption.kind {
            ExemptionKind::EMERGENCY_CALLER => {
                (Some(core.names.text(exemption.to)), "anyone may ring it back")
            }
            ExemptionKind::SITE_EMERGENCY => {
                (None, "nobody who rings the site is screened or suspect")
            }
            ExemptionKind::NUMBERLESS_EMERGENCY => (
                None,
                "its number could not be read, so only the blocklist stops calls from outside",
            ),
            _ => return false,
        };
        if until > earlier + SAME_EMERGENCY {
            let log_event = LogEvent::new(now, EventKind::Emergency, identity, why);
            core.journal.tell(LogEvent { expires: Some(timestamp(until)), fleet, ..log_event });
        }
        true
    }

    /// The emergency service may call back by way of any gateway.
    fn publish(&self, core: &mut Core, until: Time) {
        let ends_screening = self.until(Exemption::SITE_EMERGENCY) >= until;
        for (exemption, _) in
            self.emergencies.iter().filter(|(_, own)| **own == until && core.store.is_in_fleet)
        {
            let caller = match exemption.kind {
                ExemptionKind::EMERGENCY_CALLER => Spelling::known(exemption.to, &core.names),
                ExemptionKind::NUMBERLESS_EMERGENCY => Some(Spelling::Plain(Identity::NONE)),
                _ => None,
            };
            if let Some(caller) = caller {
                core.journal.publish(Fact::Emergency { caller, until, ends_screening });
            }
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.emergencies.retain(|_, until| *until > now);
    }

    /// The numbers that are open for a call back.
    pub fn open_numbers(&self, core: &Core, now: Time) -> Vec<Emergency> {
        let open = (self.emergencies.iter()).filter(|(exemption, until)| {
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
