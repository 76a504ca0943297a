//! Rows of delimited text, whatever their delimiter and whatever stands above their header.

use super::input::{Bytes, Input};
use crate::text::{counted, printable};
use anyhow::{Context, Error, Result, bail, ensure};
use csv::{ReaderBuilder, Trim};
use std::io::{self, BufRead, Read};
use std::sync::mpsc::{channel, sync_channel};

pub type Row = csv::ByteRecord;

/// A header is looked for in this many lines.
const PREAMBLE: usize = 20;
const SAMPLES: usize = 200;
/// A longer row is refused. It is most often a quote that is never closed.
const MAX_ROW: u64 = 1 << 16;
const BUFFER: usize = 1 << 16;
/// Added after every file. It ends the last row, and only a quote that is never closed takes it in.
const END: &[u8] = b"\n# end\n";

/// A column's name with only its letters and digits, in lower case, and no unit in brackets.
pub fn heading(cell: &[u8]) -> String {
    let name =
        cell.iter().take_while(|byte| **byte != b'(').filter(|byte| byte.is_ascii_alphanumeric());
    let mut text = String::with_capacity(cell.len());
    text.extend(name.map(|byte| char::from(byte.to_ascii_lowercase())));
    text
}

/// Ends every line with a line feed, so that lines are counted right, and bounds each row.
struct Lines {
    source: Bytes,
    after_return: bool,
    left: u64,
}

impl Read for Lines {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.left == 0 {
            return Err(io::Error::other(format!("a row is longer than {MAX_ROW} bytes")));
        }
        loop {
            let count = self.source.read(buffer)?;
            self.left = self.left.saturating_sub(count as u64);
            if !self.after_return && !buffer[..count].contains(&b'\r') {
                return Ok(count);
            }
            let mut kept: usize = 0;
            for at in 0..count {
                let byte = buffer[at];
                if !(std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n') {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
            }
            if kept > 0 || count == 0 {
                return Ok(kept);
            }
        }
    }
}

pub struct Table {
    pub name: String,
    pub delimiter: u8,
    /// A row with this many cells is data, even if it begins like a remark.
    pub data_width: usize,
    reader: csv::Reader<io::Chain<Lines, &'static [u8]>>,
    first: Option<Row>,
    /// Some rows from the start of the file, after `first`.
    pub samples: Vec<Row>,
    has_warned: bool,
    /// The lines above `first`.
    skipped: u64,
}

fn split(line: &[u8], delimiter: u8) -> Row {
    let mut builder = ReaderBuilder::new();
    let mut reader =
        builder.has_headers(false).trim(Trim::All).delimiter(delimiter).from_reader(line);
    reader.byte_records().next().and_then(Result::ok).unwrap_or_default()
}

fn is_remark(line: &[u8]) -> bool {
    line.trim_ascii_start().starts_with(b"#") || line.starts_with(b"sep=")
}

/// Whether a line could be left out unread. Anything like data is read, and is named if it is bad.
fn is_title(row: &Row) -> bool {
    let cells: Vec<&[u8]> = row.iter().filter(|cell| !cell.is_empty()).collect();
    let is_data = |cell: &&[u8]| {
        cell[0] == b'+' || cell[0].is_ascii_digit() || !cell.contains(&b' ') && cell.contains(&b'.')
    };
    cells.len() < 3 && !cells.first().is_some_and(is_data)
}

/// Whether a line has several cells, of which two are dates or long numbers. Prose has none.
fn is_like_row(line: &[u8], delimiter: u8) -> bool {
    let cells = line.split(|byte| *byte == delimiter);
    let is_figure = |cell: &&[u8]| {
        2 * cell.iter().filter(|byte| byte.is_ascii_digit()).count() > cell.len().max(5)
    };
    cells.clone().count() > 3 && cells.filter(is_figure).count() >= 2
}

impl Table {
    /// Begins at the first row that `is_start` knows, if only titles stand above it.
    pub fn new(mut input: Input, is_start: impl Fn(&Row) -> bool) -> Result<Self> {
        let head = input.bytes.fill_buf()?;
        ensure!(
            !head.contains(&0),
            "{} is not text, or is UTF-16 with no byte-order mark: save it as UTF-8",
            input.name
        );
        let end = if head.contains(&b'\n') { b'\n' } else { b'\r' };
        let lines: Vec<&[u8]> = head.split_inclusive(|byte| *byte == end).take(PREAMBLE).collect();
        let widest = |line: &[u8]| {
            let each = b"|\t;,".iter().map(|delimiter| (*delimiter, split(line, *delimiter)));
            each.max_by_key(|(_, row)| row.len()).unwrap_or_default()
        };
        let rows: Vec<(u8, Row)> =
            lines.iter().map(|line| widest(if is_remark(line) { b"" } else { line })).collect();
        let start = rows.iter().position(|(_, row)| is_start(row));
        let delimiter: u8 = match start {
            Some(start) => rows[start].0,
            None => rows
                .iter()
                .max_by_key(|(_, row)| row.len())
                .map_or(b',', |(delimiter, _)| *delimiter),
        };
        let first = start.map(|start| rows[start].1.clone());
        let skipped =
            start.filter(|start| rows[..*start].iter().all(|(_, row)| is_title(row))).unwrap_or(0);
        let bytes: usize = lines[..skipped].iter().map(|line| line.len()).sum();
        let mut builder = ReaderBuilder::new();
        builder.has_headers(false).flexible(true).delimiter(delimiter).buffer_capacity(BUFFER);
        let below: usize =
            lines[..start.map_or(0, |start| start + 1)].iter().map(|line| line.len()).sum();
        // The head may end in the middle of a row.
        let whole: usize = if head.len() < BUFFER {
            head.len()
        } else {
            head.iter().rposition(|byte| *byte == end).unwrap_or(0)
        };
        let samples = builder
            .from_reader(head.get(below..whole).unwrap_or_default())
            .into_byte_records()
            .map_while(Result::ok);
        let samples: Vec<Row> =
            samples.filter(|row| !is_remark(row.as_slice())).take(SAMPLES).collect();
        input.bytes.consume(bytes);
        let lines = Lines { source: input.bytes, after_return: false, left: 1 }.chain(END);
        Ok(Self {
            name: input.name,
            delimiter,
            data_width: usize::MAX,
            reader: builder.from_reader(lines),
            first,
            samples,
            has_warned: false,
            skipped: skipped as u64,
        })
    }

    /// The row that `is_start` knew. It is read like any other.
    pub fn first(&self) -> Option<&Row> {
        self.first.as_ref()
    }

    /// Gives each further row with its line, while a thread reads those that follow.
    pub fn for_each(&mut self, mut each: impl FnMut(u64, &Row) -> Result<()>) -> Result<()> {
        const BATCH: usize = 1024;
        std::thread::scope(|scope| {
            let ((filled, received), (emptied, spare)) = (sync_channel(2), channel());
            let reading = scope.spawn(move || {
                loop {
                    let mut rows: Vec<(u64, Row)> =
                        spare.try_recv().unwrap_or_else(|_| vec![Default::default(); BATCH]);
                    let mut count = 0;
                    while count < BATCH
                        && let Some(line) = self.read(&mut rows[count].1)?
                    {
                        (rows[count].0, count) = (line, count + 1);
                    }
                    rows.truncate(count);
                    if filled.send(rows).is_err() || count < BATCH {
                        return Ok(());
                    }
                }
            });
            for rows in received {
                rows.iter().try_for_each(|(line, row)| each(*line, row))?;
                drop(emptied.send(rows));
            }
            reading.join().ok().context("the file's reader failed")?
        })
    }

    /// Reads the next row that is neither empty nor a remark, and gives the line that it begins on.
    pub fn read(&mut self, row: &mut Row) -> Result<Option<u64>> {
        loop {
            self.reader.get_mut().get_mut().0.left = MAX_ROW + 2 * BUFFER as u64;
            let before = self.skipped + self.reader.position().line();
            if !self
                .reader
                .read_byte_record(row)
                .with_context(|| format!("{}, line {before}", self.name))?
            {
                return Ok(None);
            }
            let cells = row.as_slice();
            if cells.trim_ascii().is_empty()
                || is_remark(&row[0]) && (row.len() < self.data_width || row[0].starts_with(b"# "))
            {
                continue;
            }
            let inside = cells.iter().filter(|byte| **byte == b'\n').count() as u64;
            let line = self.skipped + self.reader.position().line() - 1 - inside;
            if cells.ends_with(END) && self.reader.get_ref().get_ref().1.is_empty() {
                bail!("{}, line {}: a quote is never closed", self.name, line + 1);
            }
            let takes_in_rows = |cell: &[u8]| {
                cell.split(|byte| *byte == b'\n')
                    .skip(1)
                    .any(|line| is_like_row(line, self.delimiter))
            };
            if inside > 0 && !self.has_warned && row.iter().any(takes_in_rows) {
                self.has_warned = true;
                tracing::warn!(
                    "{}, line {line}: a quoted cell takes in the next {inside} lines, which look like rows",
                    self.name
                );
            }
            return Ok(Some(line));
        }
    }
}

/// The bad lines of a file.
#[derive(Debug, Default)]
pub struct Faults {
    pub count: u64,
    shown: Vec<String>,
}

impl Faults {
    const SHOWN: usize = 10;

    /// Line zero is no line.
    pub fn add(&mut self, line: u64, error: &Error) {
        self.count += 1;
        if self.shown.len() < Self::SHOWN {
            let place = if line == 0 { String::new() } else { format!("line {line}: ") };
            self.shown.push(printable(format!("{place}{error:#}")));
        }
    }

    pub const fn count(&self) -> u64 {
        self.count
    }

    pub fn check(&self) -> Result<()> {
        let more = self.count - self.shown.len() as u64;
        let rest = if more > 0 { format!("\n  and {more} more") } else { String::new() };
        match self.shown.as_slice() {
            [] => Ok(()),
            [one] => bail!("{one}"),
            all => bail!(
                "{}:\n  {}{rest}",
                counted(self.count, "bad line", "bad lines"),
                all.join("\n  ")
            ),
        }
    }
}
