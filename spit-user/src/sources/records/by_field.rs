//! One row of call records, by field. A cell that cannot be read is left out and counted, unless the row is
//! nothing without it.

use super::Way;
use super::cells::{self, Ending, OWN_FAILURE};
use super::columns::Columns;
use super::field::Field;
use super::layouts::Rows;
use crate::text::table::Row;
use crate::text::{grouped, quoted};
use anyhow::Result;
use spit_common::tables::CallFlags;
use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

/// The cells that were left out: for each field how many, and the first.
#[derive(Default)]
pub struct Unread(RefCell<BTreeMap<Field, (u64, String)>>);

impl Unread {
    pub fn warning(&self) -> Option<String> {
        let each = |(field, (count, first)): (&Field, &(u64, String))| {
            format!("{} of {}, such as {first}", grouped(*count), field.name())
        };
        let all: Vec<String> = self.0.borrow().iter().map(each).collect();
        (!all.is_empty()).then(|| {
            format!(
                "some cells were not understood, and their rows were read without them: {}",
                all.join("; ")
            )
        })
    }
}

pub struct Cells<'a>(pub &'a Columns, pub &'a Row, pub &'a Unread);

impl<'a> Cells<'a> {
    #[inline]
    pub fn get(&self, field: Field) -> Cow<'a, str> {
        self.0.place(field).and_then(|at| self.1.get(at)).map_or(Cow::Borrowed(""), cells::text)
    }

    /// Counts the field's cell if nothing was `read` from it.
    pub fn optional<T>(&self, field: Field, read: Option<T>) -> Option<T> {
        if read.is_none() {
            self.2
                .0
                .borrow_mut()
                .entry(field)
                .or_insert_with(|| (0, quoted(&*self.get(field))))
                .0 += 1;
        }
        read
    }

    pub fn seconds(&self, field: Field) -> Result<Option<Duration>> {
        let text = self.get(field);
        if field == Field::Talk
            && self.0.talk_is_in_milliseconds
            && let Ok(milliseconds) = text.parse::<f64>()
        {
            return cells::seconds(&(milliseconds / 1e3).to_string()).map(Some);
        }
        Some(text).filter(|text| !text.is_empty()).map(|text| cells::seconds(&text)).transpose()
    }

    pub fn optional_seconds(&self, field: Field) -> Option<Duration> {
        self.optional(field, self.seconds(field).ok()).flatten()
    }

    fn causes(&self) -> Option<[u32; 2]> {
        let [caller, callee] =
            [Field::CallerCause, Field::CalleeCause].map(|field| self.get(field).parse().ok());
        caller.zip(callee).map(Into::into)
    }

    pub fn ending(&self) -> Ending {
        let (cause, rows) = (self.get(Field::Cause), self.0.layout.rows);
        let said = self.optional(Field::Status, cells::ending(&self.get(Field::Status), rows));
        let has_talk = || self.seconds(Field::Talk).is_ok_and(|talk| talk > Some(Duration::ZERO));
        match said.unwrap_or(Ending::Unsaid) {
            Ending::Unsaid if !cause.is_empty() && !has_talk() => {
                cells::ending(&cause, rows).unwrap_or(Ending::Refused(OWN_FAILURE))
            }
            Ending::Unsaid => self
                .causes()
                .filter(|_| !has_talk())
                .map_or(Ending::Unsaid, cells::ending_by_causes),
            said => said,
        }
    }

    /// Which side ended the call, if the row says.
    pub fn hung_up(&self) -> CallFlags {
        let by = self.get(Field::HangUpBy);
        let side = |is_caller: bool| {
            if is_caller { CallFlags::CALLER_HUNG_UP } else { CallFlags::CALLEE_HUNG_UP }
        };
        match (self.causes(), by.strip_suffix(" hung up")) {
            (Some([16, 0]), _) => side(true),
            (Some([0, 16]), _) => side(false),
            // Yeastar names the party.
            (_, Some(party)) if cells::hung_up(party).is_none() => {
                side(cells::party(party) == cells::party(&self.get(Field::Caller)))
            }
            // A PBX has many other reasons for which a call ends.
            (_, party) if self.0.layout.rows == Rows::Legs => {
                cells::hung_up(party.unwrap_or(&by)).unwrap_or_default()
            }
            (_, party) => self
                .optional(Field::HangUpBy, cells::hung_up(party.unwrap_or(&by)))
                .unwrap_or_default(),
        }
    }

    /// Where the row itself shows which way its call went.
    pub fn way(&self, caller: &str, callee: &str) -> Option<Way> {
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
