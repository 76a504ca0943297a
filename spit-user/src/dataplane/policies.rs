//! Turns the config's policies into settings and rules.

use crate::config::Config;
use crate::model::naming::Reader;
use crate::model::pattern::Pattern;
use crate::text::timestamp;
use anyhow::Result;
use spit_common::key::Key;
use spit_common::policies::{CalleeLookup, HALF, Policies};
use spit_common::settings::Settings;
use spit_common::time::Time;

/// Writes which calls the policies are for, and gives each callee's key with its policy's bit.
pub fn callee_rules(
    config: &Config,
    policies: &mut Policies,
    reader: &mut Reader,
) -> Result<Vec<(Key, u16)>> {
    let (mut rules, mut lookups, mut for_any) = (Vec::new(), 0, [0; 2]);
    for (place, policy) in config.policy.iter().enumerate() {
        let half = place / HALF;
        lookups |= CalleeLookup { half, digits: CalleeLookup::ASSIGNED }.bit();
        for_any[0] |= u32::from(policy.callees.is_none()) << place;
        for_any[1] |= u32::from(policy.trunks.is_none()) << place;
        for pattern in policy.callee_patterns(reader)? {
            let (callee, digits) = match pattern {
                Pattern::Number(digits) | Pattern::Prefix(digits) => (digits, digits.digits()),
                Pattern::Name(name, _) => (name, CalleeLookup::NAMED),
                _ => continue,
            };
            let lookup = CalleeLookup { half, digits };
            lookups |= lookup.bit();
            rules.push((reader.secret.key(lookup.key_kind(callee)), 1 << (place % HALF)));
        }
    }
    (policies.lookups, [policies.for_any_callee, policies.for_any_trunk]) = (lookups, for_any);
    Ok(rules)
}

/// Writes what each policy does, while the entropy alarm is on or off.
pub fn set_treatments(config: &Config, settings: &mut Settings, is_alarmed: bool) {
    settings.policy = config.treatments(None, is_alarmed);
    let mut strangers: u64 = 0;
    for (each, named) in settings.policies.each.iter_mut().zip(&config.policy) {
        *each = config.treatments(Some(named), is_alarmed);
        strangers |= each.strangers.bit();
    }
    settings.policies.strangers = strangers;
}

/// Opens the policies whose hours hold. With no time, only those that have no hours.
pub fn open(config: &Config, settings: &mut Settings, now: Option<Time>) {
    let each = config.policy.iter().enumerate().map(|(place, policy)| {
        let holds = policy
            .hours
            .as_ref()
            .is_none_or(|hours| now.is_some_and(|now| hours.hold(timestamp(now))));
        u32::from(holds) << place
    });
    settings.policies.open = each.sum();
}
