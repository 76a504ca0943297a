//! Asks the kernel by rtnetlink.
//!
//! `netlink-packet-route` writes the requests and reads the answers. It refuses a whole message for one
//! attribute that a newer kernel has changed, so attributes are read one by one, and such a one is left out.

use anyhow::{Context, Result};
use netlink_packet_core::{
    ErrorBuffer, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NetlinkMessage,
    NlaBuffer, NlasIterator,
};
use netlink_packet_route::RouteNetlinkMessage;
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket,
};
use std::os::fd::AsRawFd;

/// The attributes that follow a message's header, as far as `read` understands them.
pub fn attributes<T, E>(
    after_header: &[u8],
    read: impl Fn(&NlaBuffer<&[u8]>) -> Result<T, E>,
) -> Vec<T> {
    NlasIterator::new(after_header)
        .flatten()
        .filter_map(|attribute| read(&attribute).ok())
        .collect()
}

/// The list that answers a request: its messages, without their netlink headers.
pub fn dump(request: RouteNetlinkMessage) -> Result<Vec<Vec<u8>>> {
    exchange(request, NLM_F_DUMP)
}

/// The same for a question with one answer.
pub fn ask(request: RouteNetlinkMessage) -> Result<Vec<u8>> {
    exchange(request, 0)?.pop().context("netlink gave no answer")
}

fn exchange(request: RouteNetlinkMessage, more_flags: u16) -> Result<Vec<Vec<u8>>> {
    let (flags, route) = (SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkRoute);
    let socket = socket(AddressFamily::Netlink, SockType::Raw, flags, route)?;
    let (mut request, mut buffer) = (NetlinkMessage::from(request), vec![0; 1 << 16]);
    request.header.flags = NLM_F_REQUEST | more_flags;
    request.finalize();
    request.serialize(&mut buffer);
    send(socket.as_raw_fd(), &buffer[..request.buffer_len()], MsgFlags::empty())?;
    let mut messages: Vec<Vec<u8>> = Vec::new();
    loop {
        let received = recv(socket.as_raw_fd(), &mut buffer, MsgFlags::empty())?;
        let mut rest = &buffer[..received];
        while !rest.is_empty() {
            let message = NetlinkBuffer::new_checked(rest)?;
            match message.message_type() {
                NLMSG_DONE => return Ok(messages),
                NLMSG_ERROR => {
                    let code = ErrorBuffer::new_checked(message.payload())?.code();
                    return Err(
                        std::io::Error::from_raw_os_error(-code.map_or(0, i32::from)).into()
                    );
                }
                _ if more_flags != NLM_F_DUMP => return Ok(vec![message.payload().to_vec()]),
                _ => messages.push(message.payload().to_vec()),
            }
            rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        }
    }
}
