//! A real Asterisk as an office's PBX. It runs in a Debian 11 tree, since Debian 12 has none.

use crate::phone::PASSWORD;
use crate::tls::certificate;
use crate::{Host, Lab, Process, output};
use anyhow::{Context, Result};
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;
use tempfile::TempDir;

/// Where `cargo xtask test` puts that tree.
pub const ROOT: &str = "/var/cache/spit-lab/asterisk";
pub const EXTENSIONS: [&str; 3] = ["101", "102", "103"];

const TLS: &str = "[tls]\ntype = transport\nprotocol = tls\nbind = OWN_ADDRESS:5443\nmethod = tlsv1_2\n\
                   priv_key_file = FOLDER/key.pem\ncert_file = FOLDER/certificate.pem\n";
const FILES: [(&str, &str); 10] = [
    ("queues.conf", "[support]\nmember => Local/102@from-desk\n"),
    ("voicemail.conf", "[general]\nformat = wav\n[default]\n101 => 1234,Desk\n"),
    // It sends no key, as FreeSWITCH never does.
    (
        "hep.conf",
        "[general]\nenabled = yes\ncapture_address = 127.0.0.1:9060\ncapture_id = 1\nuuid_type = call-id\n",
    ),
    ("asterisk-spit.conf", include_str!("../../packaging/asterisk-spit.conf")),
    ("asterisk.conf", include_str!("../asterisk/asterisk.conf")),
    ("modules.conf", include_str!("../asterisk/modules.conf")),
    ("pjsip.conf", include_str!("../asterisk/pjsip.conf")),
    ("extensions.conf", include_str!("../asterisk/extensions.conf")),
    ("cdr.conf", "[general]\n[csv]\nusegmtime = yes\n"),
    ("logger.conf", "[logfiles]\nconsole => warning,error\n"),
];

pub struct Asterisk {
    pub process: Process,
    folder: TempDir,
}

impl Asterisk {
    /// Starts it, and waits until it has registered to its provider.
    pub fn start(lab: &Lab, host: &Host, own: Ipv4Addr, provider: Ipv4Addr) -> Result<Self> {
        Self::start_over(false, lab, host, own, provider)
    }

    /// The same. With `tls`, that is how it talks to its provider.
    pub fn start_over(
        tls: bool,
        lab: &Lab,
        host: &Host,
        own: Ipv4Addr,
        provider: Ipv4Addr,
    ) -> Result<Self> {
        let folder = tempfile::tempdir_in(Path::new(ROOT).join("tmp"))
            .context("Asterisk is not installed: `cargo xtask test` installs it")?;
        let inside = inside(&folder);
        std::fs::create_dir(folder.path().join("cdr-csv"))?;
        if tls {
            for (made, name) in
                certificate(lab, &own.to_string())?.iter().zip(["key.pem", "certificate.pem"])
            {
                std::fs::copy(made, folder.path().join(name))?;
            }
        }
        for (name, text) in FILES {
            let mut text = text.to_owned();
            if tls && name == "pjsip.conf" {
                text = text
                    .replace("sip:PROVIDER_ADDRESS", "sip:PROVIDER_ADDRESS:5061\\;transport=tls")
                    + TLS;
            }
            let text = (text.replace("FOLDER", &inside).replace("PASSWORD", PASSWORD))
                .replace("OWN_ADDRESS", &own.to_string())
                .replace("PROVIDER_ADDRESS", &provider.to_string());
            std::fs::write(folder.path().join(name), text)?;
        }
        let mut process = lab.start(host, command(&folder).arg("-f"))?;
        process.wait_until("it registered to its provider", |_| {
            let shown = output(command(&folder).args(["-rx", "pjsip show registrations"]));
            Ok(shown.is_ok_and(|text| text.contains(" Registered")))
        })?;
        Ok(Self { process, folder })
    }

    /// Puts this in the place of its extensions.conf.
    pub fn load_dialplan(&self, text: &str) -> Result<()> {
        std::fs::write(self.folder.path().join("extensions.conf"), text)?;
        output(command(&self.folder).args(["-rx", "dialplan reload"])).map(drop)
    }

    /// Whether anyone has left a message for the first desk.
    pub fn has_message(&self) -> bool {
        self.folder.path().join("voicemail/default/101/INBOX/msg0000.wav").exists()
    }

    /// The call records that it has written so far.
    pub fn master_csv(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("cdr-csv/Master.csv")).unwrap_or_default()
    }
}

fn inside(folder: &TempDir) -> String {
    folder.path().to_string_lossy().trim_start_matches(ROOT).to_owned()
}

fn command(folder: &TempDir) -> Command {
    let mut command = Command::new("chroot");
    command.args([ROOT, "/usr/sbin/asterisk", "-C", &format!("{}/asterisk.conf", inside(folder))]);
    command
}
