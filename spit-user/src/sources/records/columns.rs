//! Which column of a file holds what, by its header or by its shape. `guess` does the rest.

use super::field::{Column, Field};
use super::guess;
use super::layouts::{KNOWN, KnownBy, Layout, PLAIN};
use crate::text::table::{Row, Table, heading};
use crate::text::{decode, printable, quoted};
use anyhow::{Context, Result, bail, ensure};

const NEEDED: [Field; 4] = [Field::Start, Field::Caller, Field::Callee, Field::Talk];
/// A heading that is nearly one of these is warned of.
const OPTIONAL: [Field; 4] = [Field::HangUpBy, Field::Status, Field::Source, Field::Direction];

const MOST_CANDIDATES: usize = 6;

pub struct Columns {
    pub layout: &'static Layout,
    places: [Option<usize>; Field::ALL.len()],
    /// Empty unless the file has a header.
    pub headings: Vec<String>,
    /// Its times are a spreadsheet's day numbers.
    pub has_day_numbers: bool,
    pub talk_is_in_milliseconds: bool,
}

fn has_shape(row: &Row, names: &str) -> bool {
    let fits = |(at, name): (usize, &str)| {
        let cell: &[u8] = row.get(at).unwrap_or_default().trim_ascii();
        let is = |test: fn(&u8) -> bool| !cell.is_empty() && cell.iter().all(test);
        match name {
            "duration" | "billsec" => is(|byte| byte.is_ascii_digit() || b".,".contains(byte)),
            "disposition" | "hangupcause" => {
                is(|byte| byte.is_ascii_uppercase() || b"_ ".contains(byte))
            }
            "historyid" => cell.starts_with(b"Call "),
            "timestart" => cell.first().is_some_and(u8::is_ascii_digit),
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

/// What the cells of a file with no known header could be.
fn by_contents(samples: &[Row]) -> String {
    let width: usize = samples.iter().map(Row::len).max().unwrap_or(0);
    let line = |field: Field| {
        let fitting =
            (0..width).filter(|at| guess::holds(field, samples, *at)).take(MOST_CANDIDATES);
        let flags: Vec<String> =
            fitting.map(|at| format!("--column {}={}", field.name(), at + 1)).collect();
        (!flags.is_empty()).then(|| format!("\n  {}", flags.join(" or ")))
    };
    let lines: Option<String> = NEEDED.into_iter().map(line).collect();
    lines
        .map(|lines| format!(". By what they hold, these could be right:{lines}"))
        .unwrap_or_default()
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

    fn new(layout: &'static Layout, headings: Vec<String>, samples: &[Row]) -> Self {
        let find =
            |name: &str| headings.iter().position(|heading| !name.is_empty() && heading == name);
        let place = |field: Field| match layout.columns.iter().find(|(own, _)| *own == field) {
            Some((_, name)) => find(name),
            // Of several columns for one field, a file may leave the better one empty.
            None => {
                let all = || field.headings().filter_map(find);
                let may_be_empty: bool = !NEEDED.contains(&field);
                all()
                    .find(|at| may_be_empty || guess::filled(samples, *at).next().is_some())
                    .or(all().next())
            }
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
        Self { layout, places, headings, has_day_numbers: false, talk_is_in_milliseconds: false }
    }

    fn missing(&self) -> Vec<Field> {
        let has_times = self.has(Field::Method) || self.has(Field::Answer) && self.has(Field::End);
        let is_missing = |field: &Field| !(self.has(*field) || *field == Field::Talk && has_times);
        NEEDED.into_iter().filter(is_missing).collect()
    }

    /// Any row that names two of the four columns that are needed is a header. A column that the
    /// operator gives by its number needs none.
    pub fn of(row: &Row, given: &[Column], samples: &[Row]) -> Option<Result<Self>> {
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
                ..Self::new(layout, names.split_whitespace().map(str::to_owned).collect(), &[])
            },
            KnownBy::Header(_) => Self::new(layout, headings, samples),
        };
        let is_text = |cell: &[u8]| cell.iter().filter(|byte| byte.is_ascii_digit()).count() < 4;
        let is_hinted = |field: &&Field| row.iter().any(|cell| guess::strength(**field, cell) > 0);
        let is_worded = row.len() >= NEEDED.len()
            && row.iter().all(is_text)
            && NEEDED.iter().filter(is_hinted).count() >= 3;
        let (mut unfound, is_named) = (None, columns.missing().len() <= 2 || is_worded);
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
                Some(place) => columns.assign(*field, place),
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
            None => columns.with_guesses(row, given, samples)?.checked(row, samples),
        })
    }

    fn assign(&mut self, field: Field, place: usize) {
        self.places
            .iter_mut()
            .filter(|other| **other == Some(place))
            .for_each(|other| *other = None);
        self.places[field as usize] = Some(place);
    }

    /// Takes the one column whose heading and cells both fit a field. Where it is in doubt, it names those
    /// that could be.
    fn with_guesses(mut self, header: &Row, given: &[Column], samples: &[Row]) -> Result<Self> {
        let is_given = |field: Field| given.iter().any(|column| column.field == field);
        let mut doubts: Vec<String> = Vec::new();
        for field in NEEDED.into_iter().filter(|field| !is_given(*field)) {
            let is_missing: bool = self.missing().contains(&field);
            // "Destination" may be a country, and "Caller" a name.
            let is_misled =
                |at: usize| self.layout.name == PLAIN.name && !guess::holds(field, samples, at);
            if !is_missing && !self.place(field).is_some_and(is_misled) {
                continue;
            }
            let is_taken = |other: &Field| NEEDED.contains(other) || is_given(*other);
            let is_free = |at: usize| {
                !Field::ALL.iter().any(|other| is_taken(other) && self.place(*other) == Some(at))
            };
            let (all, is_worded) = guess::candidates(field, header, samples, is_free);
            let flag = |at: &usize| match &header[*at] {
                name if !name.is_empty()
                    && !self.headings.is_empty()
                    && name
                        .iter()
                        .all(|byte| byte.is_ascii_alphanumeric() || b" _-./()".contains(byte)) =>
                {
                    format!("--column '{}={}'", field.name(), decode(name))
                }
                _ => format!("--column {}={}", field.name(), at + 1),
            };
            match all[..] {
                [one] if is_worded && !self.headings.is_empty() => self.assign(field, one),
                _ if !is_missing => {}
                [] => doubts.push(format!(
                    "its header has no column {0}: name it with --column {0}=HEADER",
                    field.name()
                )),
                _ => doubts.push(format!(
                    "it is not clear which column is the {}: give {}",
                    field.name(),
                    all.iter()
                        .take(MOST_CANDIDATES)
                        .map(flag)
                        .collect::<Vec<String>>()
                        .join(" or ")
                )),
            }
        }
        let hint: &str = if self.has(Field::Method) {
            ", or have acc's db_extra write src_user and dst_user"
        } else {
            ""
        };
        ensure!(doubts.is_empty(), "{}{hint}", doubts.join("\n  "));
        Ok(self)
    }

    /// A date with no time of day has that in another column.
    fn find_time_of_day(&mut self, header: &Row, samples: &[Row]) {
        let Some(start) = self
            .place(Field::Start)
            .filter(|_| !self.has(Field::TimeOfDay) && !self.headings.is_empty())
        else {
            return;
        };
        let is_free = |at: &usize| {
            !self.places.contains(&Some(*at)) && guess::strength(Field::Talk, &header[*at]) == 0
        };
        let mut clocks =
            (0..header.len()).filter(is_free).filter(|at| guess::holds_clock(samples, *at));
        let is_day = |text: String| {
            !text.contains(':')
                && (text.parse::<f64>().is_err() || guess::day_number(&text).is_some())
        };
        if guess::filled(samples, start).all(is_day) {
            self.places[Field::TimeOfDay as usize] =
                clocks.find(|at| guess::strength(Field::Start, &header[*at]) > 0);
        }
    }

    /// The heading that each field was taken from, as the file has it.
    pub fn taken(&self, header: &Row) -> Vec<(&'static str, String)> {
        let heading = |field: &Field| {
            Some((field.name(), printable(&*decode(header.get(self.place(*field)?)?))))
        };
        Field::ALL.iter().filter(|_| !self.headings.is_empty()).filter_map(heading).collect()
    }

    fn checked(mut self, header: &Row, samples: &[Row]) -> Result<Self> {
        self.find_time_of_day(header, samples);
        let mended = |row: &Row| self.layout.mended(row).unwrap_or_else(|| row.clone());
        let samples: Vec<Row> = samples.iter().map(mended).collect();
        self.has_day_numbers =
            self.place(Field::Start).is_some_and(|at| guess::holds_day_numbers(&samples, at));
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
            let is_in = |units: &str| {
                guess::words(&header[talk])
                    .iter()
                    .any(|word| units.split(' ').any(|unit| unit == word))
            };
            self.talk_is_in_milliseconds =
                is_in("ms msec msecs millis milliseconds billmsec mduration");
            ensure!(
                !is_in("m min mins minutes h hours us usec")
                    || unit.contains(':')
                    || guess::filled(&samples, talk).any(|text| text.contains(':')),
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
        match table.first().and_then(|row| Self::of(row, given, &table.samples)) {
            Some(columns) => columns.with_context(|| format!("cannot read {}", table.name)),
            None if table.read(&mut Row::new())?.is_none() => bail!("{} is empty", table.name),
            None => bail!(
                "{} is not a capture, an export that spit knows, or CSV with the header timestamp,caller,callee,duration: \
                 name its columns with --column FIELD=HEADER or FIELD=NUMBER{}",
                table.name,
                by_contents(&table.samples)
            ),
        }
    }
}
