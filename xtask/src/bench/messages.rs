//! The frames that are measured. All are made from the reference INVITE.

use spit_lab::{GATEWAY, address, frames};

pub const REFERENCE: &str = include_str!("reference-invite.sip");
pub const CALLER: &str = "+13125550199";
/// The first eight bytes of its Call-ID.
pub const CALL_ID: &str = "6b1f0c7e";
pub const MILLION: u32 = 1_000_000;

/// The caller with other last six digits.
pub fn caller(number: u32) -> String {
    format!("{}{number:06}", &CALLER[..CALLER.len() - 6])
}

/// It has no UDP checksum, so that it can be varied in place.
pub fn incoming(message: impl AsRef<[u8]>, port: u16) -> Vec<u8> {
    let mut frame: Vec<u8> =
        frames::udp((address(7), port).into(), (GATEWAY, port).into(), message);
    frame[40..42].fill(0);
    frame
}

pub fn outgoing(message: &str) -> Vec<u8> {
    frames::udp((GATEWAY, 5060).into(), (address(7), 5060).into(), message)
}

/// A later message of the reference call.
pub fn within(line: &str, method: &str) -> String {
    let headers: &str =
        &REFERENCE[REFERENCE.find("\r\n").unwrap_or(0)..REFERENCE.find("User-Agent").unwrap_or(0)];
    let headers = headers
        .replace("net>\r\n", "net>;tag=9fxced76sl\r\n")
        .replace("102 INVITE", &format!("102 {method}"));
    format!("{line}{headers}Content-Length: 0\r\n\r\n")
}

pub fn answer() -> Vec<u8> {
    outgoing(&within("SIP/2.0 200 OK", "INVITE"))
}

pub fn request(method: &str) -> Vec<u8> {
    incoming(within(&format!("{method} sip:+12025550142@198.51.100.1 SIP/2.0"), method), 5060)
}

/// The reference INVITE with a To that the short path does not read.
pub fn unusual() -> Vec<u8> {
    let to: &str = "<sip:+12025550142@gw.example.net>";
    incoming(REFERENCE.replace(to, to.trim_matches(['<', '>'])), 5060)
}
