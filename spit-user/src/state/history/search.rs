//! Finds calls in the history.

use super::table::{address_bytes, nanoseconds};
use crate::model::call_history::{Party, PastCall, Search, Tally};
use crate::text::timestamp;
use anyhow::{Context, Result};
use rusqlite::types::Value;
use rusqlite::{Connection, OpenFlags, Row, params_from_iter};
use spit_common::time::Time;
use std::net::IpAddr;
use std::path::Path;

const COLUMNS: &str = "time, caller, callee, source, outcome, reason, seconds, call_id, trunk, customer, \
                       attestation, signer, origid, count, rowid";

/// A range with fewer calls is read by its own index and sorted. One with more is soon found among the
/// latest calls, which is where SQLite would look for both.
const FEW_CALLS: u32 = 10_000;

/// Some SQL, and the values of its parameters.
#[derive(Clone, Default)]
struct Condition(String, Vec<Value>);

impl Condition {
    fn new<const N: usize>(sql: impl Into<String>, values: [impl Into<Value>; N]) -> Self {
        Self(sql.into(), values.map(Into::into).into())
    }

    fn starts_with(column: &str, start: &str) -> Self {
        let bounds = [start.to_owned(), format!("{start}{}", char::MAX)];
        Self::new(format!("{column} >= ? AND {column} < ?"), bounds)
    }

    fn join(all: impl IntoIterator<Item = Self>, by: &str) -> Self {
        let (texts, values): (Vec<String>, Vec<Vec<Value>>) =
            all.into_iter().map(|Self(text, values)| (text, values)).unzip();
        Self(texts.join(by), values.concat())
    }
}

/// A way in which a call can match, which one index can answer.
struct Alternative {
    condition: Condition,
    /// The column, if the condition is a range of one.
    range_of: Option<&'static str>,
}

impl Alternative {
    const fn new(condition: Condition) -> Self {
        Self { condition, range_of: None }
    }

    const fn range(column: &'static str, condition: Condition) -> Self {
        Self { condition, range_of: Some(column) }
    }

    /// What follows FROM.
    fn table(&self, connection: &Connection) -> rusqlite::Result<String> {
        let (Condition(text, values), Some(column)) = (&self.condition, self.range_of) else {
            return Ok("calls".to_owned());
        };
        let indexed: String = format!("calls INDEXED BY by_{column}");
        let sql = format!(
            "SELECT count(*) FROM (SELECT 1 FROM {indexed} WHERE {text} LIMIT {FEW_CALLS})"
        );
        let count: u32 = connection.query_row(&sql, params_from_iter(values), |row| row.get(0))?;
        Ok(if count < FEW_CALLS { indexed } else { "calls".to_owned() })
    }
}

fn alternatives(party: &Party, columns: &[&'static str]) -> Vec<Alternative> {
    let bytes = |address: IpAddr| address_bytes(address.into()).to_vec();
    let equals = |column: &str, name: &String| {
        Alternative::new(Condition::new(format!("{column} = ?"), [name.clone()]))
    };
    let desks = |column: &'static str, name: &String| {
        Alternative::range(column, Condition::starts_with(column, &format!("{name};")))
    };
    let one = |condition: Condition| vec![Alternative::new(condition)];
    match party {
        Party::Name(name) => {
            columns.iter().flat_map(|column| [equals(column, name), desks(column, name)]).collect()
        }
        Party::Prefix(digits) => {
            let mut numbers = Condition::starts_with(columns[0], digits);
            numbers.0 += &format!(" AND {} NOT GLOB '*@*'", columns[0]);
            vec![Alternative::range(columns[0], numbers)]
        }
        Party::Domain(name) => {
            one(Condition::new(format!("'@' || {} GLOB ?", columns[0]), [format!("*[@.]{name}")]))
        }
        Party::Containing(text, callers) => {
            let sql: &str = "(instr(lower(caller), lower(?)) OR instr(lower(callee), lower(?)))";
            let named = callers.iter().map(|name| equals("caller", name));
            named.chain(one(Condition::new(sql, [text.clone(), text.clone()]))).collect()
        }
        Party::Signer(signed) => one(match signed.origid.clone() {
            Some(origid) => {
                Condition::new("signer = ? AND origid = ?", [signed.signer.clone(), origid])
            }
            None => Condition::new("signer = ?", [signed.signer.clone()]),
        }),
        Party::Source(host) if host.network() == host.broadcast() => {
            one(Condition::new("address = ?", [bytes(host.addr())]))
        }
        Party::Source(range) => {
            let ends = [range.network(), range.broadcast()].map(bytes);
            vec![Alternative::range("address", Condition::new("address BETWEEN ? AND ?", ends))]
        }
    }
}

fn read(row: &Row<'_>) -> rusqlite::Result<PastCall> {
    Ok(PastCall {
        time: timestamp(Time(row.get::<_, i64>(0)? as u64)),
        caller: row.get(1)?,
        callee: row.get(2)?,
        source: row.get(3)?,
        outcome: row.get(4)?,
        reason: row.get(5)?,
        seconds: row.get::<_, Option<u32>>(6)?.map(u64::from),
        call_id: row.get(7)?,
        trunk: row.get(8)?,
        customer: row.get(9)?,
        attestation: row.get(10)?,
        signer: row.get(11)?,
        origid: row.get(12)?,
        count: row.get::<_, i64>(13)? as u64,
        place: (row.get(0)?, row.get(14)?),
    })
}

/// The narrowest of the search's terms picks the index, and each of its alternatives is asked apart.
/// SQLite would otherwise sort all calls of a busy number to find the latest few.
fn query(connection: &Connection, search: &Search) -> rusqlite::Result<Condition> {
    let call_id = search
        .call_id
        .iter()
        .map(|id| vec![Alternative::new(Condition::new("call_id = ?", [id.clone()]))]);
    let party = search.party.iter().map(|party| alternatives(party, &["caller", "callee"]));
    let callee = search.callee.iter().map(|callee| alternatives(callee, &["callee"]));
    let mut terms = call_id.chain(party).chain(callee);
    let leading = terms
        .next()
        .unwrap_or_else(|| vec![Alternative::new(Condition("TRUE".to_owned(), Vec::new()))]);
    let either = |term: Vec<Alternative>| {
        let Condition(text, values) =
            Condition::join(term.into_iter().map(|it| it.condition), " OR ");
        Condition(format!("({text})"), values)
    };
    let period =
        Condition::new("time >= ? AND time < ?", [search.since, search.until].map(nanoseconds));
    let before = search.before.map(|(time, row)| {
        Condition::new("time <= ? AND (time < ? OR rowid < ?)", [time, time, row])
    });
    let kept_away = search.kept_away.then(|| Condition("action NOT NULL".to_owned(), Vec::new()));
    let others =
        Condition::join(terms.map(either).chain([period]).chain(before).chain(kept_away), " AND ");
    let latest =
        format!("ORDER BY time DESC, rowid DESC LIMIT {}", search.count.min(i64::MAX as usize));
    let select = |alternative: Alternative| {
        let table: String = alternative.table(connection)?;
        let Condition(text, values) =
            Condition::join([alternative.condition, others.clone()], " AND ");
        let sql = format!("SELECT * FROM (SELECT {COLUMNS} FROM {table} WHERE {text} {latest})");
        Ok(Condition(sql, values))
    };
    let selects: Vec<Condition> =
        leading.into_iter().map(select).collect::<rusqlite::Result<_>>()?;
    let Condition(text, values) = Condition::join(selects, " UNION ");
    Ok(Condition(format!("{text} {latest}"), values))
}

fn reading<T>(path: &Path, work: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Result<T> {
    Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)
        .and_then(|connection| work(&connection))
        .with_context(|| format!("cannot read the history {}", path.display()))
}

/// The oldest first.
pub fn run(path: &Path, search: &Search) -> Result<Vec<PastCall>> {
    let mut calls: Vec<PastCall> = reading(path, |connection| {
        let Condition(text, values) = query(connection, search)?;
        connection.prepare(&text)?.query_map(params_from_iter(values), read)?.collect()
    })?;
    calls.reverse();
    Ok(calls)
}

pub fn tally(path: &Path, since: Time) -> Result<Tally> {
    const OUTCOMES: &str = "SELECT outcome, iif(is_noted, reason, ''), sum(count) FROM calls \
        WHERE time >= ? GROUP BY 1, 2";
    const CALLERS: &str = "SELECT caller, sum(count) FROM calls WHERE time >= ? AND action NOT NULL \
        GROUP BY +caller ORDER BY 2 DESC, 1 LIMIT 3";
    let since: [i64; 1] = [nanoseconds(since)];
    let count = |row: &Row<'_>, at: usize| row.get(at).map(i64::unsigned_abs);
    reading(path, |connection| {
        let (mut outcomes, mut callers) =
            (connection.prepare(OUTCOMES)?, connection.prepare(CALLERS)?);
        let outcomes =
            outcomes.query_map(since, |row| Ok((row.get(0)?, row.get(1)?, count(row, 2)?)))?;
        let callers = callers.query_map(since, |row| Ok((row.get(0)?, count(row, 1)?)))?;
        Ok(Tally {
            outcomes: outcomes.collect::<rusqlite::Result<_>>()?,
            callers: callers.collect::<rusqlite::Result<_>>()?,
        })
    })
}

#[cfg(test)]
mod tests {
    use super::super::{row, table::Table};
    use super::*;
    use rusqlite::StatementStatus;
    use spit_common::address::Address;
    use spit_detect::traffic::Signed;

    #[test]
    fn a_search_reads_only_a_few_of_the_calls() {
        const CALLS: u32 = 2 * FEW_CALLS;
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("history");
        let row = |number: u32| row::Row {
            started: Time::from_secs(number.into()),
            call_id: Some(number.to_string()),
            caller: format!("+13125{number:06}").into(),
            callee: format!("+12025550100;ext={number}").into(),
            peer: Address::v4(0x0a00_0000 + number),
            signed: Some(Signed { signer: number.to_string(), origid: None }),
            ..row::Row::default()
        };
        Table::open(&path).unwrap().write(&(0..CALLS).map(row).collect::<Vec<_>>()).unwrap();
        let connection = Connection::open(&path).unwrap();
        let latest = Search { until: Time::FOREVER, count: 50, ..Search::default() };
        let by = |party| Search { party: Some(party), ..latest.clone() };
        let to = |party| Search { callee: Some(party), ..latest.clone() };
        for (search, expected) in [
            (by(Party::Name("+13125000007".into())), 1),
            (by(Party::Name("+12025550100".into())), 50),
            (by(Party::Prefix("+1312500000".into())), 10),
            (by(Party::Prefix("+1".into())), 50),
            (by(Party::Source("10.0.0.7/32".parse().unwrap())), 1),
            (by(Party::Source("10.0.0.0/28".parse().unwrap())), 16),
            (by(Party::Source("10.0.0.0/8".parse().unwrap())), 50),
            (by(Party::Signer(Signed { signer: "7".into(), origid: None })), 1),
            (to(Party::Name("+12025550199".into())), 0),
            (to(Party::Prefix("+44".into())), 0),
            (Search { call_id: Some("7".into()), ..latest.clone() }, 1),
        ] {
            let Condition(text, values) = query(&connection, &search).unwrap();
            let mut statement = connection.prepare(&text).unwrap();
            let found = statement.query_map(params_from_iter(values), read).unwrap().count();
            let steps = statement.get_status(StatementStatus::VmStep);
            assert!(
                found == expected && steps < CALLS as i32,
                "{search:?}: {found} in {steps} steps"
            );
        }
    }
}
