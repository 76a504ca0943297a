//! baresip as a phone that plays a tone, and is worked through its console port.

use crate::{Host, Lab, Process, wait_for};
use anyhow::Result;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::process::Command;

pub struct Baresip {
    pub process: Process,
    console: UdpSocket,
    /// Texts are shown on the console, and all else in the log.
    shown: String,
}

/// A minute of a square wave, as a WAV file of 8 kHz.
fn tone() -> Vec<u8> {
    let samples: Vec<u8> = (0..480_000)
        .flat_map(|at: u32| {
            if (at / 10).is_multiple_of(2) { 8000_i16 } else { -8000 }.to_le_bytes()
        })
        .collect();
    let format: Vec<u8> = [16, 0x1_0001, 8000, 16_000, 0x10_0002].map(u32::to_le_bytes).concat();
    let length = |more: u32| (samples.len() as u32 + more).to_le_bytes();
    [b"RIFF", &length(36)[..], b"WAVEfmt ", &format, b"data", &length(0), &samples].concat()
}

impl Baresip {
    /// With a `server` it registers there, publishes its presence, and sends its calls that way.
    pub fn start(
        lab: &Lab,
        host: &Host,
        name: &str,
        at: impl Into<SocketAddr>,
        server: Option<Ipv4Addr>,
    ) -> Result<Self> {
        let (at, folder): (SocketAddr, PathBuf) = (at.into(), lab.new_path("baresip"));
        std::fs::create_dir(&folder)?;
        let console = host.udp((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let modules = ["g711", "aufile", "aubridge", "cons"]
            .map(|first| format!("module {first}.so\n"))
            .concat();
        let applications = ["account", "contact", "menu", "presence"]
            .map(|module| format!("module_app {module}.so\n"))
            .concat();
        let config = format!(
            "sip_listen {at}\nnet_interface {}\ncons_listen 127.0.0.1:{console}\nrtp_ports 20000-20100\naudio_source aufile,{}\n\
             audio_player aubridge,{name}\naudio_alert aubridge,bell\nmodule_path /usr/lib/baresip/modules\n{modules}{applications}",
            at.ip(),
            lab.write("tone.wav", tone())?.display(),
        );
        let account = server.map_or("regint=0".to_owned(), |module: Ipv4Addr| {
            format!("outbound=\"sip:{module}\";regint=600;pubint=600")
        });
        std::fs::write(folder.join("config"), config)?;
        std::fs::write(folder.join("contacts"), "")?;
        std::fs::write(folder.join("accounts"), format!("<sip:{name}>;{account}\n"))?;
        let mut process = lab.start(
            host,
            Command::new("stdbuf").args(["-o0", "baresip", "-4", "-t", "600", "-f"]).arg(folder),
        )?;
        process.wait_for_log(if server.is_some() { "200 OK" } else { "baresip is ready" })?;
        let phone =
            Self { process, console: host.udp((Ipv4Addr::LOCALHOST, 0))?, shown: String::new() };
        phone.console.connect((Ipv4Addr::LOCALHOST, console))?;
        phone.console.set_nonblocking(true)?;
        // The console speaks to whoever last spoke to it.
        phone.press("listcalls").map(|()| phone)
    }

    /// A command of its menu, such as `dial sip:bob@b.example`, `accept` or `hangup`.
    pub fn press(&self, command: &str) -> Result<()> {
        Ok(self.console.send(format!("/{command}\n").as_bytes()).map(drop)?)
    }

    /// Waits until `text` has been shown this many times in all, and gives the last line that has it.
    pub fn shows(&mut self, text: &str, times: usize) -> Result<String> {
        self.process
            .wait_until(&format!("it showed {text:?} {times} times"), |proxy: &Process| {
                Ok(proxy.log().matches(text).count() >= times)
            })?;
        Ok(self
            .process
            .log()
            .lines()
            .rfind(|process| process.contains(text))
            .unwrap_or_default()
            .trim()
            .to_owned())
    }

    /// Waits for the text that offers a call from `caller`, and gives its sender and its words.
    pub fn offer(&mut self, caller: &str) -> Result<(String, String)> {
        wait_for("an offer", || {
            let mut buffer: [u8; 4096] = [0; 4096];
            while let Ok(length) = self.console.recv(&mut buffer) {
                self.shown += &String::from_utf8_lossy(&buffer[..length]);
            }
            let line =
                self.shown.lines().rfind(|line| line.contains(&format!("{caller} is calling")));
            let parts = line.and_then(|line| line[line.find("sip:")?..].split_once(": "));
            Ok(parts.map(|(sender, words)| (sender.to_owned(), words.to_owned())))
        })
    }

    pub fn rings(&self) -> usize {
        self.process.log().matches(RINGS).count()
    }
}

pub const RINGS: &str = "Incoming call from";
pub const HEARS_AUDIO: &str = "incoming rtp for 'audio' established";
