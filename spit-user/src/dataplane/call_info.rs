//! What an INVITE says of itself, read with the scanner that judged it.

use crate::model::naming::canonical;
use spit_common::classify::Workspace;
use spit_common::sip::{HOST_WINDOW, Header, Party, Span};
use spit_screen::CallInfo;
use spit_screen::sip::{Uri, invite};
use std::net::SocketAddr;

/// Longer Call-IDs and tags are cut. No phone sends one.
const LONGEST: usize = 256;

/// `work` has just classified an INVITE from `source`.
pub fn read(work: &Workspace<HOST_WINDOW>, source: SocketAddr) -> CallInfo {
    let text = |span: Span| String::from_utf8_lossy(work.text.slice(span)).into_owned();
    let word = |span: Span| {
        text(span)
            .split([' ', '\t', '\r', '\n'])
            .find(|word| !word.is_empty())
            .unwrap_or_default()
            .chars()
            .take(LONGEST)
            .collect::<String>()
    };
    let uri = |value: Span| Uri::parse(&text(work.text.uri(value).ok()?));
    let name = |party: &Party| canonical(&party.name);
    let from = work.headers.value(Header::From);
    let tag = work.text.find_tag(from).ok().flatten();
    let is_known = !work.caller.is_withheld() && !work.caller.identity().is_none();
    CallInfo {
        caller: is_known.then(|| name(&work.caller)),
        from: uri(work.caller_value()).filter(|uri| !uri.user.is_empty()),
        callee: [&work.target, if work.to.identity().is_none() { &work.target } else { &work.to }]
            .map(name),
        target: Uri::parse(&invite::request_uri(work.text.slice(Span::new(0, work.text.length())))),
        call_id: word(work.headers.value(Header::CallId)),
        from_tag: tag
            .map(|at| word(Span::new(at, from.end())).split(';').take(1).collect())
            .unwrap_or_default(),
        source,
        contact: work.headers.get(Header::Contact).and_then(|value| uri(value)?.ip()),
        from_trunk: work.is_from_trusted_trunk(),
        verstat: (work.is_from_trunk() && work.caller.base().is_number()).then(|| work.verstat()),
    }
}
