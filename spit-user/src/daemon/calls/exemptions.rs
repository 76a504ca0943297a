//! Keeps each exemption in the kernel, on disk and in the fleet.

use super::emergencies::Emergencies;
use crate::daemon::core::Core;
use crate::model::naming::Spelling;
use crate::state::exemptions::ExemptionFile;
use crate::state::fleet::exemption_log::SharedExemption;
use spit_common::classify::lifetime;
use spit_common::exemption::{Exemption, ExemptionKind, ExemptionTable, Grant};
use spit_common::identity::Identity;
use spit_common::time::Time;
use std::collections::VecDeque;
use std::time::Duration;

/// While Redis is away, so many of the latest wait for it.
const MAX_UNSHARED: usize = 100_000;

#[derive(Default)]
pub struct Exemptions {
    pub file: Option<ExemptionFile>,
    pub emergencies: Emergencies,
    pub unshared: VecDeque<SharedExemption>,
    pub never_shared: u64,
}

/// Who has made a grant.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grantor {
    /// It has written the grant to its bucket already.
    Classifier,
    Daemon,
    Fleet,
}

impl Core {
    /// A clock that was wrong, here or at another gateway, makes no exemption longer than its kind can be.
    fn capped(&self, grant: Grant, now: Time) -> Grant {
        let longest: Duration = match grant.exemption.table() {
            _ if grant.exemption == Exemption::known_everywhere(grant.exemption.from) => {
                lifetime::TALKED_TO
            }
            ExemptionTable::KnownCallers => self.config.screening.remember.0,
            table => lifetime::of(table),
        };
        Grant { until: grant.until.min(now + longest + Duration::from_mins(1)), ..grant }
    }

    /// Puts what is stored in force, and gives the addresses of record that have registered.
    pub fn load_exemptions(&mut self, now: Time) -> Vec<Identity> {
        let (directory, mut records) = (self.config.state_dir.clone(), Vec::new());
        let file = ExemptionFile::open(&directory, now, |grant: Grant, name: Option<String>| {
            let (grant, exemption) = (self.capped(grant, now), grant.exemption);
            let key = self.maps.key(exemption.key_kind());
            self.maps.tables.exemptions.keep(key, &grant, now);
            name.into_iter().for_each(|name| self.names.insert(exemption.to, name.into()));
            records.extend((exemption.kind == ExemptionKind::REGISTERED).then_some(exemption.to));
            if exemption.table() == ExemptionTable::Emergencies {
                self.exemptions.emergencies.restore(grant);
            }
        });
        self.exemptions.file = Some(file);
        records
    }

    pub fn grant(&mut self, grant: Grant, grantor: Grantor, now: Time) {
        let (grant, exemption) = (self.capped(grant, now), grant.exemption);
        if grant.until <= now && grant.until != Time::NEVER {
            return;
        }
        let key = self.maps.key(exemption.key_kind());
        let kept = self.maps.tables.exemptions.keep(key, &grant, now);
        let is_emergency = exemption.table() == ExemptionTable::Emergencies;
        let is_news = grantor == Grantor::Classifier || grant.is_news(kept.earlier);
        if let Some(file) = &self.exemptions.file {
            if is_news {
                let name = self.names.get(exemption.to).filter(|_| is_emergency).map(str::to_owned);
                file.put(key, grant, name, now);
            }
            kept.lost.into_iter().for_each(|lost| file.remove(lost, now));
        }
        if is_emergency {
            self.note_emergency(grant, grantor == Grantor::Fleet, now);
        } else if is_news && grantor != Grantor::Fleet && !self.config.redis.is_empty() {
            let shared = self.spell(grant);
            let Exemptions { unshared, never_shared, .. } = &mut self.exemptions;
            unshared.extend(shared);
            *never_shared +=
                unshared.drain(..unshared.len().saturating_sub(MAX_UNSHARED)).count() as u64;
        }
    }

    /// `None` if another gateway could not tell whom it is about, or derives it from a binding.
    fn spell(&self, Grant { exemption, record, until }: Grant) -> Option<SharedExemption> {
        let Exemption { kind, from, to, source } = exemption;
        let known = |identity: Identity| Spelling::known(identity, &self.names);
        Some(match kind {
            ExemptionKind::CALL_BACK => {
                let to = if to.is_none() { Spelling::Plain(to) } else { known(to)? };
                SharedExemption::CallBack { from: known(from)?, to, until }
            }
            ExemptionKind::KNOWN_CALLER => {
                SharedExemption::Known { caller: known(from)?, source: source.ip(), until }
            }
            ExemptionKind::BINDING => {
                SharedExemption::Registration { record: known(record)?, source: source.ip(), until }
            }
            _ => return None,
        })
    }

    pub fn adopt_exemption(&mut self, shared: SharedExemption, now: Time) {
        let secret = &self.store.secret;
        let grants: Vec<Grant> = match shared {
            SharedExemption::CallBack { from, to, until } => {
                vec![Exemption::call_back(from.identity(secret), to.identity(secret)).until(until)]
            }
            SharedExemption::Known { caller, source, until } => {
                vec![
                    Exemption::known_caller(
                        caller.identity(secret),
                        self.trunks.source(source.into()),
                    )
                    .until(until),
                ]
            }
            SharedExemption::Registration { record, source, until } => {
                let (user, record, source) = (
                    record.user(secret),
                    record.identity(secret),
                    self.trunks.source(source.into()),
                );
                let binding = Grant { record, ..Exemption::binding(user, source).until(until) };
                vec![
                    binding,
                    Exemption::registered(record).until(until),
                    Exemption::phone_source(source).until(until),
                ]
            }
        };
        grants.into_iter().for_each(|grant| self.grant(grant, Grantor::Fleet, now));
    }
}
