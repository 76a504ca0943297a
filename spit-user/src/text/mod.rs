//! Text from outside: its submodules read it, and this makes it fit to show.

pub mod dates;
pub mod input;
pub mod table;

use encoding_rs::WINDOWS_1252;
use jiff::Timestamp;
use spit_common::time::Time;
use std::borrow::Cow;
use std::fmt::Write;

/// Controls, and the marks that reorder or hide the text around them.
fn is_unsafe(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(character, '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// Writes as `%XX` whatever is not UTF-8, could steer a terminal, or is picked by `also`.
pub fn escape(bytes: &[u8], also: impl Fn(char) -> bool) -> String {
    fn encode(text: &mut String, bytes: &[u8]) {
        for byte in bytes {
            let _ = write!(text, "%{byte:02X}");
        }
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if is_unsafe(character) || also(character) {
                encode(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(character);
            }
        }
        encode(&mut text, chunk.invalid());
    }
    text
}

/// Text that is not UTF-8 is taken for Windows-1252, in which Excel and Notepad save it.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes)
        .map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(bytes).0, Cow::Borrowed)
}

pub fn printable(text: impl AsRef<[u8]>) -> String {
    escape(text.as_ref(), |_| false)
}

/// A cell that begins with one of these may be taken for a formula or a remark, or lose its zero.
pub const FORMULA: [char; 9] = ['=', '+', '-', '@', '\t', '\r', '\'', '#', '0'];

/// A cell of CSV that is text in a spreadsheet and in a terminal.
pub fn csv_cell(text: &str) -> String {
    let guard = if text.starts_with(FORMULA) { "'" } else { "" };
    guard.to_owned() + &text.split('\n').map(printable).collect::<Vec<String>>().join("\n")
}

/// A value from a file or a command, quoted and cut short for an error message.
pub fn quoted(text: impl AsRef<[u8]>) -> String {
    const LONGEST: usize = 60;
    let bytes: &[u8] = text.as_ref();
    let more = if bytes.len() > LONGEST { "…" } else { "" };
    format!("\"{}{more}\"", printable(&bytes[..bytes.len().min(LONGEST)]))
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// To the second.
pub fn timestamp(time: Time) -> Timestamp {
    Timestamp::from_second(time.as_secs() as i64).unwrap_or(Timestamp::MAX)
}

pub fn time_of(timestamp: Timestamp) -> Time {
    Time(u64::try_from(timestamp.as_nanosecond().max(0)).unwrap_or(u64::MAX))
}

/// With a comma between the thousands.
pub fn grouped(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}

/// A count and its noun.
pub fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{} {}", grouped(count), if count == 1 { one } else { many })
}

/// Such as `a, b and c`.
pub fn listed(all: impl IntoIterator<Item = impl ToString>) -> String {
    let mut all: Vec<String> = all.into_iter().map(|item| item.to_string()).collect();
    let last = all.pop().unwrap_or_default();
    if all.is_empty() { last } else { format!("{} and {last}", all.join(", ")) }
}

/// Makes a sentence of a clause.
pub fn sentence(clause: &str) -> String {
    let first = clause.split(' ').next().unwrap_or_default();
    let keeps_its_case =
        first == "spit" || !first.chars().all(|letter| letter.is_ascii_lowercase());
    let (start, rest) = clause.split_at(usize::from(!keeps_its_case).min(clause.len()));
    format!("{}{rest}.", start.to_ascii_uppercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn network_text_cannot_steer_a_terminal() {
        assert_eq!(printable(b"a\x1b[2J\r\n\xff"), "a%1B[2J%0D%0A%FF");
        assert_eq!(printable("Zoë\u{202e}x\u{9b}"), "Zoë%E2%80%AEx%C2%9B");
    }
}
