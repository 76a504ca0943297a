//! Finds the addresses at which customers' accounts have registered, or have authenticated a call.
//!
//! An address at which two accounts are in use is nobody's, since one's rules must not stop the other's calls.

use crate::config::Config;
use crate::model::naming::{Names, Reader};
use crate::model::trunks::{Resolved, account_key};
use hashbrown::HashMap;
use lru::LruCache;
use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::key::Key;
use spit_common::tables::CallFlags;
use spit_common::time::Time;
use spit_screen::sip::invite;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

/// An address is an account's for so long after its last use there.
const MEMORY: Duration = Duration::from_hours(24);
const MOST_ADDRESSES: usize = 100_000;
const RINGING_CALLS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

pub struct Accounts {
    /// The customer that each account belongs to.
    owners: HashMap<String, String>,
    /// The same accounts, by the identity of those that are numbers.
    numbers: HashMap<String, String>,
    /// When each account was last used at each address. `None` is any that is no customer's.
    uses: HashMap<IpAddr, BTreeMap<Option<String>, Time>>,
    /// The user name that each call's INVITE has given.
    claims: LruCache<Key, (String, Address)>,
    has_changed: bool,
}

/// `None` if the INVITE names several, since it is not known which of them the gateway checks.
fn user_name(message: &[u8]) -> Option<String> {
    let name = |credentials: String| {
        let (_, parameters) = credentials.trim().split_once(char::is_whitespace)?;
        let mut pairs = parameters.split(',').filter_map(|parameter| parameter.split_once('='));
        let mut names =
            pairs.by_ref().filter(|(name, _)| name.trim().eq_ignore_ascii_case("username"));
        let (_, value) = names.next().filter(|_| names.next().is_none())?;
        value.trim().trim_matches('"').split('@').next().map(str::to_owned)
    };
    let mut names = invite::headers(message, &["authorization", "proxy-authorization"]).map(name);
    let first = names.next()??;
    names.all(|other| other.as_ref() == Some(&first)).then_some(first)
}

impl Accounts {
    pub fn new(config: &Config, reader: &mut Reader, now: Time) -> Self {
        let mut accounts = Self {
            owners: HashMap::new(),
            numbers: HashMap::new(),
            uses: HashMap::new(),
            claims: LruCache::sparse(RINGING_CALLS),
            has_changed: false,
        };
        accounts.configure(config, reader);
        for account in accounts.owners.keys() {
            for address in config.resolved.get(&account_key(account)).into_iter().flatten() {
                accounts.uses.entry(*address).or_default().insert(Some(account.clone()), now);
            }
        }
        accounts
    }

    pub fn configure(&mut self, config: &Config, reader: &mut Reader) {
        let all = config.customer.iter().flat_map(|customer| {
            customer.accounts.iter().map(|account| (account.clone(), customer.name.clone()))
        });
        self.owners = all.collect();
        let number = |account: &String| {
            Some((
                Some(reader.party(account).ok()?.identity())
                    .filter(|it| it.is_number())?
                    .to_string(),
                account.clone(),
            ))
        };
        self.numbers = self.owners.keys().filter_map(number).collect();
        self.has_changed = true;
    }

    pub fn is_wanted(&self) -> bool {
        !self.owners.is_empty()
    }

    pub fn note_invite(&mut self, id: Key, message: &[u8], peer: Address) {
        user_name(message).into_iter().for_each(|name| _ = self.claims.put(id, (name, peer)));
    }

    pub fn observe(&mut self, event: &Event, names: &Names) {
        let call = &event.call;
        let user: String = match event.step {
            _ if !self.is_wanted() || call.is(CallFlags::TRUNK | CallFlags::OUTGOING) => return,
            Step::REGISTERED => {
                names.text(call.caller).split('@').next().unwrap_or_default().to_owned()
            }
            // The gateway has taken the password if the call has rung.
            Step::ANSWERED | Step::FINISHED
                if call.is(CallFlags::SUBSCRIBER)
                    && matches!(call.status, 200..300 | 480 | 486 | 487) =>
            {
                match self.claims.pop(&event.id).filter(|(_, peer)| *peer == call.peer) {
                    Some((name, _)) => name,
                    None => return,
                }
            }
            _ => return,
        };
        let account =
            self.numbers.get(&user).cloned().or(self.owners.contains_key(&user).then_some(user));
        if self.uses.len() < MOST_ADDRESSES || self.uses.contains_key(&call.peer.ip()) {
            let uses = self.uses.entry(call.peer.ip()).or_default();
            let is_new = uses.insert(account, event.time).is_none();
            self.has_changed |= is_new && uses.keys().any(Option::is_some);
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.uses.retain(|_, uses| {
            self.has_changed |=
                uses.extract_if(.., |_, used| now.since(*used) > MEMORY).count() > 0;
            !uses.is_empty()
        });
    }

    /// Each address with the customers' accounts that are in use there, and whether they are all that is, and are one customer's.
    fn users(&self) -> impl Iterator<Item = (IpAddr, &String, bool)> {
        self.uses.iter().flat_map(|(address, uses)| {
            let owner = |account: &Option<String>| self.owners.get(account.as_ref()?);
            let is_alone =
                uses.keys().all(|account| owner(account) == uses.keys().next().and_then(owner));
            uses.keys().flatten().map(move |account| (*address, account, is_alone))
        })
    }

    /// The accounts that share an address with another, and so are not held to their rules.
    pub fn sharing(&self) -> Vec<String> {
        let shared = self.users().filter(|(.., is_alone)| !is_alone);
        shared.map(|(address, account, _)| format!("{account} at {address}")).collect()
    }

    /// `known` with today's addresses for the accounts, if those differ.
    pub fn changes(&mut self, known: &Resolved) -> Option<Resolved> {
        std::mem::take(&mut self.has_changed).then_some(())?;
        let mut resolved = known.clone();
        resolved.retain(|name, _| !name.starts_with(&account_key("")));
        for (address, account, _) in self
            .users()
            .filter(|(_, account, is_alone)| *is_alone && self.owners.contains_key(*account))
        {
            resolved.entry(account_key(account)).or_default().insert(address);
        }
        (resolved != *known).then_some(resolved)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_user_name_that_stands_alone_is_taken() {
        let read =
            |lines: &str| user_name(format!("INVITE sip:a SIP/2.0\r\n{lines}\r\n\r\n").as_bytes());
        let acme = "Proxy-Authorization: Digest realm=\"r\", Username = \"acme@r\",nonce=\"n\"";
        assert_eq!(read(acme).as_deref(), Some("acme"));
        assert_eq!(
            [
                read(&format!("{acme}\r\nAuthorization: Digest username=\"b\"")),
                read(&format!("{acme},username=b"))
            ],
            [None, None]
        );
    }
}
