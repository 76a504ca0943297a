//! `spit explain`.

use super::output::{Output, table};
use super::top::callers_text;
use crate::api::control::client::Client;
use crate::api::control::replies::{Caller, Explanation, Totals};
use crate::api::control::{ExplainQuery, Request};
use crate::model::lists::List;
use crate::model::log_event::who;
use crate::model::pattern::Pattern;
use crate::text::{counted, printable};
use anyhow::Result;
use spit_detect::{Assessment, Reading};
use std::iter::repeat;

/// With more callers than the first of these, only so many of the riskiest get a line each.
const IN_FULL: usize = 2;
const IN_BRIEF: usize = 8;

pub fn explain(client: &mut Client, query: ExplainQuery, output: Output) -> Result<()> {
    let explanation: Explanation = client.ask(&Request::Explain(query))?;
    output.show(&explanation, || {
        let mut text = format!("{} is {}.\n", explanation.identity, explanation.decision);
        if explanation.treatment != "pass" && !explanation.treatment.is_empty() {
            text += &format!("Its treatment is {}.\n", explanation.treatment);
        }
        if let Some(signer) =
            explanation.signer.as_ref().filter(|_| !Pattern::is_signer(&explanation.identity))
        {
            let origid = explanation.origid.as_ref().map(|it| format!(", with the origid {it}"));
            text += &format!(
                "Its latest signed call was signed by {signer}{}.\n",
                origid.unwrap_or_default()
            );
        }
        let lists = [(List::Allow, &explanation.allowlist), (List::Block, &explanation.blocklist)];
        for (list, entry) in lists.iter().flat_map(|(list, entries)| repeat(list).zip(*entries)) {
            let reason = if entry.reason.is_empty() { "no reason given" } else { &entry.reason };
            let line = format!(
                "{} is on the {}: {reason} ({}; {})",
                entry.text(),
                list.name(),
                entry.origin,
                counted(entry.hits, "hit", "hits")
            );
            text += &format!("  {}\n", printable(line));
        }
        if explanation.callers.len() <= IN_FULL {
            text.extend(explanation.callers.iter().map(caller_text));
        } else {
            text += &many_callers_text(&explanation);
        }
        if !explanation.history.is_empty() {
            text += "\nLately:\n";
            text.extend(
                explanation
                    .history
                    .iter()
                    .map(|log_event| format!("  {} {log_event}\n", log_event.time)),
            );
        }
        text
    })
}

fn many_callers_text(Explanation { callers, other_callers, .. }: &Explanation) -> String {
    let blocked = callers.iter().filter(|caller| caller.blocked_until.is_some()).count();
    format!(
        "\nIt stands for {}, of which {blocked} {} blocked. These have the highest risk:\n\n{}\n\n`spit explain CALLER` has the evidence on each.\n",
        counted(callers.len() as u64 + other_callers, "caller", "callers"),
        if blocked == 1 { "is" } else { "are" },
        callers_text(&callers[..callers.len().min(IN_BRIEF)], super::top::WIDTH)
    )
}

fn caller_text(caller: &Caller) -> String {
    let Totals { setups_from, setups_to, hangups_from, hangups_to, s, t } = caller.totals;
    let summary: &str = caller
        .evidence
        .as_ref()
        .map_or("no call has proved to be from this address", |evidence| &evidence.summary);
    let mut text = format!(
        "\n{}: {summary}.\n",
        who(&caller.identity, caller.scope.as_deref().or(Some(&caller.source)))
    );
    if let Some(Assessment { likeness, score, threshold, tests, .. }) = &caller.evidence {
        text.extend(likeness.iter().map(|likeness| format!("That is {likeness}.\n")));
        let limit =
            |value: Option<f32>| value.map(|other| format!("{other:.2}")).unwrap_or_default();
        let row = |reading: &Reading| match reading.points() {
            Some(points) => {
                [reading.test.clone(), format!("{points:+.2}"), String::new(), reading.seen.clone()]
            }
            None => [
                reading.test.clone(),
                format!("{:.2}", reading.value),
                limit(reading.threshold),
                reading.seen.clone(),
            ],
        };
        let added: f32 = tests.iter().filter_map(Reading::points).sum();
        let total = score.iter().flat_map(|score| {
            let prior = [
                "prior odds".to_owned(),
                format!("{:+.2}", score - added),
                String::new(),
                "before any call".to_owned(),
            ];
            let sum = ["score".to_owned(), format!("{score:.2}"), limit(*threshold), String::new()];
            ((score - added).abs() >= 0.01).then_some(prior).into_iter().chain([sum])
        });
        let tests =
            table(["TEST", ">VALUE", ">THRESHOLD", "SEEN"], tests.iter().map(row).chain(total));
        text.extend(tests.lines().map(|line| format!("  {line}\n")));
    }
    if caller.identity != caller.source {
        text += &format!(
            "Counters: {setups_from} setups from it and {setups_to} to it (S = {s:.2}); {hangups_from} hang-ups from it and {hangups_to} to it (T = {t:.2}).\n"
        );
    }
    text
}
