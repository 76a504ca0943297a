//! Standard output, as text or as JSON.

use crate::text::printable;
use anyhow::Result;
use comfy_table::{CellAlignment, ContentArrangement, Table, presets};
use serde::Serialize;
use std::io::{self, BufWriter, Write};

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Writes one line of JSON, or else the words.
    pub fn write(
        self,
        to: &mut impl Write,
        value: &impl Serialize,
        words: impl FnOnce() -> String,
    ) -> Result<()> {
        if self.json {
            serde_json::to_writer(&mut *to, value).map_err(io::Error::from)?;
        } else {
            to.write_all(words().trim_end().as_bytes())?;
        }
        Ok(to.write_all(b"\n")?)
    }

    pub fn show(self, value: &impl Serialize, words: impl FnOnce() -> String) -> Result<()> {
        let mut stdout = BufWriter::new(io::stdout().lock());
        self.write(&mut stdout, value, words)?;
        Ok(stdout.flush()?)
    }
}

/// Columns with no lines between them. A heading that begins with `>` is set to the right.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    table_of(&headings.map(str::to_owned), rows.into_iter().map(Vec::from))
}

pub fn table_of(headings: &[String], rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_content_arrangement(ContentArrangement::Disabled);
    table.set_header(headings.iter().map(|heading| heading.trim_start_matches('>')));
    table.add_rows(rows.map(|row| row.into_iter().map(printable)));
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        if heading.starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}
