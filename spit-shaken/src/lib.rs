//! Verifies STIR/SHAKEN signatures, as RFC 8224, 8225, 8588 and 8946 and ATIS-1000074 have it.
//!
//! `passport` reads an Identity header. `chain` holds a signer's certificate to the trusted roots, and `crl`
//! says whether it is revoked. `verify` puts those together for one call. Nothing here reads a clock, a
//! file or a socket.

#![forbid(unsafe_code)]

mod chain;
mod crl;
mod passport;
mod pem;
mod verify;

pub use chain::{Certificate, Roots};
pub use crl::Revocations;
pub use passport::{Attestation, Passport, Url, plain_origid};
pub use pem::certificates;
pub use verify::{Claim, Fault, Parties};

/// Seconds since 1970.
pub type Seconds = i64;
