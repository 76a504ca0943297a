//! Asks one of this machine's own sockets whether it speaks SIP.

use super::sockets::{Listener, Transport};
use rustls::{ClientConfig, ClientConnection, RootCertStore};
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

const PATIENCE: Duration = Duration::from_millis(500);
/// What a TLS alert and a TLS handshake begin with.
const TLS_RECORDS: [u8; 2] = [21, 22];

fn options(transport: Transport, from: SocketAddr, to: SocketAddr) -> String {
    let (transport, unique) = (transport.name(), getrandom::u64().unwrap_or(0));
    format!(
        "OPTIONS sip:{to} SIP/2.0\r\nVia: SIP/2.0/{transport} {from};rport;branch=z9hG4bK{unique}\r\n\
         Max-Forwards: 0\r\nFrom: <sip:spit@{from}>;tag={unique}\r\nTo: <sip:{to}>\r\n\
         Call-ID: {unique}\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"
    )
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds with no CMake")]
fn client_hello(to: IpAddr) -> Option<Vec<u8>> {
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .ok()?
        .with_root_certificates(RootCertStore::empty())
        .with_no_client_auth();
    let mut hello: Vec<u8> = Vec::new();
    ClientConnection::new(Arc::new(config), to.into()).ok()?.write_tls(&mut hello).ok()?;
    Some(hello)
}

/// The first bytes of the reply to a request, which is made from the local address.
fn by_tcp(to: SocketAddr, request: impl FnOnce(SocketAddr) -> Vec<u8>) -> Option<[u8; 4]> {
    let (mut stream, mut start) = (TcpStream::connect_timeout(&to, PATIENCE).ok()?, [0; 4]);
    stream.set_read_timeout(Some(PATIENCE)).ok()?;
    stream.write_all(&request(stream.local_addr().ok()?)).ok()?;
    stream.read_exact(&mut start).ok()?;
    Some(start)
}

fn by_udp(to: SocketAddr) -> Option<[u8; 4]> {
    let (socket, mut start) = (UdpSocket::bind((to.ip(), 0)).ok()?, [0; 4]);
    socket.set_read_timeout(Some(PATIENCE)).ok()?;
    socket.send_to(options(Transport::Udp, socket.local_addr().ok()?, to).as_bytes(), to).ok()?;
    socket.recv(&mut start).ok()?;
    Some(start)
}

/// Any TLS port of a SIP server is taken to carry SIP.
pub fn speaks(listener: &Listener) -> Option<Transport> {
    let mut to = listener.address;
    if to.ip().is_unspecified() {
        to.set_ip(if to.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    if listener.transport == Transport::Udp {
        return (by_udp(to)? == *b"SIP/").then_some(Transport::Udp);
    } else if by_tcp(to, |from| options(Transport::Tcp, from, to).into()) == Some(*b"SIP/") {
        return Some(Transport::Tcp);
    }
    let hello = client_hello(to.ip())?;
    TLS_RECORDS.contains(&by_tcp(to, |_| hello)?[0]).then_some(Transport::Tls)
}
