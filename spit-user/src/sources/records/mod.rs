//! Call records, turned into the events that the same calls would have caused on the wire.

mod layout;
mod row;
mod sort;

use crate::config::Config;
use crate::model::naming::{Names, Reader};
use crate::text::dates::Dates;
use crate::text::input::Input;
use crate::text::table::{Faults, Row, Table};
use anyhow::{Context, Result};
use layout::Layout;
use row::RowReader;
use sort::Sorter;
use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use tracing::warn;

/// A spreadsheet's numbers for the years 2010 to 2049.
const SPREADSHEET_DAYS: std::ops::Range<u64> = 40_179..54_789;

#[derive(Clone, Debug, Default, clap::Args)]
pub struct RecordFlags {
    #[command(flatten)]
    pub dates: Dates,
    /// Leave out the rows that cannot be read, and name them
    #[arg(long)]
    pub skip_bad_rows: bool,
}

/// One call. Records sort by their start, and then by the order in which they were read.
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
    source: Address,
    trunk: u32,
    status: u16,
    flags: u16,
}

impl Record {
    fn event(&self, time: Time, step: Step, outgoing: bool) -> Event {
        let mut flags = CallFlags::from_bits_retain(self.flags);
        if outgoing {
            flags = (flags - CallFlags::TRUNK - CallFlags::PROVEN) | CallFlags::OUTGOING;
        }
        let (peer, trunk): (Address, u32) =
            if outgoing { (Address::UNKNOWN, 0) } else { (self.source, self.trunk) };
        let Self { started, settled, caller, callee, .. } = *self;
        Event::new(
            time,
            step,
            Call {
                caller,
                callee,
                peer,
                started,
                settled,
                flags,
                status: self.status,
                trunk,
                ..Call::default()
            },
        )
    }
}

/// Whether a file with this first row holds call records.
pub fn begins_records(row: &Row) -> bool {
    Layout::of(row).is_some_and(|layout| layout.is_ok())
}

/// The calls of some files, in the order of time.
pub struct Records(Sorter);

impl Records {
    pub fn read(
        inputs: Vec<Input>,
        flags: &RecordFlags,
        config: &Config,
        reader: &mut Reader,
        names: &mut Names,
    ) -> Result<Self> {
        let mut sorter = Sorter::default();
        for input in inputs {
            let mut table = Table::new(input.decoded()?, |row: &Row| Layout::of(row).is_some())?;
            let layout = Layout::of_table(&mut table)?;
            table.data_width = layout.width();
            let mut rows = RowReader::new(&layout, config, flags.dates.clone(), reader, names)?;
            let (mut row, mut faults) = (Row::new(), Faults::default());
            let mut may_be_days: Option<bool> = None;
            while let Some(line) = table.read(&mut row)? {
                match rows.read(&row) {
                    Ok(Some(record)) => {
                        *may_be_days.get_or_insert(true) &=
                            SPREADSHEET_DAYS.contains(&record.started.as_secs());
                        sorter.push(record)?;
                    }
                    Ok(None) => {}
                    Err(error) => faults.add(line, &error),
                }
            }
            rows.last.into_iter().try_for_each(|last| sorter.push(last))?;
            if may_be_days == Some(true) {
                warn!(
                    "{}: its timestamps were read as seconds, but look like a spreadsheet's day numbers: if so, format that column as dates",
                    table.name
                );
            }
            match faults.check() {
                Err(error) if flags.skip_bad_rows => warn!("{}: left out {error}", table.name),
                checked => checked.with_context(|| {
                    format!("cannot read {} (--skip-bad-rows reads the rest)", table.name)
                })?,
            }
        }
        Ok(Self(sorter))
    }

    pub const fn count(&self) -> u64 {
        self.0.count()
    }

    /// Gives each call's events, both as its caller's and as its callee's.
    pub fn play(self, mut each: impl FnMut(&[Event]) -> Result<()>) -> Result<()> {
        const BATCH: usize = 2048;
        std::thread::scope(|scope| {
            let (batches, received) = std::sync::mpsc::sync_channel::<Vec<Event>>(4);
            let merging = scope.spawn(move || {
                let mut batch: Vec<Event> = Vec::new();
                self.merge(|event| {
                    batch.push(*event);
                    if batch.len() == BATCH {
                        batches.send(std::mem::replace(&mut batch, Vec::with_capacity(BATCH)))?;
                    }
                    Ok(())
                })?;
                anyhow::Ok(batches.send(batch)?)
            });
            received.into_iter().try_for_each(|batch| each(&batch))?;
            merging.join().ok().context("the records could not be merged")?
        })
    }

    fn merge(self, mut each: impl FnMut(&Event) -> Result<()>) -> Result<()> {
        let mut calls: Vec<Record> = Vec::new();
        let mut free: Vec<usize> = Vec::new();
        // The next step of each call under way: its time, whether it is the last, and the call's place.
        let mut due: BinaryHeap<Reverse<(Time, u64, bool, usize)>> = BinaryHeap::new();
        let mut records = self.0.into_sorted()?;
        loop {
            let next = records.next().transpose()?;
            while let Some(&Reverse((time, place, last, at))) = due.peek()
                && next.is_none_or(|record| time <= record.started)
            {
                due.pop();
                let record = &calls[at];
                each(&record.event(
                    time,
                    if last { Step::FINISHED } else { Step::ANSWERED },
                    false,
                ))?;
                if last {
                    each(&record.event(time, Step::FINISHED, true))?;
                    free.push(at);
                } else {
                    due.push(Reverse((record.ended, place, true, at)));
                }
            }
            let Some(record) = next else {
                return Ok(());
            };
            each(&record.event(record.started, Step::SETUP, false))?;
            each(&record.event(record.started, Step::SETUP, true))?;
            let at = free.pop().unwrap_or(calls.len());
            calls.resize(calls.len().max(at + 1), record);
            calls[at] = record;
            due.push(Reverse((record.settled, record.place, record.status != 200, at)));
        }
    }
}
