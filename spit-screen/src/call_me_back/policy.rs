//! What a site and each of its callees want of strangers.

use crate::sip::Uri;
use jiff::Timestamp;
use jiff::civil::Time;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use spit_common::identity::entry_covers;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Rule {
    Allow,
    Deny,
    Ask,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Style {
    /// A text, or else a ring if the phone takes none.
    Message,
    Ring,
}

/// Written as `22:00-07:00 Europe/Berlin`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct DailyHours {
    from: Time,
    until: Time,
    zone: TimeZone,
}

/// What a callee leaves out is the site's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Policy {
    /// Canonical identities, number prefixes that end in `*`, and domains.
    pub allow: Vec<String>,
    pub deny: Vec<String>,
    pub others: Option<Rule>,
    pub quiet_hours: Option<DailyHours>,
    pub voicemail: Option<bool>,
    pub offer: Option<Style>,
    /// Where a callee's offers go.
    pub uri: Option<Uri>,
}

/// What a gateway tells an authority.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    pub site: Policy,
    /// `None` if there is no such callee.
    pub callee: Option<Policy>,
    pub accepted_for_good: bool,
    pub has_voicemail: bool,
}

impl TryFrom<String> for DailyHours {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let form: &str = "not hours and a time zone such as \"22:00-07:00 Europe/Berlin\"";
        let (hours, zone) =
            text.trim().rsplit_once(' ').filter(|(_, zone)| !zone.contains(':')).ok_or(form)?;
        let time = |text: &str| Time::strptime("%H:%M", text.trim()).ok();
        let (from, until) = hours
            .split_once(['-', '–'])
            .and_then(|(from, until)| time(from).zip(time(until)))
            .ok_or(form)?;
        Ok(Self {
            from,
            until,
            zone: TimeZone::get(zone).map_err(|_| format!("there is no time zone {zone:?}"))?,
        })
    }
}

impl From<DailyHours> for String {
    fn from(DailyHours { from, until, zone }: DailyHours) -> Self {
        format!(
            "{}-{} {}",
            from.strftime("%H:%M"),
            until.strftime("%H:%M"),
            zone.iana_name().unwrap_or("UTC")
        )
    }
}

impl DailyHours {
    pub fn hold(&self, now: Timestamp) -> bool {
        self.contain(self.zone.to_datetime(now).time())
    }

    /// Whether these hold whenever `other` do. That is known only within one time zone.
    pub fn includes(&self, other: &Self) -> bool {
        let mut minutes =
            (0..24).flat_map(|hour| (0..60).map(move |minute| Time::constant(hour, minute, 0, 0)));
        self.zone == other.zone && minutes.all(|time| self.contain(time) || !other.contain(time))
    }

    fn contain(&self, time: Time) -> bool {
        if self.from < self.until {
            (self.from..self.until).contains(&time)
        } else {
            time >= self.from || time < self.until
        }
    }
}

impl Terms {
    /// A number that a domain claims is denied as that number, but is allowed only at that domain.
    /// A name that is not believed can be denied, but opens no door.
    pub fn apply(&self, caller: &str, is_believed: bool, now: Timestamp) -> Rule {
        let Some(callee) = &self.callee else {
            return Rule::Deny;
        };
        let both = [callee, &self.site];
        let user = caller.split('@').next().unwrap_or(caller);
        if both
            .iter()
            .flat_map(|policy| &policy.deny)
            .any(|entry| entry_covers(entry, caller) || entry_covers(entry, user))
        {
            Rule::Deny
        } else if is_believed
            && (self.accepted_for_good
                || both
                    .iter()
                    .flat_map(|policy| &policy.allow)
                    .any(|entry| entry_covers(entry, caller)))
        {
            Rule::Allow
        } else if both
            .iter()
            .find_map(|policy| policy.quiet_hours.as_ref())
            .is_some_and(|hours| hours.hold(now))
        {
            Rule::Deny
        } else {
            callee.others.or(self.site.others).unwrap_or(Rule::Ask)
        }
    }

    pub fn keeps_voicemail(&self) -> bool {
        self.callee
            .as_ref()
            .is_some_and(|policy| policy.voicemail.or(self.site.voicemail).unwrap_or(true))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deny_beats_allow_and_allow_beats_quiet_hours() {
        let site = toml::from_str("deny = ['+1900*', 'spam.example']\nallow = ['b.example']\nquiet-hours = '22:00-7:00 UTC'").unwrap();
        let callee =
            toml::from_str("allow = ['+13125550100', 'x@spam.example']\ndeny = ['ex@b.example']")
                .unwrap();
        let terms =
            Terms { site, callee: Some(callee), accepted_for_good: false, has_voicemail: false };
        let (noon, night) =
            ("2026-03-01T12:00Z".parse().unwrap(), "2026-03-01T06:59Z".parse().unwrap());
        for (caller, by_day, by_night) in [
            ("alice@a.example", Rule::Ask, Rule::Deny),
            ("carol@sub.b.example", Rule::Allow, Rule::Allow),
            ("carol@bob.example", Rule::Ask, Rule::Deny),
            ("ex@b.example", Rule::Deny, Rule::Deny),
            ("x@spam.example", Rule::Deny, Rule::Deny),
            ("+13125550100", Rule::Allow, Rule::Allow),
            ("+13125550100@a.example", Rule::Ask, Rule::Deny),
            ("+19005550100@a.example", Rule::Deny, Rule::Deny),
        ] {
            assert_eq!(
                [noon, night].map(|now| terms.apply(caller, true, now)),
                [by_day, by_night],
                "{caller}"
            );
        }
        assert_eq!(terms.apply("carol@b.example", false, noon), Rule::Ask);
        assert_eq!(
            Terms { callee: None, ..terms }.apply("carol@b.example", true, noon),
            Rule::Deny
        );
    }
}
