//! What happened over some time, in an office's words.

use super::call_history::{MARKED, OBSERVED, Tally};
use crate::text::dates::Rfc3339;
use crate::text::{counted, grouped, listed, printable, sentence};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt;

const MOST_REASONS: usize = 5;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Counted {
    pub name: String,
    pub calls: u64,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Summary {
    #[schemars(with = "Rfc3339")]
    pub since: Timestamp,
    /// What is protected and what is not, in one sentence.
    pub state: String,
    /// If it is false, no calls are kept, and none is counted.
    pub has_history: bool,
    /// All incoming calls: those that rang, were kept away, or were refused by the gateway itself.
    pub calls: u64,
    pub rang: u64,
    /// Stopped, diverted, or left at a challenge.
    pub kept_away: u64,
    pub refused: u64,
    /// These three are among those that reached the gateway.
    pub answered: u64,
    pub marked: u64,
    /// Those that would have been kept away, were spit not only observing.
    pub observed: u64,
    /// Why calls were or would have been kept away, the commonest first.
    pub reasons: Vec<Counted>,
    /// The callers that were kept away most often.
    pub callers: Vec<Counted>,
    /// The blocks that the detectors made.
    pub blocks: u64,
    /// The customers, trunks and signers whose calls looked like a dialer's.
    pub alerts: Vec<String>,
}

/// A reason without the details that differ from call to call.
fn kind_of(reason: &str) -> &str {
    let end: Option<usize> =
        [", by its", " (", "; "].iter().filter_map(|mark| reason.find(mark)).min();
    &reason[..end.unwrap_or(reason.len())]
}

impl Summary {
    pub fn add_calls(&mut self, Tally { outcomes, callers }: Tally) {
        let mut reasons: BTreeMap<String, u64> = BTreeMap::new();
        for (outcome, reason, calls) in outcomes {
            let observed: Option<&str> = reason.split_once(OBSERVED).map(|(_, why)| why);
            let (counter, why): (&mut u64, Option<&str>) = match outcome.as_str() {
                "stopped" | "diverted" => (&mut self.kept_away, Some(&reason)),
                "challenged" => {
                    (&mut self.kept_away, Some("did not press the key that was asked for"))
                }
                "refused" | "unauthenticated" | "no-response" => (&mut self.refused, observed),
                _ => (&mut self.rang, observed),
            };
            *counter += calls;
            self.calls += calls;
            self.answered += if outcome == "answered" { calls } else { 0 };
            self.marked += if reason.contains(MARKED) { calls } else { 0 };
            self.observed += observed.map_or(0, |_| calls);
            if let Some(why) = why {
                *reasons.entry(kind_of(why).to_owned()).or_default() += calls;
            }
        }
        let counted = |(name, calls): (String, u64)| Counted { name, calls };
        self.reasons = reasons.into_iter().map(counted).collect();
        self.reasons.sort_by_key(|reason| std::cmp::Reverse(reason.calls));
        self.reasons.truncate(MOST_REASONS);
        (self.callers, self.has_history) = (callers.into_iter().map(counted).collect(), true);
    }

    fn calls_line(&self) -> String {
        let since = self.since.to_zoned_datetime(TimeZone::system()).strftime("%b %d %H:%M");
        if !self.has_history {
            return format!(
                "No calls have been counted since {since}, as `call-history` is false."
            );
        } else if self.calls == 0 {
            return format!("No calls have come in since {since}.");
        }
        let mut parts: Vec<String> = vec![
            format!("{} rang", grouped(self.rang)),
            format!("spit kept {} away", grouped(self.kept_away)),
        ];
        parts.extend(
            (self.refused > 0).then(|| format!("the gateway refused {}", grouped(self.refused))),
        );
        format!(
            "Since {since}, {} came in: {}.",
            counted(self.calls, "call", "calls"),
            listed(parts)
        )
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let each = |all: &[Counted]| {
            let one = |it: &Counted| format!("{} ({})", it.name, grouped(it.calls));
            all.iter().map(one).collect::<Vec<String>>().join("; ")
        };
        let calls = |count: u64| counted(count, "call", "calls");
        let lines: [(bool, String); 8] = [
            (true, self.calls_line()),
            (
                self.observed > 0,
                format!(
                    "spit would have kept {} away, had it been enforcing.",
                    calls(self.observed)
                ),
            ),
            (!self.reasons.is_empty(), format!("Why: {}.", each(&self.reasons))),
            (!self.callers.is_empty(), format!("Kept away most often: {}.", each(&self.callers))),
            (self.marked > 0, format!("spit marked {} as spam.", calls(self.marked))),
            (
                self.blocks > 0,
                format!("The detectors made {}.", counted(self.blocks, "block", "blocks")),
            ),
            (
                !self.alerts.is_empty(),
                sentence(&format!("the calls of {} looked like a dialer's", listed(&self.alerts))),
            ),
            (true, self.state.clone()),
        ];
        let shown = lines.iter().filter(|(holds, _)| *holds).map(|(_, line)| printable(line));
        formatter.write_str(&shown.collect::<Vec<String>>().join("\n"))
    }
}
