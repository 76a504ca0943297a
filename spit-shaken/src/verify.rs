//! Holds a call's PASSporTs to the call, to the clock and to their signers' certificates.

use std::fmt;

use ring::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};

use crate::{Certificate, Passport, Revocations, Seconds};

/// How far `iat` may be from now. A call may have rung for minutes before it was forwarded.
const FRESH: u64 = 60;
const FRESH_IF_FORWARDED: u64 = 300;
/// The most Identity values of one call that are read.
const MOST_VALUES: usize = 8;
/// Numbers are the same if one is the other with a country code, and the shorter has this many digits.
const FEWEST_DIGITS: usize = 7;

/// Why a call is not valid.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    Failed(String),
    /// It has failed, unless it is our own clock that is wrong. It holds its age in seconds.
    Stale(Seconds),
    /// Nothing can be said, so nothing is held against the call.
    NotChecked(String),
}

impl Fault {
    pub fn failed(error: impl fmt::Display) -> Self {
        Self::Failed(error.to_string())
    }

    pub const fn is_failure(&self) -> bool {
        !matches!(self, Self::NotChecked(_))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failed(why) | Self::NotChecked(why) => formatter.write_str(why),
            Self::Stale(age @ 0..) => write!(formatter, "it was signed {age} s ago"),
            Self::Stale(age) => write!(formatter, "it is dated {} s ahead", age.unsigned_abs()),
        }
    }
}

/// The public numbers in an INVITE.
#[derive(Clone, Debug, Default)]
pub struct Parties {
    pub callers: Vec<String>,
    pub callees: Vec<String>,
    /// It has a Diversion or a History-Info.
    pub is_forwarded: bool,
}

fn is_same_number(one: &str, other: &str) -> bool {
    let digits = |text: &str| -> Vec<u8> {
        text.bytes().filter(u8::is_ascii_digit).skip_while(|digit| *digit == b'0').collect()
    };
    let mut both = [digits(one), digits(other)];
    both.sort_by_key(Vec::len);
    let [short, long] = both;
    !short.is_empty() && short == long
        || short.len() >= FEWEST_DIGITS && long.len() - short.len() <= 3 && long.ends_with(&short)
}

fn have_one_in_common(one: &[String], other: &[String]) -> bool {
    one.iter().any(|one| other.iter().any(|other| is_same_number(one, other)))
}

/// What a call's Identity headers say of it.
#[derive(Clone, Debug)]
pub struct Claim {
    pub shaken: Passport,
    /// The `div` PASSporTs that lead on from it, in order.
    forwardings: Vec<Passport>,
}

impl Claim {
    /// `None` if no header is of SHAKEN. Of several that are, the first that fits the call counts.
    pub fn read<'a>(
        lines: impl IntoIterator<Item = &'a str>,
        parties: Option<&Parties>,
    ) -> Option<Result<Self, Fault>> {
        let (mut passports, mut fault) = (Vec::<Passport>::new(), None::<Fault>);
        for value in lines.into_iter().flat_map(Passport::values).take(MOST_VALUES) {
            match Passport::parse(value) {
                Ok(passport) => passports.extend(passport),
                Err(error) => fault = fault.or(Some(Fault::failed(error))),
            }
        }
        let (shaken, divs): (Vec<_>, Vec<_>) =
            passports.into_iter().partition(|it| it.attestation.is_some());
        let claims = shaken.into_iter().map(|shaken| Self::follow(shaken, divs.clone(), parties));
        let misfits =
            |claim: &Self| parties.is_some_and(|parties| claim.check_numbers(parties).is_err());
        claims.min_by_key(misfits).map(Ok).or(fault.map(Err))
    }

    /// Goes from each forwarding to the next, until one leads to the callee.
    fn follow(shaken: Passport, mut divs: Vec<Passport>, parties: Option<&Parties>) -> Self {
        let mut claim = Self { shaken, forwardings: Vec::new() };
        let mut arrived: usize = 0;
        loop {
            let last: &Passport = claim.last();
            if parties.is_none_or(|parties| have_one_in_common(&last.dest, &parties.callees)) {
                arrived = claim.forwardings.len();
            }
            let goes_on = |div: &Passport| {
                have_one_in_common(&div.div, &last.dest)
                    && have_one_in_common(&div.orig, &last.orig)
            };
            let Some(next) = divs.iter().position(goes_on) else {
                claim.forwardings.truncate(arrived);
                return claim;
            };
            claim.forwardings.push(divs.remove(next));
        }
    }

    fn last(&self) -> &Passport {
        self.forwardings.last().unwrap_or(&self.shaken)
    }

    pub fn passports(&self) -> impl Iterator<Item = &Passport> {
        std::iter::once(&self.shaken).chain(&self.forwardings)
    }

    /// Whoever forwarded it chose its callee, and not its signer's customer.
    pub const fn is_forwarded(&self) -> bool {
        !self.forwardings.is_empty()
    }

    fn check_numbers(&self, parties: &Parties) -> Result<(), Fault> {
        let not_checked = |why: &str| Err(Fault::NotChecked(why.to_owned()));
        let (orig, dest) = (&self.shaken.orig, &self.last().dest);
        if orig.is_empty() || dest.is_empty() {
            not_checked("it signs no telephone numbers")
        } else if parties.callers.is_empty() {
            not_checked("the call shows no caller's number")
        } else if !have_one_in_common(orig, &parties.callers) {
            Err(Fault::failed("it signs another caller's number"))
        } else if have_one_in_common(dest, &parties.callees) {
            Ok(())
        } else if parties.callees.is_empty() {
            not_checked("the call shows no callee's number")
        } else if parties.is_forwarded {
            not_checked("the call was forwarded, and nobody signed that")
        } else {
            Err(Fault::failed("it signs another callee's number"))
        }
    }

    /// All that can be checked with no certificate.
    pub fn check(&self, parties: Option<&Parties>, at: Seconds) -> Result<(), Fault> {
        let numbers = parties.map_or(Ok(()), |parties| self.check_numbers(parties));
        let is_forwarded_unsigned =
            !self.is_forwarded() && parties.is_some_and(|it| it.is_forwarded);
        let newest: u64 = if is_forwarded_unsigned { FRESH_IF_FORWARDED } else { FRESH };
        let ages = self.passports().map(|it| (at.saturating_sub(it.iat), FRESH_IF_FORWARDED));
        let mut ages = ages.chain([(at.saturating_sub(self.last().iat), newest)]);
        match ages.find(|(age, most)| age.unsigned_abs() > *most) {
            Some((age, _)) if !numbers.as_ref().is_err_and(Fault::is_failure) => {
                Err(Fault::Stale(age))
            }
            _ => numbers,
        }
    }
}

impl Passport {
    pub fn verify(
        &self,
        certificate: &Certificate,
        revocations: &Revocations,
        at: Seconds,
    ) -> Result<(), Fault> {
        certificate.check(revocations, at).map_err(Fault::failed)?;
        UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, &certificate.key)
            .verify(self.signed.as_bytes(), &self.signature)
            .map_err(|_| Fault::failed("its signature is not that of its certificate"))
    }
}

#[cfg(test)]
mod tests {
    use super::is_same_number;

    #[test]
    fn a_number_is_the_same_with_or_without_its_country_code() {
        for other in ["12025550100", "+1 (202) 555-0100", "2025550100", "0012025550100"] {
            assert!(is_same_number("+12025550100", other), "{other}");
        }
        for other in ["12025550101", "5550100", "100", "", "anonymous"] {
            assert!(!is_same_number("+12025550100", other), "{other}");
        }
    }
}
