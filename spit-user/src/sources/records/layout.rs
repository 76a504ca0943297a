//! Which column holds what, by a header or by the shape of a PBX's own file.

use crate::text::table::{Row, Table, heading};
use anyhow::{Result, bail, ensure};

const TIMESTAMP: &[&str] =
    &["timestamp", "start", "startstamp", "starttime", "calldate", "datetime", "time", "date"];
const CALLER: &[&str] = &["caller", "src", "calleridnumber", "from", "callingnumber"];
const CALLEE: &[&str] = &["callee", "dst", "destinationnumber", "to", "callednumber"];
/// Where there is `billsec`, `duration` includes the ringing.
const TALK: &[&str] = &["billsec", "duration", "durationseconds", "durations", "talktime"];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layout {
    pub timestamp: usize,
    /// The time of day, where the date has a column of its own.
    pub time_of_day: Option<usize>,
    pub caller: usize,
    pub callee: usize,
    pub talk: usize,
    /// From the start to the end, ringing included.
    pub length: Option<usize>,
    pub hangup_by: Option<usize>,
    pub status: Option<usize>,
    pub source: Option<usize>,
    /// Asterisk's last application.
    pub application: Option<usize>,
    /// Whether a status is one of FreeSWITCH's many hang-up causes.
    pub has_causes: bool,
    pub header: Option<Row>,
}

fn is_count(row: &Row, at: usize) -> bool {
    row.get(at).is_some_and(|cell| {
        !cell.is_empty() && cell.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.')
    })
}

fn is_constant(row: &Row, at: usize) -> bool {
    row.get(at).is_some_and(|cell| {
        cell.len() > 3 && cell.iter().all(|byte| byte.is_ascii_uppercase() || b"_ ".contains(byte))
    })
}

impl Layout {
    /// The cells that a row needs.
    pub fn width(&self) -> usize {
        1 + self.timestamp.max(self.caller).max(self.callee).max(self.talk)
    }

    /// `Master.csv` of Asterisk's `cdr_csv`.
    fn asterisk(row: &Row) -> Option<Self> {
        let shape = Self {
            caller: 1,
            callee: 2,
            application: Some(7),
            timestamp: 9,
            length: Some(12),
            talk: 13,
            status: Some(14),
            ..Self::default()
        };
        (is_count(row, 12) && is_count(row, 13) && is_constant(row, 14)).then_some(shape)
    }

    /// `Master.csv` of FreeSWITCH's `mod_cdr_csv`, with its "example" template.
    fn freeswitch(row: &Row) -> Option<Self> {
        let shape = Self {
            caller: 1,
            callee: 2,
            timestamp: 4,
            length: Some(7),
            talk: 8,
            status: Some(9),
            has_causes: true,
            ..Self::default()
        };
        (is_count(row, 7) && is_count(row, 8) && is_constant(row, 9)).then_some(shape)
    }

    /// Any row that names two of the four columns that are needed is a header.
    fn headed(row: &Row) -> Option<Result<Self>> {
        let headings: Vec<String> = row.iter().map(heading).collect();
        let find = |names: &[&str]| {
            names.iter().find_map(|name| headings.iter().position(|heading| heading == name))
        };
        let needed: [(&str, Option<usize>); 4] = [
            ("timestamp", find(TIMESTAMP)),
            ("caller", find(CALLER)),
            ("callee", find(CALLEE)),
            ("duration", find(TALK)),
        ];
        let build = || {
            let [Some(timestamp), Some(caller), Some(callee), Some(talk)] =
                needed.map(|(_, at)| at)
            else {
                let missing: Vec<&str> =
                    needed.iter().filter(|(_, at)| at.is_none()).map(|(name, _)| *name).collect();
                bail!("its header has no column {}", missing.join(" or "));
            };
            for name in [timestamp, caller, callee, talk].map(|at| &headings[at]) {
                ensure!(
                    headings.iter().filter(|heading| *heading == name).count() == 1,
                    "its header has the column {name} twice"
                );
            }
            let unit = String::from_utf8_lossy(&row[talk]).to_lowercase();
            ensure!(
                !["(m", "(h"].iter().any(|mark| unit.contains(mark)) || unit.contains(':'),
                "its durations must be seconds or h:mm:ss, and are headed {unit:?}"
            );
            let date = find(&["date"]).filter(|_| headings[timestamp] == "time");
            Ok(Self {
                timestamp: date.unwrap_or(timestamp),
                time_of_day: date.map(|_| timestamp),
                caller,
                callee,
                talk,
                length: find(&["duration"]).filter(|at| *at != talk),
                hangup_by: find(&["hangupby"]),
                status: find(&["status", "disposition", "hangupcause"]),
                source: find(&["source"]),
                application: find(&["lastapp"]),
                has_causes: find(&["status", "disposition"]).is_none(),
                header: Some(row.clone()),
            })
        };
        (needed.iter().filter(|(_, at)| at.is_some()).count() >= 2).then(build)
    }

    pub fn of(row: &Row) -> Option<Result<Self>> {
        Self::asterisk(row).or_else(|| Self::freeswitch(row)).map(Ok).or_else(|| Self::headed(row))
    }

    pub fn of_table(table: &mut Table) -> Result<Self> {
        match table.first().and_then(Self::of) {
            Some(layout) => {
                layout.map_err(|error| error.context(format!("cannot read {}", table.name)))
            }
            None if table.read(&mut Row::new())?.is_none() => bail!("{} is empty", table.name),
            None => bail!(
                "{} is not a capture, a Master.csv of Asterisk or FreeSWITCH, or CSV with the header timestamp,caller,callee,duration",
                table.name
            ),
        }
    }
}
