//! The roots and the revocations that signatures are held to, kept up to date.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use spit_common::time::Time;
use spit_shaken::{Revocations, Roots, Seconds};

use crate::config::StirShaken;
use crate::health::Finding;
use crate::sources::certificates::{Fetcher, read_crl, read_roots};
use crate::state::certificates::{CertificateFile, Download};

const READ_EVERY: Duration = Duration::from_mins(1);
const DOWNLOAD_EVERY: Duration = Duration::from_hours(1);

/// What cannot be read stays as it was. With no roots, nothing is checked.
#[derive(Clone, Default)]
pub struct Trust {
    pub config: StirShaken,
    pub roots: Option<Arc<Roots>>,
    pub revocations: Arc<Revocations>,
    pub fetcher: Option<Fetcher>,
    faults: Vec<String>,
    /// When the files were read, and when the CRL was downloaded.
    pub read_at: Time,
    downloaded_at: Time,
}

impl Trust {
    /// Reads the config's files. `stored` is the last download of the CRL.
    pub fn new(config: &StirShaken, before: &Self, stored: Option<Download>, now: Time) -> Self {
        let kept: Self = if config.roots.is_some() { before.clone() } else { Self::default() };
        let mut trust = Self { config: config.clone(), ..kept };
        if config.crl != before.config.crl {
            (trust.revocations, trust.downloaded_at) = (Arc::default(), Time::NEVER);
        }
        trust.read_files(now);
        if let (Some(Download { body: Ok(body), .. }), Some(roots)) = (stored, &trust.roots) {
            trust.revocations = Arc::new(Revocations::read(&body, roots).unwrap_or_default());
        }
        trust
    }

    fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        result.inspect_err(|error| self.faults.push(format!("{error:#}"))).ok()
    }

    fn read_files(&mut self, now: Time) {
        (self.read_at, self.faults) = (now, Vec::new());
        let Some(path) = self.config.roots.clone() else {
            return;
        };
        let changed = self.note(read_roots(&path)).filter(|new| self.roots.as_deref() != Some(new));
        self.roots = changed.map(Arc::new).or(self.roots.take());
        self.fetcher = self.note(Fetcher::new(&self.config)).or(self.fetcher.take());
        let crl = self.roots.as_ref().and_then(|roots| read_crl(&self.config, roots));
        if let Some(revocations) = crl.and_then(|crl| self.note(crl)) {
            self.revocations = Arc::new(revocations);
        }
    }

    pub fn is_due(&self, now: Time) -> bool {
        let has_never_tried = self.config.crl_url().is_some() && self.downloaded_at == Time::NEVER;
        self.config.roots.is_some()
            && (now >= self.read_at + READ_EVERY || has_never_tried && self.faults.is_empty())
    }

    /// Blocks while it downloads the CRL.
    pub fn renewed(mut self, file: &CertificateFile, now: Time) -> Self {
        self.read_files(now);
        let (Some(url), Some(roots), Some(fetcher)) =
            (self.config.crl_url().map(str::to_owned), self.roots.clone(), self.fetcher.clone())
        else {
            return self;
        };
        if now >= self.downloaded_at + DOWNLOAD_EVERY {
            let list =
                fetcher.crl(&url).and_then(|body| Ok((Revocations::read(&body, &roots)?, body)));
            if let Some((revocations, body)) = self.note(list.context("stir-shaken.crl")) {
                (self.revocations, self.downloaded_at) = (Arc::new(revocations), now);
                self.note(file.save(&Download {
                    url,
                    time: now,
                    is_trusted: true,
                    body: Ok(body),
                }));
            }
        }
        self
    }

    pub fn findings(&self, now: Time) -> Vec<Finding> {
        let fault = |fault: &String| match self.roots {
            Some(_) => Finding::hint(
                "stir-shaken",
                fault,
                "what was read before stays in force until that is mended",
            ),
            None => Finding::problem(
                "stir-shaken",
                fault,
                "no signature is checked until that is mended",
            ),
        };
        let is_overdue =
            self.revocations.next_update.is_some_and(|due| due < now.as_secs() as Seconds);
        let overdue = is_overdue.then(|| {
            Finding::hint(
                "stir-shaken",
                "the CRL is past its next update",
                "replace stir-shaken.crl, or give its URL",
            )
        });
        self.faults.iter().map(fault).chain(overdue).collect()
    }
}
