//! Turns the config, the lists and the detectors' decisions into the classifier's rules.

use crate::config::Config;
use crate::lists::{List, Pattern};
use crate::naming::Reader;
use crate::text::quoted;
use anyhow::{Context, Result, ensure};
use spit_common::identity::Identity;
use spit_common::key::{About, Key};
use spit_common::settings::{MAX_RANGE_LENGTHS, Patterns, Settings};
use spit_common::tables::{Role, Rule};
use spit_common::time::Time;
use spit_common::verdict::Action;
use spit_detect::Subject;

pub const fn about(subject: Subject) -> About {
    match subject {
        Subject::Caller(identity, source) => About::Caller(identity, source),
        Subject::Contact(identity, source) => About::Contact(identity, source),
        Subject::Source(source) => About::Source(source),
    }
}

/// Tells the classifier to look for entries of this one's shape.
pub fn admit_shape(patterns: &mut Patterns, pattern: &Pattern) -> Result<()> {
    match pattern {
        Pattern::Number(_) | Pattern::Name(..) => {}
        Pattern::Prefix(digits) => patterns.prefix_lengths |= 1 << digits.digits(),
        Pattern::Domain(_) => patterns.domains = 1,
        Pattern::Range(range) => ensure!(
            patterns.ranges[usize::from(range.addr().is_ipv4())].add(Pattern::range_length(range)),
            "{range} needs one prefix length more than the {MAX_RANGE_LENGTHS} that IPv6 ranges may have"
        ),
    }
    Ok(())
}

/// The roles that a config gives out.
fn roles(config: &Config, settings: &mut Settings) -> Result<Vec<(Key, Role)>> {
    let mut reader: Reader = Reader::new(settings.secret, config.plan());
    let mut roles: Vec<(Key, Role)> = Vec::new();
    for trunk in &config.trunk {
        let range: Pattern = Pattern::Range(trunk.0);
        admit_shape(&mut settings.patterns, &range)?;
        roles.push((range.key(&settings.secret), Role::DECLARED_TRUNK));
    }
    let divert_to: Option<String> =
        config.divert_to.clone().filter(|_| config.actions().contains(&Action::DIVERT));
    let declined: Option<String> = config.call_me_back.voicemail.as_ref().map(ToString::to_string);
    for (key, texts, role) in [
        ("emergency", config.emergency.as_slice(), Role::EMERGENCY),
        ("voicemail", &config.voicemail, Role::VOICEMAIL),
        ("divert-to", divert_to.as_slice(), Role::DIVERSION),
        ("call-me-back.voicemail", declined.as_slice(), Role::DIVERSION),
    ] {
        for text in texts {
            let dialled: Identity = reader.party(text).context(key)?.dialled;
            ensure!(
                dialled.is_number() || !dialled.is_none() && text.contains(['@', ':']),
                "{key}: {} is not a number or a SIP URI",
                quoted(text)
            );
            roles.push((settings.secret.key(About::Destination(dialled)), role));
        }
    }
    Ok(roles)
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
        let new: Vec<(Key, Role)> = roles(config, self.settings())?;
        for (key, role) in &new {
            self.edit(*key, |rule: &mut Rule| rule.role |= *role)?;
        }
        if let Some(earlier) = earlier {
            for (key, role) in
                roles(earlier, self.settings())?.into_iter().filter(|it| !new.contains(it))
            {
                self.edit(key, |rule: &mut Rule| rule.role -= role)?;
            }
        }
        config.apply(self.settings())?;
        self.ports_changed()
    }

    /// Puts an entry on a list until a time. [`Time::NEVER`] takes it off.
    fn list(&mut self, list: List, pattern: &Pattern, until: Time) -> Result<()> {
        if until != Time::NEVER {
            admit_shape(&mut self.settings().patterns, pattern)?;
        }
        let key: Key = pattern.key(&self.settings().secret);
        self.edit(key, |rule: &mut Rule| {
            let (deadline, hits) = match list {
                List::Block => (&mut rule.blocked_until, &mut rule.block_hits),
                List::Allow => (&mut rule.allowed_until, &mut rule.allow_hits),
            };
            (*deadline, *hits) = (until, if until == Time::NEVER { 0 } else { *hits });
        })
    }

    /// Stops something that is on no list until a time. [`Time::NEVER`] ends that.
    fn bar(&mut self, about: About, until: Time) -> Result<()> {
        let key: Key = self.settings().secret.key(about);
        self.edit(key, |rule: &mut Rule| (rule.blocked_until, rule.block_hits) = (until, 0))
    }

    fn infer_trunk(&mut self, source: spit_common::address::Address, is_trunk: bool) -> Result<()> {
        let key: Key = self.settings().secret.key(About::Source(source));
        self.edit(key, |rule: &mut Rule| rule.role.set(Role::INFERRED_TRUNK, is_trunk))
    }
}
