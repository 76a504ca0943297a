//! Asks the kernel by rtnetlink. Only the wanted attributes are read, so that those of a
//! newer kernel do no harm.

use anyhow::{Context, Result};
use nix::libc::{NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR};
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket,
};
use std::os::fd::AsRawFd;

const HEADER: usize = 16;

pub fn number(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.strip_suffix(&[0]).unwrap_or(bytes)).into_owned()
}

/// The value of the attribute of this kind, among some that follow one another.
pub fn attribute(mut all: &[u8], kind: u16) -> Option<&[u8]> {
    const FLAGS: u16 = 0xc000;
    loop {
        let [a, b, c, d] = *all.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let value = all.get(4..length)?;
        if u16::from_ne_bytes([c, d]) & !FLAGS == kind {
            return Some(value);
        }
        all = all.get(length.next_multiple_of(4)..)?;
    }
}

/// The list that answers a `request` of this kind: its messages, without their netlink headers.
pub fn dump(kind: u16, request: &[u8]) -> Result<Vec<Vec<u8>>> {
    exchange(kind, NLM_F_DUMP, request)
}

/// The same for a question with one answer.
pub fn ask(kind: u16, request: &[u8]) -> Result<Vec<u8>> {
    exchange(kind, 0, request)?.pop().context("netlink gave no answer")
}

fn exchange(kind: u16, more_flags: i32, request: &[u8]) -> Result<Vec<Vec<u8>>> {
    let (flags, route) = (SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkRoute);
    let socket = socket(AddressFamily::Netlink, SockType::Raw, flags, route)?;
    let (length, flags) = ((HEADER + request.len()) as u32, (NLM_F_REQUEST | more_flags) as u16);
    let parts: [&[u8]; 5] =
        [&length.to_ne_bytes(), &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], request];
    send(socket.as_raw_fd(), &parts.concat(), MsgFlags::empty())?;
    let (mut messages, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
    loop {
        let received = recv(socket.as_raw_fd(), &mut buffer, MsgFlags::empty())?;
        let mut rest = &buffer[..received];
        while let (Some(length), Some(&[.., a, b])) = (number(rest, 0), rest.first_chunk::<6>()) {
            let body = rest.get(HEADER..length as usize).context("netlink cut a message short")?;
            match i32::from(u16::from_ne_bytes([a, b])) {
                NLMSG_DONE => return Ok(messages),
                NLMSG_ERROR => {
                    let code = (number(body, 0).unwrap_or(0) as i32).wrapping_neg();
                    return Err(std::io::Error::from_raw_os_error(code).into());
                }
                _ if more_flags != NLM_F_DUMP => return Ok(vec![body.to_vec()]),
                _ => messages.push(body.to_vec()),
            }
            rest = rest.get((length as usize).next_multiple_of(4)..).unwrap_or_default();
        }
    }
}
