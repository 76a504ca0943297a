//! Real numbers ring an office's real Asterisk, and press no key.

use super::percent;
use super::real::{HONEST_LINES, complaints, lines};
use crate::report::print_table;
use anyhow::{Result, anyhow, ensure};
use spit_lab::Lab;
use spit_lab::office::{MAIN, Office, QUEUE};
use spit_lab::phone::Attempt;
use std::path::Path;
use std::time::Duration;

/// A share of so many calls has a standard error of four points, so a larger sample follows them.
const CALLS: usize = 150;
const MORE_CALLS: usize = 750;
/// The office has two desks, and a call holds one for most of this time.
const GAP: Duration = Duration::from_millis(800);
/// A recording hangs up after so many milliseconds, which outlast the challenge.
const RECORDING: u64 = 25_000;

fn north_american(numbers: &[String]) -> Vec<String> {
    numbers.iter().filter(|number| number.len() == 10).map(|number| format!("+1{number}")).collect()
}

fn spread(numbers: &[String], count: usize) -> Vec<String> {
    numbers.iter().step_by((numbers.len() / count).max(1)).take(count).cloned().collect()
}

/// Gives how many rang no desk.
fn kept_off(office: &Office, callers: &[String]) -> Result<usize> {
    std::thread::scope(|scope| {
        let call = |(caller, callee): (&String, &str)| {
            let attempt = Attempt { talk: Some(RECORDING), ..Attempt::between(caller, callee) };
            std::thread::sleep(GAP);
            scope.spawn(move || office.carrier.call(&attempt))
        };
        let calls: Vec<_> =
            callers.iter().zip([MAIN, QUEUE].into_iter().cycle()).map(call).collect();
        calls
            .into_iter()
            .try_for_each(|call| call.join().map_err(|_| anyhow!("a call failed"))?.map(drop))
    })?;
    let has_rung = |caller: &str| office.desks.iter().any(|desk| desk.was_rung_by(caller));
    Ok(callers.iter().filter(|caller| !has_rung(caller)).count())
}

pub fn run(folder: &Path) -> Result<()> {
    crate::machine::install_asterisk()?;
    let (lab, [past, later]) = (Lab::new()?, complaints(folder)?);
    let office = Office::open(&lab, &past)?;
    let (mut rows, mut all_kept_off): (Vec<Vec<String>>, usize) = (Vec::new(), 0);
    let [later, honest] = [later, lines(folder, HONEST_LINES)?].map(|all| north_american(&all));
    let (next, rest) = later.split_at(CALLS.min(later.len()));
    for (name, callers) in [
        ("numbers in the next complaints", next.to_vec()),
        ("spread over the rest of the 12,000", spread(rest, MORE_CALLS)),
        ("honest office lines", spread(&honest, CALLS)),
    ] {
        let kept: usize = kept_off(&office, &callers)?;
        let share = format!("{:.1}%", percent(kept, callers.len()));
        rows.push(vec![name.to_owned(), callers.len().to_string(), kept.to_string(), share]);
        all_kept_off += kept;
    }
    print_table(&["At an office", "calls", "rang no phone", "share"], rows);
    // A call that the lab has lost must not count for spit.
    let challenged = lab.events()?.iter().filter(|event| event["kind"] == "challenged").count();
    ensure!(challenged == all_kept_off, "{challenged} calls failed the challenge");
    Ok(())
}
