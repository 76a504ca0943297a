//! The trunks and the phones that a SIP server knows of.
//!
//! Asterisk is asked through its console's socket, and FreeSWITCH's gateways are read from its files.
//! Nothing that a server names is run, since anyone may call a process `asterisk`.

use super::sockets::{Product, Server};
use crate::model::pattern::network;
use crate::model::trunks::Trunk;
use serde::Serialize;
use spit_common::address::Address;
use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(3);
/// Of a console's reply, and of a file.
const LONGEST: u64 = 4 << 20;
const FREESWITCH_FOLDERS: [&str; 4] = [
    "etc/freeswitch",
    "usr/local/freeswitch/conf",
    "usr/local/freeswitch/etc/freeswitch",
    "usr/local/etc/freeswitch",
];

#[derive(Debug, Default, Serialize)]
pub struct Peers {
    /// Those that the server registers to, or knows by a public address.
    pub trunks: BTreeSet<String>,
    /// Those that it knows by a private address or a wide range, which may be phones as well.
    pub possible_trunks: BTreeSet<String>,
    pub phones: BTreeSet<String>,
    /// Asterisk's dialplan contexts in which the trunks' calls arrive, and its first mailbox.
    pub contexts: BTreeSet<String>,
    pub mailbox: Option<String>,
}

/// Whether it can stand in a line of a dialplan as it is.
fn is_plain(name: &str) -> bool {
    name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

/// Puts in the values that FreeSWITCH's `vars.xml` gives to `$${name}`, and mends the bare `&` that its reader allows.
fn preprocess(xml: &str, variables: &str) -> String {
    let settings: Vec<(&str, &str)> = (variables.split("data=\"").skip(1))
        .filter_map(|rest| rest.split('"').next()?.split_once('='))
        .collect();
    // A value may name an earlier variable.
    let expand = |text: String, (name, value): &(&str, &str)| {
        if text.len() as u64 > LONGEST {
            text
        } else {
            text.replace(&format!("$${{{name}}}"), value)
        }
    };
    settings.iter().rev().fold(xml.to_owned(), expand).replace('&', "&amp;")
}

/// Of `sip:user@host:port;parameters`, or of any part of that.
fn host(uri: &str) -> &str {
    let uri = uri.split_once("sip:").or(uri.split_once("sips:")).map_or(uri, |(_, rest)| rest);
    let rest = uri.split(';').next().and_then(|uri| uri.rsplit('@').next()).unwrap_or_default();
    rest.strip_prefix('[')
        .map_or_else(|| rest.split(':').next(), |v6| v6.split(']').next())
        .unwrap_or_default()
}

impl Peers {
    fn add_trunk(&mut self, host: &str) {
        if host.contains(['.', ':']) && !host.contains('=') && host.parse::<Trunk>().is_ok() {
            self.trunks.insert(host.to_owned());
        }
    }

    fn add_range(&mut self, text: &str) {
        // With a port, it is shown as `203.0.113.9:5060/32`.
        let (address, length) = text.rsplit_once('/').unwrap_or((text, ""));
        let address = address
            .parse::<SocketAddr>()
            .map_or(address.to_owned(), |socket| socket.ip().to_string());
        let Ok(range) = network(format!("{address}/{length}").trim_end_matches('/')) else {
            return;
        };
        let is_wide = range.prefix_len() < if range.addr().is_ipv4() { 16 } else { 32 };
        let text = if range.prefix_len() == range.max_prefix_len() {
            range.addr().to_string()
        } else {
            range.trunc().to_string()
        };
        if is_wide || Address::from(range.addr()).is_private() {
            self.possible_trunks.insert(text);
        } else {
            self.trunks.insert(text);
        }
    }

    /// `ask` gives what a command prints.
    fn read_asterisk(&mut self, mut ask: impl FnMut(&str) -> String) {
        let values = |text: &str, key: &str| -> Vec<String> {
            let lines = text
                .lines()
                .filter_map(|line| line.trim().strip_prefix(key)?.trim_start().strip_prefix(':'));
            lines.filter_map(|rest| Some(rest.split_whitespace().next()?.to_owned())).collect()
        };
        // The list cuts long URIs short.
        for line in ask("pjsip show registrations").lines().filter(|line| line.contains("/sip")) {
            let name = line.trim().split('/').next().unwrap_or_default();
            let details = ask(&format!("pjsip show registration {name}"));
            values(&details, "server_uri").iter().for_each(|uri| self.add_trunk(host(uri)));
        }
        for line in ask("sip show registry").lines() {
            let first = line.split_whitespace().next().filter(|word| word.contains(':'));
            first.into_iter().for_each(|server| self.add_trunk(host(server)));
        }
        let identifies = ask("pjsip show identifies");
        values(&identifies, "Match").iter().for_each(|range| self.add_range(range));
        let identified = values(&identifies, "Identify");
        let endpoints: BTreeSet<&str> = identified
            .iter()
            .filter_map(|both| Some(both.split_once('/')?.1))
            .filter(|name| is_plain(name))
            .collect();
        for name in &endpoints {
            let contexts = values(&ask(&format!("pjsip show endpoint {name}")), "context");
            self.contexts.extend(contexts.into_iter().filter(|context| is_plain(context)));
        }
        // A trunk's contact has no user, or else belongs to an endpoint that is known by its address.
        for contact in values(&ask("pjsip show contacts"), "Contact")
            .iter()
            .filter(|contact| contact.contains('@'))
        {
            let address = host(contact);
            if endpoints.contains(contact.split('/').next().unwrap_or_default()) {
                self.add_range(address);
            } else if address.parse::<IpAddr>().is_ok() {
                self.phones.insert(address.to_owned());
            }
        }
        self.mailbox = ask("voicemail show users").lines().find_map(|line| {
            let mut words = line.split_whitespace();
            let (context, mailbox) = (words.next()?, words.next()?);
            let is_one = is_plain(context) && mailbox.bytes().all(|byte| byte.is_ascii_digit());
            is_one.then(|| format!("{mailbox}@{context}"))
        });
    }

    fn read_freeswitch(&mut self, xml: &str) {
        let Ok(document) = roxmltree::Document::parse(xml) else {
            return;
        };
        for gateway in document.descendants().filter(|node| node.has_tag_name("gateway")) {
            let value = |name: &str| {
                gateway
                    .children()
                    .find(|node| node.attribute("name") == Some(name))?
                    .attribute("value")
            };
            let server = value("proxy").or(value("realm")).or(gateway.attribute("name"));
            server
                .into_iter()
                .chain(value("outbound-proxy"))
                .for_each(|uri| self.add_trunk(host(uri)));
        }
    }
}

fn read(input: impl Read) -> String {
    let mut bytes: Vec<u8> = Vec::new();
    // What came before a timeout still counts.
    let _ = input.take(LONGEST).read_to_end(&mut bytes);
    String::from_utf8_lossy(&bytes).into_owned()
}

fn ask_asterisk(console: &Path, command: &str) -> Option<String> {
    let mut stream = UnixStream::connect(console).ok()?;
    stream.set_read_timeout(Some(PATIENCE)).ok()?;
    stream.write_all(format!("cli quit after {command}\0").as_bytes()).ok()?;
    Some(read(stream))
}

fn files(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path())
}

pub fn of(servers: &[Server]) -> Peers {
    let mut peers = Peers::default();
    for Server { product, process, sockets } in servers {
        let root = PathBuf::from(format!("/proc/{}/root", process.pid));
        if *product == Product::Asterisk {
            let own =
                process.unix().into_iter().flatten().filter(|entry| sockets.contains(&entry.inode));
            if let Some(console) =
                own.filter_map(|entry| entry.path).find(|path| path.ends_with("asterisk.ctl"))
            {
                let console = root.join(console.strip_prefix("/").unwrap_or(&console));
                peers.read_asterisk(|command| ask_asterisk(&console, command).unwrap_or_default());
            }
        } else if *product == Product::FreeSwitch {
            for folder in FREESWITCH_FOLDERS.map(|folder| root.join(folder)) {
                let text = |path: &Path| {
                    path.is_file()
                        .then(|| std::fs::File::open(path).map(read).ok())
                        .flatten()
                        .unwrap_or_default()
                };
                let variables = text(&folder.join("vars.xml"));
                for path in
                    files(&folder.join("sip_profiles")).flat_map(|path| files(&path).chain([path]))
                {
                    if path.extension().is_some_and(|ending| ending == "xml") {
                        peers.read_freeswitch(&preprocess(&text(&path), &variables));
                    }
                }
            }
        }
    }
    peers.possible_trunks.retain(|host| !peers.trunks.contains(host));
    peers.phones.retain(|host| !peers.trunks.contains(host));
    peers
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn freeswitchs_gateways_are_trunks_but_not_those_in_comments_or_variables() {
        let mut peers = Peers::default();
        peers.read_freeswitch(
            r#"<include><gateway name="a"><param name="proxy" value="sip.a.example:5070"/></gateway>
            <gateway name="b.example"/><gateway name="c"><param name="realm" value="[2001:db8::1]:5060"/></gateway>
            <!--<gateway name="asterlink.com"/>--><gateway name="$${default_provider}"/></include>"#,
        );
        assert_eq!(Vec::from_iter(peers.trunks), ["2001:db8::1", "b.example", "sip.a.example"]);
    }

    #[test]
    fn a_gateway_may_have_variables_a_bare_ampersand_and_an_outbound_proxy() {
        let mut peers = Peers::default();
        peers.read_freeswitch(&preprocess(
            r#"<gateway name="a"><param name="proxy" value="$${edge}"/><param name="password" value="a&b"/>
            <param name="outbound-proxy" value="192.0.2.9:5060"/></gateway>"#,
            r#"<X-PRE-PROCESS cmd="set" data="carrier=a.example"/><X-PRE-PROCESS cmd="set" data="edge=sip.$${carrier}"/>"#,
        ));
        assert_eq!(Vec::from_iter(peers.trunks), ["192.0.2.9", "sip.a.example"]);
    }

    #[test]
    fn a_trunk_may_match_a_port_and_have_a_user_in_its_contact() {
        let mut peers = Peers::default();
        peers.read_asterisk(|command| match command {
            "pjsip show identifies" => " Identify: a/north\n Match: 203.0.113.9:5060/32".into(),
            "pjsip show contacts" => {
                " Contact: north/sip:4471@203.0.113.10:5060\n Contact: 101/sip:101@10.0.0.5".into()
            }
            _ => String::new(),
        });
        assert_eq!(Vec::from_iter(peers.trunks), ["203.0.113.10", "203.0.113.9"]);
        assert_eq!(Vec::from_iter(peers.phones), ["10.0.0.5"]);
    }

    #[test]
    fn a_wide_or_private_match_is_not_believed_unasked() {
        let mut peers = Peers::default();
        peers.read_asterisk(|command| match command {
            "pjsip show identifies" => {
                " Match: <criteria>\n Match: 0.0.0.0/0\n Match: 10.0.0.7/32\n Match: 192.0.2.0/28"
                    .into()
            }
            _ => String::new(),
        });
        assert_eq!(Vec::from_iter(peers.trunks), ["192.0.2.0/28"]);
        assert_eq!(Vec::from_iter(peers.possible_trunks), ["0.0.0.0/0", "10.0.0.7"]);
    }
}
