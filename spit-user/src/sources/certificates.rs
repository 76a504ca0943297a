//! Reads the STIR/SHAKEN roots, and fetches certificates from wherever a caller says that they are.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use ipnet::IpNet;
use spit_screen::validate::is_reachable;
use spit_shaken::{Revocations, Roots, Url};
use ureq::Agent;
use ureq::http::Uri;
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{DefaultConnector, NextTimeout};

use super::https;
use crate::config::StirShaken;
use crate::text::printable;

/// A real chain has about 3 KiB.
const LONGEST_CHAIN: u64 = 32 << 10;
const LONGEST_FILE: u64 = 16 << 20;
const CHAIN_PATIENCE: Duration = Duration::from_secs(5);
const CRL_PATIENCE: Duration = Duration::from_secs(30);

/// Gives the bytes of a file to `parse`, and names the file if either fails.
pub fn read_file<T>(path: &Path, parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
    let read = || {
        let input = crate::text::input::Input::new("it", File::open(path)?)?;
        let bytes: Vec<u8> = https::limited(input.bytes, LONGEST_FILE)?;
        // PowerShell saves text as UTF-16.
        match encoding_rs::Encoding::for_bom(&bytes) {
            Some((encoding, _)) => parse(encoding.decode(&bytes).0.as_bytes()),
            None => parse(&bytes),
        }
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// `None` unless the CRL is a file.
pub fn read_crl(config: &StirShaken, roots: &Roots) -> Option<Result<Revocations>> {
    let path: &str = config.crl.as_deref().filter(|_| config.crl_url().is_none())?;
    let path = Path::new(path.strip_prefix("file://").unwrap_or(path));
    Some(read_file(path, |bytes| Revocations::read(bytes, roots)).context("stir-shaken.crl"))
}

pub fn read_roots(path: &Path) -> Result<Roots> {
    read_file(path, Roots::read).context("stir-shaken.roots")
}

/// Fails if any file that the config names cannot be read.
pub fn check_files(config: &StirShaken) -> Result<()> {
    if let Some(path) = &config.roots {
        read_crl(config, &read_roots(path)?).transpose()?;
        Fetcher::new(config)?;
    }
    Ok(())
}

/// The connection goes to the very addresses that have been checked, so a name cannot change in between.
#[derive(Debug)]
struct PublicOnly(Vec<IpNet>);

impl Resolver for PublicOnly {
    fn resolve(
        &self,
        uri: &Uri,
        config: &ureq::config::Config,
        timeout: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let (found, mut public) =
            (DefaultResolver::default().resolve(uri, config, timeout)?, self.empty());
        found.iter().filter(|it| is_reachable(it.ip(), &self.0)).for_each(|it| public.push(*it));
        if public.is_empty() {
            return Err(
                std::io::Error::other("its address is private, and not in fetch-also").into()
            );
        }
        Ok(public)
    }
}

/// Its downloads block.
#[derive(Clone)]
pub struct Fetcher {
    for_callers: Agent,
    for_operator: Agent,
}

fn get(agent: &Agent, url: &str, most: u64) -> Result<Vec<u8>> {
    let response = agent.get(url).call().map_err(|error| anyhow!(printable(error.to_string())))?;
    ensure!(response.status() == 200, "its server said {}", response.status());
    https::limited(response.into_body().into_reader(), most)
}

impl Fetcher {
    pub fn new(config: &StirShaken) -> Result<Self> {
        let own = config.web_ca.as_deref().map(|path| read_file(path, spit_shaken::certificates));
        let authorities =
            https::authorities(&own.transpose().context("stir-shaken.web-ca")?.unwrap_or_default());
        // A proxy would look up the name itself, and so could reach any address.
        let strict = https::client(authorities.clone(), CHAIN_PATIENCE)
            .https_only(true)
            .proxy(None)
            .max_redirects(0)
            .max_idle_connections(0);
        let also = PublicOnly(config.fetch_also.iter().map(|network| network.0).collect());
        Ok(Self {
            for_callers: Agent::with_parts(strict.build(), DefaultConnector::default(), also),
            for_operator: https::client(authorities, CRL_PATIENCE).https_only(true).build().into(),
        })
    }

    pub fn chain(&self, url: &Url) -> Result<Vec<u8>> {
        get(&self.for_callers, url.as_str(), LONGEST_CHAIN)
    }

    pub fn crl(&self, url: &str) -> Result<Vec<u8>> {
        get(&self.for_operator, url, LONGEST_FILE)
    }
}
