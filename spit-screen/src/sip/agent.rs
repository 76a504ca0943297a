//! Sends spit's own requests, and takes the requests that come back because of them.

use super::Uri;
use super::stack::Stack;
use crate::lock;
use anyhow::{Result, anyhow};
use rsipstack::sip::{Method, Request, Response, SipMessage, StatusCode};
use rsipstack::transaction::TransactionReceiver;
use rsipstack::transaction::key::{TransactionKey, TransactionRole};
use rsipstack::transaction::transaction::Transaction;
use rsipstack::transport::SipAddr;
use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use tokio::sync::mpsc;

/// Further requests that a mailbox has not read get no response.
const UNREAD: usize = 4;

type Mailboxes = Arc<Mutex<HashMap<String, mpsc::Sender<Request>>>>;

#[derive(Clone)]
pub struct Agent {
    stack: Arc<Stack>,
    /// What others must send to, behind NAT.
    public: Option<IpAddr>,
    mailboxes: Mailboxes,
}

/// One dialog's address, which only its other end can know. Requests to any other get no response.
pub struct Mailbox {
    agent: Agent,
    pub uri: Uri,
    /// The address that packets to the other end leave from.
    pub local: IpAddr,
    pub requests: mpsc::Receiver<Request>,
}

/// A request that is to be sent from a mailbox.
#[derive(Default)]
pub struct OutgoingRequest<'a> {
    pub method: &'a str,
    pub target: String,
    /// The value of To, unless it is the target.
    pub to: Option<&'a str>,
    /// The display name of From, fit to be quoted.
    pub name: &'a str,
    /// Whole lines.
    pub headers: &'a str,
    pub body: &'a str,
}

fn random_word() -> String {
    format!("{:024x}", rand::random::<u128>() >> 32)
}

async fn deliver(mut incoming: TransactionReceiver, mailboxes: Mailboxes) {
    while let Some(mut transaction) = incoming.recv().await {
        let request = &transaction.original;
        let is_taken: bool = lock(&mailboxes)
            .get(request.uri.user().unwrap_or_default())
            .is_some_and(|mailbox| mailbox.try_send(request.clone()).is_ok());
        // A mailbox takes note of a call, and has nothing to say in one.
        let status =
            if request.method == Method::Invite { StatusCode::BusyHere } else { StatusCode::OK };
        if is_taken {
            let _ = transaction.reply(status).await;
        }
    }
}

impl Agent {
    /// With no `address` it takes any free port.
    pub async fn bind(address: Option<SocketAddr>, public: Option<IpAddr>) -> Result<Self> {
        let (stack, incoming) =
            Stack::bind(address.unwrap_or((Ipv6Addr::UNSPECIFIED, 0).into()), Vec::new()).await?;
        let mailboxes = Mailboxes::default();
        tokio::spawn(deliver(incoming, mailboxes.clone()));
        Ok(Self { stack: Arc::new(stack), public, mailboxes })
    }

    /// Fails if there is no route to `peer`.
    pub(crate) fn mailbox(&self, peer: SocketAddr) -> Result<Mailbox> {
        let mut local = self.stack.bound.ip();
        if local.is_unspecified() {
            let any: IpAddr = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { local };
            let route = UdpSocket::bind((any, 0))?;
            route.connect(peer)?;
            local = route.local_addr()?.ip();
        }
        let shown =
            self.public.filter(|address| address.is_ipv4() == peer.is_ipv4()).unwrap_or(local);
        let uri: Uri = Uri::at(&random_word(), (shown, self.stack.bound.port()).into());
        let (sender, requests) = mpsc::channel::<Request>(UNREAD);
        lock(&self.mailboxes).insert(uri.user.clone(), sender);
        Ok(Mailbox { agent: self.clone(), uri, local, requests })
    }
}

impl Mailbox {
    /// A BYE is the second request of its dialog, and every other the first.
    pub fn compose(&self, letter: &OutgoingRequest<'_>) -> Result<Request> {
        let (OutgoingRequest { method, target, to, name, headers, body }, Uri { user, host, port }) =
            (letter, &self.uri);
        let (own, to) = (&self.uri, to.map_or_else(|| format!("<{target}>"), str::to_owned));
        let name = if name.is_empty() { String::new() } else { format!("\"{name}\" ") };
        let contact =
            if *method == "MESSAGE" { String::new() } else { format!("Contact: <{own}>\r\n") };
        let text: String = format!(
            "{method} {target} SIP/2.0\r\nVia: SIP/2.0/UDP {host}:{};rport;branch=z9hG4bK{}\r\nMax-Forwards: 70\r\n\
             From: {name}<{own}>;tag={}\r\nTo: {to}\r\nCall-ID: {user}\r\nCSeq: {} {method}\r\n{contact}{headers}\
             Content-Length: {}\r\n\r\n{body}",
            port.unwrap_or_default(),
            random_word(),
            &user[..8],
            1 + u8::from(*method == "BYE"),
            body.len(),
        );
        Request::try_from(text).map_err(|error| anyhow!("{error}"))
    }

    /// It is retransmitted for as long as the transaction is read.
    pub async fn send(&self, request: Request, to: SocketAddr) -> Result<Transaction> {
        let Stack { endpoint, connection, .. } = &*self.agent.stack;
        let key = TransactionKey::from_request(&request, TransactionRole::Client)
            .map_err(|error| anyhow!("{error}"))?;
        let mut transaction =
            Transaction::new_client(key, request, endpoint.clone(), Some(connection.clone()));
        transaction.destination = Some(SipAddr::from(to));
        transaction.send().await.map_err(|error| anyhow!("{error}"))?;
        Ok(transaction)
    }

    /// `None` if no final response comes.
    pub async fn ask(&self, letter: &OutgoingRequest<'_>, to: SocketAddr) -> Option<Response> {
        Self::final_response(&mut self.send(self.compose(letter).ok()?, to).await.ok()?).await
    }

    pub async fn final_response(transaction: &mut Transaction) -> Option<Response> {
        loop {
            if let SipMessage::Response(response) = transaction.receive().await?
                && response.status_code.code() >= 200
            {
                return Some(response);
            }
        }
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        lock(&self.agent.mailboxes).remove(&self.uri.user);
    }
}
