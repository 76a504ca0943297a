//! The members of a federation and their Ed25519 keys.
//!
//! A folder holds `roster.toml`, which is public and the same for all, and a secret `NAME.key` for each
//! member. A member has two public keys while it changes from one to the other.

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ring::rand::SystemRandom;
use ring::signature::{Ed25519KeyPair, KeyPair};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

const FORMAT: u32 = 1;
pub const ROSTER: &str = "roster.toml";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Mediator,
    Authority,
    Gateway,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    pub name: String,
    pub role: Role,
    /// A host and a TCP port.
    pub address: String,
    /// The domains of a gateway's callees.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub domains: Vec<String>,
    /// In base64, the newest last.
    pub keys: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Roster {
    format: u32,
    #[serde(rename = "member")]
    pub members: Vec<Member>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyFile {
    format: u32,
    /// PKCS #8, in base64.
    secret: String,
}

/// One member's view: its own secret, and everyone's public keys.
pub struct Keyring {
    pub(super) secret: Vec<u8>,
    pub(super) pair: Ed25519KeyPair,
    pub own: Member,
    pub roster: Roster,
}

impl Role {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Mediator => "mediator",
            Self::Authority => "authority",
            Self::Gateway => "gateway",
        }
    }
}

impl Member {
    /// Reads `NAME=HOST:PORT`. A gateway's name is its domain.
    pub fn new(role: Role, text: &str) -> Result<Self> {
        let (name, address) =
            text.split_once('=').with_context(|| format!("{text:?} is not NAME=HOST:PORT"))?;
        let domains: Vec<String> =
            (role == Role::Gateway).then(|| name.to_ascii_lowercase()).into_iter().collect();
        let member: Self = Self {
            name: name.to_owned(),
            role,
            address: address.to_owned(),
            domains,
            keys: Vec::new(),
        };
        member.check().map(|()| member)
    }

    fn check(&self) -> Result<()> {
        let Self { name, address, keys, .. } = self;
        ensure!(
            name.starts_with(char::is_alphanumeric)
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)),
            "the name {name:?} is not made of letters, digits, dots and dashes"
        );
        let has_port = address.rsplit_once(':').is_some_and(|(host, port)| {
            !host.is_empty() && port.parse::<u16>().is_ok_and(|port| port > 0)
        });
        ensure!(has_port, "the address of {name}, {address:?}, is not HOST:PORT");
        ensure!(self.public_keys().count() == keys.len(), "a key of {name} is damaged");
        Ok(())
    }

    pub(super) fn public_keys(&self) -> impl Iterator<Item = Vec<u8>> {
        self.keys
            .iter()
            .filter_map(|key| BASE64_STANDARD.decode(key).ok())
            .filter(|key| key.len() == 32)
    }

    /// Gives the secret half.
    fn add_key(&mut self) -> Result<Vec<u8>> {
        let secret = Ed25519KeyPair::generate_pkcs8(&SystemRandom::new())
            .map_err(|_| anyhow!("cannot get random bytes"))?;
        self.keys.push(BASE64_STANDARD.encode(pair(secret.as_ref())?.public_key()));
        Ok(secret.as_ref().to_vec())
    }
}

fn pair(secret: &[u8]) -> Result<Ed25519KeyPair> {
    Ed25519KeyPair::from_pkcs8(secret).ok().context("the secret key is damaged")
}

/// An error gives the line and never its text, which may be a secret.
fn read<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let attempt = || {
        let text = String::from_utf8(fs::read(path)?).ok().context("it is not UTF-8")?;
        let fault = |error: toml::de::Error| {
            let line = text[..error.span().map_or(0, |span| span.start)].matches('\n').count() + 1;
            anyhow!("line {line}: {}", error.message())
        };
        let format = text
            .parse::<toml::Table>()
            .map_err(fault)?
            .get("format")
            .and_then(toml::Value::as_integer);
        match format {
            Some(it) if it == i64::from(FORMAT) => toml::from_str(&text).map_err(fault),
            Some(it) => bail!("its format is {it}, and this spit reads format {FORMAT}"),
            None => bail!("it names no format, and so is not from `spit keys`"),
        }
    };
    attempt().with_context(|| format!("cannot read {}", path.display()))
}

fn write(path: &Path, mode: u32, contents: &impl Serialize) -> Result<()> {
    let attempt = || {
        let mut draft = NamedTempFile::new_in(path.parent().unwrap_or(path))?;
        draft.write_all(toml::to_string(contents)?.as_bytes())?;
        draft.as_file().set_permissions(Permissions::from_mode(mode))?;
        draft.as_file().sync_all()?;
        anyhow::Ok(draft.persist(path).map(drop).map_err(|failure| failure.error)?)
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

impl Roster {
    pub fn read(folder: &Path) -> Result<Self> {
        let path: PathBuf = folder.join(ROSTER);
        let roster: Self = read(&path)?;
        roster.check().with_context(|| format!("bad roster {}", path.display())).map(|()| roster)
    }

    fn check(&self) -> Result<()> {
        for (at, member) in self.members.iter().enumerate() {
            member.check()?;
            for earlier in &self.members[..at] {
                ensure!(earlier.name != member.name, "there is a member {} already", member.name);
                ensure!(
                    !member.keys.iter().any(|key| earlier.keys.contains(key)),
                    "{} and {} share a key",
                    earlier.name,
                    member.name
                );
            }
        }
        Ok(())
    }

    pub fn with_role(&self, role: Role) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |member| member.role == role)
    }

    pub(super) fn owner(&self, key: &[u8]) -> Option<&Member> {
        self.members.iter().find(|member| member.public_keys().any(|own| own == key))
    }

    fn member(&mut self, name: &str) -> Result<&mut Member> {
        self.members
            .iter_mut()
            .find(|member| member.name == name)
            .with_context(|| format!("the roster has no member {name:?}"))
    }

    /// The roster goes first, so that no secret is ever without its public half.
    fn save(&self, folder: &Path, secrets: Vec<(String, Vec<u8>)>) -> Result<()> {
        self.check()?;
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
        write(&folder.join(ROSTER), 0o644, self)?;
        secrets.into_iter().try_for_each(|(name, secret)| {
            write(
                &folder.join(name + ".key"),
                0o600,
                &KeyFile { format: FORMAT, secret: BASE64_STANDARD.encode(secret) },
            )
        })
    }
}

/// Adds members to the folder's roster, or begins one.
pub fn create(folder: &Path, members: Vec<Member>) -> Result<()> {
    let mut roster: Roster = if folder.join(ROSTER).exists() {
        Roster::read(folder)?
    } else {
        Roster { format: FORMAT, members: Vec::new() }
    };
    let mut secrets: Vec<(String, Vec<u8>)> = Vec::new();
    for mut member in members {
        secrets.push((member.name.clone(), member.add_key()?));
        roster.members.push(member);
    }
    roster.save(folder, secrets)
}

/// Gives a member a new key. Its earlier ones hold until they are retired.
pub fn rotate(folder: &Path, name: &str) -> Result<()> {
    let mut roster = Roster::read(folder)?;
    let secret = roster.member(name)?.add_key()?;
    roster.save(folder, vec![(name.to_owned(), secret)])
}

/// Withdraws all but a member's newest key, and counts them.
pub fn retire(folder: &Path, name: &str) -> Result<usize> {
    let mut roster = Roster::read(folder)?;
    let keys = &mut roster.member(name)?.keys;
    let retired = keys.drain(..keys.len().saturating_sub(1)).count();
    roster.save(folder, Vec::new()).map(|()| retired)
}

impl Keyring {
    fn new(secret: Vec<u8>, roster: Roster) -> Result<Self> {
        let pair = pair(&secret)?;
        let own: Member = roster
            .owner(pair.public_key().as_ref())
            .context("the roster beside it does not list this key")?
            .clone();
        Ok(Self { secret, pair, own, roster })
    }

    /// Reads a member's key, and the roster beside it.
    pub fn read(key: &Path, role: Role) -> Result<Self> {
        let file: KeyFile = read(key)?;
        let roster: Roster = Roster::read(key.parent().unwrap_or(key))?;
        let ring: Self = Self::new(BASE64_STANDARD.decode(file.secret).unwrap_or_default(), roster)
            .with_context(|| format!("cannot use {}", key.display()))?;
        ensure!(
            ring.own.role == role,
            "{} is the key of the {} {}, and of no {}",
            key.display(),
            ring.own.role.name(),
            ring.own.name,
            role.name()
        );
        Ok(ring)
    }

    /// A federation whose keys are never written down.
    pub fn in_memory(mut members: Vec<Member>) -> Result<Vec<Self>> {
        let secrets: Vec<Vec<u8>> =
            members.iter_mut().map(Member::add_key).collect::<Result<_>>()?;
        let roster: Roster = Roster { format: FORMAT, members };
        secrets.into_iter().map(|secret: Vec<u8>| Self::new(secret, roster.clone())).collect()
    }
}
