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

/// The ways in which a call can match, each of which one index can answer.
fn alternatives(party: &Party, columns: &[&str]) -> Vec<Condition> {
    let bytes = |address: IpAddr| address_bytes(address.into()).to_vec();
    let named = |column: &&str, name: &String| {
        let desks = Condition::starts_with(column, &format!("{name};"));
        [Condition::new(format!("{column} = ?"), [name.clone()]), desks]
    };
    match party {
        Party::Name(name) => columns.iter().flat_map(|column| named(column, name)).collect(),
        Party::Prefix(digits) => {
            let mut numbers = Condition::starts_with(columns[0], digits);
            numbers.0 += &format!(" AND {} NOT GLOB '*@*'", columns[0]);
            vec![numbers]
        }
        Party::Domain(name) => {
            vec![Condition::new(format!("'@' || {} GLOB ?", columns[0]), [format!("*[@.]{name}")])]
        }
        Party::Containing(text, callers) => {
            let sql: &str = "(instr(lower(caller), lower(?)) OR instr(lower(callee), lower(?)))";
            let named = callers.iter().map(|name| Condition::new("caller = ?", [name.clone()]));
            named.chain([Condition::new(sql, [text.clone(), text.clone()])]).collect()
        }
        Party::Signer(signed) => vec![match signed.origid.clone() {
            Some(origid) => {
                Condition::new("signer = ? AND origid = ?", [signed.signer.clone(), origid])
            }
            None => Condition::new("signer = ?", [signed.signer.clone()]),
        }],
        Party::Source(one) if one.network() == one.broadcast() => {
            vec![Condition::new("address = ?", [bytes(one.addr())])]
        }
        Party::Source(range) => {
            vec![Condition::new(
                "address BETWEEN ? AND ?",
                [range.network(), range.broadcast()].map(bytes),
            )]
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
fn query(search: &Search) -> Condition {
    let call_id = search.call_id.iter().map(|id| vec![Condition::new("call_id = ?", [id.clone()])]);
    let party = search.party.iter().map(|party| alternatives(party, &["caller", "callee"]));
    let callee = search.callee.iter().map(|callee| alternatives(callee, &["callee"]));
    let mut terms = call_id.chain(party).chain(callee);
    let leading = terms.next().unwrap_or_else(|| vec![Condition("TRUE".to_owned(), Vec::new())]);
    let either = |term: Vec<Condition>| {
        let Condition(text, values) = Condition::join(term, " OR ");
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
    let select = |alternative: Condition| {
        let Condition(text, values) = Condition::join([alternative, others.clone()], " AND ");
        Condition(
            format!("SELECT * FROM (SELECT {COLUMNS} FROM calls WHERE {text} {latest})"),
            values,
        )
    };
    let Condition(text, values) = Condition::join(leading.into_iter().map(select), " UNION ");
    Condition(format!("{text} {latest}"), values)
}

fn reading<T>(path: &Path, work: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Result<T> {
    Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)
        .and_then(|connection| work(&connection))
        .with_context(|| format!("cannot read the history {}", path.display()))
}

/// The oldest first.
pub fn run(path: &Path, search: &Search) -> Result<Vec<PastCall>> {
    let Condition(text, values) = query(search);
    let mut calls: Vec<PastCall> = reading(path, |connection| {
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
