//! Sorts records in bounded memory. Gateways write them when calls end, and exports in any order.

use super::Record;
use anyhow::{Context, Result};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// More records than this go to a temporary file, in sorted runs of this length.
const RUN: usize = 1 << 17;
/// The records of each run that are in memory while the runs are merged.
const BLOCK: usize = 512;
const SIZE: u64 = size_of::<Record>() as u64;

#[derive(Default)]
pub struct Sorter {
    unsorted: Vec<Record>,
    file: Option<File>,
    written: u64,
}

struct Run {
    /// In reverse, so that the next is the last.
    block: Vec<Record>,
    /// The records of the file that are yet to be read.
    rest: Range<u64>,
}

impl Run {
    fn next(&mut self, file: Option<&File>) -> Result<Option<Record>> {
        if let (true, false, Some(file)) = (self.block.is_empty(), self.rest.is_empty(), file) {
            self.block
                .resize(BLOCK.min((self.rest.end - self.rest.start) as usize), Record::default());
            file.read_exact_at(bytemuck::cast_slice_mut(&mut self.block), self.rest.start * SIZE)?;
            self.rest.start += self.block.len() as u64;
            self.block.reverse();
        }
        Ok(self.block.pop())
    }
}

impl Sorter {
    pub const fn count(&self) -> u64 {
        self.written + self.unsorted.len() as u64
    }

    pub fn push(&mut self, record: Record) -> Result<()> {
        self.unsorted.push(Record { place: self.count(), ..record });
        if self.unsorted.len() == RUN {
            self.spill().with_context(|| {
                format!("cannot sort records in {}: set TMPDIR", std::env::temp_dir().display())
            })?;
        }
        Ok(())
    }

    fn spill(&mut self) -> Result<()> {
        self.unsorted.sort_unstable_by_key(|record| (record.started, record.place));
        let file = self.file.take().map_or_else(tempfile::tempfile, Ok)?;
        self.file.insert(file).write_all(bytemuck::cast_slice(&self.unsorted))?;
        self.written += self.unsorted.drain(..).len() as u64;
        Ok(())
    }

    pub fn into_sorted(mut self) -> Result<impl Iterator<Item = Result<Record>>> {
        self.unsorted.sort_unstable_by_key(|record| Reverse((record.started, record.place)));
        let on_disk = (0..self.written)
            .step_by(RUN)
            .map(|start| Run { block: Vec::new(), rest: start..start + RUN as u64 });
        let mut runs: Vec<Run> =
            on_disk.chain([Run { block: self.unsorted, rest: 0..0 }]).collect();
        let mut heads: BinaryHeap<Reverse<(Record, usize)>> = BinaryHeap::new();
        for (index, run) in runs.iter_mut().enumerate() {
            heads.extend(run.next(self.file.as_ref())?.map(|record| Reverse((record, index))));
        }
        Ok(std::iter::from_fn(move || {
            let Reverse((record, index)) = heads.pop()?;
            let next: Result<Option<Record>> = runs[index].next(self.file.as_ref());
            Some(
                next.map(|next| heads.extend(next.map(|record| Reverse((record, index)))))
                    .map(|()| record),
            )
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use spit_common::time::Time;

    #[test]
    fn more_records_than_fit_in_memory_come_out_in_order() {
        let (mut sorter, count) = (Sorter::default(), 2 * RUN as u64 + 77);
        for index in 0..count {
            sorter
                .push(Record { started: Time(index * 7919 % 1000), ..Record::default() })
                .unwrap();
        }
        let sorted: Vec<Record> = sorter.into_sorted().unwrap().map(Result::unwrap).collect();
        assert_eq!(sorted.len() as u64, count);
        assert!(sorted.is_sorted_by(|a, b| a < b));
    }
}
