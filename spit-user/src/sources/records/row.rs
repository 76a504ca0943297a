//! Reads one row as a leg of a call.

use super::cells::{self, Ending, OWN_FAILURE};
use super::columns::Columns;
use super::field::Field;
use super::layouts::Rows;
use super::{ANSWERED, Record, Role, Way};
use crate::config::Config;
use crate::model::naming::{Names, Reader, emergency};
use crate::model::trunks::Trunks;
use crate::text::dates::Dates;
use crate::text::table::{Row, heading};
use crate::text::{decode, quoted};
use anyhow::{Context, Result, bail, ensure};
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::sip::Party;
use spit_common::tables::CallFlags;
use spit_common::time::Time;
use std::borrow::Cow;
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

/// One row, by field.
struct Cells<'a>(&'a Columns, &'a Row);

impl<'a> Cells<'a> {
    #[inline]
    fn get(&self, field: Field) -> Cow<'a, str> {
        let Some(bytes) = self.0.place(field).and_then(|at| self.1.get(at)).map(<[u8]>::trim_ascii)
        else {
            return Cow::Borrowed("");
        };
        // A quote that follows a space is not taken off by the CSV reader.
        match bytes.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(bytes) {
            b"NULL" | b"\\N" => Cow::Borrowed(""),
            text => decode(text),
        }
    }

    fn seconds(&self, field: Field) -> Result<Option<Duration>> {
        Some(self.get(field))
            .filter(|text| !text.is_empty())
            .map(|text| cells::seconds(&text))
            .transpose()
    }

    fn ending(&self) -> Result<Ending> {
        let (status, cause, rows) =
            (self.get(Field::Status), self.get(Field::Cause), self.0.layout.rows);
        let said = cells::ending(&status, rows).with_context(|| {
            format!(
                "the status {} is not answered, no-answer, busy, cancelled, voicemail or failed",
                quoted(&*status)
            )
        })?;
        let has_talk = || self.seconds(Field::Talk).is_ok_and(|talk| talk > Some(Duration::ZERO));
        Ok(match said {
            Ending::Unsaid if !cause.is_empty() && !has_talk() => {
                cells::ending(&cause, rows).unwrap_or(Ending::Refused(OWN_FAILURE))
            }
            _ => said,
        })
    }

    /// Where the row itself shows which way its call went.
    fn way(&self, caller: &str, callee: &str) -> Option<Way> {
        let said = cells::direction(&self.get(Field::Direction));
        if self.0.layout.rows == Rows::Calls {
            return said.or(Some(Way::Either));
        }
        let channel = self.get(Field::Channel);
        let shown = || match cells::direction_of_context(&self.get(Field::Context)) {
            _ if self.0.has(Field::Method) => Some(Way::Either),
            _ if cells::is_extension(caller) && caller.len() < 5 => Some(Way::Out),
            Some(Way::In) => Some(Way::In),
            _ if cells::is_extension(caller)
                || cells::endpoint(&channel).is_some_and(cells::is_extension) =>
            {
                Some(Way::Out)
            }
            _ if cells::is_extension(callee) => Some(Way::In),
            _ if self.0.has(Field::Channel) && !self.get(Field::Dialled).is_empty() => {
                Some(Way::In)
            }
            // A call that a phone forwards has its first caller's number, and no account.
            None if !self.0.has(Field::Channel) && self.get(Field::Context) == "default" => {
                let is_forwarded =
                    self.0.has(Field::Extension) && self.get(Field::Extension).is_empty();
                Some(if is_forwarded { Way::In } else { Way::Out })
            }
            by_context => by_context,
        };
        said.or_else(shown)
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

    /// `None` for a header, a line of totals, or a transaction that is no part of a call.
    pub fn read(&mut self, row: &Row) -> Result<Option<Record>> {
        let (cells, headings) = (Cells(self.columns, row), &self.columns.headings);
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
            Err(_) if is_header() || is_totals() => Ok(None),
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
        match cells.get(Field::TimeOfDay) {
            _ if is_none => Ok(None),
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
            None => bail!("the duration \"\" is not a call's seconds"),
        };
        let mut length = cells.seconds(Field::Length)?;
        if length.is_none() && self.columns.layout.rows == Rows::Legs {
            length = self.time(cells, Field::End)?.map(|end| end.since(started));
        }
        Ok((
            cells.seconds(Field::Ringing)?.or(length.map(|length| length.saturating_sub(talk))),
            talk,
        ))
    }

    /// The leg's times and outcome.
    fn progress(&mut self, cells: &Cells<'_>) -> Result<Record> {
        let (is_pbx, ending) = (self.columns.layout.rows == Rows::Legs, cells.ending()?);
        let (started, role) = match (self.time(cells, Field::Start)?, self.previous) {
            (Some(started), _) => (started, Role::CALLERS),
            (None, Some(previous)) if is_pbx && !cells.get(Field::Callee).is_empty() => {
                (previous.ended, Role::PBXS)
            }
            (None, _) => bail!("the row has no timestamp"),
        };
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
        let by = cells.get(Field::HangUpBy);
        match cells::hung_up(&by) {
            Some(side) if status == ANSWERED => flags |= side,
            None if !is_pbx => bail!("hangup_by is {}, and not caller or callee", quoted(&*by)),
            _ => {}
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
        leg.source = cells::source(&cells.get(Field::Source), self.trunks)?;
        if let Some(trunk) = self.trunks.find(leg.source).filter(|_| leg.source != Address::UNKNOWN)
        {
            let role = self.trunks.role(trunk);
            flags.set(CallFlags::TRUNK, role.is_trusted_trunk());
            flags.set(CallFlags::ALLOWED, role.contains(spit_common::listing::Role::OWN_SERVER));
            leg.trunk = trunk;
        }
        let [caller, callee, dialled] =
            [Field::Caller, Field::Callee, Field::Dialled].map(|field| cells.get(field));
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
        let is_call_to_did = way != Some(Way::Out) && dialled.len() > 1;
        leg.callee = if is_call_to_did { self.party(dialled)?.identity() } else { identity };
        (leg.flags, leg.way) = (flags.bits(), way.unwrap_or(Way::Unknown) as u8);
        if self.columns.layout.rows == Rows::Legs {
            self.add_channels(&mut leg, cells, caller, is_call_to_did)?;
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
        if channel.starts_with("Local/") || cells.get(Field::Leg) == "b" {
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
