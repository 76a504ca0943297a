//! The history of calls: how fast it is written, how large it is, and how fast it is searched.

use super::median;
use crate::report::print_table;
use anyhow::Result;
use spit_common::address::Address;
use spit_common::key::Key;
use spit_common::time::Time;
use spit_user::model::call_history::{Party, Search};
use spit_user::state::history::{FILE, History, Limits, Progress, Row};
use std::time::{Duration, Instant, UNIX_EPOCH};

const SIZES: [u64; 2] = [1_000_000, 10_000_000];
const CALLS_PER_SECOND: u64 = 5000;
/// At each size, the history gets calls at that rate for so long.
const SECONDS: u64 = 30;
const FILLED_AT_ONCE: u64 = 100_000;

const fn scattered(number: u64) -> u64 {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Each caller is new, and 50,000 subscribers are rung by way of ten trunks.
fn row(number: u64, began: Time) -> Row {
    let mixed = scattered(number);
    Row {
        started: began + Duration::from_micros(number * 200),
        id: Key(mixed),
        call_id: Some(format!("{mixed:016x}{:016x}@carrier.example", scattered(mixed))),
        caller: format!("+1{}", 2_000_000_000 + mixed % 8_000_000_000).into(),
        callee: format!("+12025{:06}", (mixed >> 32) % 50_000).into(),
        peer: Address::v4(0xc000_0200 + (mixed % 10) as u32),
        trunk: Some("carrier".into()),
        progress: Some(Progress { outcome: "answered", status: Some(200), seconds: Some(95) }),
        reason: "spit let it through".into(),
        count: 1,
        ..Row::default()
    }
}

/// In milliseconds. It first waits for all that is yet to be written.
fn search(history: &History, party: Option<String>, call_id: Option<String>) -> Result<f64> {
    let ((found, done), began) = (std::sync::mpsc::channel(), Instant::now());
    let search = Search {
        since: Time::NEVER,
        until: Time::FOREVER,
        party: party.map(Party::Name),
        callee: None,
        call_id,
        count: 50,
        ..Search::default()
    };
    history.search(search, move |calls| drop(found.send(calls)));
    anyhow::ensure!(!done.recv()??.is_empty(), "a call was not found");
    Ok(began.elapsed().as_secs_f64() * 1e3)
}

pub fn run() -> Result<()> {
    let (folder, began) =
        (tempfile::tempdir_in("/var/tmp")?, Time::from_secs(UNIX_EPOCH.elapsed()?.as_secs()));
    let history =
        History::start(folder.path(), Limits { age: Duration::from_hours(24), bytes: u64::MAX });
    let (mut next, mut rows): (u64, Vec<Vec<String>>) = (0, Vec::new());
    for size in SIZES {
        while next < size - CALLS_PER_SECOND * SECONDS {
            let end = (next + FILLED_AT_ONCE).min(size - CALLS_PER_SECOND * SECONDS);
            (next..end).for_each(|number| history.write(|| row(number, began)));
            search(&history, None, None)?;
            next = end;
        }
        let paced = Instant::now();
        for (tick, first) in (0..).zip((next..size).step_by(CALLS_PER_SECOND as usize / 10)) {
            std::thread::sleep((Duration::from_millis(100) * tick).saturating_sub(paced.elapsed()));
            // A call is told of when it rings, when it is answered and when it ends.
            for number in (first..first + CALLS_PER_SECOND / 10).flat_map(|number| [number; 3]) {
                history.write(|| row(number, began));
            }
        }
        let behind = search(&history, None, None)?;
        let time = |by: &dyn Fn(Row) -> Result<f64>| {
            let times = (0..21)
                .map(|turn| by(row(scattered(turn) % size, began)))
                .collect::<Result<_>>()?;
            anyhow::Ok(format!("{:.1}", median(times)))
        };
        rows.push(vec![
            size.to_string(),
            history.lost().to_string(),
            format!("{behind:.0}"),
            time(&|row| search(&history, Some(row.caller.into()), None))?,
            time(&|row| search(&history, None, row.call_id))?,
            (folder.path().join(FILE).metadata()?.len() / size).to_string(),
        ]);
        next = size;
    }
    history.stop();
    print_table(
        &["Calls kept", "lost", "ms behind", "by number, ms", "by Call-ID, ms", "bytes a call"],
        rows,
    );
    Ok(())
}
