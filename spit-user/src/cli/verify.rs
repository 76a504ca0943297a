//! `spit verify`, which needs neither root nor a daemon.

use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use serde::Serialize;
use spit_common::address::Address;
use spit_common::time::Time;
use spit_shaken::{
    Attestation, Certificate, Claim, Fault, Parties, Passport, Revocations, Roots, Seconds,
};

use super::output::Output;
use crate::config::{Config, ConfigFile, StirShaken};
use crate::dataplane::host::HostRules;
use crate::dataplane::signed;
use crate::model::naming::random_secret;
use crate::sources::certificates::{Fetcher, read_crl, read_file};
use crate::text::input::Input;
use crate::text::{printable, time_of};

const LONGEST: u64 = 1 << 20;

#[derive(Debug, Args)]
pub struct Flags {
    /// A SIP message, an Identity header or a certificate; - is standard input
    file: PathBuf,
    /// The trusted roots [default: stir-shaken.roots in the config]
    #[arg(long, value_name = "PEM")]
    roots: Option<PathBuf>,
    /// Further authorities that may lead to a root
    #[arg(long, value_name = "PEM")]
    intermediates: Option<PathBuf>,
    /// The signer's certificate (repeatable, for a forwarded call) [default: fetched from the header's URL]
    #[arg(long, value_name = "PEM")]
    certificate: Vec<PathBuf>,
    /// The revoked certificates, as a file or a URL [default: stir-shaken.crl in the config]
    #[arg(long, value_name = "CRL")]
    crl: Option<String>,
    /// Check as of this time, such as 2026-03-01T12:00:00Z or seconds since 1970 [default: now]
    #[arg(long, value_name = "TIME", value_parser = moment)]
    at: Option<Time>,
    #[command(flatten)]
    config: ConfigFile,
}

fn moment(text: &str) -> Result<Time> {
    match text.trim_start_matches('@').parse::<i64>() {
        Ok(seconds) => Ok(time_of(jiff::Timestamp::from_second(seconds)?)),
        Err(_) => crate::config::since(text),
    }
}

#[derive(Default, Serialize)]
struct Finding {
    valid: bool,
    /// `valid`, `failed` or `not-checked`.
    result: &'static str,
    /// What its certificate says, whether that is trusted or not.
    signer: Option<String>,
    attestation: Option<Attestation>,
    origid: Option<String>,
    reason: Option<String>,
}

struct Verifier {
    config: Config,
    roots: Roots,
    revocations: Revocations,
    given: Vec<Vec<Vec<u8>>>,
    at: Seconds,
    finding: Finding,
}

impl Verifier {
    fn new(flags: &Flags) -> Result<Self> {
        let mut config: Config = flags.config.read()?;
        let keys: &mut StirShaken = &mut config.stir_shaken;
        keys.crl = flags.crl.clone().or(keys.crl.take());
        let path = flags
            .roots
            .as_ref()
            .or(keys.roots.as_ref())
            .context("give the trusted roots with --roots PEM")?;
        let mut roots: Roots = read_file(path, Roots::read)?;
        flags
            .intermediates
            .iter()
            .try_for_each(|path| read_file(path, |pem| roots.add_intermediates(pem)))?;
        let revocations: Revocations = match keys.crl_url() {
            Some(url) => Revocations::read(&Fetcher::new(keys)?.crl(url)?, &roots)
                .context("cannot read the CRL")?,
            None => read_crl(keys, &roots).transpose()?.unwrap_or_default(),
        };
        let given = flags.certificate.iter().map(|path| read_file(path, spit_shaken::certificates));
        let at = flags.at.unwrap_or_else(|| time_of(jiff::Timestamp::now())).as_secs() as Seconds;
        Ok(Self {
            given: given.collect::<Result<_>>()?,
            config,
            roots,
            revocations,
            at,
            finding: Finding::default(),
        })
    }

    fn certify(&self, served: &[Vec<u8>]) -> Result<Certificate, Fault> {
        self.roots.certify(served, self.at).map_err(Fault::failed)
    }

    fn certificate(&mut self, served: &[Vec<u8>]) -> Result<(), Fault> {
        self.finding.signer = Certificate::claimed_code(served);
        self.certify(served)?.check(&self.revocations, self.at).map_err(Fault::failed)
    }

    /// With the provider code of the certificate that it was held to.
    fn passport(&self, passport: &Passport) -> (Option<String>, Result<(), Fault>) {
        let fetch = || {
            spit_shaken::certificates(
                &Fetcher::new(&self.config.stir_shaken)?.chain(&passport.x5u)?,
            )
        };
        let chains: Vec<Vec<Vec<u8>>> = match self.given.is_empty().then(fetch) {
            None => self.given.clone(),
            Some(Ok(served)) => vec![served],
            Some(Err(error)) => {
                return (
                    None,
                    Err(Fault::NotChecked(format!("its certificate cannot be fetched: {error:#}"))),
                );
            }
        };
        let hold_to = |served: &Vec<Vec<u8>>| {
            let verified = self
                .certify(served)
                .and_then(|it| passport.verify(&it, &self.revocations, self.at));
            (Certificate::claimed_code(served), verified)
        };
        chains
            .iter()
            .map(hold_to)
            .min_by_key(|(_, verified)| verified.is_err())
            .unwrap_or((None, Ok(())))
    }

    fn claim(
        &mut self,
        claim: Option<Result<Claim, Fault>>,
        parties: Option<&Parties>,
    ) -> Result<(), Fault> {
        let claim: Claim = claim
            .ok_or_else(|| Fault::NotChecked("it has no SHAKEN Identity header".to_owned()))??;
        let (codes, verified): (Vec<_>, Vec<_>) =
            claim.passports().map(|it| self.passport(it)).unzip();
        self.finding.signer = codes.into_iter().next().flatten();
        (self.finding.attestation, self.finding.origid) =
            (claim.shaken.attestation, claim.shaken.origid.clone());
        let faults =
            std::iter::once(claim.check(parties, self.at)).chain(verified).filter_map(Result::err);
        faults.min_by_key(|fault| !fault.is_failure()).map_or(Ok(()), Err)
    }

    fn message(&mut self, message: &[u8]) -> Result<Result<(), Fault>> {
        let mut host = HostRules::new(&self.config, random_secret()?)?;
        if let Err(reason) =
            host.ask(message, Address::default(), Time::from_secs(self.at.unsigned_abs()))
        {
            bail!("it is no INVITE that begins a call ({})", reason.name());
        }
        let parties: Parties = signed::parties(&host.work);
        Ok(self.claim(signed::claim(message, Some(&parties)), Some(&parties)))
    }

    /// The outer error is for what is none of the three kinds of input.
    fn check(&mut self, bytes: &[u8]) -> Result<Result<(), Fault>> {
        let decoded = encoding_rs::UTF_8.decode(bytes).0;
        let text: &str = decoded.trim_start();
        if text.lines().next().is_some_and(|line| line.to_ascii_uppercase().contains("SIP/2.0")) {
            // An editor may have taken off the empty line that ends the headers.
            return self.message(format!("{text}\r\n\r\n").as_bytes());
        } else if text.contains("-----BEGIN") {
            return Ok(self.certificate(&spit_shaken::certificates(text.as_bytes())?));
        } else if let Ok(served) = spit_shaken::certificates(bytes) {
            return Ok(self.certificate(&served));
        }
        let value = |line: &str| -> String {
            let is_name = |(name, _): &(&str, &str)| {
                ["identity", "y"].contains(&&*name.trim().to_ascii_lowercase())
            };
            line.split_once(':').filter(is_name).map_or(line, |(_, value)| value).trim().to_owned()
        };
        let unfolded: String = text.replace('\r', "").replace("\n ", "").replace("\n\t", "");
        let values: Vec<String> = unfolded.lines().map(value).collect();
        let claim = Claim::read(values.iter().map(String::as_str), None);
        ensure!(
            claim.is_some(),
            "it is neither a SIP message, a SHAKEN Identity header nor a certificate"
        );
        Ok(self.claim(claim, None))
    }
}

fn find(flags: &Flags) -> Result<Finding> {
    let (mut verifier, mut input, mut bytes) =
        (Verifier::new(flags)?, Input::open(&flags.file)?, Vec::<u8>::new());
    input.bytes.by_ref().take(LONGEST + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= LONGEST, "{} is longer than 1 MiB", input.name);
    let fault =
        verifier.check(&bytes).with_context(|| format!("cannot read {}", input.name))?.err();
    let result =
        fault.as_ref().map_or("valid", |it| if it.is_failure() { "failed" } else { "not-checked" });
    Ok(Finding {
        valid: fault.is_none(),
        result,
        reason: fault.map(|it| it.to_string()),
        ..verifier.finding
    })
}

pub fn run(flags: &Flags, output: Output) -> Result<()> {
    let unread = |error: anyhow::Error| Finding {
        result: "not-checked",
        reason: Some(format!("{error:#}")),
        ..Finding::default()
    };
    let finding: Finding = find(flags).unwrap_or_else(unread);
    if finding.valid || output.json {
        output.show(&finding, || {
            let details = [
                ("signer", finding.signer.as_deref()),
                ("attestation", finding.attestation.map(Attestation::name)),
                ("origid", finding.origid.as_deref()),
            ];
            let details =
                details.into_iter().filter_map(|(name, value)| Some(format!("{name} {}", value?)));
            format!("valid: {}", details.collect::<Vec<String>>().join(", "))
        })?;
    }
    finding.reason.map_or(Ok(()), |reason| {
        bail!("{}: {}", finding.result.replace('-', " "), printable(reason))
    })
}
