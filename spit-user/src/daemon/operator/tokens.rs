//! Adds and removes tokens.

use crate::api::control::replies::NewToken;
use crate::daemon::Daemon;
use crate::model::NotFound;
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::token::{Role, Token, Tokens, hash, new_secret};
use crate::text::{quoted, timestamp};
use anyhow::{Context, Result, ensure};

const MAX_TOKENS: usize = 1000;

impl Daemon {
    pub(super) fn list_tokens(&self) -> Vec<Token> {
        let mut all: Vec<Token> = self.tokens.all().into_values().collect();
        all.sort_by(|one, other| one.name.cmp(&other.name));
        all
    }

    fn store_tokens(&mut self, all: &Tokens, what: String) -> Result<()> {
        let now = self.kernel.now();
        self.core.store.write(now, |change| change.set_tokens(all))?;
        self.core.journal.tell(LogEvent::new(now, EventKind::Token, None, what));
        Ok(())
    }

    pub(super) fn add_token(&mut self, name: String, role: Role) -> Result<NewToken> {
        let (mut all, token) =
            (self.tokens.all(), Token::new(name.clone(), role, timestamp(self.kernel.now()))?);
        ensure!(
            all.values().all(|other| other.name != name),
            "there is a token {name} already: remove it first"
        );
        ensure!(all.len() < MAX_TOKENS, "there are {MAX_TOKENS} tokens already");
        let secret: String = format!("spit_{}", new_secret()?);
        all.insert(hash(&secret), token);
        self.store_tokens(&all, format!("added {name}, with the role {}", role.name()))?;
        self.tokens.replace(all);
        Ok(NewToken { name, role, token: secret })
    }

    /// It stops working even if the store cannot be written.
    pub(super) fn remove_token(&mut self, name: &str) -> Result<Token> {
        let mut stored: Tokens = self.core.store.tokens().unwrap_or_else(|_| self.tokens.all());
        let gone = stored.extract_if(.., |_, token| token.name == name).next();
        let (_, gone) =
            gone.with_context(|| NotFound(format!("there is no token {}", quoted(name))))?;
        let mut working: Tokens = self.tokens.all();
        working.retain(|_, token| token.name != name);
        self.tokens.replace(working);
        self.store_tokens(&stored, format!("removed {name}")).context(
            "the token has stopped working, but a restart would bring it back: remove it again",
        )?;
        Ok(gone)
    }
}
