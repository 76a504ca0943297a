//! Verifications a second on one core, beside `secsipidx`. Both serve HTTP, and have the certificate cached.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Result, ensure};
use spit_lab::shaken::{Pki, claims};
use spit_lab::{Lab, Process, address, wait_for};

use super::{ROUNDS, median, processor_time};
use crate::report::print_table;

const CALLS: usize = 1000;
const PARTIES: [&str; 2] = ["13125550199", "12025550122"];

/// A connection that is kept open.
pub struct HttpClient(BufReader<TcpStream>);

impl HttpClient {
    pub fn connect(lab: &Lab, port: u16) -> Result<Self> {
        let stream: TcpStream =
            lab.gateway.enter(|| Ok(TcpStream::connect(("127.0.0.1", port))?))?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    /// Gives the body of the response.
    pub fn ask(&mut self, method: &str, path: &str, body: &str) -> Result<String> {
        let request = format!(
            "{method} {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        self.0.get_mut().write_all(request.as_bytes())?;
        let (mut line, mut length) = (String::new(), 0);
        while self.0.read_line(&mut line)? > 2 {
            if let Some(value) =
                std::mem::take(&mut line).to_lowercase().strip_prefix("content-length:")
            {
                length = value.trim().parse()?;
            }
        }
        let mut answer: Vec<u8> = vec![0; length];
        self.0.read_exact(&mut answer)?;
        Ok(String::from_utf8(answer)?)
    }
}

/// Over all of a process's threads.
pub fn busy_time(process: &Process) -> Result<u64> {
    let threads = std::fs::read_dir(format!("/proc/{}/task", process.id()))?;
    let ids = threads.flatten().filter_map(|thread| thread.file_name().to_str()?.parse().ok());
    Ok(ids.filter_map(|id: u32| processor_time(id).ok()).sum())
}

fn rate(process: &Process, mut verify: impl FnMut(usize) -> Result<()>) -> Result<f64> {
    let before: u64 = busy_time(process)?;
    (0..CALLS).try_for_each(&mut verify)?;
    Ok(CALLS as f64 * 1e9 / (busy_time(process)? - before) as f64)
}

pub fn run() -> Result<()> {
    let (lab, pki, [caller, callee]) = (Lab::new()?, Pki::new()?, PARTIES);
    pki.add_signer("1234")?;
    let (_server, trust) = pki.serve(&lab)?;
    let daemon: Process =
        lab.daemon_with(&format!("region = 'US'\n[verdicts]\nhttp = 9161\n{trust}"))?;
    let mut command = std::process::Command::new("secsipidx");
    command
        .args(["-http-srv", "127.0.0.1:8090", "-expire", "60", "-cert-verify", "5", "-cache-dir"])
        .arg(pki.path(""));
    command.arg("-ca-file").arg(pki.path("root.pem")).env("SSL_CERT_FILE", pki.path("web.pem"));
    let mut peer: Process = lab.start(&lab.gateway, &mut command)?;
    peer.wait_for_port("tcp", 8090)?;

    let (mut ours, mut theirs) =
        (HttpClient::connect(&lab, 9161)?, HttpClient::connect(&lab, 8090)?);
    let valid = || anyhow::Ok(lab.json(&["status"])?["signatures"]["valid"].as_u64().unwrap_or(0));
    let mut rates: [Vec<f64>; 2] = Default::default();
    for round in 0..ROUNDS {
        let header: String = pki.sign("1234", &claims(caller, callee, "1"))?;
        let identity: String = header.replace('<', "%3C").replace('>', "%3E");
        let mut ask = |call: usize| {
            let query = format!(
                "source={}&from=%2B{caller}&to=%2B{callee}&identity={identity}",
                address(7)
            );
            ours.ask("GET", &format!("/verdict?call-id={round}-{call}&{query}"), "").map(drop)
        };
        wait_for("the certificate", || Ok(ask(CALLS).and(valid())?.checked_sub(1)))?;
        let before: u64 = valid()?;
        rates[0].push(rate(&daemon, ask)?);
        ensure!(valid()? - before == CALLS as u64, "spit did not verify every call");
        rates[1].push(rate(&peer, |_| {
            let answer: String = theirs.ask("POST", "/v1/check", &header)?;
            ensure!(answer.starts_with("OK"), "secsipidx said {answer}");
            Ok(())
        })?);
    }
    let row =
        |(name, rates): (&str, Vec<f64>)| vec![name.to_owned(), format!("{:.0}", median(rates))];
    print_table(
        &["Signed calls by HTTP", "a second of processor time"],
        ["spit", "secsipidx"].into_iter().zip(rates).map(row),
    );
    Ok(())
}
