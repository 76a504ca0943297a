//! Connections between members. A message is one line of JSON, and closing the connection cancels.

use super::keys::{Keyring, Member, ROSTER, Role};
use super::{LONGEST_RING, Message, tls};
use crate::limits::Limits;
use crate::lock;
use anyhow::{Context, Error, Result, ensure};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use tracing::{info, warn};

/// A member that takes longer over a step that needs no person is taken to be down.
pub const PATIENCE: Duration = Duration::from_secs(2);
const LONGEST_MESSAGE: u64 = 1 << 20;
/// Further connections wait.
const MAX_CONNECTIONS: usize = 8192;
const KEYS_EVERY: Duration = Duration::from_secs(1);

pub(super) struct Link {
    pub stream: BufReader<TlsStream<TcpStream>>,
    pub peer: Member,
}

struct Keys {
    ring: Arc<Keyring>,
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

/// One member, with its keys as they are now.
pub struct Node {
    keys: Mutex<Keys>,
    complaints: Mutex<Limits<String>>,
}

impl Link {
    fn new(stream: TlsStream<TcpStream>, ring: &Keyring) -> Result<Self> {
        let shown = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let peer = shown
            .and_then(|key| ring.roster.owner(tls::bare_key(key)))
            .context("its key is not in the roster")?;
        Ok(Self { peer: peer.clone(), stream: BufReader::new(stream) })
    }

    pub async fn send(&mut self, message: &Message) -> Result<()> {
        self.stream.write_all((serde_json::to_string(message)? + "\n").as_bytes()).await?;
        Ok(self.stream.flush().await?)
    }

    pub async fn receive(&mut self) -> Result<Message> {
        let mut line: Vec<u8> = Vec::new();
        (&mut self.stream).take(LONGEST_MESSAGE).read_until(b'\n', &mut line).await?;
        serde_json::from_slice(&line).ok().context("it hung up, or sent no message")
    }

    /// For a step that needs no person.
    pub async fn ask(&mut self, message: &Message) -> Result<Message> {
        self.send(message).await?;
        timeout(PATIENCE, self.receive()).await.ok().context("it does not answer")?
    }

    /// `None` if the other end hangs up, or speaks, before `work` is done.
    pub async fn unless_cancelled<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            done = work => Some(done),
            _ = self.stream.fill_buf() => None,
        }
    }
}

impl Keys {
    fn new(ring: Keyring) -> Result<Self> {
        let (connector, acceptor) = tls::ends(&ring)?;
        Ok(Self { ring: Arc::new(ring), connector, acceptor })
    }
}

impl Node {
    fn new(ring: Keyring) -> Result<Arc<Self>> {
        Ok(Arc::new(Self { keys: Mutex::new(Keys::new(ring)?), complaints: Mutex::default() }))
    }

    /// Listens at the member's own address, or on every address if that is not this machine's. The key
    /// and the roster are read again whenever they change.
    pub async fn open(key: &Path, role: Role) -> Result<(Arc<Self>, TcpListener)> {
        let node = Self::new(Keyring::read(key, role)?)?;
        let address = node.ring().own.address.clone();
        let port: u16 = address.rsplit(':').next().unwrap_or_default().parse()?;
        let anywhere: [SocketAddr; 2] =
            [(Ipv6Addr::UNSPECIFIED, port).into(), (Ipv4Addr::UNSPECIFIED, port).into()];
        let listener: TcpListener = match address.parse::<SocketAddr>() {
            Ok(own) if let Ok(listener) = TcpListener::bind(own).await => listener,
            _ => TcpListener::bind(&anywhere[..])
                .await
                .with_context(|| format!("cannot listen on TCP port {port}"))?,
        };
        tokio::spawn(node.clone().follow(key.to_owned(), role));
        Ok((node, listener))
    }

    /// A mediator, an authority and a gateway on loopback, which know only each other.
    pub async fn single_site() -> Result<[(Arc<Self>, TcpListener); 3]> {
        let (mut members, mut listeners): (Vec<Member>, Vec<TcpListener>) =
            (Vec::new(), Vec::new());
        for role in [Role::Mediator, Role::Authority, Role::Gateway] {
            let listener: &TcpListener =
                listeners.push_mut(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?);
            members.push(Member::new(
                role,
                &format!("local-{}={}", role.name(), listener.local_addr()?),
            )?);
        }
        let nodes: Vec<Arc<Self>> =
            Keyring::in_memory(members)?.into_iter().map(Self::new).collect::<Result<_>>()?;
        nodes
            .into_iter()
            .zip(listeners)
            .collect::<Vec<_>>()
            .try_into()
            .ok()
            .context("there are three roles")
    }

    async fn follow(self: Arc<Self>, key: PathBuf, role: Role) {
        let contents =
            || [key.clone(), key.with_file_name(ROSTER)].map(|file| std::fs::read(file).ok());
        let mut known = contents();
        loop {
            sleep(KEYS_EVERY).await;
            if std::mem::replace(&mut known, contents()) == known {
                continue;
            }
            match Keyring::read(&key, role).and_then(Keys::new) {
                Ok(keys) => {
                    *lock(&self.keys) = keys;
                    info!("read the keys again");
                }
                Err(error) => warn!("the keys in use stay so: {error:#}"),
            }
        }
    }

    pub fn ring(&self) -> Arc<Keyring> {
        lock(&self.keys).ring.clone()
    }

    /// Once a minute for each `subject`.
    pub(super) fn complain(&self, subject: &str, error: &Error) {
        if lock(&self.complaints).allow(subject.to_owned(), 1, Duration::from_mins(1)) {
            warn!("{subject}: {}", format!("{error:#}").escape_debug());
        }
    }

    pub(super) async fn connect(&self, member: &Member) -> Result<Link> {
        let attempt = async {
            let connector = lock(&self.keys).connector.clone();
            let tcp: TcpStream = TcpStream::connect(&member.address).await?;
            tcp.set_nodelay(true)?;
            let link: Link = Link::new(
                connector.connect(tcp.peer_addr()?.ip().into(), tcp).await?.into(),
                &self.ring(),
            )?;
            ensure!(link.peer.name == member.name, "{} is at its address", link.peer.name);
            Ok(link)
        };
        timeout(PATIENCE, attempt).await.ok().context("it does not answer")?
    }

    /// Gives `attend` each connection from a member with one of the `callers` roles, and its first message.
    pub(super) async fn serve<F: Future<Output = Result<()>> + Send + 'static>(
        self: Arc<Self>,
        listener: TcpListener,
        callers: &'static [Role],
        attend: impl Fn(Link, Message) -> F + Clone + Send + 'static,
    ) {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((tcp, _)) = listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let (node, attend) = (self.clone(), attend.clone());
            tokio::spawn(async move {
                match timeout(PATIENCE, node.greet(tcp, callers))
                    .await
                    .map_err(Error::from)
                    .flatten()
                {
                    // A call that is cancelled ends its conversations at any point, and that is no fault.
                    Ok((link, message)) => {
                        drop(timeout(LONGEST_RING + 2 * PATIENCE, attend(link, message)).await)
                    }
                    Err(error) => node.complain("refused a connection", &error),
                }
                drop(place);
            });
        }
    }

    async fn greet(&self, tcp: TcpStream, callers: &[Role]) -> Result<(Link, Message)> {
        tcp.set_nodelay(true)?;
        let (from, acceptor) = (tcp.peer_addr()?, lock(&self.keys).acceptor.clone());
        let stream = acceptor
            .accept(tcp)
            .await
            .with_context(|| format!("{} showed no key of the roster", from.ip()))?;
        let mut link: Link = Link::new(stream.into(), &self.ring())?;
        ensure!(
            callers.contains(&link.peer.role),
            "the {} {} has no business here",
            link.peer.role.name(),
            link.peer.name
        );
        let message: Message = link.receive().await?;
        Ok((link, message))
    }
}
