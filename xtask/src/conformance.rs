//! Compares `spit inspect` with tshark, message by message.
//!
//! A difference passes only if the run itself shows it to be tshark's: a message that tshark misses
//! in its capture must be read alike by both once it is alone in a datagram, and a From in which it
//! finds no address must hold ours, letter for letter.

use crate::machine::{self, Profile, TSHARK};
use crate::report::print_table;
use anyhow::{Context, Result, ensure};
use serde_json::Value;
use spit_lab::{GATEWAY, address, frames, output, spit};
use spit_user::model::naming::{Reader, canonical, random_secret};
use spit_user::sources::wire::Message;
use spit_user::text::input::Input;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

#[derive(Clone, Debug, PartialEq)]
struct Reading {
    frame: u64,
    /// The method or the status.
    kind: String,
    call_id: String,
    identity: String,
}

fn text(value: &Value) -> String {
    if value.is_null() {
        String::new()
    } else {
        value.as_str().map_or_else(|| value.to_string(), str::to_owned)
    }
}

fn ours(path: &Path) -> Result<Vec<Reading>> {
    let lines = output(spit(&["inspect", "--json"])?.arg(path))?;
    let reading = |line: &str| {
        let it: Value = serde_json::from_str(line)?;
        let is_sip = it["protocol"] == "sip";
        let [call_id, identity] = ["call_id", "identity"]
            .map(|field| if is_sip { text(&it[field]) } else { String::new() });
        Ok(Reading {
            frame: it["frame"].as_u64().context("no frame")?,
            kind: text(&it["method"]) + &text(&it["status"]),
            call_id,
            identity,
        })
    };
    lines.lines().map(reading).collect()
}

/// Every value of a field, at any depth.
fn all<'a>(tree: &'a Value, name: &str, found: &mut Vec<&'a Value>) {
    match tree {
        Value::Array(items) => items.iter().for_each(|item| all(item, name, found)),
        Value::Object(fields) => fields.iter().for_each(|(key, value)| match value {
            Value::Array(items) if key == name => found.extend(items),
            _ if key == name => found.push(value),
            _ => all(value, name, found),
        }),
        _ => {}
    }
}

fn first(tree: &Value, name: &str) -> String {
    let mut found: Vec<&Value> = Vec::new();
    all(tree, name, &mut found);
    found.first().map(|value| text(value)).unwrap_or_default()
}

/// tshark finds the URI in From. Only its canonical spelling is ours.
fn theirs(path: &Path) -> Result<Vec<Reading>> {
    let mut command = Command::new("tshark");
    command
        .args([
            "-n",
            "-Y",
            "(sip || q931) && !icmp && !icmpv6",
            "-T",
            "json",
            "--no-duplicate-keys",
            "-r",
        ])
        .arg(path);
    // It fails on a file that is cut short, after printing what is whole.
    let packets: Vec<Value> =
        serde_json::from_slice(&command.output().context("cannot run tshark")?.stdout)?;
    let (mut reader, mut readings): (Reader, Vec<Reading>) =
        (Reader::new(random_secret()?, spit_user::model::naming::dial_plan(None)), Vec::new());
    for packet in &packets {
        let (frame, mut sip, mut h225): (u64, Vec<&Value>, Vec<&Value>) =
            (first(packet, "frame.number").parse()?, Vec::new(), Vec::new());
        all(packet, "sip", &mut sip);
        all(packet, "q931.message_type", &mut h225);
        for message in sip {
            let (kind, from) = (
                first(message, "sip.Method") + &first(message, "sip.Status-Code"),
                first(message, "sip.from.addr"),
            );
            let identity = if from.is_empty() {
                from
            } else {
                canonical(&reader.party(&format!("<{from}>"))?.name)
            };
            readings.extend((!kind.is_empty()).then(|| Reading {
                frame,
                kind,
                call_id: first(message, "sip.Call-ID"),
                identity,
            }));
        }
        let named = |kind: &Value| {
            [("0x05", "Setup"), ("0x07", "200"), ("0x5a", "ReleaseComplete")]
                .into_iter()
                .find(|(code, _)| kind == code)
        };
        readings.extend(h225.into_iter().filter_map(named).map(|(_, kind)| Reading {
            frame,
            kind: kind.to_owned(),
            call_id: String::new(),
            identity: String::new(),
        }));
    }
    Ok(readings)
}

fn alone(message: &[u8]) -> Result<Vec<Reading>> {
    let frame: Vec<u8> = frames::udp((address(7), 5060).into(), (GATEWAY, 5060).into(), message);
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(
        &file,
        [frames::pcap_header(1), frames::pcap_record(Duration::ZERO, &frame)].concat(),
    )?;
    theirs(file.path())
}

/// The messages that agree, those that tshark misses, and the other differences.
fn compare(path: &Path, is_capture: bool) -> Result<(usize, usize, Vec<String>)> {
    let (mut messages, mut theirs): (Vec<(u64, Vec<u8>)>, Vec<Reading>) =
        (Vec::new(), if is_capture { theirs(path)? } else { alone(&std::fs::read(path)?)? });
    if is_capture {
        spit_user::sources::capture::read(
            vec![Input::open(path)?],
            |place, message: Message<'_>| {
                messages.push((place.frame, message.bytes.to_vec()));
                Ok(())
            },
        )?;
    } else {
        messages.push((1, std::fs::read(path)?));
    }
    let (mut agreed, mut missed, mut differences): (usize, usize, Vec<String>) = (0, 0, Vec::new());
    for reading in ours(path)? {
        if let Some(at) = theirs.iter().position(|other| *other == reading) {
            theirs.remove(at);
            agreed += 1;
            continue;
        }
        let spelt = format!("<sip:{}>", reading.identity);
        let holds_it = |(frame, bytes): &(u64, Vec<u8>)| {
            *frame == reading.frame && String::from_utf8_lossy(bytes).contains(&spelt)
        };
        let nameless = Reading { identity: String::new(), ..reading.clone() };
        if let Some(at) =
            theirs.iter().position(|other| *other == nameless && messages.iter().any(holds_it))
        {
            theirs.remove(at);
            missed += 1;
            continue;
        }
        let again = messages
            .iter()
            .filter(|(frame, _)| *frame == reading.frame)
            .map(|(_, bytes)| alone(bytes));
        if again
            .collect::<Result<Vec<Vec<Reading>>>>()?
            .concat()
            .contains(&Reading { frame: 1, ..reading.clone() })
        {
            missed += 1;
        } else {
            differences.push(format!("only spit reads {reading:?}"));
        }
    }
    differences.extend(theirs.iter().map(|reading| format!("only tshark reads {reading:?}")));
    Ok((agreed, missed, differences))
}

pub fn run(folder: &Path) -> Result<()> {
    machine::prepare(&[TSHARK], Profile::Quick, false)?;
    ensure!(folder.is_dir(), "{} is not a folder of captures", folder.display());
    let (mut rows, mut differences, mut totals): (Vec<Vec<String>>, Vec<String>, [usize; 3]) =
        (Vec::new(), Vec::new(), [0; 3]);
    for path in machine::files(folder)? {
        let name = path.strip_prefix(folder)?.to_owned();
        let is_capture = std::io::BufRead::fill_buf(&mut Input::open(&path)?.bytes)
            .is_ok_and(spit_user::sources::capture::is_capture);
        if is_capture
            || path.extension().is_some_and(|extension| extension == "dat" || extension == "sip")
        {
            let (agreed, missed, other) =
                compare(&path, is_capture).with_context(|| name.display().to_string())?;
            totals = [totals[0] + 1, totals[1] + agreed, totals[2] + missed];
            rows.extend(
                (missed > 0).then(|| {
                    vec![name.display().to_string(), agreed.to_string(), missed.to_string()]
                }),
            );
            differences
                .extend(other.iter().map(|difference| format!("{}: {difference}", name.display())));
        }
    }
    ensure!(totals[1] > 0, "{} holds no SIP message", folder.display());
    rows.push(vec![
        format!("all {} files", totals[0]),
        totals[1].to_string(),
        totals[2].to_string(),
    ]);
    print_table(&["Messages", "read alike", "shown to be tshark's misreading"], rows);
    ensure!(differences.is_empty(), "spit and tshark differ:\n  {}", differences.join("\n  "));
    Ok(())
}
