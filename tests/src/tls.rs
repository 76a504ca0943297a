//! SIP over TLS: Kamailio on the gateway, and OpenSSL as the caller.

use crate::{GATEWAY, Lab, Process, kamailio, output};
use anyhow::{Context, Result};
use std::io::{BufRead, BufReader, Lines, Write};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

pub const PORT: u16 = 5061;

/// A key and its self-signed certificate for `address`.
pub fn certificate(lab: &Lab, address: &str) -> Result<[PathBuf; 2]> {
    let [key, certificate] = ["key.pem", "certificate.pem"].map(|name| lab.new_path(name));
    let words = format!(
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=lab.example -addext subjectAltName=IP:{address} \
         -addext basicConstraints=CA:FALSE"
    );
    output(
        Command::new("openssl")
            .args(words.split(' '))
            .arg("-keyout")
            .arg(&key)
            .arg("-out")
            .arg(&certificate),
    )?;
    Ok([key, certificate])
}

/// The settings and the module's parameters with which Kamailio listens for TLS.
pub(crate) fn kamailio_config(lab: &Lab, at: Ipv4Addr) -> Result<(String, String)> {
    let [key, certificate] = certificate(lab, &at.to_string())?;
    let parameters = format!(
        "modparam(\"tls\", \"private_key\", {key:?})\nmodparam(\"tls\", \"certificate\", {certificate:?})\n\
         modparam(\"tls\", \"tls_method\", \"TLSv1.2+\")\n"
    );
    Ok((format!("enable_tls=yes\nlisten=tls:{at}:{PORT}\n"), parameters))
}

/// Kamailio on UDP and TLS. `snippet` goes above `route`.
pub fn gateway(lab: &Lab, modules: &[&str], snippet: &str, route: &str) -> Result<Process> {
    let (settings, parameters) = kamailio_config(lab, GATEWAY)?;
    let (settings, parameters) =
        (format!("listen=udp:{GATEWAY}:5060\n{settings}"), parameters + snippet);
    kamailio::start(
        lab,
        &lab.gateway,
        &settings,
        &[&["tls", "pv", "sl"], modules].concat(),
        &parameters,
        route,
    )
}

/// One connection from the world.
pub struct Caller {
    client: Child,
    to: ChildStdin,
    from: Lines<BufReader<ChildStdout>>,
}

impl Caller {
    pub fn connect(lab: &Lab) -> Result<Self> {
        let words = format!("120 openssl s_client -quiet -nocommands -connect {GATEWAY}:{PORT}");
        let mut command = Command::new("timeout");
        command
            .args(words.split(' '))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let mut client: Child = lab.world.enter(|| Ok(command.spawn()?))?;
        let (to, from) = client.stdin.take().zip(client.stdout.take()).context("no pipes")?;
        Ok(Self { client, to, from: BufReader::new(from).lines() })
    }

    pub fn send(&mut self, message: &str) -> Result<()> {
        Ok(self.to.write_all(message.replacen("SIP/2.0/UDP", "SIP/2.0/TLS", 1).as_bytes())?)
    }

    /// The headers of the next message, which must have no body.
    pub fn receive(&mut self) -> String {
        let lines = self.from.by_ref().map_while(Result::ok).take_while(|line| !line.is_empty());
        lines.collect::<Vec<String>>().join("\n")
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        let _ = nix::sys::signal::kill(
            nix::unistd::Pid::from_raw(self.client.id() as i32),
            nix::sys::signal::Signal::SIGTERM,
        );
        let _ = self.client.wait();
    }
}
