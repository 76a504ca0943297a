//! The public data on real spam. `docs/accuracy.md` names the files.

use super::percent;
use crate::report::print_table;
use crate::simulation::{DAY, Draw, EPOCH};
use anyhow::{Context, Result};
use spit_common::grounds::Grounds;
use spit_user::config::Config;
use spit_user::model::suspicion::NamedGround;
use spit_user::replay::{Replay, ReplayResult, Row};
use spit_user::sources::records::RecordFlags;
use spit_user::text::input::Input;
use std::collections::HashSet;
use std::fmt::Write;
use std::io::{BufRead, Cursor};
use std::path::Path;

pub const HONEST_LINES: &str = "honest-office-lines.txt";
const HELD_OUT: usize = 12_000;
const HEADER: &str = "timestamp,caller,callee,duration\n";
/// The subscribers whose calls are rebuilt have numbers from here on, and their peers have lower ones.
const SUBSCRIBERS: u64 = 7_002_000_000;

pub fn lines(folder: &Path, name: &str) -> Result<Vec<String>> {
    Ok(Input::open(&folder.join(name))?.bytes.lines().collect::<Result<_, _>>()?)
}

/// The numbers that spit is given, and those that are held out.
pub fn complaints(folder: &Path) -> Result<[Vec<String>; 2]> {
    let mut past = lines(folder, "ftc-numbers-autumn-2025.csv.gz")?;
    let later = past.split_off(past.len().checked_sub(HELD_OUT).context("too few complaints")?);
    Ok([past, later])
}

fn replay(config: Config, records: String) -> Result<ReplayResult> {
    let mut replay = Replay::new(Config { region: "US".parse().ok(), ..config }, Vec::new())?;
    let input = Input::new("the rebuilt calls", Cursor::new(records))?;
    replay.read(vec![input], &RecordFlags::default(), &|_| Ok(None))?;
    replay.finish()
}

fn summary<'a>(name: &str, rows: impl Iterator<Item = &'a Row>) -> Vec<String> {
    let add = |sums: [usize; 4], row: &Row| {
        let own =
            [row.totals.setups_from, row.calls_stopped, row.calls_suspected, row.blocked.into()];
        std::array::from_fn(|at| sums[at] + own[at] as usize)
    };
    let [calls, stopped, suspected, blocked] = rows.fold([0; 4], add);
    let [stopped, suspected] =
        [stopped, suspected].map(|some| format!("{:.1}%", percent(some, calls)));
    vec![name.to_owned(), calls.to_string(), stopped, suspected, blocked.to_string()]
}

/// Each number makes one unanswered call, and only what is known before a call counts against it.
fn first_calls(folder: &Path) -> Result<Vec<Vec<String>>> {
    let [past, later] = complaints(folder)?;
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(file.path(), past.join("\n"))?;
    let codes = [800, 833, 844, 855, 866, 877, 888];
    let toll_free =
        codes.iter().flat_map(|code| (2000..10_000).map(move |block| format!("{code}{block}500")));
    let mut rows = Vec::new();
    for (name, numbers) in [
        ("numbers in the next 12,000 complaints", later),
        ("honest office lines", lines(folder, HONEST_LINES)?),
        ("one toll-free number of each block", toll_free.collect()),
    ] {
        let call = |(place, number): (usize, &String)| {
            format!("{},{number},2025550100,0\n", EPOCH as usize + 100 * place)
        };
        let whole = numbers.iter().filter(|number| (7..=15).contains(&number.len()));
        let records = HEADER.to_owned() + &whole.enumerate().map(call).collect::<String>();
        let learned = [Grounds::BEHAVIOUR, Grounds::GROUP].map(NamedGround).into();
        let config = Config {
            complaints: vec![file.path().into()],
            not_suspect: learned,
            ..Config::default()
        };
        rows.push(summary(name, replay(config, records)?.identities.iter()));
    }
    Ok(rows)
}

/// Invents the order and the times of one subscriber's calls, from its totals.
fn rebuild(own: u64, totals: &[f64], draw: &mut Draw, records: &mut String) -> Result<()> {
    let &[_, calls, peers, outgoing, median, mean, longest, hours, days, _, months] = totals else {
        anyhow::bail!("a subscriber has not eleven totals");
    };
    let (median, months) = (median.max(1.0), months.max(1.0));
    let (deviation, days) =
        ((2.0 * (mean / median).max(1.02).ln()).sqrt(), (days.max(1.0) * months).min(calls));
    let mut time = || {
        (draw.between(0.0, days).floor() * months * 30.0 / days).floor() * DAY
            + draw.between(8.0, 8.0 + hours.clamp(1.0, 14.0)) * 3600.0
    };
    let mut times: Vec<f64> = (0..calls as usize).map(|_| EPOCH + time()).collect();
    times.sort_by(f64::total_cmp);
    let mut earlier: Vec<u64> = Vec::new();
    for time in times {
        let is_new = earlier.is_empty() || draw.chance((peers / calls).min(1.0));
        let peer = if is_new {
            3_002_000_000
                + 10_000_000 * draw.between(0.0, 9.99) as u64
                + draw.between(0.0, 7_999_999.0) as u64
        } else {
            earlier[draw.between(0.0, earlier.len() as f64 - 0.01) as usize]
        };
        earlier.push(peer);
        let [caller, callee] =
            if draw.chance(outgoing.min(1.0)) { [own, peer] } else { [peer, own] };
        writeln!(
            records,
            "{time:.0},{caller},{callee},{:.0}",
            draw.typically(median, deviation).clamp(1.0, longest.max(1.0))
        )?;
    }
    Ok(())
}

/// The thresholds were chosen on the even rows.
fn subscribers(folder: &Path, seed: u64) -> Result<Vec<Vec<String>>> {
    let (all, mut draw, mut rows) =
        (lines(folder, "sichuan-subscribers.csv")?, Draw::new(seed), Vec::new());
    for (half, name) in ["tuned on", "held out"].into_iter().enumerate() {
        let (mut records, mut labelled) = (HEADER.to_owned(), [HashSet::new(), HashSet::new()]);
        for (place, line) in all.iter().skip(1).enumerate().skip(half).step_by(2) {
            let totals: Vec<f64> =
                line.split(',').map(|cell| cell.parse().unwrap_or(0.0)).collect();
            let own = SUBSCRIBERS + 1000 * place as u64;
            rebuild(own, &totals, &mut draw, &mut records)?;
            labelled[usize::from(totals[0] > 0.0)].insert(format!("+1{own}"));
        }
        let result = replay(Config::default(), records)?;
        for (label, numbers) in ["honest", "fraud"].into_iter().zip(labelled) {
            let own = result.identities.iter().filter(|row| numbers.contains(&row.identity));
            rows.push(summary(&format!("Sichuan, {label}, {name}"), own));
        }
    }
    Ok(rows)
}

pub fn run(folder: &Path, seed: u64) -> Result<()> {
    let rows = [first_calls(folder)?, subscribers(folder, seed)?].concat();
    print_table(&["Real", "calls", "stopped", "suspect", "callers blocked"], rows);
    Ok(())
}
