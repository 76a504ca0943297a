//! A connection to Redis or to a Redis Cluster, which is made anew after any failure.

use crate::config::{RedisTls, RedisUrl};
use anyhow::{Context, Result, anyhow, ensure};
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, ErrorKind, FromRedisValue, RedisError, ScriptInvocation,
    TlsCertificates, Value,
};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Mutex;

/// For a connection, and for each reply.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub enum Connection {
    Server(MultiplexedConnection),
    Cluster(ClusterConnection),
}

struct Shared {
    urls: Vec<RedisUrl>,
    certificates: TlsCertificates,
    clients: Vec<Client>,
    connection: Mutex<Option<Connection>>,
}

#[derive(Clone)]
pub struct Link(Arc<Shared>);

impl Connection {
    pub async fn run<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T> {
        match self.clone() {
            Self::Server(mut server) => script.invoke_async(&mut server).await,
            Self::Cluster(mut cluster) => script.invoke_async(&mut cluster).await,
        }
        .map_err(|error| anyhow!("{error}"))
    }
}

impl Link {
    /// Connects to nothing yet. Without a URL there is no fleet.
    pub fn new(urls: &[RedisUrl], tls: &RedisTls) -> Result<Option<Self>> {
        if urls.is_empty() {
            return Ok(None);
        }
        ensure!(
            *tls == RedisTls::default() || urls.iter().all(RedisUrl::is_tls),
            "[redis-tls] is set, but a URL in redis does not begin with rediss://"
        );
        let certificates = tls.read()?;
        let client = |url: &RedisUrl| match url.is_tls() {
            true => Client::build_with_tls(url.0.clone(), certificates.clone()),
            false => Client::open(url.0.clone()),
        };
        let clients = urls
            .iter()
            .map(client)
            .collect::<Result<_, RedisError>>()
            .map_err(|error| anyhow!("redis-tls: {error}"))?;
        Ok(Some(Self(Arc::new(Shared {
            urls: urls.to_vec(),
            certificates,
            clients,
            connection: Mutex::new(None),
        }))))
    }

    /// Addresses, and nothing else of the URLs.
    pub fn servers(&self) -> Vec<String> {
        self.0.urls.iter().map(RedisUrl::to_string).collect()
    }

    /// The first server that answers, and whether it is part of a cluster.
    async fn find_server(&self) -> Result<(MultiplexedConnection, bool), RedisError> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(PATIENCE))
            .set_response_timeout(Some(PATIENCE));
        let config = &config;
        let attempts = self.0.clients.iter().map(|client| {
            Box::pin(async move {
                let mut server =
                    client.get_multiplexed_async_connection_with_config(config).await?;
                match redis::cmd("CLUSTER").arg("SLOTS").query_async::<Value>(&mut server).await {
                    Ok(_) => Ok((server, true)),
                    Err(error) if matches!(error.kind(), ErrorKind::Server(_)) => {
                        Ok((server, false))
                    }
                    Err(error) => Err(error),
                }
            })
        });
        futures_util::future::select_ok(attempts).await.map(|(found, _)| found)
    }

    async fn connect(&self) -> Result<Connection> {
        let plain = |error: RedisError| anyhow!("{error}");
        let (mut server, is_cluster): (MultiplexedConnection, bool) =
            self.find_server().await.map_err(plain)?;
        if !is_cluster {
            let role = redis::cmd("ROLE").query_async::<(String, Value)>(&mut server).await;
            ensure!(!role.is_ok_and(|(role, _)| role == "sentinel"), "{}", RedisUrl::NO_SENTINEL);
            ensure!(
                self.0.urls.len() == 1,
                "several URLs were given, but they are not a cluster's"
            );
            return Ok(Connection::Server(server));
        }
        let mut builder = ClusterClient::builder(self.0.urls.iter().map(|url| url.0.clone()))
            .connection_timeout(PATIENCE)
            .response_timeout(PATIENCE)
            .retries(3)
            .min_retry_wait(20)
            .max_retry_wait(200);
        if self.0.urls[0].is_tls() {
            builder = builder.certs(self.0.certificates.clone());
        }
        Ok(Connection::Cluster(
            builder.build().map_err(plain)?.get_async_connection().await.map_err(plain)?,
        ))
    }

    /// `work` may have had its effect even if it fails, so it must be safe to repeat.
    pub async fn with<T, F>(&self, work: impl FnOnce(Connection) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let attempt = async {
            let mut learned_key = self.0.connection.lock().await;
            let connection: Connection = match &*learned_key {
                Some(connection) => connection.clone(),
                None => learned_key.insert(self.connect().await?).clone(),
            };
            drop(learned_key);
            work(connection).await
        };
        let done =
            tokio::time::timeout(4 * PATIENCE, attempt).await.ok().context("timed out").flatten();
        if done.is_err()
            && let Ok(mut learned_key) = self.0.connection.try_lock()
        {
            *learned_key = None;
        }
        done
    }
}
