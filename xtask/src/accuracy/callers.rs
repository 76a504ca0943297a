//! Whole weeks as SIP, through the same classifier and detectors as `spit replay`.

use super::{Flags, percent};
use crate::report::print_table;
use crate::simulation::{DECLARED_TRUNK, EPOCH, Kind, Party, Week};
use anyhow::{Result, anyhow};
use spit_common::address::Address;
use spit_common::time::Time;
use spit_detect::Detectors;
use spit_lab::GATEWAY;
use spit_user::config::{Config, Network};
use spit_user::replay::{Replay, ReplayResult};
use spit_user::sources::wire::{Endpoint, Flow, Message, Transport};
use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};

#[derive(Default)]
struct KindResult {
    /// For each caller, the calls that it made before its block.
    callers: Vec<Option<u32>>,
    calls: usize,
    stopped: usize,
    suspected: usize,
}

type Results = BTreeMap<Kind, KindResult>;

/// The target that a kind has missed, if any.
fn miss(kind: Kind, result: &KindResult) -> Option<String> {
    let (blocked, median) = summarise(&result.callers);
    let stopped = percent(result.stopped, result.calls);
    let caught = percent(result.stopped + result.suspected, result.calls);
    let blocks = |share: f64, calls: u32| {
        (
            blocked >= share && median.is_some_and(|median| median <= calls),
            format!("{share}% blocked, after a median of at most {calls} calls"),
        )
    };
    let catches = |share: f64| (caught >= share, format!("{share}% of calls stopped or suspect"));
    let (is_met, target) = match kind {
        Kind::BriskDesk | Kind::RingGroupCaller | Kind::CarrierCaller => {
            (blocked == 0.0, "none blocked".to_owned())
        }
        Kind::DoorPhone | Kind::FaxServer | Kind::AlarmDialler => {
            (blocked <= 2.0, "at most 2% blocked".to_owned())
        }
        Kind::CallCentre => (blocked <= 1.0, "at most 1% blocked".to_owned()),
        Kind::Reminders => (stopped <= 5.0, "at most 5% of calls stopped".to_owned()),
        Kind::Person => (caught <= 0.2, "at most 0.2% of calls suspect".to_owned()),
        Kind::Repeating => (
            stopped >= 80.0 && caught >= 90.0,
            "80% of calls stopped, and 90% stopped or suspect".to_owned(),
        ),
        Kind::BlockRotating => catches(85.0),
        Kind::LiveFraud => catches(45.0),
        Kind::OfficeRobocaller | Kind::OneVictim => catches(60.0),
        Kind::PrefixProber => catches(80.0),
        Kind::Slow => blocks(99.0, 30),
        // A thief who dials like a desk is spared, since desks come first.
        Kind::StolenExtension => blocks(90.0, 20),
        _ if kind.is_spam() && kind != Kind::Distributed => blocks(99.0, 10),
        _ => return None,
    };
    (!is_met).then(|| format!("{}: {target}", kind.name()))
}

fn replay(week: &Week, detectors: Detectors) -> Result<ReplayResult> {
    let mut replay: Replay = Replay::new(
        Config { detectors, trunk: vec![DECLARED_TRUNK.parse()?], ..Config::default() },
        vec![Network(IpAddr::from(GATEWAY).into())],
    )?;
    let end =
        |socket: SocketAddr| Endpoint { address: Address::from(socket.ip()), port: socket.port() };
    week.play(|sent| {
        let flow = Flow { source: end(sent.from), destination: end(sent.to) };
        replay.message(
            &Message { flow, transport: Transport::Tcp, bytes: sent.text.as_bytes() },
            Time::NEVER + sent.time,
        )
    })?;
    replay.finish()
}

/// Call centres and honest machines have a target of their own.
fn is_person(kind: Kind) -> bool {
    !kind.is_spam() && !(Kind::CallCentre..=Kind::Reminders).contains(&kind)
}

/// Also gives the number of honest callers who were hurt, those who only rang back included.
fn judge(week: &Week, detectors: Detectors, results: &mut Results) -> Result<usize> {
    let outcome = replay(week, detectors)?;
    let mut owners: HashMap<String, usize> = HashMap::new();
    for call in &week.calls {
        owners.extend(call.party.map(|party| (format!("+1{}", call.caller), party)));
    }
    // A spammer with many names has got through whatever was not stopped under any of them.
    let (mut through, mut blocked): (Vec<u32>, Vec<bool>) =
        (vec![0; week.parties.len()], vec![false; week.parties.len()]);
    let (mut hurt, mut told): (usize, Vec<String>) = (0, Vec::new());
    for row in outcome.identities.iter().filter(|row| row.totals.setups_from > 0) {
        if let Some(&party) = owners.get(&row.identity) {
            through[party] += row.calls_before_block.unwrap_or(row.totals.setups_from);
            blocked[party] |= row.blocked;
            let result = results.entry(week.parties[party].kind).or_default();
            result.calls += row.totals.setups_from as usize;
            result.stopped += row.calls_stopped as usize;
            result.suspected += row.calls_suspected as usize;
        }
        if row.blocked
            && owners.get(&row.identity).is_none_or(|party| is_person(week.parties[*party].kind))
        {
            hurt += 1;
            let why = outcome.blocks.iter().find(|block| {
                block.log_event.identity.as_ref() == Some(&row.identity)
                    || block.log_event.source == row.source
            });
            if let (Detectors::Default, Some(block)) = (detectors, why)
                && !told.contains(&block.log_event.reason)
            {
                told.push(block.log_event.reason.clone());
                let hour = (block.log_event.time.as_second() as f64 - EPOCH) / 3600.0;
                let kind: &str = owners
                    .get(&row.identity)
                    .map_or("calls back", |party| week.parties[*party].kind.name());
                eprintln!("wrongly, among {kind} in hour {hour:.0}: {}", block.log_event);
            }
        }
    }
    // What a stolen extension's owner dialled before is not the thief's.
    for call in week.calls.iter().filter(|call| call.party.is_none()) {
        let owner = owners.get(&format!("+1{}", call.caller));
        if let Some(&party) =
            owner.filter(|party| week.parties[**party].kind == Kind::StolenExtension)
        {
            blocked[party] &= through[party] > 0;
            through[party] = through[party].saturating_sub(1);
        }
    }
    for (index, Party { kind, .. }) in week.parties.iter().enumerate() {
        results.entry(*kind).or_default().callers.push(blocked[index].then_some(through[index]));
    }
    Ok(hurt)
}

/// The share that was blocked, and the calls that the median caller got through.
fn summarise(callers: &[Option<u32>]) -> (f64, Option<u32>) {
    let mut calls: Vec<u32> = callers.iter().flatten().copied().collect();
    calls.sort_unstable();
    (percent(calls.len(), callers.len()), calls.get(callers.len() / 2).copied())
}

pub fn run(flags: &Flags) -> Result<Vec<String>> {
    let weeks = |detectors: Detectors| {
        let mut results = Results::new();
        let each = (flags.seed..flags.seed + flags.weeks)
            .map(|seed| judge(&Week::new(seed, flags.callers), detectors, &mut results));
        each.collect::<Result<Vec<usize>>>().map(|hurt| (hurt, results))
    };
    let (ours, theirs) = std::thread::scope(|scope| {
        let published = scope
            .spawn(|| if flags.quick { Ok(Default::default()) } else { weeks(Detectors::Paper) });
        anyhow::Ok((
            weeks(Detectors::Default)?,
            published.join().map_err(|_| anyhow!("a replay panicked"))??,
        ))
    })?;
    let (mut rows, mut misses): (Vec<Vec<String>>, Vec<String>) = (Vec::new(), Vec::new());
    for (kind, result) in &ours.1 {
        let callers = &result.callers;
        let cells = |callers: &[Option<u32>]| match summarise(callers) {
            (share, median) if kind.is_spam() => [
                format!("{share:.1}%"),
                median.map_or("never".to_owned(), |calls: u32| calls.to_string()),
            ],
            _ => [callers.iter().flatten().count().to_string(), String::new()],
        };
        rows.push(
            [
                [kind.name().to_owned(), callers.len().to_string()],
                cells(callers),
                [result.stopped, result.suspected]
                    .map(|calls| format!("{:.1}%", percent(calls, result.calls))),
                theirs.1.get(kind).map(|result| cells(&result.callers)).unwrap_or_default(),
            ]
            .concat(),
        );
        misses.extend(miss(*kind, result));
        if *kind == Kind::StolenExtension {
            let within = callers.iter().flatten().filter(|calls| **calls <= 20).count();
            println!("Stolen extensions blocked within 20 calls: {within} of {}\n", callers.len());
        }
    }
    print_table(
        &[
            "Simulated",
            "callers",
            "blocked",
            "median calls",
            "calls stopped",
            "calls suspect",
            "as published: blocked",
            "median calls",
        ],
        rows,
    );
    println!("Honest callers blocked in each week: {:?}; as published: {:?}\n", ours.0, theirs.0);
    misses.extend(
        ours.0
            .iter()
            .any(|hurt| hurt * 10_000 > flags.callers)
            .then(|| "at most 2 of 20,000 honest callers in each week".to_owned()),
    );
    Ok(misses)
}
