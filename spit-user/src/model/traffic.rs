//! A trunk's or a customer's traffic, as it is stored and as it is reported.

use crate::text::dates::Rfc3339;
use crate::text::timestamp;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spit_common::time::Time;
use spit_detect::traffic::{Counts, Figures, MEASURES};
use std::collections::BTreeMap;

pub const HOUR: u64 = 3600;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum SourceKind {
    Customer,
    Trunk,
    /// A STIR/SHAKEN signer, or one of its `origid`s.
    Signer,
}

impl SourceKind {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Customer => "customer",
            Self::Trunk => "trunk",
            Self::Signer => "signer",
        }
    }
}

/// What one run of one daemon has seen of a source in one hour. The JSON of this is stored, and is part
/// of the fleet's format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HourOfTraffic {
    /// Since 1970.
    pub hour: u64,
    pub run: u32,
    pub name: String,
    pub kind: SourceKind,
    pub figures: Figures,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Measured {
    pub calls: u64,
    pub answered: u64,
    /// Each of [`MEASURES`], by its name.
    #[serde(flatten)]
    pub measures: BTreeMap<String, f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TrafficAlert {
    #[schemars(with = "Rfc3339")]
    pub time: Timestamp,
    pub reason: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Destination {
    /// A country code such as `+44`, or `other`.
    pub country: String,
    #[serde(flatten)]
    pub measured: Measured,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Hour {
    #[schemars(with = "Rfc3339")]
    pub time: Timestamp,
    #[serde(flatten)]
    pub measured: Measured,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Traffic {
    pub name: String,
    pub kind: SourceKind,
    pub caller_ids: u64,
    /// The most calls in one second, at one gateway.
    pub peak: u64,
    pub alerts: Vec<TrafficAlert>,
    /// The busiest first.
    pub destinations: Vec<Destination>,
    /// Only if this one source was asked for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hours: Vec<Hour>,
    /// Until when an alert has it slowed or suspended.
    #[serde(default)]
    #[schemars(with = "Option<Rfc3339>")]
    pub restricted_until: Option<Timestamp>,
    #[serde(flatten)]
    pub measured: Measured,
}

impl Measured {
    pub fn of(counts: &Counts) -> Self {
        let measures =
            MEASURES.iter().map(|measure| (measure.name.to_owned(), measure.of(counts))).collect();
        Self { calls: counts.calls, answered: counts.answered, measures }
    }

    /// The calls, and then each of [`MEASURES`].
    pub fn cells(&self) -> Vec<String> {
        let each = MEASURES.iter().map(|measure| match self.measures.get(measure.name) {
            Some(seconds) if measure.is_seconds => format!("{seconds:.0} s"),
            share => format!("{:.0}%", 100.0 * share.unwrap_or(&0.0)),
        });
        [crate::text::grouped(self.calls)].into_iter().chain(each).collect()
    }
}

impl Traffic {
    pub fn new(name: String, kind: SourceKind, figures: &Figures) -> Self {
        let destination = |(code, counts): (&u16, &Counts)| Destination {
            country: if *code == 0 { "other".to_owned() } else { format!("+{code}") },
            measured: Measured::of(counts),
        };
        let mut destinations: Vec<Destination> =
            figures.countries.iter().map(destination).collect();
        destinations.sort_by_key(|destination| std::cmp::Reverse(destination.measured.calls));
        let alerts = figures.alerts.iter().map(|alert| TrafficAlert {
            time: timestamp(alert.time),
            reason: alert.reason.clone(),
        });
        let mut alerts: Vec<TrafficAlert> = alerts.collect();
        alerts.sort_by_key(|alert| alert.time);
        Self {
            name,
            kind,
            caller_ids: figures.caller_ids.count(),
            peak: figures.peak,
            alerts,
            destinations,
            hours: Vec::new(),
            restricted_until: None,
            measured: Measured::of(&figures.counts),
        }
    }

    /// Those with alerts come first, and then the busiest.
    pub fn sort(all: &mut [Self]) {
        all.sort_by(|a, b| {
            (a.alerts.is_empty(), b.measured.calls, &a.name).cmp(&(
                b.alerts.is_empty(),
                a.measured.calls,
                &b.name,
            ))
        });
    }
}

/// Adds up hours of traffic.
#[derive(Default)]
pub struct TrafficSum(BTreeMap<(String, SourceKind), (Figures, BTreeMap<u64, Counts>)>);

impl TrafficSum {
    pub fn add(&mut self, HourOfTraffic { hour, name, kind, figures, .. }: HourOfTraffic) {
        let (sum, hours) = self.0.entry((name, kind)).or_default();
        sum.add(&figures);
        hours.entry(hour).or_default().add(&figures.counts);
    }

    /// So that a source with no calls is listed too.
    pub fn include(&mut self, name: String, kind: SourceKind) {
        self.0.entry((name, kind)).or_default();
    }

    pub fn close(self, has_hours: bool) -> Vec<Traffic> {
        let hour = |(hour, counts): (u64, Counts)| Hour {
            time: timestamp(Time::from_secs(hour * HOUR)),
            measured: Measured::of(&counts),
        };
        let each = self.0.into_iter().map(|((name, kind), (figures, hours))| Traffic {
            hours: hours.into_iter().filter(|_| has_hours).map(hour).collect(),
            ..Traffic::new(name, kind, &figures)
        });
        let mut all: Vec<Traffic> = each.collect();
        Traffic::sort(&mut all);
        all
    }
}

/// A sentence that could be sent to whoever sends the calls.
pub fn alert_text(name: &str, seen: &str) -> String {
    format!("the calls from {name} look like a dialer's: {seen}")
}

pub fn signer_alert_text(name: &str, seen: &str) -> String {
    format!("the calls signed by {name} look like a dialer's: {seen}")
}
