//! The signers' certificates that have been downloaded, and the downloads that may begin.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashSet;
use lru::LruCache;
use spit_common::time::Time;
use spit_screen::limits::Limits;
use spit_shaken::{Certificate, Fault, Passport, Roots, Seconds, Url};
use tokio::sync::mpsc::UnboundedSender;
use tracing::warn;

use super::Arrival;
use super::trust::Trust;
use crate::sources::certificates::Fetcher;
use crate::state::certificates::{CertificateFile, Download, KEPT};

/// A copy is renewed after the first of these, and used until the second while that fails.
const RENEWED_AFTER: Duration = Duration::from_hours(24);
const USED_FOR: Duration = Duration::from_hours(7 * 24);
/// Signers replace a certificate at the same URL, so no older copy than this fails a call.
const CURRENT_FOR: Duration = Duration::from_mins(5);
const RETRY_AFTER: Duration = Duration::from_mins(1);
/// The most downloads in a minute and at once: from one host, and in all.
const EACH_MINUTE: [u32; 2] = [60, 600];
const AT_ONCE: [usize; 2] = [8, 32];

/// Why a PASSporT is not valid, or not yet.
pub enum Obstacle {
    Fault(Fault),
    Download(Url),
}

struct Chain {
    served: Vec<Vec<u8>>,
    time: Time,
    /// What the roots make of it, once a call has asked.
    certificate: Option<Result<Certificate, Fault>>,
}

#[derive(Default)]
struct Entry {
    chain: Option<Chain>,
    /// When its last download failed, and why.
    failure: Option<(Time, String)>,
}

pub struct Certificates {
    /// The trusted ones, and apart from them the others, which anyone can make.
    entries: [LruCache<Url, Entry>; 2],
    under_way: HashSet<Url>,
    /// By host or for all, and apart for renewals of trusted ones.
    limits: Limits<(Option<String>, bool)>,
    pub file: CertificateFile,
    arrivals: UnboundedSender<Arrival>,
}

fn download(url: &Url, fetcher: &Fetcher, roots: &Roots, now: Time) -> Download {
    let body = fetcher.chain(url).and_then(|body| Ok((spit_shaken::certificates(&body)?, body)));
    Download {
        url: url.as_str().to_owned(),
        time: now,
        is_trusted: body
            .as_ref()
            .is_ok_and(|(served, _)| roots.certify(served, now.as_secs() as Seconds).is_ok()),
        body: body.map(|(_, body)| body).map_err(|error| format!("{error:#}")),
    }
}

impl Certificates {
    pub fn new(file: CertificateFile, arrivals: UnboundedSender<Arrival>) -> Self {
        let cache =
            |most: usize| LruCache::sparse(NonZeroUsize::new(most).unwrap_or(NonZeroUsize::MIN));
        Self {
            entries: KEPT.map(cache),
            under_way: HashSet::new(),
            limits: Limits::default(),
            file,
            arrivals,
        }
    }

    /// Takes a download that has just ended, or a stored one.
    pub fn take(&mut self, Download { url, time, is_trusted, body }: Download) {
        let Ok(url) = Url::parse(&url) else {
            return;
        };
        self.under_way.remove(&url);
        match body
            .and_then(|body| spit_shaken::certificates(&body).map_err(|error| error.to_string()))
        {
            Ok(served) => {
                self.entries[usize::from(is_trusted)].pop(&url);
                let entry =
                    Entry { chain: Some(Chain { served, time, certificate: None }), failure: None };
                self.entries[usize::from(!is_trusted)].put(url, entry);
            }
            Err(why) => {
                let place = usize::from(!self.entries[0].contains(&url));
                self.entries[place].get_or_insert_mut(url, Entry::default).failure =
                    Some((time, why));
            }
        }
    }

    /// After a change to the roots, or to what may be fetched.
    pub fn forget_results(&mut self) {
        for (_, entry) in self.entries.iter_mut().flat_map(LruCache::iter_mut) {
            entry.failure = None;
            entry.chain.iter_mut().for_each(|chain| chain.certificate = None);
        }
    }

    /// Gives the provider code of a valid PASSporT.
    pub fn verify(
        &mut self,
        passport: &Passport,
        trust: &Trust,
        now: Time,
    ) -> Result<String, Obstacle> {
        let not_checked = |why: String| Obstacle::Fault(Fault::NotChecked(why));
        let (Some(roots), Some(fetcher)) = (&trust.roots, &trust.fetcher) else {
            return Err(not_checked("the files under stir-shaken cannot be read".to_owned()));
        };
        let (url, at) = (&passport.x5u, now.as_secs() as Seconds);
        let chain = self.entries.iter_mut().find_map(|all| all.get_mut(url)?.chain.as_mut());
        let found = chain.filter(|chain| now.since(chain.time) < USED_FOR).map(
            |Chain { served, time, certificate }| {
                let certificate = certificate
                    .get_or_insert_with(|| roots.certify(served, at).map_err(Fault::failed));
                let verify = |it: &Certificate| {
                    passport.verify(it, &trust.revocations, at).map(|()| it.code.clone())
                };
                (certificate.as_ref().map_err(Fault::clone).and_then(verify), now.since(*time))
            },
        );
        match found {
            Some((Ok(code), age)) => {
                if age > RENEWED_AFTER {
                    drop(self.fetch(url, fetcher, roots, now));
                }
                Ok(code)
            }
            Some((Err(fault), age)) if age < CURRENT_FOR => Err(Obstacle::Fault(fault)),
            _ => Err(match self.fetch(url, fetcher, roots, now) {
                Ok(()) => Obstacle::Download(url.clone()),
                Err(why) => not_checked(format!(
                    "its certificate cannot be fetched from {}: {why}",
                    url.host()
                )),
            }),
        }
    }

    /// Sees that a download is under way, or says why none is.
    fn fetch(
        &mut self,
        url: &Url,
        fetcher: &Fetcher,
        roots: &Arc<Roots>,
        now: Time,
    ) -> Result<(), String> {
        let failure = self.entries.iter().find_map(|all| all.peek(url)?.failure.as_ref());
        if self.under_way.contains(url) {
            return Ok(());
        } else if let Some((_, why)) = failure.filter(|(time, _)| now.since(*time) < RETRY_AFTER) {
            return Err(why.clone());
        }
        let is_renewal: bool = self.entries[0].contains(url);
        let from_host: usize = self.under_way.iter().filter(|it| it.host() == url.host()).count();
        let mut allow = |host: Option<String>, most: u32| {
            self.limits.allow((host, is_renewal), most, Duration::from_mins(1))
        };
        if from_host >= AT_ONCE[0]
            || self.under_way.len() >= AT_ONCE[1]
            || !allow(Some(url.host().to_owned()), EACH_MINUTE[0])
            || !allow(None, EACH_MINUTE[1])
        {
            return Err("too many downloads are asked for".to_owned());
        }
        let job =
            (url.clone(), fetcher.clone(), roots.clone(), self.file.clone(), self.arrivals.clone());
        // A thread of the runtime's would keep the daemon from stopping.
        let spawned = std::thread::Builder::new().spawn(move || {
            let (url, fetcher, roots, file, arrivals) = job;
            let download: Download = download(&url, &fetcher, &roots, now);
            drop(arrivals.send(Arrival::Certificate(download.clone())));
            file.save(&download).unwrap_or_else(|error| warn!("{error:#}"));
        });
        spawned.map_err(|error| error.to_string())?;
        self.under_way.insert(url.clone());
        Ok(())
    }
}
