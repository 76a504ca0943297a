//! Turns the config, the lists and the detectors' decisions into the classifier's rules.

use crate::config::{Config, Strangers, SuspectAction};
use crate::model::entry::{self, Lengths};
use crate::model::feedback_watch::FeedbackWatch;
use crate::model::lists::List;
use crate::model::naming::{Reader, emergency};
use crate::model::pattern::Pattern;
use crate::model::suspicion::GROUNDS;
use crate::text::quoted;
use anyhow::{Context, Result, ensure};
use hashbrown::HashSet;
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::key::{Key, KeyKind};
use spit_common::patterns::{MAX_RANGE_LENGTHS, Patterns, RangeLengths};
use spit_common::reputation::Reputation;
use spit_common::settings::{Options, Ports, Settings};
use spit_common::tables::{Role, Rule};
use spit_common::time::Time;
use spit_detect::{Detectors, Subject, Suspect};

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
    if let Pattern::Range(range) = pattern {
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
        Pattern::Number(_) | Pattern::Name(..) => {}
        Pattern::Prefix(digits) => patterns.add_prefix(*digits),
        Pattern::Domain(name) => patterns.add_domain(name.as_bytes()),
        Pattern::Range(range) => {
            patterns.add_range(range.network().into(), Pattern::range_length(range));
        }
    }
    Ok(())
}

/// What a config says of a key.
#[derive(Clone, Copy, Default)]
struct Grant {
    key: Key,
    role: Role,
    reputation: Reputation,
    /// Of a range, the number of its trunk.
    trunk: u32,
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

fn grants(config: &Config, settings: &mut Settings) -> Result<Vec<Grant>> {
    let mut reader = Reader::new(settings.secret, config.plan());
    let mut grants: Vec<Grant> = Vec::new();
    for (range, number) in config.trunks()?.ranges() {
        let range = Pattern::Range(range);
        admit_shape(&mut settings.patterns, &range)?;
        let key = range.key(&settings.secret);
        grants.push(Grant { key, role: Role::DECLARED_TRUNK, trunk: number, ..Grant::default() });
    }
    for source in config.answer_only.iter().map(|network| Pattern::Range(network.0.trunc())) {
        admit_shape(&mut settings.patterns, &source)?;
        let key = source.key(&settings.secret);
        grants.push(Grant { key, role: Role::ANSWERED, ..Grant::default() });
    }
    for text in &config.own_numbers {
        for own in entry::read(text, &mut reader, Lengths::Checked).context("own-numbers")? {
            ensure!(
                matches!(own, Pattern::Number(_) | Pattern::Prefix(_)),
                "own-numbers: {own} is not a number"
            );
            admit_shape(&mut settings.patterns, &own)?;
            let key = own.key(&settings.secret);
            grants.push(Grant { key, reputation: Reputation::OWN_NUMBER, ..Grant::default() });
        }
    }
    for trap in feedback_watch(config, &mut reader)?.traps {
        let key = settings.secret.key(KeyKind::Trap(trap));
        grants.push(Grant { key, reputation: Reputation::TRAP, ..Grant::default() });
    }
    let mut grant = |dialled: Identity, role: Role| {
        let key = settings.secret.key(KeyKind::Destination(dialled));
        grants.push(Grant { key, role, ..Grant::default() });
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
    Ok(grants)
}

/// Writes the settings that come from the config, and leaves the others.
fn apply(config: &Config, settings: &mut Settings) -> Result<()> {
    settings.templates = crate::config::templates(config)?;
    let mut options = settings.options & Options::DAEMON_ANSWERS;
    options.set(Options::OBSERVE, config.observe);
    options
        .set(Options::LIMIT_FLOODS, config.limit_floods && config.detectors == Detectors::Default);
    options.set(Options::NAME_CALLEES, config.call_history || !config.redis.is_empty());
    options.set(Options::ANSWER_NAMED_ONLY, !config.answer_only.is_empty());
    options.set(Options::HAS_TRAPS, !config.trap.is_empty());
    let holds = !matches!(config.suspects, SuspectAction::Pass | SuspectAction::Challenge);
    options.set(Options::HOLD_SUSPECTS, holds && !config.observe);
    settings.options = options;
    let mut grounds: Reputation = GROUNDS
        .iter()
        .filter(|ground| !config.not_suspect.contains(ground))
        .map(|ground| ground.flag)
        .collect();
    grounds.set(Reputation::STRANGER, config.strangers == Strangers::Challenge);
    if config.region.is_some() {
        settings.number_lengths = entry::number_lengths();
    } else {
        // A national number would be read as some other country's.
        grounds -= Reputation::IMPOSSIBLE_NUMBER;
    }
    settings.suspect_on = grounds;
    [settings.action, settings.trunk_action] = config.actions();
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

    /// The kernel keeps a summary of the ports outside its settings.
    fn ports_changed(&mut self) -> Result<()> {
        Ok(())
    }

    /// Applies a config in place of an earlier one. What both say holds throughout.
    fn configure(&mut self, config: &Config, earlier: Option<&Config>) -> Result<()> {
        let trunk_after = |rule: &Rule, role: Role, trunk: u32| {
            if role == Role::DECLARED_TRUNK { trunk } else { rule.trunk }
        };
        let new = grants(config, self.settings())?;
        for Grant { key, role, reputation, trunk } in new.iter().copied() {
            self.edit(key, |rule| {
                (rule.role, rule.reputation, rule.trunk) = (
                    rule.role | role,
                    rule.reputation | reputation,
                    trunk_after(rule, role, trunk),
                );
            })?;
        }
        let kept: HashSet<(Key, u16)> =
            new.iter().map(|grant| (grant.key, grant.role.bits())).collect();
        let old = earlier.map(|earlier| grants(earlier, self.settings())).transpose()?;
        for Grant { key, role, reputation, .. } in old.into_iter().flatten() {
            if !kept.contains(&(key, role.bits())) {
                self.edit(key, |rule| {
                    (rule.role, rule.reputation, rule.trunk) = (
                        rule.role - role,
                        rule.reputation - reputation,
                        trunk_after(rule, role, 0),
                    );
                })?;
            }
        }
        apply(config, self.settings())?;
        self.ports_changed()
    }

    /// Puts an entry on a list until a time. [`Time::NEVER`] takes it off.
    fn list(&mut self, list: List, pattern: &Pattern, until: Time) -> Result<()> {
        if until != Time::NEVER {
            admit_shape(&mut self.settings().patterns, pattern)?;
        }
        let key = pattern.key(&self.settings().secret);
        self.edit(key, |rule: &mut Rule| {
            let (deadline, hits) = match list {
                List::Block => (&mut rule.blocked_until, &mut rule.block_hits),
                List::Allow => (&mut rule.allowed_until, &mut rule.allow_hits),
            };
            (*deadline, *hits) = (until, if until == Time::NEVER { 0 } else { *hits });
        })
    }

    /// Stops something that is on no list until a time. [`Time::NEVER`] ends that.
    fn block_until(&mut self, key_kind: KeyKind, until: Time) -> Result<()> {
        let key = self.settings().secret.key(key_kind);
        self.edit(key, |rule: &mut Rule| (rule.blocked_until, rule.block_hits) = (until, 0))
    }

    fn set_suspect(&mut self, suspect: Suspect, is_suspect: bool) -> Result<()> {
        let key_kind = match suspect {
            Suspect::Caller(caller, source) => KeyKind::Caller(caller, source),
            Suspect::Source(source) => KeyKind::Source(source),
            Suspect::NumberBlock(block) => {
                admit_shape(&mut self.settings().patterns, &Pattern::Prefix(block))?;
                KeyKind::Prefix(block)
            }
        };
        let key = self.settings().secret.key(key_kind);
        self.edit(key, |rule| rule.reputation.set(suspect.ground(), is_suspect))
    }

    /// `None` makes it no trunk. A provider is believed in what it says of its callers.
    fn infer_trunk(&mut self, source: Address, is_provider: Option<bool>) -> Result<()> {
        let key = self.settings().secret.key(KeyKind::Source(source));
        self.edit(key, |rule: &mut Rule| {
            rule.role.set(Role::INFERRED_TRUNK, is_provider.is_some());
            rule.role.set(Role::PROVIDER, is_provider == Some(true));
        })
    }
}
