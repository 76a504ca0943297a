//! Turns the config, the lists and the detectors' decisions into the classifier's rules.

use super::policies;
use crate::config::{Config, EmergencyWindow, ListedAddresses};
use crate::model::entry::{self, Lengths};
use crate::model::feedback_watch::FeedbackWatch;
use crate::model::lists::List;
use crate::model::naming::{Reader, emergency};
use crate::model::pattern::Pattern;
use crate::model::trunks::number_of;
use crate::text::quoted;
use anyhow::{Context, Result, ensure};
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::grounds::Grounds;
use spit_common::identity::Identity;
use spit_common::key::{Key, KeyKind};
use spit_common::listing::{Effects, Listing, Role};
use spit_common::patterns::{MAX_RANGE_LENGTHS, Patterns, RangeLengths};
use spit_common::policies::{CalleeLookup, HALF};
use spit_common::settings::{Options, Ports, Settings};
use spit_common::tables::{Limits, Rule};
use spit_common::time::Time;
use spit_detect::{Decision, Detectors, Subject, Suspect};

/// Emergency numbers have places of their own, beside `tables.rules`.
pub const MAX_EMERGENCY_RULES: u32 = 4096;

pub const fn key_kind(subject: Subject) -> KeyKind {
    match subject {
        Subject::Caller(identity, source) => KeyKind::Caller(identity, source),
        Subject::Contact(identity, source) => KeyKind::Contact(identity, source),
        Subject::Source(source) => KeyKind::Source(source),
    }
}

/// Refuses a range for whose length there is no room.
pub fn check_shape(lengths: &mut [RangeLengths; 2], pattern: &Pattern) -> Result<()> {
    if let Pattern::Scoped(scoped) = pattern {
        return scoped.1.range().map_or(Ok(()), |range| check_shape(lengths, &range));
    } else if let Pattern::Range(range) = pattern {
        ensure!(
            lengths[usize::from(range.addr().is_ipv4())]
                .add(Pattern::range_length(range))
                .is_some(),
            "{range} needs one prefix length more than the {MAX_RANGE_LENGTHS} that IPv6 ranges may have"
        );
    }
    Ok(())
}

/// Tells the classifier to look for an entry, unless it is one that is always looked for.
pub fn admit_shape(patterns: &mut Patterns, pattern: &Pattern) -> Result<()> {
    check_shape(&mut patterns.range_lengths, pattern)?;
    match pattern {
        Pattern::Number(_) | Pattern::Name(..) | Pattern::Desk(..) | Pattern::Signer(_) => {}
        Pattern::Scoped(scoped) => {
            admit_shape(patterns, &scoped.0)?;
            scoped.1.range().map_or(Ok(()), |range| admit_shape(patterns, &range))?;
        }
        Pattern::Prefix(digits) => patterns.add_prefix(*digits),
        Pattern::Domain(name) => patterns.add_domain(name.as_bytes()),
        Pattern::Range(range) => {
            patterns.add_range(range.network().into(), Pattern::range_length(range));
        }
    }
    Ok(())
}

/// What a config says of each key, and the limits in each slot.
#[derive(Default)]
struct Declared {
    rules: HashMap<Key, Rule>,
    limits: HashMap<u32, Limits>,
}

pub fn feedback_watch(config: &Config, reader: &mut Reader) -> Result<FeedbackWatch> {
    let mut watch = FeedbackWatch::default();
    for text in &config.trap {
        let trap = reader.party(text).context("trap")?.identity();
        ensure!(
            trap.is_number() || text.contains('@'),
            "trap: {} is not a number or a SIP address",
            quoted(text)
        );
        watch.traps.push(trap);
    }
    watch.rejects_with_607 = config.reject_code == 607;
    Ok(watch)
}

fn declared(config: &Config, settings: &mut Settings) -> Result<Declared> {
    let (mut reader, mut all) = (Reader::new(settings.secret, config.plan()), Declared::default());
    let mut declare = |key: Key, listing: Listing, peer: [u32; 2]| {
        let known = all.rules.entry(key).or_default();
        let [trunk, slot] = peer.max([known.trunk, known.slot.into()]);
        (known.listing, known.trunk, known.slot) = (known.listing | listing, trunk, slot as u16);
    };
    let mut patterns: Vec<(Pattern, Listing, [u32; 2])> = Vec::new();
    let trunks = config.trunks()?;
    for (range, number) in trunks.ranges() {
        let slot = trunks.slot(Address::from(range.network()).source(number));
        patterns.push((Pattern::Range(range), trunks.role(number).into(), [number, slot]));
    }
    // Call records may give a source by its name alone.
    for (source, slot) in trunks.slots() {
        if let Some(number) = source.trunk() {
            declare(
                settings.secret.key(KeyKind::Source(source)),
                trunks.role(number).into(),
                [number, slot],
            );
        }
    }
    for customer in &config.customer {
        let (limits, prefixes) = super::customers::limits(customer, &mut reader)?;
        prefixes.into_iter().for_each(|key| declare(key, Role::HAS_NUMBERS.into(), [0; 2]));
        all.limits.insert(trunks.slot(Address::UNKNOWN.source(number_of(&customer.name))), limits);
    }
    if trunks.ranges().any(|(_, number)| trunks.role(number).contains(Role::ABROAD)) {
        settings.home_lines =
            config.region.context("a trunk from abroad needs `region`")?.home_lines()?;
    }
    for network in &config.answer_only {
        patterns.push((Pattern::Range(network.0.trunc()), Role::ANSWERED.into(), [0; 2]));
    }
    for text in &config.own_numbers {
        for own in entry::read(text, &mut reader, Lengths::Checked).context("own-numbers")? {
            ensure!(
                matches!(own, Pattern::Number(_) | Pattern::Prefix(_)),
                "own-numbers: {own} is not a number"
            );
            patterns.push((own, Grounds::OWN_NUMBER.into(), [0; 2]));
        }
    }
    for (pattern, listing, trunk) in patterns {
        admit_shape(&mut settings.patterns, &pattern)?;
        declare(pattern.key(&settings.secret), listing, trunk);
    }
    for trap in feedback_watch(config, &mut reader)?.traps {
        declare(settings.secret.key(KeyKind::Trap(trap)), Role::TRAP.into(), [0; 2]);
    }
    let mut grant = |dialled: Identity, role: Role| {
        declare(settings.secret.key(KeyKind::Destination(dialled)), role.into(), [0; 2]);
    };
    let divert_to = config.divert_to.clone().filter(|_| config.diverts());
    let declined: Option<String> = config.call_me_back.voicemail.as_ref().map(ToString::to_string);
    for (key, texts, role) in [
        ("emergency", config.emergency.as_slice(), Role::EMERGENCY),
        ("voicemail", &config.voicemail, Role::VOICEMAIL),
        ("divert-to", divert_to.as_slice(), Role::DIVERSION),
        ("call-me-back.voicemail", declined.as_slice(), Role::DIVERSION),
    ] {
        for text in texts {
            let dialled = reader.party(text).context(key)?.dialled;
            ensure!(
                dialled.is_number() || !dialled.is_none() && text.contains(['@', ':']),
                "{key}: {} is not a number or a SIP URI",
                quoted(text)
            );
            grant(dialled, role);
        }
    }
    let own = emergency::numbers(config.region, &config.emergency, &mut reader)?;
    ensure!(own.len() <= MAX_EMERGENCY_RULES as usize, "emergency: there are too many numbers");
    own.into_iter().for_each(|dialled| grant(dialled, Role::EMERGENCY));
    if config.region.is_none() {
        for dialled in emergency::numbers_of_all_regions() {
            grant(dialled, Role::EMERGENCY_ELSEWHERE);
        }
    }
    for dialled in emergency::test_numbers(config.region, &mut reader)? {
        grant(dialled, Role::EMERGENCY_TEST);
    }
    for (key, bit) in policies::callee_rules(config, &mut settings.policies, &mut reader)? {
        all.rules.entry(key).or_default().policies |= bit;
    }
    for (place, policy) in config.policy.iter().enumerate() {
        for name in policy.trunks.iter().flatten() {
            let slot = trunks.slot(Address::UNKNOWN.source(number_of(name)));
            all.limits.entry(slot).or_default().policies |= 1 << place;
        }
    }
    Ok(all)
}

/// Writes the settings that come from the config, and leaves the others.
fn apply(config: &Config, settings: &mut Settings) -> Result<()> {
    settings.templates = crate::config::templates(config)?;
    let mut options = settings.options & (Options::DAEMON_ANSWERS | Options::LISTS_SIGNERS);
    options.set(Options::VERIFIES, config.stir_shaken.roots.is_some());
    options.set(Options::OBSERVE, config.observe);
    options.set(
        Options::DROPS_LISTED,
        config.listed_addresses == ListedAddresses::Everything && !config.observe,
    );
    options
        .set(Options::LIMIT_FLOODS, config.limit_floods && config.detectors == Detectors::Default);
    options.set(Options::NAME_CALLEES, config.call_history || !config.redis.is_empty());
    options.set(Options::ANSWER_NAMED_ONLY, !config.answer_only.is_empty());
    options.set(
        Options::HAS_ACCOUNTS,
        config.customer.iter().any(|customer| !customer.accounts.is_empty()),
    );
    options.set(Options::SITE_WINDOW, config.emergency_window == EmergencyWindow::Site);
    let mut grounds: Grounds =
        !config.not_suspect.iter().map(|ground| ground.0).collect::<Grounds>();
    grounds -= Grounds::BY_POLICY;
    options.set(Options::HAS_TRAPS, !config.trap.is_empty() && grounds.contains(Grounds::TRAP));
    settings.options = options;
    if config.region.is_some() {
        settings.number_lengths = entry::number_lengths();
    } else {
        // A national number would be read as some other country's.
        grounds -= Grounds::IMPOSSIBLE_NUMBER;
    }
    settings.suspect_on = grounds;
    policies::set_treatments(config, settings, false);
    policies::open(config, settings, None);
    settings.answer_interval = 1_000_000_000 / u64::from(config.answers_per_second.max(1));
    settings.plan = *config.plan();
    let ports: Ports = config.port.iter().copied().collect();
    settings.ports =
        config.call_me_back.media_ports.map_or(ports, |media| ports.with_media(media.0..=media.1));
    Ok(())
}

/// Where rules are kept: in the kernel for the daemon, and in memory for replay.
pub trait Rules {
    fn settings(&mut self) -> &mut Settings;

    /// Changes a rule, which is all zero if it is absent, and is removed if it is left so.
    fn edit(&mut self, key: Key, change: impl FnOnce(&mut Rule)) -> Result<()>;

    fn edit_limits(&mut self, slot: u32, change: impl Fn(&mut Limits));

    /// The kernel keeps a summary of the ports outside its settings.
    fn ports_changed(&mut self) -> Result<()> {
        Ok(())
    }

    /// Adds to what a rule says, until a time. [`Time::NEVER`] takes that away again. Lists, feeds, complaints,
    /// reports and the detectors all write their rules here.
    fn enter(&mut self, key: Key, listing: Listing, until: Time) -> Result<()> {
        self.edit(key, |rule: &mut Rule| rule.enter(listing, until))
    }

    /// Applies a config in place of an earlier one. What both say holds throughout.
    fn configure(&mut self, config: &Config, earlier: Option<&Config>) -> Result<()> {
        let old = earlier
            .map(|earlier| declared(earlier, self.settings()))
            .transpose()?
            .unwrap_or_default();
        let new = declared(config, self.settings())?;
        for slot in new.limits.keys().chain(old.limits.keys()) {
            let new: Limits = new.limits.get(slot).copied().unwrap_or_default();
            self.edit_limits(*slot, |old| {
                *old = Limits {
                    suspended_until: old.suspended_until,
                    slowed_until: old.slowed_until,
                    ..new
                }
            });
        }
        let (new, old) = (new.rules, old.rules);
        for key in new.keys().chain(old.keys().filter(|key| !new.contains_key(*key))) {
            let [before, after] = [&old, &new].map(|all| all.get(key).copied().unwrap_or_default());
            self.edit(*key, |rule| {
                rule.listing = (rule.listing - before.listing) | after.listing;
                (rule.trunk, rule.slot, rule.policies) = (after.trunk, after.slot, after.policies);
            })?;
        }
        apply(config, self.settings())?;
        self.ports_changed()
    }

    /// Puts an entry on a list until a time. [`Time::NEVER`] takes it off.
    fn list(&mut self, list: List, pattern: &Pattern, until: Time) -> Result<()> {
        if until != Time::NEVER {
            admit_shape(&mut self.settings().patterns, pattern)?;
            // Other scopes may need this mark too, so it stays until the next start.
            if let Pattern::Scoped(scoped) = pattern {
                let entry = scoped.0.key(&self.settings().secret);
                self.enter(entry, Effects::HAS_SCOPES.into(), Time::FOREVER)?;
            } else if let (Pattern::Signer(_), List::Block) = (pattern, list) {
                self.settings().options |= Options::LISTS_SIGNERS;
                if let [_, signer] = &pattern.and_wider()[..] {
                    let entry = signer.key(&self.settings().secret);
                    self.enter(entry, Effects::HAS_SCOPES.into(), Time::FOREVER)?;
                }
            }
        }
        let effect = if list == List::Block { Effects::BLOCKLIST } else { Effects::ALLOWLIST };
        let key = pattern.key(&self.settings().secret);
        self.enter(key, effect.into(), until)
    }

    /// Gives a callee the policy at this place in the config, or none.
    fn assign(&mut self, callee: Identity, place: Option<usize>) -> Result<()> {
        let set: u32 = place.map_or(0, |place| 1 << place);
        (0..2).try_for_each(|half| {
            let lookup = CalleeLookup { half, digits: CalleeLookup::ASSIGNED };
            let key = self.settings().secret.key(lookup.key_kind(callee));
            self.edit(key, |rule| rule.policies = (set >> (half * HALF)) as u16)
        })
    }

    /// Stops something that is on no list until a time. [`Time::NEVER`] ends that.
    fn block_until(&mut self, key_kind: KeyKind, until: Time) -> Result<()> {
        let key = self.settings().secret.key(key_kind);
        self.enter(key, Effects::LEARNED_BLOCK.into(), until)
    }

    /// `None` makes it no trunk. A provider is believed in what it says of its callers.
    fn infer_trunk(&mut self, source: Address, is_provider: Option<bool>) -> Result<()> {
        let (key, all) = (
            self.settings().secret.key(KeyKind::Source(source)),
            Role::INFERRED_TRUNK | Role::PROVIDER,
        );
        let role =
            is_provider.map_or(
                Role::empty(),
                |is_provider| if is_provider { all } else { Role::INFERRED_TRUNK },
            );
        self.enter(key, role.into(), Time::FOREVER)?;
        self.enter(key, (all - role).into(), Time::NEVER)
    }

    /// Puts a decision of the detectors in force.
    fn enforce(&mut self, decision: &Decision) -> Result<()> {
        let (suspect, until) = match *decision {
            Decision::Block { subject, until, .. } => {
                return self.block_until(key_kind(subject), until);
            }
            Decision::Lift { subject, .. } => {
                return self.block_until(key_kind(subject), Time::NEVER);
            }
            Decision::Trunk { source, is_provider, .. } => {
                return self.infer_trunk(source, Some(is_provider));
            }
            Decision::NotTrunk { source } => return self.infer_trunk(source, None),
            Decision::Alarm { .. } | Decision::AlarmOver => return Ok(()),
            Decision::Suspect { suspect, .. } => (suspect, Time::FOREVER),
            Decision::NotSuspect { suspect } => (suspect, Time::NEVER),
        };
        let key_kind = match suspect {
            Suspect::Caller(caller, source) => KeyKind::Caller(caller, source),
            Suspect::Source(source) => KeyKind::Source(source),
            Suspect::NumberBlock(block, source) => KeyKind::NumberBlock(block, source),
        };
        let key = self.settings().secret.key(key_kind);
        self.enter(key, suspect.ground().into(), until)
    }
}
