//! `spit verify`, on headers that `secsipidx` has signed, and beside its own answers.

use serde_json::{Value, json};
use spit_lab::shaken::{self, Pki, claims, jose, signer_extensions, url};

use super::*;

const CALLER: &str = "+13125550199";
const CALLEE: &str = "+12025550122";

fn verify(pki: &Pki, input: &str, flags: &str) -> Value {
    std::fs::write(pki.path("input"), input).unwrap();
    let words = format!("verify input --json --config /dev/null --roots root.pem {flags}");
    let mut command = spit_lab::spit(&words.split_whitespace().collect::<Vec<_>>()).unwrap();
    let output = command.current_dir(pki.path("")).output().unwrap();
    let answer: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(answer["valid"], output.status.success());
    answer
}

fn invite(identities: &[&str]) -> String {
    identities
        .iter()
        .fold(Dialog::new(CALLER, CALLEE), |it, value| it.with(&format!("Identity: {value}")))
        .invite()
}

fn changed(mut value: Value, name: &str, new: Value) -> Value {
    value[name] = new;
    value
}

#[test]
fn a_message_a_header_and_a_certificate_name_their_signer() {
    let pki = Pki::new().unwrap();
    pki.add_signer("123A").unwrap();
    let words = format!(
        "secsipidx -sign-full -k 123A.key -a B -o {} -d {} -orig-id Ab-1 -x5u {}",
        &CALLER[1..],
        &CALLEE[1..],
        url("123A")
    );
    let header = pki.run(&words).unwrap().trim().to_owned();
    for input in [
        invite(&[&header]),
        invite(&[&header]).replace("\r\n", "\n"),
        format!("\u{feff}Identity: {header}\r\n"),
        header,
    ] {
        let answer = verify(&pki, &input, "--certificate 123A.chain");
        assert_eq!(
            ["valid", "signer", "attestation", "origid"].map(|it| answer[it].to_string()),
            ["true", "\"123A\"", "\"B\"", "\"ab-1\""]
        );
    }
    let alone = std::fs::read_to_string(pki.path("123A.pem")).unwrap();
    assert_eq!(verify(&pki, &alone, "--intermediates issuer.pem")["valid"], true);
    let answer = verify(&pki, &alone, "");
    assert_eq!((&answer["valid"], &answer["signer"]), (&json!(false), &json!("123A")));
    // Real authorities have made the code's tag implicit, and have left it out.
    for list in ["3006800431323341", "3006130431323341"] {
        pki.issue("odd", "issuer", &format!("1.3.6.1.5.5.7.1.26=DER:{list}"), 1).unwrap();
        let answer = verify(&pki, &std::fs::read_to_string(pki.path("odd.chain")).unwrap(), "");
        assert_eq!((&answer["valid"], &answer["signer"]), (&json!(true), &json!("123A")));
    }
    assert!(
        verify(&pki, "hello", "")["reason"].as_str().unwrap().contains("neither a SIP message")
    );
}

#[test]
fn each_way_to_be_wrong_fails_as_it_does_for_secsipidx() {
    let pki = Pki::new().unwrap();
    ["good", "gone"].into_iter().for_each(|code| pki.add_signer(code).unwrap());
    pki.revoke("gone").unwrap();
    pki.issue("old", "issuer", &signer_extensions("old1"), -1).unwrap();
    pki.issue("own", "own", &signer_extensions("own1"), 10).unwrap();
    pki.issue("under", "good", &signer_extensions("und1"), 10).unwrap();
    pki.issue("bare", "issuer", "keyUsage=digitalSignature", 10).unwrap();

    let (head, good) = (jose(&url("good"), "shaken"), claims(CALLER, CALLEE, "1"));
    let by = |name: &str| pki.sign(name, &good).unwrap();
    let claiming =
        |name: &str, value: Value| pki.sign("good", &changed(good.clone(), name, value)).unwrap();
    let headed = |name: &str, value: &str| {
        pki.sign_as("good", &changed(head.clone(), name, json!(value)), &good).unwrap()
    };
    // Each with its certificate, our reason, and whether secsipidx checks that.
    let cases = [
        (by("good"), "good", "", true),
        (shaken::forged(&head, &good), "good", "not that of its certificate", true),
        (by("gone"), "good", "not that of its certificate", true),
        (claiming("iat", json!(shaken::now() - 400)), "good", "s ago", true),
        (by("old"), "old", "expired", true),
        (by("own"), "own", "trusted root", true),
        (by("under"), "under", "trusted root", true),
        (by("gone"), "gone", "revoked", true),
        (headed("alg", "none"), "good", "not ES256", true),
        (headed("typ", "jwt"), "good", "typ", true),
        (by("good").replace("good.chain", "else.chain"), "good", "info parameter", true),
        (by("good").replace("ppt=shaken", "ppt=div"), "good", "ppt", true),
        (by("good").replacen('.', "", 1), "good", "full form", true),
        (by("bare"), "bare", "TNAuthList", false),
        (claiming("iat", json!(shaken::now() + 400)), "good", "ahead", false),
        (claiming("orig", json!({"tn": "13125550100"})), "good", "another caller", false),
        (claiming("dest", json!({"tn": ["12025550100"]})), "good", "another callee", false),
        (claiming("attest", json!("D")), "good", "claims cannot be read", false),
        (headed("x5u", "http://a.example/a"), "good", "not HTTPS", false),
        (headed("x5u", "https://a.example:22/a"), "good", "port", false),
        (headed("x5u", "https://a.example/a?b"), "good", "query", false),
        (headed("x5u", "https://me@a.example/a"), "good", "user", false),
    ];
    for (header, name, reason, is_checked_by_both) in cases {
        let answer =
            verify(&pki, &invite(&[&header]), &format!("--certificate {name}.chain --crl crl.pem"));
        assert_eq!(
            answer["result"],
            if reason.is_empty() { "valid" } else { "failed" },
            "{reason}: {answer}"
        );
        assert!(
            answer["reason"].as_str().unwrap_or_default().contains(reason),
            "{reason}: {answer}"
        );
        let theirs = pki.run(&format!(
            "secsipidx -check -identity {header} -p {name}.chain -expire 300 -cert-verify 21 -ca-file root.pem -crl-file crl.pem"
        ));
        assert!(!is_checked_by_both || theirs.is_ok() == reason.is_empty(), "{reason}: {theirs:?}");
    }
}

#[test]
fn a_forwarded_call_is_followed_by_its_div() {
    let pki = Pki::new().unwrap();
    ["orig", "fwd1"].into_iter().for_each(|code| pki.add_signer(code).unwrap());
    let first = pki.sign("orig", &claims(CALLER, "+14155550100", "1")).unwrap();
    let div = json!({"dest": {"tn": [&CALLEE[1..]]}, "div": {"tn": "14155550100"}, "iat": shaken::now(), "orig": {"tn": &CALLER[1..]}});
    let head = jose(&url("fwd1"), "div");
    let result =
        |message: &str| verify(&pki, message, "--certificate orig.chain --certificate fwd1.chain");

    let answer = result(&invite(&[&pki.sign_as("fwd1", &head, &div).unwrap(), &first]));
    assert_eq!((&answer["result"], &answer["signer"]), (&json!("valid"), &json!("ORIG")));
    assert_eq!(result(&invite(&[&first, &shaken::forged(&head, &div)]))["result"], "failed");
    assert_eq!(result(&invite(&[&first]))["result"], "failed");
    let unsigned =
        invite(&[&first]).replace("Max-Forwards", "Diversion: <tel:+14155550100>\r\nMax-Forwards");
    assert_eq!(result(&unsigned)["result"], "not-checked");
}
