//! One rsipstack endpoint on one UDP socket.

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;
use rsipstack::EndpointBuilder;
use rsipstack::sip::param::Received;
use rsipstack::sip::prelude::{HeadersExt, ToTypedHeader};
use rsipstack::sip::{Header, Headers, Param, SipMessage};
use rsipstack::transaction::TransactionReceiver;
use rsipstack::transaction::endpoint::{EndpointInnerRef, TransportEventInspector};
use rsipstack::transport::udp::UdpConnection;
use rsipstack::transport::{SipConnection, TransportEvent, TransportLayer};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use tokio::net::UdpSocket;
use tokio_util::sync::{CancellationToken, DropGuard};

/// Shows IPv4 peers of an IPv6 socket as what they are, and hears only from `senders`, if it has any.
struct Socket {
    udp: UdpSocket,
    senders: Vec<IpNet>,
}

#[async_trait::async_trait]
impl rsipstack::platform::net::UdpSocket for Socket {
    async fn recv_from(&self, buffer: &mut [u8]) -> rsipstack::Result<(usize, SocketAddr)> {
        loop {
            let (length, from): (usize, SocketAddr) = self.udp.recv_from(buffer).await?;
            let ip = from.ip().to_canonical();
            if self.senders.is_empty() || self.senders.iter().any(|range| range.contains(&ip)) {
                return Ok((length, (ip, from.port()).into()));
            }
        }
    }

    async fn send_to(&self, bytes: &[u8], to: SocketAddr) -> rsipstack::Result<usize> {
        Ok(self.udp.send_to(bytes, to).await?)
    }

    fn local_addr(&self) -> rsipstack::Result<SocketAddr> {
        Ok(self.udp.local_addr()?)
    }
}

/// Has each response go to where its request came from. rsipstack would let a Via send it elsewhere.
struct ReturnAddress;

#[async_trait::async_trait]
impl TransportEventInspector for ReturnAddress {
    async fn handle(&self, mut event: TransportEvent) -> Option<TransportEvent> {
        if let TransportEvent::Incoming(SipMessage::Request(request), _, from) = &mut event {
            let via = request.via_header_mut().ok()?;
            if SipConnection::parse_target_from_via(via).ok()?.1 != from.addr {
                let source = from.get_socketaddr().ok()?;
                via.update_first_value(|top| {
                    let mut top = top.typed()?;
                    top.params.retain(|parameter| {
                        !matches!(parameter, Param::Received(_) | Param::Rport(_))
                    });
                    top.params.push(Param::Received(Received::new(source.ip().to_string())));
                    top.params.push(Param::Rport(Some(source.port())));
                    Ok(top.into())
                })
                .ok()?;
            }
        }
        Some(event)
    }
}

/// Dropping it closes the socket.
pub struct Stack {
    pub endpoint: EndpointInnerRef,
    pub connection: SipConnection,
    pub bound: SocketAddr,
    _running: DropGuard,
}

impl Stack {
    /// Also gives the requests that come in.
    pub async fn bind(
        address: SocketAddr,
        senders: Vec<IpNet>,
    ) -> Result<(Self, TransactionReceiver)> {
        let udp: UdpSocket = match UdpSocket::bind(address).await {
            // This machine may have no IPv6.
            Err(_) if address.ip().is_unspecified() => {
                UdpSocket::bind((Ipv4Addr::UNSPECIFIED, address.port())).await
            }
            bound => bound,
        }
        .with_context(|| format!("cannot listen for SIP at {address}"))?;
        let (bound, running) = (udp.local_addr()?, CancellationToken::new());
        let connection: SipConnection = UdpConnection::from_socket(
            Arc::new(Socket { udp, senders }),
            None,
            Some(running.clone()),
        )
        .await
        .map_err(|error| anyhow!("{error}"))?
        .into();
        let transports = TransportLayer::new(running.clone());
        transports.add_transport(connection.clone());
        let endpoint = EndpointBuilder::new()
            .with_user_agent("spit")
            .with_transport_layer(transports)
            .with_transport_inspector(Box::new(ReturnAddress))
            .with_cancel_token(running.clone())
            .build();
        let requests = endpoint.incoming_transactions().map_err(|error| anyhow!("{error}"))?;
        let stack = Self {
            endpoint: endpoint.inner.clone(),
            connection,
            bound,
            _running: running.drop_guard(),
        };
        tokio::spawn(async move { endpoint.serve().await });
        Ok((stack, requests))
    }
}

/// The value of the first header with this name, or else nothing.
pub fn header<'a>(headers: &'a Headers, name: &str) -> &'a str {
    headers.iter().find(|header| header.name().eq_ignore_ascii_case(name)).map_or("", Header::value)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[tokio::test]
    async fn a_via_cannot_send_a_response_elsewhere() {
        let (stack, _requests) = Stack::bind("127.0.0.1:0".parse().unwrap(), vec![]).await.unwrap();
        let sender = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let cancel = format!(
            "CANCEL sip:a@b SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK1;received=127.0.0.2\r\n\
             From: <sip:a@b>;tag=1\r\nTo: <sip:a@b>\r\nCall-ID: 1\r\nCSeq: 1 CANCEL\r\n\r\n",
            sender.local_addr().unwrap()
        );
        sender.send_to(cancel.as_bytes(), stack.bound).await.unwrap();
        let mut answer = [0; 2048];
        let arrival = tokio::time::timeout(Duration::from_secs(30), sender.recv(&mut answer));
        arrival.await.expect("the response went elsewhere").unwrap();
        assert!(answer.starts_with(b"SIP/2.0 481"));
    }
}
