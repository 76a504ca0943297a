//! Two domains, a mediator and three authorities. `a.example` is in the world and takes part, and
//! `b.example` is the gateway, with spit in front of its Kamailio.

use crate::domains::{self, Events, PROVIDER};
use crate::{GATEWAY, Lab, Process, address, output, spit};
use anyhow::Result;
use std::net::Ipv4Addr;
use std::path::PathBuf;

pub const MEDIATOR: Ipv4Addr = address(4);
pub const AUTHORITIES: [Ipv4Addr; 3] = [address(11), address(12), address(13)];

pub struct Federation {
    pub keys: PathBuf,
    pub daemon: Process,
    pub mediator: Process,
    pub authorities: Vec<Process>,
    _servers: [Process; 3],
}

#[derive(Default)]
pub struct Terms<'a> {
    /// Seconds.
    pub ring: u32,
    /// Lines of the gateway's `[call-me-back]`.
    pub site: &'a str,
    /// Lines of the mediator's `[screening]`.
    pub probes: &'a str,
    pub authority_flags: &'a [&'a str],
}

/// Starts `spit mediator` or `spit authority` in the world. It logs each case.
pub fn member(lab: &Lab, arguments: &[&str], key: PathBuf) -> Result<Process> {
    let mut process =
        lab.start(&lab.world, spit(arguments)?.arg("--key").arg(key).env("SPIT_LOG", "debug"))?;
    process.wait_for_log("ready, and")?;
    Ok(process)
}

impl Federation {
    pub fn start(lab: &Lab, terms: &Terms<'_>) -> Result<Self> {
        let keys = lab.new_path("keys");
        let mut new = spit(&["keys", "new", &keys.to_string_lossy()])?;
        new.args([
            format!("--mediator=m={MEDIATOR}:5071"),
            format!("--gateway=b.example={GATEWAY}:5071"),
        ]);
        output(new.args(
            AUTHORITIES.iter().enumerate().map(|(at, ip)| format!("--authority=a{at}={ip}:5071")),
        ))?;
        let probes = lab.write(
            "mediator.toml",
            format!("{}listen = '{MEDIATOR}:0'\n{}", domains::screening(), terms.probes),
        )?;
        let (sip, ring) = (format!("--sip={MEDIATOR}:5060"), format!("--ring={}s", terms.ring));
        let flags: [&str; 7] = [
            "mediator",
            &sip,
            &ring,
            "--proxy",
            &PROVIDER.to_string(),
            "--config",
            &probes.to_string_lossy(),
        ];
        let authority = |at: usize| {
            member(
                lab,
                &[&["authority"], terms.authority_flags].concat(),
                keys.join(format!("a{at}.key")),
            )
        };
        let snippet = include_str!("../../packaging/kamailio-mediator.cfg")
            .replace("192.0.2.4", &MEDIATOR.to_string());
        let site = format!(
            "strangers = 'call-me-back'\n[call-me-back]\nkey = {:?}\nring = '{}s'\n{}",
            keys.join("b.example.key"),
            terms.ring,
            terms.site
        );
        Ok(Self {
            mediator: member(lab, &flags, keys.join("m.key"))?,
            authorities: (0..AUTHORITIES.len()).map(authority).collect::<Result<_>>()?,
            daemon: lab.daemon_with(&site)?,
            _servers: [
                domains::name_server(lab)?,
                domains::server(
                    lab,
                    &lab.world,
                    ("a.example", PROVIDER),
                    Events::Presence,
                    [&snippet, "route(SPIT_MEDIATOR);"],
                )?,
                domains::server(lab, &lab.gateway, ("b.example", GATEWAY), Events::None, ["", ""])?,
            ],
            keys,
        })
    }

    /// How many calls each authority has decided.
    pub fn decided(&self) -> Vec<usize> {
        self.authorities
            .iter()
            .map(|authority| authority.log().matches("deciding a call").count())
            .collect()
    }
}
