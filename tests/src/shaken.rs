//! A STIR/SHAKEN authority of the lab's own, by OpenSSL, and its signers, by `secsipidx`.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Lab, Process, address, output, tls};

const AUTHORITY: &str = "basicConstraints=critical,CA:TRUE\nkeyUsage=critical,keyCertSign,cRLSign";
/// The host in the world that serves the certificates.
const SERVER: u8 = 20;

/// A root, `root.pem`, with one authority under it, `issuer.pem`. `NAME.chain` is what a signer serves.
pub struct Pki(TempDir);

/// The extensions of a signer's certificate with this provider code of four letters.
pub fn signer_extensions(code: &str) -> String {
    let hex: String = code.bytes().map(|byte| format!("{byte:02x}")).collect();
    format!("keyUsage=critical,digitalSignature\n1.3.6.1.5.5.7.1.26=DER:3008a0061604{hex}")
}

pub fn url(name: &str) -> String {
    format!("https://{}:8443/v1/pub/{name}.chain", address(SERVER))
}

pub fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

/// The claims of a call that has just been signed.
pub fn claims(caller: &str, callee: &str, origid: &str) -> Value {
    let [orig, dest] = [caller, callee].map(|number| number.trim_start_matches('+'));
    json!({"attest": "A", "dest": {"tn": [dest]}, "iat": now(), "orig": {"tn": orig}, "origid": origid})
}

pub fn jose(x5u: &str, ppt: &str) -> Value {
    json!({"alg": "ES256", "ppt": ppt, "typ": "passport", "x5u": x5u})
}

fn with_parameters(token: &str, jose: &Value) -> String {
    let [x5u, ppt] = ["x5u", "ppt"].map(|name| jose[name].as_str().unwrap_or_default());
    format!("{token};info=<{x5u}>;alg=ES256;ppt={ppt}")
}

/// The value of an Identity header whose signature is nobody's.
pub fn forged(jose: &Value, claims: &Value) -> String {
    let parts = [jose.to_string().into_bytes(), claims.to_string().into_bytes(), vec![7; 64]];
    with_parameters(&parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part)).join("."), jose)
}

impl Pki {
    pub fn new() -> Result<Self> {
        let pki = Self(tempfile::tempdir()?);
        pki.issue("root", "root", AUTHORITY, 30)?;
        pki.issue("issuer", "root", AUTHORITY, 30)?;
        Ok(pki)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs words that are separated by spaces, among its files.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        output(
            Command::new(words.next().unwrap_or_default()).args(words).current_dir(self.0.path()),
        )
    }

    /// One that is its own issuer is a root.
    pub fn issue(&self, name: &str, issuer: &str, extensions: &str, days: i32) -> Result<()> {
        std::fs::write(self.path("extensions"), extensions)?;
        self.run(&format!("openssl ecparam -name prime256v1 -genkey -noout -out {name}.key"))?;
        self.run(&format!("openssl req -new -key {name}.key -subj /CN={name} -out request"))?;
        let by = if name == issuer {
            format!("-signkey {name}.key")
        } else {
            format!("-CA {issuer}.pem -CAkey {issuer}.key")
        };
        self.run(&format!(
            "openssl x509 -req -in request {by} -days {days} -extfile extensions -out {name}.pem"
        ))?;
        let [own, above] = [name, issuer].map(|it| std::fs::read(self.path(&format!("{it}.pem"))));
        Ok(std::fs::write(self.path(&format!("{name}.chain")), [own?, above?].concat())?)
    }

    pub fn add_signer(&self, code: &str) -> Result<()> {
        self.issue(code, "issuer", &signer_extensions(code), 10)
    }

    /// Writes `crl.pem`.
    pub fn revoke(&self, name: &str) -> Result<()> {
        std::fs::write(self.path("index"), "")?;
        std::fs::write(
            self.path("ca.cnf"),
            "[ca]\ndefault_ca=it\n[it]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=1",
        )?;
        let ca: &str = "openssl ca -config ca.cnf -cert issuer.pem -keyfile issuer.key";
        self.run(&format!("{ca} -revoke {name}.pem"))?;
        self.run(&format!("{ca} -gencrl -out crl.pem")).map(drop)
    }

    /// The value of an Identity header.
    pub fn sign_as(&self, name: &str, jose: &Value, claims: &Value) -> Result<String> {
        let token =
            self.run(&format!("secsipidx -sign -k {name}.key -header {jose} -payload {claims}"))?;
        Ok(with_parameters(token.lines().last().unwrap_or_default(), jose))
    }

    pub fn sign(&self, name: &str, claims: &Value) -> Result<String> {
        self.sign_as(name, &jose(&url(name), "shaken"), claims)
    }

    /// Serves every chain, and gives the lines of a config that trusts them and the server, whose own
    /// certificate is `web.pem`.
    pub fn serve(&self, lab: &Lab) -> Result<(Process, String)> {
        let [key, certificate] = tls::certificate(lab, &address(SERVER).to_string())?;
        std::fs::copy(&certificate, self.path("web.pem"))?;
        let mut command = Command::new("secsipidx");
        command
            .args(["-https-srv", &format!("{}:8443", address(SERVER)), "-http-dir"])
            .arg(self.0.path());
        command.arg("-https-prvkey").arg(key).arg("-https-pubkey").arg(&certificate);
        let mut server: Process = lab.start(&lab.world, &mut command)?;
        server.wait_for_port("tcp", 8443)?;
        let roots: PathBuf = self.path("root.pem");
        Ok((
            server,
            format!(
                "[stir-shaken]\nroots = {roots:?}\nweb-ca = {certificate:?}\nfetch-also = '{}/24'\n",
                address(0)
            ),
        ))
    }
}
