//! Runs the fuzz targets under libFuzzer, with the stable compiler.

use crate::machine::{self, cargo, root, run};
use anyhow::Result;
use spit_lab::shaken::{self, Pki};
use spit_lab::sip::Dialog;
use spit_lab::{GATEWAY, address, frames};
use std::process::Command;

const TARGETS: [&str; 8] =
    ["scanner", "reassembly", "hep", "h225", "lists", "records", "passports", "certificates"];
const COVERAGE: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
                        -Cllvm-args=-sanitizer-coverage-pc-table -Cllvm-args=-sanitizer-coverage-trace-compares";

#[derive(Debug, clap::Args)]
pub struct Flags {
    /// The targets to run [default: all]
    #[arg(value_parser = TARGETS)]
    targets: Vec<String>,
    /// How long each runs
    #[arg(long, default_value_t = 600)]
    seconds: u32,
}

/// The beginnings of the tests' own files, or else messages that are made here.
fn seeds(target: &str) -> Result<Vec<Vec<u8>>> {
    if target == "passports" {
        let line = |ppt: &str| {
            let (url, mut claims) =
                (shaken::url("a"), shaken::claims("13125550199", "12025550122", "1"));
            claims["div"] = serde_json::json!({"tn": "12025550122"});
            format!("{}|{claims}|x;info=<{url}>;alg=ES256;ppt={ppt}\n", shaken::jose(&url, ppt))
        };
        return Ok(vec![(line("shaken") + &line("div")).into_bytes()]);
    } else if target == "certificates" {
        let pki = Pki::new()?;
        pki.issue("own", "own", &shaken::signer_extensions("1234"), 9999)?;
        pki.add_signer("1234")?;
        pki.revoke("1234")?;
        pki.run("openssl x509 -in own.pem -outform der -out own.der")?;
        pki.run("openssl crl -in crl.pem -outform der -out crl.der")?;
        return ["own.der", "crl.der", "1234.chain"]
            .iter()
            .map(|it| Ok(std::fs::read(pki.path(it))?))
            .collect();
    } else if !matches!(target, "lists" | "records") {
        let plain = Dialog::new(
            "\"A\" <sip:+13125550199;verstat=TN-Validation-Passed@a.example>",
            "+12025550122",
        );
        let invite = Dialog {
            body: "v=0\r\n".repeat(30),
            ..plain.with("P-Asserted-Identity: <sip:3125550199@a.example>")
        }
        .invite();
        return Ok(vec![seed(target), [&[2], invite.as_bytes()].concat()]);
    }
    let choice: &[u8] = if target == "lists" { &[0] } else { &[] };
    let start = |bytes: Vec<u8>| {
        bytes
            .split_inclusive(|byte| *byte == b'\n')
            .take(12)
            .fold(choice.to_vec(), |all, line| [&all, line].concat())
    };
    machine::files(&root().join("tests/cases").join(target))?
        .iter()
        .map(|path| Ok(start(std::fs::read(path)?)))
        .collect()
}

fn seed(target: &str) -> Vec<u8> {
    let dialog = Dialog::new("\"A\" <sip:%2B1-312@a.example>", "+12025550122")
        .with("P-Asserted-Identity: <tel:+1;verstat=x>");
    let invite = dialog.invite();
    match target {
        "scanner" => [(2, invite), (3, dialog.response(200)), (2, dialog.request("ACK")), (3, dialog.callee_bye())].map(|(choice, text)| [&[choice], text.as_bytes()].concat()).join(&0xff),
        "reassembly" => {
            let frame: Vec<u8> = frames::udp((address(7), 5060).into(), (GATEWAY, 5060).into(), &invite);
            [[&[0, 1], &frame[..]].concat(), [&[2, 0], invite.as_bytes()].concat(), b"\x02\0\x81\x82abcdef".to_vec()].join(&0xfe)
        }
        "hep" => b"HEP3\0\x37\0\0\0\x03\0\x0a1234\0\0\0\x04\0\x0a1234\0\0\0\x07\0\x0812\0\0\0\x08\0\x0812\0\0\0\x0b\0\x07\x01\0\0\0\x0f\0\x06".to_vec(),
        _ => b"\x08\x02\0\x01\x05\x6c\x04\x91123\x70\x03\x8145\x7e\0\x01x".to_vec(),
    }
}

pub fn fuzz(flags: &Flags) -> Result<()> {
    machine::install(&[("g++", Some("c++")), ("openssl", Some("openssl"))])?;
    // With a target named, build scripts are left uninstrumented.
    let (folder, triple) =
        (machine::target()?.join("fuzz"), format!("{}-unknown-linux-gnu", std::env::consts::ARCH));
    run(cargo(&["build", "--locked", "--release", "--target", &triple, "--target-dir"])
        .arg(&folder)
        .current_dir(root().join("fuzz"))
        .env("RUSTFLAGS", COVERAGE))?;
    for target in TARGETS.into_iter().filter(|target| {
        flags.targets.is_empty() || flags.targets.iter().any(|named| named == target)
    }) {
        let corpus = folder.join("corpus").join(target);
        std::fs::create_dir_all(&corpus)?;
        for (number, seed) in seeds(target)?.iter().enumerate() {
            std::fs::write(corpus.join(format!("seed-{number}")), seed)?;
        }
        let limits = [
            format!("-max_total_time={}", flags.seconds),
            "-max_len=6000".to_owned(),
            "-timeout=20".to_owned(),
        ];
        run(Command::new(folder.join(&triple).join("release").join(target))
            .args(limits)
            .arg(corpus)
            .current_dir(&folder))?;
    }
    Ok(())
}
