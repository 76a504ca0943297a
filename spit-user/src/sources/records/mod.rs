//! Call records, turned into the events that the same calls would have caused on the wire.
//!
//! `layouts`, `columns` and `guess` say where each `field` of a file is. Each `row` becomes a leg, the legs are
//! put in order by `sort` and made into calls by `join`, and `site` says which way each call went.

mod by_field;
mod cells;
mod columns;
mod coverage;
mod field;
mod guess;
mod join;
mod layouts;
mod row;
mod site;
mod sort;

pub use coverage::Coverage;

use crate::config::Config;
use crate::model::naming::{Names, Reader};
use crate::model::trunks::Trunks;
use crate::text::dates::Dates;
use crate::text::input::Input;
use crate::text::quoted;
use crate::text::table::{Faults, Row, Table};
use anyhow::{Context, Result};
use columns::Columns;
use field::Column;
use join::Joiner;
use row::RowReader;
use site::Site;
use sort::Sorter;
use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use tracing::warn;

const ANSWERED: u16 = 200;

#[derive(Clone, Debug, Default, clap::Args)]
pub struct RecordFlags {
    #[command(flatten)]
    pub dates: Dates,
    /// Name a column by its heading or its number, such as caller=ANI or duration=4 (repeatable)
    #[arg(long, value_name = "FIELD=HEADER")]
    pub column: Vec<Column>,
    /// Leave out the rows that cannot be read, and name them
    #[arg(long)]
    pub skip_bad_rows: bool,
}

/// Which way a call went, as the site sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Way {
    /// Its own row does not show it.
    Unknown,
    /// The whole file does not, as in a provider's records.
    Either,
    In,
    Out,
    Internal,
}

bitflags::bitflags! {
    /// What a leg is to its call.
    #[derive(Clone, Copy)]
    struct Role: u8 {
        /// The caller's own channel.
        const CALLERS = 1;
        /// One that the PBX made to reach a phone.
        const PBXS = 1 << 1;
        const JOINS_BY_TIME = 1 << 2;
        /// It was put through to someone, and not to a menu or to voicemail.
        const BRIDGED = 1 << 3;
        /// Its callee is the number that was dialled from outside.
        const NAMES_DID = 1 << 4;
        /// The PBX passed its callee's number on to another channel.
        const DIALS_OUT = 1 << 5;
        const AWAITS_BYE = 1 << 6;
        const BYE = 1 << 7;
    }
}

/// A leg, or a whole call. Records sort by their start, and then by the order in which they were read.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, bytemuck::Pod, bytemuck::Zeroable,
)]
#[repr(C)]
struct Record {
    started: Time,
    place: u64,
    /// When it was answered, cancelled or refused.
    settled: Time,
    ended: Time,
    caller: Identity,
    callee: Identity,
    /// The phone or the trunk that it came from, and the phone that it rang.
    origin: Identity,
    rung: Identity,
    source: Address,
    /// Hashes of its call's id, its own, its channel and the channel that it was put through to, or zero.
    ids: [u32; 4],
    trunk: u32,
    status: u16,
    flags: u16,
    way: u8,
    role: u8,
    padding: [u8; 6],
}

impl Record {
    fn has(&self, role: Role) -> bool {
        self.role & role.bits() != 0
    }

    fn way(&self) -> Way {
        [Way::Either, Way::In, Way::Out, Way::Internal]
            .into_iter()
            .find(|way| *way as u8 == self.way)
            .unwrap_or(Way::Unknown)
    }

    fn event(&self, time: Time, step: Step, outgoing: bool) -> Event {
        let Self { started, settled, caller, callee, status, .. } = *self;
        let flags = CallFlags::from_bits_retain(self.flags);
        let call = Call {
            caller,
            callee,
            started,
            settled,
            status,
            flags,
            peer: self.source,
            trunk: self.trunk,
            ..Call::default()
        };
        if !outgoing {
            return Event::new(time, step, call);
        }
        let flags = (flags - CallFlags::TRUNK - CallFlags::PROVEN - CallFlags::SUBSCRIBER)
            | CallFlags::OUTGOING;
        let contact = if self.rung == callee { Identity::NONE } else { self.rung };
        Event::new(time, step, Call { flags, contact, peer: Address::UNKNOWN, trunk: 0, ..call })
    }
}

/// Whether a file with this first row holds call records.
pub fn begins_records(row: &Row) -> bool {
    Columns::of(row, &[], &[]).is_some_and(|columns| columns.is_ok())
}

/// The calls of some files, in the order of time.
#[derive(Default)]
pub struct Records {
    sorter: Sorter,
    site: Site,
    coverage: Coverage,
}

impl Records {
    pub fn read(
        inputs: Vec<Input>,
        flags: &RecordFlags,
        config: &Config,
        reader: &mut Reader,
        names: &mut Names,
        trunks: &mut Trunks,
    ) -> Result<Self> {
        let mut records = Self::default();
        for input in inputs {
            let mut table =
                Table::new(input.decoded()?, |row| Columns::of(row, &flags.column, &[]).is_some())?;
            let columns = Columns::of_table(&mut table, &flags.column)?;
            table.data_width = columns.width();
            for (heading, field) in columns.near_misses() {
                let (file, field) = (&table.name, field.name());
                warn!(
                    "{file}: the column {} is not read. If it is {field}, give --column {field}={heading}",
                    quoted(heading)
                );
            }
            if !records.coverage.layouts.contains(&columns.layout.name) {
                records.coverage.layouts.push(columns.layout.name);
            }
            let mut taken = table.first().map(|header| columns.taken(header)).unwrap_or_default();
            taken.retain(|pair| !records.coverage.columns.contains(pair));
            records.coverage.columns.extend(taken);
            let mut dates: Dates = flags.dates.clone();
            // A later date may show whether the day or the month comes first.
            for text in columns
                .place(field::Field::Start)
                .into_iter()
                .flat_map(|at| guess::filled(&table.samples, at))
            {
                drop(dates.read(&text));
            }
            let rows = RowReader::new(&columns, config, dates, reader, names, trunks)?;
            match records.read_rows(&mut table, rows)?.check() {
                Err(error) if flags.skip_bad_rows => warn!("{}: left out {error}", table.name),
                checked => checked.with_context(|| {
                    format!("cannot read {} (--skip-bad-rows reads the rest)", table.name)
                })?,
            }
        }
        Ok(records)
    }

    fn read_rows(&mut self, table: &mut Table, mut rows: RowReader<'_>) -> Result<Faults> {
        let (mut faults, unread) = (Faults::default(), by_field::Unread::default());
        table.for_each(|line, row| {
            match rows.read(rows.columns.layout.mended(row).as_ref().unwrap_or(row), &unread) {
                Ok(Some(leg)) => {
                    self.site.note(&leg);
                    self.sorter.push(leg)?;
                }
                Ok(None) => {}
                Err(error) => faults.add(line, &error),
            }
            Ok(())
        })?;
        if rows.columns.has_day_numbers {
            warn!("{}: its timestamps were taken for a spreadsheet's day numbers", table.name);
        }
        if let Some(warning) = unread.warning() {
            warn!("{}: {warning}", table.name);
        }
        if let Some(number) = rows.national {
            warn!(
                "{}: {number} has no +, and no region is set. If it is a national number, give --region",
                table.name
            );
        }
        Ok(faults)
    }

    pub const fn rows(&self) -> u64 {
        self.sorter.count()
    }

    /// Gives each call's events, both as its caller's and as its callee's.
    pub fn play(self, mut each: impl FnMut(&mut [Event]) -> Result<()>) -> Result<Coverage> {
        const BATCH: usize = 2048;
        std::thread::scope(|scope| {
            let (batches, received) = std::sync::mpsc::sync_channel::<Vec<Event>>(4);
            let merging = scope.spawn(move || {
                let mut batch: Vec<Event> = Vec::new();
                let coverage = self.merge(|event| {
                    batch.push(event);
                    if batch.len() == BATCH {
                        batches.send(std::mem::replace(&mut batch, Vec::with_capacity(BATCH)))?;
                    }
                    Ok(())
                })?;
                batches.send(batch)?;
                anyhow::Ok(coverage)
            });
            received.into_iter().try_for_each(|mut batch| each(&mut batch))?;
            merging.join().ok().context("the records could not be merged")?
        })
    }

    fn merge(self, mut each: impl FnMut(Event) -> Result<()>) -> Result<Coverage> {
        let Self { sorter, site, mut coverage } = self;
        coverage.rows = sorter.count();
        let (mut joiner, mut calls) = (Joiner::default(), CallsUnderWay::default());
        for leg in sorter.into_sorted()?.map(Some).chain([None]) {
            let leg = leg.transpose()?;
            while let Some(call) = joiner.pop(leg.map_or(Time::FOREVER, |leg| leg.started)) {
                let call = site.settle(call);
                coverage.note(&call);
                calls.advance(call.started, &mut each)?;
                calls.begin(call, &mut each)?;
            }
            leg.into_iter().for_each(|leg| joiner.push(leg));
        }
        calls.advance(Time::FOREVER, &mut each)?;
        coverage.close();
        Ok(coverage)
    }
}

#[derive(Default)]
struct CallsUnderWay {
    calls: Vec<Record>,
    free: Vec<usize>,
    /// The next step of each: its time, its place in the file, whether it is the last, and the call's index.
    due: BinaryHeap<Reverse<(Time, u64, bool, usize)>>,
}

impl CallsUnderWay {
    fn begin(&mut self, call: Record, each: &mut impl FnMut(Event) -> Result<()>) -> Result<()> {
        let at = self.free.pop().unwrap_or(self.calls.len());
        self.calls.resize(self.calls.len().max(at + 1), call);
        self.calls[at] = call;
        self.due.push(Reverse((call.settled, call.place, call.status != ANSWERED, at)));
        [false, true]
            .into_iter()
            .try_for_each(|outgoing| each(call.event(call.started, Step::SETUP, outgoing)))
    }

    fn advance(&mut self, now: Time, each: &mut impl FnMut(Event) -> Result<()>) -> Result<()> {
        while let Some(&Reverse((time, place, is_last, at))) = self.due.peek()
            && time <= now
        {
            self.due.pop();
            let call = &self.calls[at];
            each(call.event(time, if is_last { Step::FINISHED } else { Step::ANSWERED }, false))?;
            if is_last {
                each(call.event(time, Step::FINISHED, true))?;
                self.free.push(at);
            } else {
                self.due.push(Reverse((call.ended, place, true, at)));
            }
        }
        Ok(())
    }
}
