//! Which column of a file holds what, by its header or by its shape.

use super::field::{Column, Field};
use super::layouts::{KNOWN, KnownBy, Layout, PLAIN};
use crate::text::table::{Row, Table, heading};
use crate::text::{decode, quoted};
use anyhow::{Context, Result, bail, ensure};

const NEEDED: [Field; 4] = [Field::Start, Field::Caller, Field::Callee, Field::Talk];
/// A heading that is nearly one of these is warned of.
const OPTIONAL: [Field; 4] = [Field::HangUpBy, Field::Status, Field::Source, Field::Direction];

pub struct Columns {
    pub layout: &'static Layout,
    places: [Option<usize>; Field::ALL.len()],
    /// Empty unless the file has a header.
    pub headings: Vec<String>,
}

fn has_shape(row: &Row, names: &str) -> bool {
    let fits = |(at, name): (usize, &str)| {
        let is = |test: fn(&u8) -> bool| {
            row.get(at).is_some_and(|cell| !cell.is_empty() && cell.iter().all(test))
        };
        match name {
            "duration" | "billsec" => is(|byte| byte.is_ascii_digit() || b".,".contains(byte)),
            "disposition" | "hangupcause" => {
                is(|byte| byte.is_ascii_uppercase() || b"_ ".contains(byte))
            }
            "historyid" => row.get(at).is_some_and(|cell| cell.starts_with(b"Call ")),
            "timestart" => {
                row.get(at).is_some_and(|cell| cell.first().is_some_and(u8::is_ascii_digit))
            }
            _ => true,
        }
    };
    names.split_whitespace().enumerate().all(fits)
}

/// FreeSWITCH writes a caller's name first, and as it came. One with quotes and commas takes several cells.
/// This gives such a row with one cell for the name.
fn with_whole_name(row: &Row, names: &str) -> Option<Row> {
    if !names.starts_with("calleridname") || has_shape(row, names) {
        return None;
    }
    let surplus = 1..row.len().saturating_sub(names.split_whitespace().count() - 1);
    surplus.map(|cells| row.iter().skip(cells).collect()).find(|rest: &Row| has_shape(rest, names))
}

impl Layout {
    /// The row as it was meant, if that is not how it stands.
    pub fn mended(&self, row: &Row) -> Option<Row> {
        if let KnownBy::Shape(names) = self.known_by { with_whole_name(row, names) } else { None }
    }
}

impl Columns {
    pub const fn place(&self, field: Field) -> Option<usize> {
        self.places[field as usize]
    }

    pub const fn has(&self, field: Field) -> bool {
        self.place(field).is_some()
    }

    /// The cells that a row needs.
    pub fn width(&self) -> usize {
        1 + NEEDED.iter().filter_map(|field| self.place(*field)).max().unwrap_or(0)
    }

    fn new(layout: &'static Layout, headings: Vec<String>) -> Self {
        let find =
            |name: &str| headings.iter().position(|heading| !name.is_empty() && heading == name);
        let place = |field: Field| match layout.columns.iter().find(|(own, _)| *own == field) {
            Some((_, name)) => find(name),
            None => field.headings().find_map(find),
        };
        let mut places: [_; Field::ALL.len()] =
            std::array::from_fn(|index| place(Field::ALL[index]));
        if places[Field::Start as usize] == find("time")
            && let Some(date) = find("date")
            && find("time").is_some()
        {
            (places[Field::Start as usize], places[Field::TimeOfDay as usize]) =
                (Some(date), find("time"));
        }
        Self { layout, places, headings }
    }

    fn missing(&self) -> Vec<&'static str> {
        let has_times = self.has(Field::Method) || self.has(Field::Answer) && self.has(Field::End);
        let is_missing = |field: &Field| !(self.has(*field) || *field == Field::Talk && has_times);
        NEEDED.into_iter().filter(is_missing).map(Field::name).collect()
    }

    /// Any row that names two of the four columns that are needed is a header. A column that the
    /// operator gives by its number needs none.
    pub fn of(row: &Row, given: &[Column]) -> Option<Result<Self>> {
        let headings: Vec<String> = row.iter().map(heading).collect();
        let fits = |layout: &&Layout| match layout.known_by {
            KnownBy::Shape(names) => has_shape(row, names) || layout.mended(row).is_some(),
            KnownBy::Header(names) => {
                names.split(' ').all(|name| headings.iter().any(|heading| heading == name))
            }
        };
        let layout = KNOWN.iter().find(fits).unwrap_or(&PLAIN);
        let mut columns = match layout.known_by {
            KnownBy::Shape(names) => Self {
                headings: Vec::new(),
                ..Self::new(layout, names.split_whitespace().map(str::to_owned).collect())
            },
            KnownBy::Header(_) => Self::new(layout, headings),
        };
        let (mut unfound, is_named) = (None, columns.missing().len() <= 2);
        for Column { field, header } in given {
            let exact = row
                .iter()
                .position(|cell| decode(cell).trim().to_lowercase() == header.to_lowercase());
            let loose = || {
                columns
                    .headings
                    .iter()
                    .position(|own| !own.is_empty() && *own == heading(header.as_bytes()))
            };
            let number =
                header.parse::<usize>().ok().filter(|number| (1..=row.len()).contains(number));
            match number.map(|number| number - 1).or(exact).or_else(loose) {
                Some(place) => {
                    columns
                        .places
                        .iter_mut()
                        .filter(|other| **other == Some(place))
                        .for_each(|other| *other = None);
                    columns.places[*field as usize] = Some(place);
                }
                None => unfound = Some(header),
            }
        }
        let is_data = |place: usize| row[place].iter().any(u8::is_ascii_digit);
        if !is_named
            && columns.place(Field::Start).is_some_and(is_data)
            && given.iter().all(|column| column.header.parse::<usize>().is_ok())
        {
            columns.headings.clear();
        }
        (columns.missing().len() <= 2 || is_named).then(|| match unfound {
            Some(header) => {
                bail!("--column names {}, which its header does not have", quoted(header))
            }
            None => columns.checked(row),
        })
    }

    fn checked(mut self, header: &Row) -> Result<Self> {
        if let [first, ..] = self.missing()[..] {
            let hint = if self.has(Field::Method) {
                ", or have acc's db_extra write src_user and dst_user"
            } else {
                ""
            };
            bail!(
                "its header has no column {}: name it with --column {first}=HEADER{hint}",
                self.missing().join(" or ")
            );
        }
        if self.place(Field::Length) == self.place(Field::Talk) {
            self.places[Field::Length as usize] = None;
        }
        for name in NEEDED
            .iter()
            .filter_map(|field| self.headings.get(self.place(*field)?))
            .filter(|name| !name.is_empty())
        {
            ensure!(
                self.headings.iter().filter(|heading| *heading == name).count() == 1,
                "its header has the column {name} twice"
            );
        }
        if let Some(talk) = self.place(Field::Talk).filter(|_| !self.headings.is_empty()) {
            let unit = decode(&header[talk]).to_lowercase();
            ensure!(
                !["(m", "(h"].iter().any(|mark| unit.contains(mark)) || unit.contains(':'),
                "its durations must be seconds or h:mm:ss, and are headed {unit:?}"
            );
        }
        Ok(self)
    }

    /// The headings that are not read, each with the field that it may be a misspelling of.
    pub fn near_misses(&self) -> impl Iterator<Item = (&str, Field)> {
        let unread =
            self.headings.iter().enumerate().filter(|(at, _)| !self.places.contains(&Some(*at)));
        unread.filter_map(|(_, own)| {
            let is_near = |field: &Field| {
                let name = heading(field.name().as_bytes());
                !self.has(*field)
                    && strsim::damerau_levenshtein(own, &name) <= if name.len() > 6 { 2 } else { 1 }
            };
            Some((own.as_str(), OPTIONAL.into_iter().find(is_near)?))
        })
    }

    pub fn of_table(table: &mut Table, given: &[Column]) -> Result<Self> {
        match table.first().and_then(|row| Self::of(row, given)) {
            Some(columns) => columns.with_context(|| format!("cannot read {}", table.name)),
            None if table.read(&mut Row::new())?.is_none() => bail!("{} is empty", table.name),
            None => bail!(
                "{} is not a capture, an export that spit knows, or CSV with the header timestamp,caller,callee,duration: \
                 name its columns with --column FIELD=HEADER",
                table.name
            ),
        }
    }
}
