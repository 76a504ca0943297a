//! Reads and edits the lines of a caller's message, and leaves every other byte alone.

use std::ops::Range;

/// The parameter of the Request-URI that carries a call token.
pub const TOKEN: &str = ";spit-token=";

const MARK: &[u8] = b"[SPAM?]";
/// The headers from which a phone may take the name that it shows.
const NAMING: [&str; 4] = ["from", "f", "p-asserted-identity", "remote-party-id"];

/// The start line and then each header, with its folds and its line end. The rest is the body.
fn lines(message: &[u8]) -> Vec<Range<usize>> {
    let mut at = message.len() - message.trim_ascii_start().len();
    let mut all: Vec<Range<usize>> = Vec::new();
    for line in message[at..].split_inclusive(|byte| *byte == b'\n') {
        match (line[0], all.last_mut()) {
            (b'\r' | b'\n', _) => break,
            (b' ' | b'\t', Some(folded)) => folded.end += line.len(),
            _ => all.push(at..at + line.len()),
        }
        at += line.len();
    }
    all
}

fn value<'a>(line: &'a [u8], names: &[&str]) -> Option<&'a [u8]> {
    let (name, rest) = line.split_at(line.iter().position(|byte| *byte == b':')?);
    let is_named = |wanted: &&str| name.trim_ascii().eq_ignore_ascii_case(wanted.as_bytes());
    names.iter().any(is_named).then(|| rest[1..].trim_ascii())
}

/// The values of the headers that have one of these names.
pub fn headers<'a>(message: &'a [u8], names: &'a [&str]) -> impl Iterator<Item = String> + 'a {
    let values = lines(message).into_iter().skip(1).filter_map(|line| value(&message[line], names));
    values.map(|value| String::from_utf8_lossy(value).into_owned())
}

/// The value of a parameter such as `;branch=`.
pub fn parameter<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let rest: &str = &text[text.to_ascii_lowercase().find(name)? + name.len()..];
    rest.split(|character: char| character.is_whitespace() || ";,>?".contains(character)).next()
}

pub fn request_uri(message: &[u8]) -> String {
    let line: &[u8] =
        lines(message).first().map_or(&[], |line: &Range<usize>| &message[line.clone()]);
    String::from_utf8_lossy(line).split_whitespace().nth(1).unwrap_or_default().to_owned()
}

/// A quoted string's contents, with nothing that could end it.
pub(crate) fn quotable(text: &str) -> String {
    text.chars()
        .filter(|character| !character.is_control() && !"\"\\".contains(*character))
        .collect()
}

/// A value's display name as it may stand between quotes, and its address with all that follows.
fn split_name(value: &[u8]) -> (Vec<u8>, Vec<u8>) {
    if let Some(quoted) = value.strip_prefix(b"\"") {
        let mut is_escaped = false;
        let closes = |byte: &u8| {
            let is_end = *byte == b'"' && !is_escaped;
            is_escaped = *byte == b'\\' && !is_escaped;
            is_end
        };
        if let Some(end) = quoted.iter().position(closes) {
            return (quoted[..end].to_vec(), quoted[end + 1..].trim_ascii_start().to_vec());
        }
    }
    let find = |byte: u8| value.iter().position(|other| *other == byte);
    let end = find(b';').unwrap_or(value.len());
    match find(b'<').filter(|at| *at < end) {
        Some(at) => {
            (quotable(String::from_utf8_lossy(&value[..at]).trim()).into(), value[at..].to_vec())
        }
        None => (Vec::new(), [b"<", value[..end].trim_ascii(), b">", &value[end..]].concat()),
    }
}

/// Puts the mark at the start of the display name, unless it is there. A phone shows the name of the header
/// that it prefers, so a value with no name takes that of From.
fn marked(value: &[u8], from_name: &[u8]) -> Vec<u8> {
    let (own, address) = split_name(value);
    let name: &[u8] = if own.is_empty() { from_name } else { &own };
    let name = [MARK, b" ", name.strip_prefix(MARK).unwrap_or(name).trim_ascii_start()].concat();
    [
        b"\"",
        name.strip_suffix(b" ").filter(|_| name.len() == MARK.len() + 1).unwrap_or(&name),
        b"\" ",
        &address,
    ]
    .concat()
}

/// The INVITE as the callee gets it: with no Alert-Info and no token, and sent on to `target` if there
/// is one. A `warning` marks its names, and takes the place of its own Call-Info.
pub fn rewritten(invite: &[u8], target: Option<&str>, warning: Option<&str>) -> Vec<u8> {
    let all: Vec<Range<usize>> = lines(invite);
    let Some((start, last)) = all.first().zip(all.last()) else {
        return invite.to_vec();
    };
    let uri: String = request_uri(invite);
    let tokenless: Option<String> = uri.split_once(TOKEN).map(|(before, token)| {
        before.to_owned() + token.find([';', '?']).map_or("", |at: usize| &token[at..])
    });
    let mut edited: Vec<u8> = match target.or(tokenless.as_deref()) {
        Some(uri) => format!("INVITE {uri} SIP/2.0\r\n").into_bytes(),
        None => invite[start.clone()].to_vec(),
    };
    let from = all[1..].iter().find_map(|line| value(&invite[line.clone()], &NAMING[..2]));
    let from_name: Vec<u8> = from.map(|from| split_name(from).0).unwrap_or_default();
    for line in all[1..].iter().map(|line: &Range<usize>| &invite[line.clone()]) {
        let unwanted: &[&str] =
            if warning.is_some() { &["alert-info", "call-info"] } else { &["alert-info"] };
        if let Some(party) = warning.and(value(line, &NAMING)) {
            let name = line.iter().take_while(|byte| **byte != b':');
            edited.extend(name.chain(b": ").chain(&marked(party, &from_name)).chain(b"\r\n"));
        } else if value(line, unwanted).is_none() {
            edited.extend(line);
        }
    }
    if let Some(reason) = warning {
        edited.extend(format!("Call-Info: {}\r\n", label(reason)).bytes());
    }
    [&edited, &invite[last.end..]].concat()
}

/// The value of Call-Info that labels a call, after draft-ietf-sipcore-callinfo-spam.
pub fn label(reason: &str) -> String {
    format!("<data:>;purpose=info;type=spam;reason=\"{}\"", quotable(reason))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn invite(uri: &str, headers: &str) -> String {
        format!("INVITE {uri} SIP/2.0\r\n{headers}l: 15\r\n\r\nAlert-Info: x\r\n")
    }

    #[test]
    fn the_ring_tone_and_the_token_go_and_the_rest_stays() {
        let sent = invite(
            "sip:b@h;spit-token=abc;user=phone",
            "ALERT-info : <http://a>,\r\n <http://b>\r\nf:  a <sip:a@h>\r\n",
        );
        let expected = invite("sip:b@h;user=phone", "f:  a <sip:a@h>\r\n");
        assert_eq!(rewritten(sent.as_bytes(), None, None), expected.as_bytes());
    }

    #[test]
    fn an_assertion_with_no_name_takes_that_of_from() {
        let sent = invite("sip:b@h", "P-Asserted-Identity: <tel:+1>\r\nf: Jane <sip:a@h>\r\n");
        let edited = rewritten(sent.as_bytes(), None, Some(""));
        assert_eq!(headers(&edited, &NAMING).next().unwrap(), "\"[SPAM?] Jane\" <tel:+1>");
    }

    #[test]
    fn every_form_of_name_is_marked() {
        for (from, shown) in [
            ("\"Card <Services>\" <sip:a@h>;tag=1", "\"[SPAM?] Card <Services>\" <sip:a@h>;tag=1"),
            ("Card Services<sip:a@h;x>", "\"[SPAM?] Card Services\" <sip:a@h;x>"),
            ("<sip:a@h>", "\"[SPAM?]\" <sip:a@h>"),
            ("\"[SPAM?] J \\\"\" <sip:a@h>", "\"[SPAM?] J \\\"\" <sip:a@h>"),
            ("sip:a@h;tag=1;x=\"<\"", "\"[SPAM?]\" <sip:a@h>;tag=1;x=\"<\""),
        ] {
            let sent =
                invite("sip:b@h", &format!("From: {from}\r\nCall-Info: <x:>;answer-after=0\r\n"));
            let edited = rewritten(sent.as_bytes(), None, Some("a \"b\"\r\n"));
            assert_eq!(headers(&edited, &["from"]).collect::<Vec<_>>(), [shown]);
            assert_eq!(
                headers(&edited, &["call-info"]).collect::<Vec<_>>(),
                ["<data:>;purpose=info;type=spam;reason=\"a b\""]
            );
        }
    }
}
