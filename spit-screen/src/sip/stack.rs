//! One rsipstack endpoint on one UDP socket.

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;
use rsipstack::EndpointBuilder;
use rsipstack::sip::{Header, Headers};
use rsipstack::transaction::TransactionReceiver;
use rsipstack::transaction::endpoint::{Endpoint, EndpointInnerRef};
use rsipstack::transport::udp::UdpConnection;
use rsipstack::transport::{SipConnection, TransportLayer};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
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
            let ip: IpAddr = from.ip().to_canonical();
            if self.senders.is_empty() || self.senders.iter().any(|it: &IpNet| it.contains(&ip)) {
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
        let (bound, running): (SocketAddr, CancellationToken) =
            (udp.local_addr()?, CancellationToken::new());
        let connection: SipConnection = UdpConnection::from_socket(
            Arc::new(Socket { udp, senders }),
            None,
            Some(running.clone()),
        )
        .await
        .map_err(|error| anyhow!("{error}"))?
        .into();
        let transports: TransportLayer = TransportLayer::new(running.clone());
        transports.add_transport(connection.clone());
        let endpoint: Endpoint = EndpointBuilder::new()
            .with_user_agent("spit")
            .with_transport_layer(transports)
            .with_cancel_token(running.clone())
            .build();
        let requests: TransactionReceiver =
            endpoint.incoming_transactions().map_err(|error| anyhow!("{error}"))?;
        let stack: Self = Self {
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
    headers
        .iter()
        .find(|it: &&Header| it.name().eq_ignore_ascii_case(name))
        .map_or("", Header::value)
}
