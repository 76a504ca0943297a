//! Who a request is from: a token in its header, or a login that was made with one.

use super::Refusal;
use super::forms::Notice;
use crate::model::token::{Token, Tokens, hash, new_secret};
use crate::threads::lock;
use anyhow::Result;
use axum::http::{HeaderMap, StatusCode, header};
use lru::LruCache;
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;

/// A wrong token waits this long for its answer. While so many wait, further ones are turned away, so that
/// they cannot take all connections.
const PENALTY: Duration = Duration::from_millis(250);
static PENALISED: Semaphore = Semaphore::const_new(8);
const MAX_SESSIONS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const SESSION_LASTS: Duration = Duration::from_hours(12);

/// The tokens in force. The daemon changes them, and a wrong token never reaches its loop.
#[derive(Clone)]
pub struct Keyring(Arc<Mutex<Tokens>>);

impl Keyring {
    pub fn new(tokens: Tokens) -> Self {
        Self(Arc::new(Mutex::new(tokens)))
    }

    pub fn all(&self) -> Tokens {
        lock(&self.0).clone()
    }

    pub fn replace(&self, tokens: Tokens) {
        *lock(&self.0) = tokens;
    }

    pub(super) async fn check(&self, secret: &str) -> Result<Token, Refusal> {
        if let Some(token) = lock(&self.0).get(&hash(secret.trim())) {
            return Ok(token.clone());
        }
        let Ok(_place) = PENALISED.try_acquire() else {
            return Err(Refusal(
                StatusCode::TOO_MANY_REQUESTS,
                "too many wrong tokens are being tried".to_owned(),
            ));
        };
        tokio::time::sleep(PENALTY).await;
        Err(Refusal(StatusCode::UNAUTHORIZED, "that token is not known".to_owned()))
    }

    /// `None` if the request has no token.
    pub(super) async fn bearer(&self, headers: &HeaderMap) -> Result<Option<Token>, Refusal> {
        let value = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '));
        match value.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
            Some((_, secret)) => self.check(secret).await.map(Some),
            None => Ok(None),
        }
    }
}

struct Session {
    token_hash: String,
    began: Instant,
    csrf: String,
    notice: Option<Notice>,
}

/// Someone who has logged in.
pub struct Visitor {
    pub token: Token,
    /// Each of its forms must send this back.
    pub csrf: String,
    /// The hash of its cookie.
    id: String,
}

/// They end with the daemon.
pub struct Sessions {
    by_id: Mutex<LruCache<String, Session>>,
    /// A browser sends a cookie to every port of a host, so each port has a name of its own.
    cookie_name: String,
    is_tls: bool,
}

impl Sessions {
    pub fn new(port: u16, is_tls: bool) -> Self {
        Self {
            by_id: Mutex::new(LruCache::sparse(MAX_SESSIONS)),
            cookie_name: format!("spit_{port}"),
            is_tls,
        }
    }

    fn cookie(&self, value: &str, lasts: Duration, headers: &HeaderMap) -> String {
        let is_behind_tls =
            headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
        let secure: &str = if self.is_tls || is_behind_tls { "; Secure" } else { "" };
        format!(
            "{}={value}; Max-Age={}; HttpOnly; SameSite=Strict{secure}",
            self.cookie_name,
            lasts.as_secs()
        )
    }

    /// For a token that has been checked. It gives the cookie to set.
    pub fn begin(&self, secret: &str, headers: &HeaderMap) -> Result<String> {
        let (cookie, csrf) = (new_secret()?, new_secret()?);
        let session =
            Session { token_hash: hash(secret.trim()), began: Instant::now(), csrf, notice: None };
        lock(&self.by_id).put(hash(&cookie), session);
        Ok(self.cookie(&cookie, SESSION_LASTS, headers))
    }

    /// Gives the cookie to set.
    pub fn end(&self, visitor: &Visitor, headers: &HeaderMap) -> String {
        lock(&self.by_id).pop(&visitor.id);
        self.cookie("", Duration::ZERO, headers)
    }

    pub fn visitor(&self, headers: &HeaderMap, tokens: &Keyring) -> Option<Visitor> {
        let cookies = headers
            .get_all(header::COOKIE)
            .iter()
            .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
        let mut pairs =
            cookies.filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='));
        let id: String = hash(pairs.find(|(name, _)| *name == self.cookie_name)?.1);
        let mut sessions = lock(&self.by_id);
        let session: &Session =
            sessions.get(&id).filter(|session| session.began.elapsed() < SESSION_LASTS)?;
        let token: Token = lock(&tokens.0).get(&session.token_hash)?.clone();
        Some(Visitor { token, csrf: session.csrf.clone(), id })
    }

    /// Works on what was last said to a visitor about a change.
    pub fn with_notice<T>(
        &self,
        visitor: &Visitor,
        work: impl FnOnce(&mut Option<Notice>) -> T,
    ) -> Option<T> {
        lock(&self.by_id).peek_mut(&visitor.id).map(|session| work(&mut session.notice))
    }
}

/// Whether a browser says that another site has had it send this request.
pub fn is_cross_site(headers: &HeaderMap) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    match (text("sec-fetch-site"), text("origin")) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => origin.split_once("://").map(|(_, host)| host) != text("host"),
        (None, None) => false,
    }
}
