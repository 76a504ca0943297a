//! The evidence on a subject, in words and figures.

use crate::history::Summary;
use crate::sample::{Outcome, Sample};
use crate::signals::Signal;
use crate::words::{counted, span};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spit_common::sip::Verstat;
use std::time::Duration;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Assessment {
    /// What the calls were like.
    pub summary: String,
    /// The kinds of spammer and of honest caller that they are most like.
    pub likeness: Option<String>,
    /// The natural logarithm of the odds on spam. The published tests have none.
    pub score: Option<f32>,
    pub threshold: Option<f32>,
    pub tests: Vec<Reading>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Reading {
    /// The name of a signal.
    pub test: String,
    /// What was seen, in words.
    pub seen: String,
    /// What the test adds to the score, or else its own statistic.
    pub value: f32,
    /// Of a test that has its own.
    pub threshold: Option<f32>,
    /// What such a test adds to the score.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub points: Option<f32>,
}

impl Reading {
    pub(crate) fn statistic(signal: Signal, seen: String, value: f32, threshold: f32) -> Self {
        Self { test: signal.name.to_owned(), seen, value, threshold: Some(threshold), points: None }
    }

    /// What it adds to the score, if it is part of that.
    pub fn points(&self) -> Option<f32> {
        self.points.or(self.threshold.is_none().then_some(self.value))
    }
}

fn mean_talk(samples: &[Sample]) -> Option<Duration> {
    let talks: Vec<f32> = samples.iter().filter_map(Sample::log_duration).map(f32::exp).collect();
    Duration::try_from_secs_f32(talks.iter().sum::<f32>() / talks.len() as f32).ok()
}

fn part(some: usize, all: usize) -> String {
    match (some, all) {
        (1, 1) => "the one".to_owned(),
        _ if some == all => format!("all {all}"),
        _ => format!("{some} of {all}"),
    }
}

/// One sentence on some calls. With `many_names`, each came under another From.
pub(crate) fn describe(summary: &Summary<'_>, many_names: bool) -> String {
    let samples = summary.samples;
    let (Some(first), Some(last)) = (samples.first(), samples.last()) else {
        return "no calls that count as evidence".to_owned();
    };
    let mut opening = counted(summary.calls, "call");
    if summary.calls > 1 {
        opening += &format!(" in {}", span(last.started.since(first.started)));
    }
    opening += &match summary.callees {
        1 => " to one number".to_owned(),
        callees => format!(" to {callees} different numbers"),
    };
    if many_names {
        opening += ", each under a new name";
    }
    let mut clauses = vec![opening];
    let [caller, callee] =
        [Outcome::CallerHungUp, Outcome::CalleeHungUp].map(|outcome| summary.count(&[outcome]));
    let (side, most) = if caller > callee { ("caller", caller) } else { ("callee", callee) };
    match mean_talk(samples).map(span) {
        Some(talk) if most > 0 => clauses.push(format!(
            "the {side} hung up on {} answered, after {talk} on average",
            part(most, caller + callee)
        )),
        Some(talk) => {
            clauses.push(format!("{} answered, for {talk} on average", summary.answered()))
        }
        None if summary.answered() == 0 => clauses.push("none answered".to_owned()),
        None => {}
    }
    for (count, what) in [
        (summary.count(&[Outcome::Talking]), "still under way"),
        (summary.count(&[Outcome::Deposit]), "went to voicemail"),
        (summary.count(&[Outcome::Referred]), "handed on by REFER"),
        (summary.count(&[Outcome::Abandoned]), "cancelled within one ring"),
        (summary.count(&[Outcome::NoSuchNumber]), "to numbers that do not exist"),
        (summary.with_verstat([Verstat::FAILED])[0], "failed verification"),
    ] {
        if count > 0 {
            clauses.push(format!("{count} {what}"));
        }
    }
    match summary.calls_back {
        _ if many_names => {}
        0 => clauses.push("never called back".to_owned()),
        calls => clauses.push(format!("called back {}", counted(calls, "time"))),
    }
    clauses.join("; ")
}
