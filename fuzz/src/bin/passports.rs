//! Identity headers, and the JSON inside them, which the fuzzer could hardly reach through Base64.

#![no_main]

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use spit_shaken::{Claim, Parties, Url};

fn check(header: &str) {
    let parties = Parties {
        callers: vec!["+13125550199".into()],
        callees: vec!["+12025550122".into()],
        is_forwarded: false,
    };
    if let Some(Ok(claim)) = Claim::read(header.lines(), Some(&parties)) {
        drop(claim.check(Some(&parties), 1_800_000_000));
        claim.shaken.ends_in_origid();
        let (url, origid) = (&claim.shaken.x5u, claim.shaken.origid.as_deref().unwrap_or_default());
        assert!(
            Url::parse(url.as_str()).is_ok_and(|again| again == *url) && !url.host().is_empty()
        );
        assert!(url.as_str().bytes().chain(origid.bytes()).all(|byte| byte.is_ascii_graphic()));
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = String::from_utf8_lossy(input);
    check(&text);
    let encode = |line: &str| {
        let (token, parameters) = line.split_once(';').unwrap_or((line, ""));
        let parts: Vec<String> =
            token.split('|').map(|part| BASE64_URL_SAFE_NO_PAD.encode(part)).collect();
        format!("{};{parameters}\n", parts.join("."))
    };
    check(&text.lines().map(encode).collect::<String>());
});
