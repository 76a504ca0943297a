//! Reads one row as a leg of a call.

use super::by_field::{Cells, Unread};
use super::cells::{self, Ending};
use super::columns::Columns;
use super::field::Field;
use super::guess;
use super::layouts::Rows;
use super::{ANSWERED, Record, Role, Way};
use crate::config::Config;
use crate::model::naming::{Names, Reader, emergency};
use crate::model::trunks::Trunks;
use crate::text::dates::Dates;
use crate::text::table::{Row, heading};
use anyhow::{Result, bail, ensure};
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::sip::Party;
use spit_common::tables::CallFlags;
use spit_common::time::Time;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

/// For a cancelled call in a record that does not say how long it rang.
const BRIEF_RING: Duration = Duration::from_secs(3);
/// Unanswered, for no known reason.
const UNKNOWN: u16 = 0;

pub struct RowReader<'a> {
    pub columns: &'a Columns,
    trunks: &'a mut Trunks,
    dates: Dates,
    reader: &'a mut Reader,
    names: &'a mut Names,
    destinations: HashMap<Identity, CallFlags>,
    /// A row with no time of its own goes on from this one.
    previous: Option<Record>,
    /// The first number that may be national, if no region is set.
    pub national: Option<String>,
    has_region: bool,
}

/// Zero for an empty cell. Both halves of a `Local/` channel are one.
fn id(text: &str) -> u32 {
    let whole = text.strip_suffix(";1").or(text.strip_suffix(";2")).unwrap_or(text);
    if text.is_empty() {
        0
    } else {
        BuildHasherDefault::<DefaultHasher>::default().hash_one(whole) as u32 | 1
    }
}

impl<'a> RowReader<'a> {
    pub fn new(
        columns: &'a Columns,
        config: &Config,
        dates: Dates,
        reader: &'a mut Reader,
        names: &'a mut Names,
        trunks: &'a mut Trunks,
    ) -> Result<Self> {
        let emergency = emergency::numbers(config.region, &config.emergency, reader)?;
        let mut destinations: HashMap<Identity, CallFlags> =
            emergency.into_iter().map(|dialled| (dialled, CallFlags::EMERGENCY)).collect();
        for text in &config.voicemail {
            *destinations.entry(reader.party(text)?.dialled).or_default() |= CallFlags::DEPOSIT;
        }
        let has_region = config.region.is_some();
        Ok(Self {
            columns,
            trunks,
            dates,
            reader,
            names,
            destinations,
            previous: None,
            national: None,
            has_region,
        })
    }

    /// `None` for a header, a row of types or of totals, or a transaction that is no part of a call.
    pub fn read(&mut self, row: &Row, unread: &Unread) -> Result<Option<Record>> {
        let (cells, headings) = (Cells(self.columns, row, unread), &self.columns.headings);
        if !matches!(&*cells.get(Field::Method), "" | "INVITE" | "BYE") {
            return Ok(None);
        }
        let is_header = || {
            !headings.is_empty()
                && row.iter().map(heading).zip(headings).all(|(own, first)| own == *first)
        };
        let is_totals = || {
            row.iter()
                .map(heading)
                .find(|word| !word.is_empty())
                .is_some_and(|word| word == "total" || word == "totals")
        };
        match self.leg(&cells) {
            Err(_) if is_header() || is_totals() || cells::are_types(row) => Ok(None),
            Ok(_) if cells.get(Field::Start).is_empty() && is_totals() => Ok(None),
            leg => Ok(Some(*self.previous.insert(leg?))),
        }
    }

    fn party(&mut self, text: &str) -> Result<&Party> {
        let is_bare = text.len() >= 10
            && text.bytes().all(|byte| byte.is_ascii_digit())
            && !text.starts_with("00");
        if is_bare
            && !self.has_region
            && self.national.is_none()
            && (text.len() == 10 || text.starts_with('0'))
        {
            self.national = Some(text.to_owned());
        }
        let party = self.reader.party(text)?;
        self.names.learn(&party.name);
        Ok(party)
    }

    /// Some exports write a zero date where there is none.
    fn time(&mut self, cells: &Cells<'_>, field: Field) -> Result<Option<Time>> {
        let text = cells.get(field);
        let is_none = text.bytes().all(|byte| b"0-: ".contains(&byte))
            && (field != Field::Start || text.is_empty());
        let days: Option<f64> =
            self.columns.has_day_numbers.then(|| guess::day_number(&text)).flatten();
        match cells.get(Field::TimeOfDay) {
            _ if is_none => Ok(None),
            clock if let Some(days) = days => {
                let fraction = || {
                    clock
                        .replace(',', ".")
                        .parse::<f64>()
                        .or_else(|_| cells::seconds(&clock).map(|it| it.as_secs_f64() / 86_400.0))
                };
                let part: f64 =
                    if field == Field::Start && !clock.is_empty() { fraction()? } else { 0.0 };
                self.dates.read_day_number(days + part).map(Some)
            }
            clock if field == Field::Start && !clock.is_empty() => {
                self.dates.read(&format!("{text} {clock}")).map(Some)
            }
            _ => self.dates.read(&text).map(Some),
        }
    }

    /// How long it rang if the row says so, and how long it was answered for.
    fn lengths(
        &mut self,
        cells: &Cells<'_>,
        started: Time,
        ending: Ending,
    ) -> Result<(Option<Duration>, Duration)> {
        if !self.columns.has(Field::Talk) {
            let (answer, end) = (self.time(cells, Field::Answer)?, self.time(cells, Field::End)?);
            let talk = end.zip(answer).map_or(Duration::ZERO, |(end, answer)| end.since(answer));
            return Ok((answer.or(end).map(|settled| settled.since(started)), talk));
        }
        let talk = match cells.seconds(Field::Talk)? {
            Some(talk) => talk,
            None if matches!(ending, Ending::Refused(_))
                || self.columns.layout.rows == Rows::Legs =>
            {
                Duration::ZERO
            }
            None => cells.optional(Field::Talk, None).unwrap_or_default(),
        };
        let mut length = cells.optional_seconds(Field::Length);
        if length.is_none() && self.columns.layout.rows == Rows::Legs {
            length = cells
                .optional(Field::End, self.time(cells, Field::End).ok())
                .flatten()
                .map(|end| end.since(started));
        }
        Ok((
            cells
                .optional_seconds(Field::Ringing)
                .or(length.map(|length| length.saturating_sub(talk))),
            talk,
        ))
    }

    /// The leg's times and outcome.
    fn progress(&mut self, cells: &Cells<'_>) -> Result<Record> {
        let is_pbx: bool = self.columns.layout.rows == Rows::Legs;
        let (started, role) = match (self.time(cells, Field::Start)?, self.previous) {
            (Some(started), _) => (started, Role::CALLERS),
            (None, Some(previous)) if is_pbx && !cells.get(Field::Callee).is_empty() => {
                (previous.ended, Role::PBXS)
            }
            (None, _) => bail!("the row has no timestamp"),
        };
        let ending: Ending = cells.ending();
        let (ringing, talk) = self.lengths(cells, started, ending)?;
        let (status, mut flags) = match ending {
            Ending::Voicemail => (ANSWERED, CallFlags::DEPOSIT),
            // Only a PBX's own file tells a call of under a second from one that was not answered.
            Ending::Answered if is_pbx || ringing.is_some() => (ANSWERED, CallFlags::empty()),
            Ending::Answered | Ending::Unsaid => {
                (if talk.is_zero() { UNKNOWN } else { ANSWERED }, CallFlags::empty())
            }
            // A menu had answered before the phones rang in vain.
            Ending::Refused(480) if cells.0.has(Field::Application) && !talk.is_zero() => {
                (ANSWERED, CallFlags::empty())
            }
            // Asterisk writes a cancelled call as unanswered. How soon it ended tells the two apart.
            Ending::Refused(480) if cells.0.has(Field::Application) => (487, CallFlags::CANCELLED),
            Ending::Refused(487) if !cells.0.has(Field::Method) => (487, CallFlags::CANCELLED),
            Ending::Refused(status) => (status, CallFlags::empty()),
        };
        if cells.get(Field::Application).eq_ignore_ascii_case("voicemail") {
            flags |= CallFlags::DEPOSIT;
        }
        if status == ANSWERED {
            flags |= cells.hung_up();
        }
        let settled = started
            + ringing.unwrap_or(if status == ANSWERED { Duration::ZERO } else { BRIEF_RING });
        Ok(Record {
            started,
            settled,
            ended: settled + talk,
            status,
            flags: flags.bits(),
            role: role.bits(),
            ..Record::default()
        })
    }

    fn leg(&mut self, cells: &Cells<'_>) -> Result<Record> {
        let (row, needed, header) = (cells.1, self.columns.width(), self.columns.headings.len());
        ensure!(row.len() >= needed, "the row has {} of {needed} fields", row.len());
        ensure!(
            header == 0 || row.iter().skip(header).all(<[u8]>::is_empty),
            "the row has more fields than the header"
        );
        let mut leg = self.progress(cells)?;
        let mut flags = CallFlags::from_bits_retain(leg.flags) | CallFlags::PROVEN;
        let source = cells::source(&cells.get(Field::Source), self.trunks);
        leg.source = cells.optional(Field::Source, source).unwrap_or(Address::UNKNOWN);
        if let Some(trunk) = self.trunks.find(leg.source).filter(|_| leg.source != Address::UNKNOWN)
        {
            let role = self.trunks.role(trunk);
            flags.set(CallFlags::TRUNK, role.is_trusted_trunk());
            flags.set(CallFlags::ALLOWED, role.contains(spit_common::listing::Role::OWN_SERVER));
            leg.trunk = trunk;
        }
        let [mut caller, mut callee, dialled] =
            [Field::Caller, Field::Callee, Field::Dialled].map(|field| cells.get(field));
        if self.columns.has(Field::CalleeExtension) {
            if callee.is_empty() {
                callee = cells.get(Field::CalleeExtension);
            }
            if cells::direction(&cells.get(Field::Direction)) == Some(Way::Out) {
                caller = cells.get(Field::Extension);
            }
        }
        let [caller, callee, dialled] = [&caller, &callee, &dialled].map(|text| cells::party(text));
        let party = self.party(caller)?;
        // A record has no Contact to tell withheld callers apart. A lone 0 is an extension.
        leg.caller =
            if party.is_withheld() && caller != "0" { Identity::NONE } else { party.identity() };
        let way = cells.way(caller, callee);
        let (identity, destination) =
            self.party(callee).map(|party| (party.identity(), party.dialled))?;
        // A queue or a ring group may have the number of some emergency service.
        flags |= self.destinations.get(&destination).copied().unwrap_or_default();
        let did = (way != Some(Way::Out) && dialled.len() > 1)
            .then(|| self.party(dialled).map(Party::identity).ok());
        let did: Option<Identity> = did.and_then(|read| cells.optional(Field::Dialled, read));
        leg.callee = did.unwrap_or(identity);
        (leg.flags, leg.way) = (flags.bits(), way.unwrap_or(Way::Unknown) as u8);
        if self.columns.layout.rows == Rows::Legs {
            self.add_channels(&mut leg, cells, caller, did.is_some())?;
        } else if let Some(Way::Out | Way::Internal) = way {
            leg.origin = self.extension(cells, caller)?;
        }
        if self.columns.has(Field::CallId) {
            leg.ids[0] = id(&cells.get(Field::CallId));
        }
        Ok(leg)
    }

    /// The phone that the row names as having made its call.
    fn extension(&mut self, cells: &Cells<'_>, caller: &str) -> Result<Identity> {
        let named = cells.get(Field::Extension);
        let extension = [caller, &named].into_iter().find(|text| cells::is_extension(text));
        extension.map_or(Ok(Identity::NONE), |text| Ok(self.party(text)?.identity()))
    }

    /// What joins a leg to the others of its call, and the phones or trunks at its ends.
    fn add_channels(
        &mut self,
        leg: &mut Record,
        cells: &Cells<'_>,
        caller: &str,
        names_did: bool,
    ) -> Result<()> {
        let [channel, peer, own_id, peer_id, arguments, callee] = [
            Field::Channel,
            Field::PeerChannel,
            Field::LegId,
            Field::PeerLegId,
            Field::Arguments,
            Field::Callee,
        ]
        .map(|field| cells.get(field));
        // The name of a line's channel is the same for every call on it.
        let unique = |channel: &str| {
            if channel.starts_with("DAHDI/") || channel.starts_with("Zap/") {
                0
            } else {
                id(channel)
            }
        };
        leg.ids = [
            0,
            id(&own_id),
            unique(&channel),
            if peer.is_empty() { id(&peer_id) } else { unique(&peer) },
        ];
        let mut role = Role::from_bits_retain(leg.role) | Role::JOINS_BY_TIME;
        // FreeSWITCH reaches its voicemail by a leg of its own.
        let is_loopback: bool =
            cells.0.has(Field::Cause) && callee == "voicemail" && leg.status != ANSWERED;
        if channel.starts_with("Local/") || cells.get(Field::Leg) == "b" || is_loopback {
            role = (role - Role::CALLERS) | Role::PBXS;
        }
        let is_bridged =
            !peer.is_empty() || !peer_id.is_empty() || !cells.0.has(Field::PeerChannel);
        role.set(Role::BRIDGED, is_bridged && leg.flags & CallFlags::DEPOSIT.bits() == 0);
        role.set(Role::NAMES_DID, names_did);
        role.set(
            Role::DIALS_OUT,
            callee.len() >= 7
                && !peer.is_empty()
                && callee.get(callee.len() - 7..).is_some_and(|end| arguments.contains(end)),
        );
        role.set(Role::AWAITS_BYE, cells.get(Field::Method) == "INVITE" && leg.status == ANSWERED);
        role.set(Role::BYE, cells.get(Field::Method) == "BYE");
        leg.role = role.bits();
        leg.origin = match cells::endpoint(&channel) {
            Some(name) if !cells::is_extension(caller) => {
                self.reader.party(name).inspect(|party| self.names.learn(&party.name))?.identity()
            }
            _ => self.extension(cells, caller)?,
        };
        let rung = cells::endpoint(&peer)
            .or(Some(cells::party(&callee)))
            .filter(|name| cells::is_extension(name));
        leg.rung = rung.map_or(Ok(Identity::NONE), |name| self.party(name).map(Party::identity))?;
        Ok(())
    }
}
