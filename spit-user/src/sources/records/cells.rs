//! Reads the words, times and names that PBXs put in a cell.

use super::Way;
use super::layouts::Rows;
use crate::model::trunks::Trunks;
use crate::text::table::{Row, heading};
use crate::text::{decode, printable, quoted};
use anyhow::{Context, Result, ensure};
use spit_common::address::Address;
use spit_common::tables::CallFlags;
use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

/// Anything longer is a mistake, such as a timestamp in the wrong column.
const LONGEST_CALL: f64 = 31.0 * 86_400.0;
/// A longer name of digits is an account or a public number.
const EXTENSION_DIGITS: usize = 6;

/// How a leg ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// The cell leaves it to whether there was talk.
    Unsaid,
    Answered,
    Voicemail,
    /// With the SIP status that the caller would have got.
    Refused(u16),
}

/// The PBX's own failure, which says nothing of the caller.
pub const OWN_FAILURE: u16 = 503;

/// A cell without its padding. A database's null is empty.
#[inline]
pub fn text(bytes: &[u8]) -> Cow<'_, str> {
    let bytes: &[u8] = bytes.trim_ascii();
    // A quote that follows a space is not taken off by the CSV reader.
    match bytes.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(bytes) {
        b"NULL" | b"\\N" => Cow::Borrowed(""),
        text => decode(text),
    }
}

/// Whether a row gives the SQL type of each column, as the second of CUCM's does.
pub fn are_types(row: &Row) -> bool {
    const TYPES: [&str; 6] = ["integer", "varchar", "uniqueidentifier", "bigint", "int", "char"];
    2 * row.iter().filter(|cell| TYPES.contains(&&*heading(cell))).count() > row.len()
}

/// Seconds, `h:mm:ss`, or `1m 35s`. Zero or less is no time.
pub fn seconds(text: &str) -> Result<Duration> {
    if let Some(plain) = text.parse().ok().filter(|seconds| (0.0..LONGEST_CALL).contains(seconds)) {
        return Ok(Duration::from_secs_f64(plain));
    }
    // Issabel writes it twice: `95s (1m 35s)`.
    let first: &str = text.split_once(" (").map_or(text, |(first, _)| first);
    if let Some(spelt) = humantime::parse_duration(&first.to_lowercase())
        .ok()
        .filter(|it| it.as_secs_f64() < LONGEST_CALL)
    {
        return Ok(spelt);
    }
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

pub fn ending(text: &str, rows: Rows) -> Option<Ending> {
    Some(match heading(text.as_bytes()).as_str() {
        "answered" | "completed" | "answer" | "connected" => Ending::Answered,
        "" | "normalclearing" | "inprogress" | "redirected" | "waiting" | "ringing" | "queued"
        | "none" | "unknown" => Ending::Unsaid,
        "voicemail" => Ending::Voicemail,
        "noanswer" | "unanswered" | "notanswered" | "missed" | "nouserresponse"
        | "callrejected" | "usernotregistered" | "subscriberabsent" => Ending::Refused(480),
        "busy" | "userbusy" => Ending::Refused(486),
        "cancelled" | "canceled" | "cancel" | "originatorcancel" | "abandoned" => {
            Ending::Refused(487)
        }
        "failed" if rows == Rows::Calls => Ending::Refused(404),
        "unallocatednumber" | "noroutedestination" | "invalidnumberformat" => Ending::Refused(404),
        "failed" | "congestion" => Ending::Refused(OWN_FAILURE),
        code => match code.parse().ok()? {
            200..300 => Ending::Answered,
            status @ 300..700 => Ending::Refused(status),
            _ => return None,
        },
    })
}

/// How a call that was not answered ended, by the cause of Q.850 at its caller and at its callee.
pub fn ending_by_causes(causes: [u32; 2]) -> Ending {
    Ending::Refused(match causes {
        [1 | 3 | 22 | 28, _] | [_, 1 | 3 | 22 | 28] => 404,
        [17, _] | [_, 17] => 486,
        [_, 16 | 18..=21] => 480,
        [16 | 31, 0] => 487,
        _ => OWN_FAILURE,
    })
}

/// FreeSWITCH says what became of the caller's leg, and 3CX which side ended the call.
pub fn hung_up(text: &str) -> Option<CallFlags> {
    match heading(text.as_bytes()).as_str() {
        "caller" | "recvbye" | "terminatedbysrc" | "srcparticipantterminated" => {
            Some(CallFlags::CALLER_HUNG_UP)
        }
        "callee" | "sendbye" | "terminatedbydst" | "dstparticipantterminated" => {
            Some(CallFlags::CALLEE_HUNG_UP)
        }
        "" => Some(CallFlags::empty()),
        _ => None,
    }
}

pub fn direction(text: &str) -> Option<Way> {
    let word = heading(text.as_bytes());
    let begins = |starts: &[&str]| starts.iter().any(|start| word.starts_with(start));
    match word.as_str() {
        "internal" | "local" => Some(Way::Internal),
        // 3CX says where a call began.
        "externalline" => Some(Way::In),
        "extension" => Some(Way::Out),
        _ if word == "in" || begins(&["inbound", "incoming", "trunkingoriginating"]) => {
            Some(Way::In)
        }
        _ if word == "out" || begins(&["outbound", "outgoing", "trunkingterminating"]) => {
            Some(Way::Out)
        }
        _ => None,
    }
}

/// What the usual names of dialplan contexts say of where a call began.
pub fn direction_of_context(context: &str) -> Option<Way> {
    let context = context.to_ascii_lowercase();
    let has = |words: &[&str]| {
        context.split(|mark: char| !mark.is_ascii_alphabetic()).any(|word| words.contains(&word))
    };
    if has(&["outbound", "outgoing", "out", "outrt", "internal", "phones", "dialout", "to"]) {
        Some(Way::Out)
    } else {
        has(&[
            "trunk", "pstn", "did", "incoming", "inbound", "in", "external", "provider", "public",
        ])
        .then_some(Way::In)
    }
}

pub fn is_extension(text: &str) -> bool {
    (1..=EXTENSION_DIGITS).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Takes the number out of `Desk (110)`, `"Desk" <110>` and `Ext.110`.
pub fn party(text: &str) -> &str {
    let is_number = |inner: &&str| {
        !inner.is_empty()
            && inner.bytes().all(|byte| byte.is_ascii_digit() || b"+*#".contains(&byte))
    };
    let last_in = |open: char, close: char| Some(text.strip_suffix(close)?.rsplit_once(open)?.1);
    last_in('(', ')')
        .or_else(|| last_in('<', '>'))
        .or_else(|| text.strip_prefix("Ext."))
        .filter(is_number)
        .unwrap_or(text)
}

/// The `101` of `PJSIP/101-0000002a`, or the line of `DAHDI/i1/5550100-3`. A `Local/` channel has none.
pub fn endpoint(channel: &str) -> Option<&str> {
    let (technology, rest) = channel.split_once('/')?;
    let name = rest.rsplit_once('-').map_or(rest, |(name, _)| name);
    match technology {
        "Local" => None,
        // Its numbers are those of lines, and not of extensions.
        "DAHDI" | "Zap" | "Dongle" => Some(technology),
        _ => Some(name),
    }
}

/// An address, or the name of a trunk or a customer.
pub fn source(text: &str, trunks: &mut Trunks) -> Option<Address> {
    let address: Option<IpAddr> =
        text.parse().or_else(|_| text.parse().map(|socket: SocketAddr| socket.ip())).ok();
    match address {
        Some(address) => Some(address.to_canonical().into()),
        None if text.is_empty() => Some(Address::UNKNOWN),
        None if trunks.has_name(text)
            || text.starts_with(char::is_alphabetic)
                && text.len() <= 64
                && !text.contains([':', '/', '@']) =>
        {
            trunks.by_name(&printable(text)).ok()
        }
        None => None,
    }
}
