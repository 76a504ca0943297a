//! A simulated week as call records and as SIP.

use super::{Call, EPOCH, Ending, WEEK, Week};
use anyhow::Result;
use spit_lab::sip::Dialog;
use spit_lab::{GATEWAY, frames};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

/// Where the gateway sends the calls that it takes.
pub(super) const ONWARD: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

/// One SIP message on the gateway's wire.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Sent {
    /// Since 1970.
    pub time: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub text: String,
}

/// The same callers make the same calls in each of `weeks`. Gives the number of rows.
pub fn write_records(path: &Path, week: &Week, weeks: u32) -> Result<u64> {
    let mut file = BufWriter::new(File::create(path)?);
    writeln!(file, "timestamp,caller,callee,duration,hangup_by,status,source")?;
    for (shift, call) in (0..weeks)
        .flat_map(|other| week.calls.iter().map(move |call| (f64::from(other) * WEEK, call)))
    {
        let outcome: &str = match call.ending {
            // A record has no word for a REFER.
            Ending::CallerHangsUp | Ending::Refer => "caller,answered",
            Ending::CalleeHangsUp => "callee,answered",
            Ending::Voicemail => "caller,voicemail",
            Ending::Cancelled if call.ringing < 7.0 => ",cancelled",
            Ending::NoAnswer | Ending::Cancelled => ",no-answer",
            Ending::Busy => ",busy",
            Ending::NoSuchNumber => ",failed",
        };
        writeln!(
            file,
            "{:.1},+1{},+1{},{:.1},{outcome},{}",
            EPOCH + shift + call.start,
            call.caller,
            call.callee,
            call.talk,
            call.source
        )?;
    }
    file.flush()?;
    Ok(week.calls.len() as u64 * u64::from(weeks))
}

pub fn write_labels(path: &Path, week: &Week) -> Result<()> {
    let rows = week.parties.iter().map(|party| {
        format!(
            "+1{},{},{},\"{}\"\n",
            party.number,
            party.source,
            party.kind.is_spam(),
            party.kind.name()
        )
    });
    Ok(std::fs::write(path, "identity,source,spam,kind\n".to_owned() + &rows.collect::<String>())?)
}

pub fn write_capture(path: &Path, week: &Week) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    file.write_all(&frames::pcap_header(1))?;
    week.play(|sent| {
        Ok(file.write_all(&frames::pcap_record(
            sent.time,
            &frames::udp(sent.from, sent.to, &sent.text),
        ))?)
    })?;
    Ok(file.flush()?)
}

/// Whether it happens, how long after the start, from where, to where, and what it says.
type Step<'a> = (bool, f64, Ipv4Addr, Ipv4Addr, &'a dyn Fn() -> String);

/// The caller's leg in full, and the INVITE that the gateway sends on.
fn messages(number: usize, call: &Call) -> Vec<Sent> {
    let dialog: Dialog = Dialog {
        id: format!("{number}@simulated"),
        ..Dialog::new(&format!("+1{}", call.caller), &format!("+1{}", call.callee))
    };
    let dialog: Dialog =
        dialog.with_contact(&format!("<sip:line{}@{}>", call.contact, call.source));
    let (settled, ended): (f64, f64) = (call.ringing, call.ringing + call.talk);
    let status: u16 = match call.ending {
        Ending::NoAnswer => 480,
        Ending::Busy => 486,
        Ending::Cancelled => 487,
        Ending::NoSuchNumber => 404,
        _ => 200,
    };
    let last: Dialog = if call.ending == Ending::Voicemail {
        dialog.clone().with("Diversion: <sip:callee@example.com>;reason=no-answer")
    } else {
        dialog.clone()
    };
    let (caller, gateway): (Ipv4Addr, Ipv4Addr) = (call.source, GATEWAY);
    let (onward, is_to_pbx): (Ipv4Addr, bool) =
        (call.onward.unwrap_or(ONWARD), call.onward.is_some());
    let steps: [Step<'_>; 10] = [
        (is_to_pbx, settled, onward, gateway, &|| last.response(status)),
        (is_to_pbx && status == 200, ended, onward, gateway, &|| dialog.callee_bye()),
        (true, 0.0, caller, gateway, &|| dialog.invite()),
        (status != 404, 0.0, gateway, onward, &|| dialog.invite()),
        (status == 487, settled, caller, gateway, &|| dialog.opening("CANCEL")),
        (true, settled, gateway, caller, &|| last.response(status)),
        (true, settled, caller, gateway, &|| dialog.request("ACK")),
        (call.ending == Ending::Refer, ended, caller, gateway, &|| dialog.request("REFER")),
        (call.ending == Ending::CalleeHangsUp, ended, gateway, caller, &|| dialog.callee_bye()),
        (status == 200 && call.ending != Ending::CalleeHangsUp, ended, caller, gateway, &|| {
            dialog.request("BYE")
        }),
    ];
    let sent = |(_, after, from, to, text): Step<'_>| Sent {
        time: Duration::from_secs_f64(EPOCH + call.start + after),
        from: (from, 5060).into(),
        to: (to, 5060).into(),
        text: text(),
    };
    steps.into_iter().filter(|(happens, ..)| *happens).map(sent).collect()
}

impl Week {
    /// Gives every message, in the order of time.
    pub fn play(&self, mut each: impl FnMut(&Sent) -> Result<()>) -> Result<()> {
        let mut due: BinaryHeap<Reverse<(Duration, usize, usize, Sent)>> = BinaryHeap::new();
        for hour in 0..(WEEK / 3600.0) as u64 {
            for (step, (number, address)) in self.registrations.iter().enumerate() {
                let (account, time) =
                    (format!("+1{number}"), Duration::from_secs(EPOCH as u64 + 3600 * hour));
                let text = Dialog::new(&account, &account).response_to("REGISTER", 200);
                let sent =
                    Sent { time, from: (GATEWAY, 5060).into(), to: (*address, 5060).into(), text };
                due.push(Reverse((time, 0, step, sent)));
            }
        }
        for (number, call) in self.calls.iter().map(Some).chain([None]).enumerate() {
            let until =
                call.map_or(Duration::MAX, |call| Duration::from_secs_f64(EPOCH + call.start));
            while due.peek().is_some_and(|Reverse((time, ..))| *time < until)
                && let Some(Reverse((.., sent))) = due.pop()
            {
                each(&sent)?;
            }
            let next = call.into_iter().flat_map(|call| messages(number, call)).enumerate();
            due.extend(next.map(|(step, message)| Reverse((message.time, number, step, message))));
        }
        Ok(())
    }
}
