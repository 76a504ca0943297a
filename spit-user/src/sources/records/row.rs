//! Reads one row as a call.

use super::Record;
use super::layout::Layout;
use crate::config::Config;
use crate::model::naming::{Names, Reader, emergency};
use crate::model::trunks::Trunks;
use crate::text::dates::Dates;
use crate::text::quoted;
use crate::text::table::{Row, heading};
use anyhow::{Context, Result, bail, ensure};
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::sip::Party;
use spit_common::tables::CallFlags;
use spit_common::time::Time;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

/// Anything longer is a mistake, such as a timestamp in the wrong column.
const LONGEST_CALL: f64 = 31.0 * 86_400.0;
/// For a cancelled call in a record that does not say how long it rang.
const BRIEF_RING: Duration = Duration::from_secs(3);

const ANSWERED: u32 = 200;
/// Unanswered, for no known reason.
const UNKNOWN: u32 = 0;

pub struct RowReader<'a> {
    layout: &'a Layout,
    trunks: Trunks,
    dates: Dates,
    reader: &'a mut Reader,
    names: &'a mut Names,
    destinations: HashMap<Identity, CallFlags>,
    /// It waits for the next row, since a PBX writes one for each phone that a call rang.
    pub last: Option<Record>,
}

fn cell(row: &Row, at: Option<usize>) -> Result<&str> {
    let bytes: &[u8] = at.and_then(|at| row.get(at)).unwrap_or_default().trim_ascii();
    let text: &str =
        str::from_utf8(bytes).ok().with_context(|| format!("{} is not UTF-8", quoted(bytes)))?;
    // A quote that follows a space is not taken off by the CSV reader.
    Ok(text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(text))
}

/// Seconds, or `h:mm:ss`. Zero or less is no time.
fn seconds(text: &str) -> Result<Duration> {
    let number = |part: &str| {
        part.parse::<u32>()
            .map(f64::from)
            .or_else(|_| part.replace(',', ".").replace('\u{2212}', "-").parse())
            .ok()
    };
    let is_grouped =
        text.rsplit_once(',').is_some_and(|(whole, rest)| rest.len() == 3 && whole != "0");
    ensure!(
        !is_grouped,
        "the duration {} may have a decimal comma or a thousands separator",
        quoted(text)
    );
    let total = text.split(':').try_fold(0.0, |sum, part| Some(sum * 60.0 + number(part)?));
    let total = total.filter(|seconds| seconds.is_finite() && *seconds < LONGEST_CALL);
    Ok(Duration::from_secs_f64(
        total
            .with_context(|| format!("the duration {} is not a call's seconds", quoted(text)))?
            .max(0.0),
    ))
}

fn outcome(text: &str, talked: bool, has_causes: bool) -> Result<(u32, CallFlags)> {
    let by_talk = if talked { ANSWERED } else { UNKNOWN };
    Ok(match heading(text.as_bytes()).as_str() {
        "" => (by_talk, CallFlags::empty()),
        "voicemail" => (ANSWERED, CallFlags::DEPOSIT),
        _ if has_causes && talked => (ANSWERED, CallFlags::empty()),
        "answered" => (ANSWERED, CallFlags::empty()),
        "noanswer" | "nouserresponse" | "callrejected" | "usernotregistered"
        | "subscriberabsent" => (480, CallFlags::empty()),
        "busy" | "userbusy" => (486, CallFlags::empty()),
        "cancelled" | "canceled" | "cancel" | "originatorcancel" => (487, CallFlags::CANCELLED),
        "failed" | "unallocatednumber" | "noroutedestination" | "invalidnumberformat" => {
            (404, CallFlags::empty())
        }
        "normalclearing" => (by_talk, CallFlags::empty()),
        // The gateway's own failure, which says nothing of the caller.
        "congestion" => (503, CallFlags::empty()),
        _ if has_causes => (503, CallFlags::empty()),
        _ => bail!(
            "the status {} is not answered, no-answer, busy, cancelled, voicemail or failed",
            quoted(text)
        ),
    })
}

fn source(text: &str) -> Result<Address> {
    let address: Option<IpAddr> =
        text.parse().or_else(|_| text.parse().map(|socket: SocketAddr| socket.ip())).ok();
    match address {
        Some(address) => Ok(address.to_canonical().into()),
        None if text.is_empty() => Ok(Address::UNKNOWN),
        None => bail!("the source {} is not an IP address", quoted(text)),
    }
}

impl<'a> RowReader<'a> {
    pub fn new(
        layout: &'a Layout,
        config: &'a Config,
        dates: Dates,
        reader: &'a mut Reader,
        names: &'a mut Names,
    ) -> Result<Self> {
        let emergency = emergency::numbers(config.region, &config.emergency, reader)?;
        let mut destinations: HashMap<Identity, CallFlags> =
            emergency.into_iter().map(|dialled| (dialled, CallFlags::EMERGENCY)).collect();
        for text in &config.voicemail {
            *destinations.entry(reader.party(text)?.dialled).or_default() |= CallFlags::DEPOSIT;
        }
        Ok(Self {
            layout,
            trunks: config.trunks()?,
            dates,
            reader,
            names,
            destinations,
            last: None,
        })
    }

    /// `None` for a header. Of a PBX's file, gives the call before once this row is of another.
    pub fn read(&mut self, row: &Row) -> Result<Option<Record>> {
        let layout = self.layout;
        let is_header =
            |header: &Row| header.iter().zip(row).all(|(ours, its)| ours == its.trim_ascii());
        match self.call(row) {
            Err(_)
                if layout.header.as_ref().is_some_and(is_header)
                    || Layout::of(row).is_some_and(|found| {
                        found.is_ok_and(|other| {
                            other.header.is_some()
                                && Layout { header: layout.header.clone(), ..other } == *layout
                        })
                    }) =>
            {
                Ok(None)
            }
            Ok(record) if layout.length.is_some() => {
                let call = |record: &Record| (record.started, record.caller, record.callee);
                if let Some(last) = self.last.as_mut().filter(|last| call(last) == call(&record)) {
                    *last = if u32::from(record.status) == ANSWERED { record } else { *last };
                    return Ok(None);
                }
                Ok(self.last.replace(record))
            }
            read => read.map(Some),
        }
    }

    fn party(&mut self, text: &str) -> Result<&Party> {
        let party = self.reader.party(text)?;
        self.names.learn(&party.name);
        Ok(party)
    }

    fn call(&mut self, row: &Row) -> Result<Record> {
        let layout = self.layout;
        let needed = layout.width();
        ensure!(row.len() >= needed, "the row has {} of {needed} fields", row.len());
        if let Some(header) = &layout.header {
            ensure!(
                row.iter().skip(header.len()).all(<[u8]>::is_empty),
                "the row has more fields than the header"
            );
        }
        let date = cell(row, Some(layout.timestamp))?;
        let started: Time = match layout.time_of_day {
            Some(_) => self.dates.read(&format!("{date} {}", cell(row, layout.time_of_day)?))?,
            None => self.dates.read(date)?,
        };
        let status = cell(row, layout.status)?;
        let talk = match cell(row, Some(layout.talk))? {
            "" if !status.is_empty()
                && outcome(status, false, layout.has_causes)?.0 != ANSWERED =>
            {
                Duration::ZERO
            }
            text => seconds(text)?,
        };
        let (mut status, mut flags) = outcome(status, !talk.is_zero(), layout.has_causes)?;
        // Only a PBX's own file tells a call of under a second from one that was not answered.
        if status == ANSWERED
            && talk.is_zero()
            && layout.length.is_none()
            && !flags.contains(CallFlags::DEPOSIT)
        {
            status = UNKNOWN;
        }
        let ringing: Duration = match layout.length {
            Some(_) => seconds(cell(row, layout.length)?)?.saturating_sub(talk),
            None if status == ANSWERED => Duration::ZERO,
            None => BRIEF_RING,
        };
        // Asterisk writes a cancelled call as unanswered. How soon it ended tells the two apart.
        if status == 480 && layout.application.is_some() {
            (status, flags) = (487, CallFlags::CANCELLED);
        }
        flags.set(
            CallFlags::DEPOSIT,
            flags.contains(CallFlags::DEPOSIT)
                || cell(row, layout.application)?.eq_ignore_ascii_case("voicemail"),
        );
        flags |= match cell(row, layout.hangup_by)? {
            text if text.eq_ignore_ascii_case("caller") => CallFlags::CALLER_HUNG_UP,
            text if text.eq_ignore_ascii_case("callee") => CallFlags::CALLEE_HUNG_UP,
            "" => CallFlags::empty(),
            text => bail!("hangup_by is {}, and not caller or callee", quoted(text)),
        };
        if status != ANSWERED {
            flags -= CallFlags::CALLER_HUNG_UP | CallFlags::CALLEE_HUNG_UP;
        }
        let source = source(cell(row, layout.source)?)?;
        let trunk = self.trunks.find(source).filter(|_| source != Address::UNKNOWN);
        flags.set(CallFlags::TRUNK, trunk.is_some());
        let caller = self.party(cell(row, Some(layout.caller))?)?;
        // A record has no Contact to tell withheld callers apart. A lone 0 is an extension.
        let is_withheld = caller.is_withheld() && cell(row, Some(layout.caller))? != "0";
        let caller = if is_withheld { Identity::NONE } else { caller.identity() };
        let (callee, dialled) = self
            .party(cell(row, Some(layout.callee))?)
            .map(|party| (party.identity(), party.dialled))?;
        flags |= self.destinations.get(&dialled).copied().unwrap_or_default();
        let (settled, flags) = (started + ringing, flags | CallFlags::PROVEN);
        Ok(Record {
            started,
            place: 0,
            settled,
            ended: settled + talk,
            caller,
            callee,
            source,
            trunk: trunk.unwrap_or(0),
            status: status as u16,
            flags: flags.bits(),
        })
    }
}
