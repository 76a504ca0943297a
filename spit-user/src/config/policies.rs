//! The tables `[[policy]]`.

use super::values::one_or_many;
use super::{Config, Strangers, SuspectAction};
use crate::model::entry::{self, Lengths};
use crate::model::naming::{Reader, random_secret};
use crate::model::pattern::Pattern;
use crate::text::quoted;
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Deserializer};
use spit_common::policies::MOST_POLICIES;
use spit_screen::call_me_back::DailyHours;

/// What it leaves out is the site's.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct NamedPolicy {
    pub name: String,
    /// With `None` it is for any callee, and with an empty list only for those that are given it.
    #[serde(deserialize_with = "some")]
    pub callees: Option<Vec<String>>,
    #[serde(deserialize_with = "some")]
    pub trunks: Option<Vec<String>>,
    pub hours: Option<DailyHours>,
    pub suspects: Option<SuspectAction>,
    pub strangers: Option<Strangers>,
    pub withheld: Option<SuspectAction>,
    pub foreign: Option<SuspectAction>,
    pub filter: Option<bool>,
}

fn some<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Vec<String>>, D::Error> {
    one_or_many(deserializer).map(Some)
}

impl NamedPolicy {
    pub fn callee_patterns(&self, reader: &mut Reader) -> Result<Vec<Pattern>> {
        let (mut all, context) =
            (Vec::new(), || format!("the policy {}: callees", quoted(&self.name)));
        for text in self.callees.iter().flatten() {
            for pattern in entry::read(text, reader, Lengths::Checked).with_context(context)? {
                ensure!(
                    matches!(pattern, Pattern::Number(_) | Pattern::Prefix(_) | Pattern::Name(..)),
                    "{}: {pattern} is not a number, a prefix or a SIP address",
                    context()
                );
                all.push(pattern);
            }
        }
        Ok(all)
    }

    pub const fn fits_every_call(&self) -> bool {
        self.callees.is_none() && self.trunks.is_none() && self.hours.is_none()
    }

    /// Whether it holds on all the trunks and in all the hours that `other` does.
    fn is_as_wide_as(&self, other: &Self) -> bool {
        let trunks = match (&self.trunks, &other.trunks) {
            (Some(own), Some(others)) => others.iter().all(|trunk| own.contains(trunk)),
            (own, _) => own.is_none(),
        };
        let hours = match (&self.hours, &other.hours) {
            (Some(own), Some(others)) => own.includes(others),
            (own, _) => own.is_none(),
        };
        trunks && hours
    }
}

impl Config {
    pub(super) fn check_policies(&self) -> Result<()> {
        ensure!(self.policy.len() <= MOST_POLICIES, "there are more than {MOST_POLICIES} policies");
        let (trunks, mut reader) = (self.trunks()?, Reader::new(random_secret()?, self.plan()));
        for (place, policy) in self.policy.iter().enumerate() {
            let name = quoted(&policy.name);
            ensure!(!policy.name.is_empty(), "a policy needs a name");
            ensure!(
                self.policy[..place].iter().all(|earlier| earlier.name != policy.name),
                "two policies are named {name}"
            );
            policy.callee_patterns(&mut reader)?;
            for trunk in policy.trunks.iter().flatten() {
                ensure!(
                    trunks.has_name(trunk),
                    "the policy {name} can never apply: no trunk or customer is named {}",
                    quoted(trunk)
                );
            }
        }
        let is_for_foreign =
            |action: Option<SuspectAction>| action.is_some_and(|it| it != SuspectAction::Pass);
        ensure!(
            self.region.is_some()
                || !self
                    .policy
                    .iter()
                    .map(|it| it.foreign)
                    .chain([Some(self.foreign)])
                    .any(is_for_foreign),
            "`foreign` needs `region`, to tell which numbers are foreign"
        );
        Ok(())
    }

    /// Names each policy that earlier ones leave no call to, and any that takes the place of the site's.
    pub(super) fn policy_warnings(&self) -> Result<Vec<String>> {
        let mut reader = Reader::new(random_secret()?, self.plan());
        let callees: Vec<Vec<Pattern>> = self
            .policy
            .iter()
            .map(|policy| policy.callee_patterns(&mut reader))
            .collect::<Result<_>>()?;
        let mut warnings: Vec<String> = Vec::new();
        for (place, policy) in self.policy.iter().enumerate() {
            let earlier = self.policy[..place].iter().zip(&callees);
            let wider: Vec<_> = earlier.filter(|(other, _)| other.is_as_wide_as(policy)).collect();
            let is_taken = |callee: &Pattern| {
                let covering: Vec<Pattern> = callee.and_wider();
                wider.iter().any(|(_, theirs)| theirs.iter().any(|it| covering.contains(it)))
            };
            let is_hidden = match &policy.callees {
                Some(own) if own.is_empty() => false,
                _ if wider.iter().any(|(other, _)| other.callees.is_none()) => true,
                own => own.is_some() && callees[place].iter().all(is_taken),
            };
            let name = quoted(&policy.name);
            if policy.trunks.as_ref().is_some_and(Vec::is_empty) {
                warnings.push(format!(
                    "the policy {name} can never apply, since its `trunks` is empty"
                ));
            } else if is_hidden {
                warnings.push(format!(
                    "the policy {name} can never apply, unless a subscriber is given it: earlier ones fit all of its calls"
                ));
            } else if policy.fits_every_call() {
                warnings.push(format!(
                    "the policy {name} fits every call: add `callees = []` if it is only for `spit policy set`"
                ));
            }
        }
        Ok(warnings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_policy_is_named_if_earlier_ones_fit_all_of_its_calls() {
        let night = "hours = '18:00-08:00 UTC'";
        for (first, second, is_hidden) in [
            ("callees = '+1202555*'", "callees = '+12025550150..59'", true),
            ("callees = '+12025550150..59'", "callees = '+1202555*'", false),
            (night, "hours = '23:00-02:00 UTC'\ncallees = '+12025550150'", true),
            (night, "hours = '07:00-19:00 UTC'", false),
            (night, "callees = '+12025550150'", false),
            ("trunks = 'north'", "trunks = 'north'\ncallees = []", false),
        ] {
            let text = format!(
                "trunk = 'north=192.0.2.1'\n[[policy]]\nname = 'a'\n{first}\n[[policy]]\nname = 'b'\n{second}"
            );
            let warnings = toml::from_str::<Config>(&text).unwrap().policy_warnings().unwrap();
            assert_eq!(warnings.concat().contains("\"b\" can never apply"), is_hidden, "{text}");
        }
    }
}
