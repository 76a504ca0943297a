//! The evidence on a subject, in words and figures.

use crate::history::Summary;
use crate::policy::Test;
use crate::sample::{Outcome, Sample};
use serde::{Deserialize, Serialize};
use std::time::Duration;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    pub test: Test,
    /// What was seen, in words.
    pub seen: String,
    /// What the test adds to the score, or else its own statistic.
    pub value: f32,
    /// Of a test that has its own.
    pub threshold: Option<f32>,
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A length of time as a person would say it.
pub fn span(length: Duration) -> String {
    let seconds: usize = length.as_secs_f64().round() as usize;
    match seconds {
        ..100 => format!("{seconds} s"),
        100..3570 => counted((seconds + 30) / 60, "minute"),
        3570..171_000 => counted((seconds + 1800) / 3600, "hour"),
        _ => counted((seconds + 43_200) / 86_400, "day"),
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

/// One sentence on `samples`. With `many_names`, each came under another From.
pub(crate) fn describe(samples: &[Sample], summary: &Summary, many_names: bool) -> String {
    let (Some(first), Some(last)) = (samples.first(), samples.last()) else {
        return "no calls that count as evidence".to_owned();
    };
    let mut opening: String = counted(summary.calls, "call");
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
    let mut clauses: Vec<String> = vec![opening];
    let [caller, callee] =
        [Outcome::CallerHungUp, Outcome::CalleeHungUp].map(|it| summary.count(&[it]));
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
        (summary.failed_verification, "failed verification"),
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

/// What one of the score's tests saw.
pub(crate) fn seen(test: Test, summary: &Summary) -> String {
    use Outcome::{Abandoned, CalleeHungUp, CallerHungUp, Deposit, NoSuchNumber, Referred};
    let count = |outcome: Outcome| summary.count(&[outcome]);
    let typical = |log: Option<f32>, what: &str| match log {
        Some(log) => format!("typically {} {what}", span(Duration::from_secs_f32(log.exp()))),
        None => "nothing yet".to_owned(),
    };
    let calls: usize = summary.calls;
    match test {
        Test::Setups => format!("{calls} made, {} received", summary.calls_back),
        Test::HangUps => {
            format!("{} by the caller, {} by the callee", count(CallerHungUp), count(CalleeHungUp))
        }
        Test::Duration => typical(summary.log_duration.value(), "of talk"),
        Test::Pace => typical(summary.log_gap.value(), "between calls"),
        Test::NewCallees => format!("{} of {calls}", summary.callees),
        Test::Unanswered => {
            format!(
                "{} of {calls}, {} within one ring",
                calls - summary.answered(),
                count(Abandoned)
            )
        }
        Test::UnknownNumbers => format!("{} of {calls}", count(NoSuchNumber)),
        Test::Deposits => format!("{} to voicemail, {} by REFER", count(Deposit), count(Referred)),
        Test::Verstat => {
            format!("{} passed, {} failed", summary.verified, summary.failed_verification)
        }
        Test::Mahalanobis | Test::Entropy | Test::Rotation => String::new(),
    }
}
