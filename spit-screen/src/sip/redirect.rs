//! A redirect server, which a proxy asks what to do with an INVITE.

use super::Uri;
use super::invite::{headers, parameter};
use super::stack::Stack;
use anyhow::Result;
use ipnet::IpNet;
use rsipstack::sip::headers::make_header;
use rsipstack::sip::{Header, Method, SipMessage, StatusCode};
use rsipstack::transaction::transaction::Transaction;
use rsipstack::transport::SipConnection;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use tokio::sync::Semaphore;

/// Past this many open INVITEs, further ones get 503.
const MAX_OPEN: usize = 4096;

pub struct Question {
    pub invite: Vec<u8>,
    pub proxy: SocketAddr,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Reply {
    pub status: (u16, &'static str),
    pub headers: Vec<(&'static str, String)>,
}

/// Leaves out the quoted strings, in which a caller could hide commas and parameters.
fn unquoted(value: &str) -> String {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let is_outside = |character: &char| {
        is_quoted ^= *character == '"' && !is_escaped;
        is_escaped = is_quoted && *character == '\\' && !is_escaped;
        !is_quoted && *character != '"'
    };
    value.chars().filter(is_outside).collect()
}

impl Question {
    /// Where the proxy got the INVITE from, by the Via under its own.
    pub fn source(&self) -> SocketAddr {
        let vias = headers(&self.invite, &["via", "v"])
            .map(|value| unquoted(&value))
            .collect::<Vec<String>>()
            .join(",");
        let read = |via: &str| {
            let sent_by =
                Uri::parse(&format!("sip:{}", via.split(';').next()?.split_whitespace().last()?))?;
            // A sender can write `received` too, but the proxy's comes later.
            let seen: Option<IpAddr> = via.rfind(";received=").and_then(|at| {
                parameter(&via[at..], ";received=")?.trim_matches(['[', ']']).parse().ok()
            });
            let port: Option<u16> = parameter(via, ";rport=").and_then(|port| port.parse().ok());
            Some((seen.or(sent_by.ip())?, port.or(sent_by.port).unwrap_or(5060)).into())
        };
        let told = headers(&self.invite, &["x-spit-source"])
            .last()
            .and_then(|value| value.parse::<IpAddr>().ok());
        told.map(|ip| (ip, 5060).into())
            .or_else(|| read(vias.split(',').nth(1)?))
            .unwrap_or(self.proxy)
    }
}

impl Reply {
    pub fn redirect(uri: &str) -> Self {
        let uri: String = uri
            .chars()
            .filter(|character| character.is_ascii_graphic() && !"<>\"".contains(*character))
            .collect();
        Self { status: (302, "Moved Temporarily"), headers: vec![("Contact", format!("<{uri}>"))] }
    }

    pub const fn status(code: u16, phrase: &'static str) -> Self {
        Self { status: (code, phrase), headers: Vec::new() }
    }

    /// What precedes the headers that come from the request.
    pub fn head(&self) -> String {
        format!("SIP/2.0 {} {}\r\n", self.status.0, self.status.1)
    }

    /// What follows them.
    pub fn tail(&self) -> String {
        let lines = self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n"));
        lines.collect::<String>() + "Content-Length: 0\r\n\r\n"
    }
}

async fn answer(
    mut transaction: Transaction,
    progress: StatusCode,
    reply: impl Future<Output = Reply>,
) {
    let _ = transaction.reply(progress).await;
    let cancelled = async {
        while !matches!(transaction.receive().await, None | Some(SipMessage::Request(_))) {}
    };
    let Reply { status: (code, phrase), headers } = tokio::select! {
        reply = reply => reply,
        () = cancelled => Reply::status(487, "Request Terminated"),
    };
    let headers: Vec<Header> =
        headers.into_iter().map(|(name, value)| make_header(name, value)).collect();
    let status = StatusCode::try_from((code, phrase)).unwrap_or(StatusCode::ServerInternalError);
    if transaction.reply_with(status, headers, None).await.is_ok() {
        // Reading the transaction retransmits the response, until the ACK.
        transaction.receive().await;
    }
}

/// Listens to `proxies` and nobody else. With `rings`, their caller hears ringing meanwhile.
pub async fn serve<F: Future<Output = Reply> + Send + 'static>(
    address: SocketAddr,
    proxies: Vec<IpNet>,
    rings: bool,
    mut decide: impl FnMut(Question) -> F + Send + 'static,
) -> Result<()> {
    let (stack, mut incoming) = Stack::bind(address, proxies).await?;
    let places = Arc::new(Semaphore::new(MAX_OPEN));
    tokio::spawn(async move {
        let _stack = stack;
        while let Some(mut transaction) = incoming.recv().await {
            let proxy: Option<SocketAddr> = match &transaction.connection {
                Some(SipConnection::Udp(udp)) => {
                    udp.get_remote_addr().and_then(|address| address.get_socketaddr().ok())
                }
                _ => None,
            };
            let place = places.clone().try_acquire_owned().ok();
            let status: StatusCode = match (transaction.original.method, proxy.zip(place)) {
                (Method::Invite, Some((proxy, place))) => {
                    let reply = decide(Question { invite: transaction.original.to_bytes(), proxy });
                    tokio::spawn(async move {
                        answer(
                            transaction,
                            if rings { StatusCode::Ringing } else { StatusCode::Trying },
                            reply,
                        )
                        .await;
                        drop(place);
                    });
                    continue;
                }
                (Method::Invite, None) => StatusCode::ServiceUnavailable,
                (Method::Options, _) => StatusCode::OK,
                _ => StatusCode::NotImplemented,
            };
            let _ = transaction.reply(status).await;
        }
    });
    Ok(())
}
