//! The text of the answers that blocked calls get.

use super::Config;
use anyhow::{Context, Result, bail, ensure};
use spit_common::sip::Template;
use spit_common::treatment::Response;
use spit_screen::sip::redirect::Reply;

/// What fits in a [`Template`] beside the rest of its header.
const LONGEST_URI: usize = 200;

/// A URI from the config goes into a header, where it must not end its quotes or its line.
fn checked<'a>(key: &str, uri: &'a str, schemes: &[&str], forbidden: &str) -> Result<&'a str> {
    ensure!(
        schemes.iter().any(|scheme| uri.starts_with(scheme) && uri.len() > scheme.len()),
        "{key} must begin with {}",
        schemes.join(" or ")
    );
    ensure!(uri.len() <= LONGEST_URI, "{key} is longer than {LONGEST_URI} bytes");
    if let Some(bad) = uri.chars().find(|character| {
        !character.is_ascii_graphic()
            || "\"<>\\".contains(*character)
            || forbidden.contains(*character)
    }) {
        bail!("{key} holds {bad:?}, which must be percent-encoded");
    }
    Ok(uri)
}

/// `location` says in a 603+ which network has blocked the call.
fn rejection(config: &Config, location: &str) -> Result<Reply> {
    let schemes: [&str; 4] = ["https://", "http://", "tel:", "mailto:"];
    let redress: Option<&str> = config
        .redress_url
        .as_deref()
        .map(|url| checked("redress-url", url, &schemes, ";"))
        .transpose()?;
    let (phrase, header): (&str, Option<(&str, String)>) = match (config.reject_code, redress) {
        (603, None) => ("Decline", None),
        (603, Some(url)) => {
            let contact = match url.split_once(':') {
                Some(("tel", number)) => format!("tel={number}"),
                Some(("mailto", address)) => format!("email={address}"),
                _ => format!("url={url}"),
            };
            let reason =
                format!("SIP;cause=603;text=\"v=analytics1;{contact}\";location={location}");
            ("Network Blocked", Some(("Reason", reason)))
        }
        (607, _) => ("Unwanted", None),
        (608, None) => ("Rejected", None),
        // RFC 8688: the URL serves a signed jCard.
        (608, Some(url)) => ("Rejected", Some(("Call-Info", format!("<{url}>;purpose=jwscard")))),
        _ => bail!("reject-code must be 603, 607 or 608"),
    };
    Ok(Reply { status: (config.reject_code, phrase), headers: header.into_iter().collect() })
}

fn diversion(config: &Config) -> Result<Reply> {
    match &config.divert_to {
        Some(uri) => Ok(Reply::redirect(checked("divert-to", uri, &["sip:", "sips:"], "")?)),
        None if config.diverts() => {
            bail!("the action divert needs divert-to, the SIP URI of a voicemail service")
        }
        None => Ok(Reply::redirect("")),
    }
}

/// A 503 has no Retry-After, on which a PBX would send this gateway no call at all, not even an emergency's.
pub fn reply(config: &Config, response: Response) -> Result<Reply> {
    match response {
        Response::DIVERSION => diversion(config),
        Response::ORIGINATING => rejection(config, "LN"),
        Response::TRANSIT => rejection(config, "TN"),
        Response::CALLER_ID => Ok(Reply::status(403, "Caller ID Not Allowed")),
        Response::BARRED => Ok(Reply::status(403, "Destination Barred")),
        Response::SUSPENDED => Ok(Reply::status(403, "Suspended")),
        Response::OVER_LIMIT => Ok(Reply::status(503, "Too Many Calls")),
        _ => rejection(config, "RLN"),
    }
}

pub fn templates(config: &Config) -> Result<[Template; Response::SLOTS]> {
    let mut all: [Template; Response::SLOTS] = bytemuck::Zeroable::zeroed();
    for (template, response) in all.iter_mut().zip(Response::ALL) {
        let reply = reply(config, *response)?;
        *template = Template::new(&reply.head(), &reply.tail()).context("an answer is too long")?;
    }
    Ok(all)
}
