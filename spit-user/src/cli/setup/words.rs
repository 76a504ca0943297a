//! What `spit setup` writes and says.

use super::Setup;
use super::proposal::{self, Proposal, Site};
use crate::config::{DEFAULT_FILE, Sizes};
use crate::host::sockets::{Product, Transport};
use crate::text::{counted, listed, printable};
use std::path::Path;

/// Where the package puts the manual and the snippets.
const DOCS: &str = "/usr/share/doc/spit";
const SNIPPETS: &str = "/usr/share/spit";
const SHOWN_PHONES: usize = 5;

fn array<T: Into<toml::Value> + Clone>(all: impl IntoIterator<Item = T>) -> toml::Value {
    toml::Value::Array(all.into_iter().map(Into::into).collect())
}

pub fn config(setup: &Setup) -> String {
    let strings = |all: &mut dyn Iterator<Item = &String>| array(all.map(String::as_str));
    let mut text = format!(
        "# Written by `spit setup`. {SNIPPETS}/spit.toml describes every key.\n\n\
         # The interfaces that carry SIP, and its ports over UDP and TCP.\ninterface = {}\nport = {}\n\n\
         # The country whose national numbers and emergency numbers are read.\n{}\n\n\
         # Carriers. spit believes what they say of their callers, and never blocks their addresses.\n\
         trunk = {}\n",
        strings(&mut setup.interfaces.iter()),
        array(setup.ports.iter().map(|port| u32::from(*port))),
        setup.region.map_or("#region = \"US\"".to_owned(), |code| format!("region = \"{code}\"")),
        strings(&mut setup.peers.trunks.iter()),
    );
    if !setup.peers.possible_trunks.is_empty() {
        text += &format!(
            "# Add these too, if they carry many callers: {}\n",
            strings(&mut setup.peers.possible_trunks.iter())
        );
    }
    text +=
        "\n# Decide and report, but stop nothing. `spit enforce` changes this.\nobserve = true\n";
    let (keys, tables) = proposal::of(setup);
    text.extend(keys.iter().map(Proposal::in_config));
    let sizes: String = Sizes::for_subscribers(setup.subscribers).keys_above_default();
    if !sizes.is_empty() {
        text += &format!("\n# Room for {} subscribers.\n[tables]\n{sizes}", setup.subscribers);
    }
    if setup.needs_verdicts() {
        text += "\n# Where the SIP server asks what to do with a call, on loopback.\n[verdicts]\nhttp = 9161\n";
    }
    if setup.listens_on(Transport::Tls) {
        text += "\n# spit sees calls over TLS only if the server mirrors them here.\n#[hep]\n#listen = \"127.0.0.1:9060\"\n";
    }
    text.extend(tables.iter().map(Proposal::in_config));
    text
}

pub fn found(setup: &Setup) -> String {
    let Setup { servers, listeners, peers, .. } = setup;
    let or = |text: String, none: &str| if text.is_empty() { none.to_owned() } else { text };
    let sockets = listeners
        .iter()
        .map(|listener| format!("{} {}", listener.transport.name(), listener.address));
    let phones = format!(
        "{}, at {}",
        counted(peers.phones.len() as u64, "address", "addresses"),
        listed(peers.phones.iter().take(SHOWN_PHONES))
    );
    let facts: [(&str, String); 6] = [
        (
            "SIP server",
            or(listed(servers.iter().map(|product| product.name())), "none that spit knows"),
        ),
        ("listening on", or(listed(sockets), "nothing, so the usual ports are watched")),
        ("interfaces", listed(&setup.interfaces)),
        ("trunks", or(listed(&peers.trunks), "none found; spit will name those that it notices")),
        (
            "phones",
            if peers.phones.is_empty() {
                "none found; spit knows each once it registers".to_owned()
            } else {
                phones
            },
        ),
        ("region", setup.region.unwrap_or("not known").to_owned()),
    ];
    let facts: String =
        facts.iter().map(|(name, value)| format!("  {name:<14} {}\n", printable(value))).collect();
    let (keys, tables) = proposal::of(setup);
    let each =
        keys.iter().chain(&tables).map(|it| format!("  - {}\n", it.words.replace('\n', "\n    ")));
    let proposed: String = match setup.site {
        None => "\nIt proposes no more, since the kind of site is not known: add --site office or --site provider.\n".to_owned(),
        Some(site) => format!(
            "\nThis looks like {} (--site says otherwise). Take out of the config whatever you do not want:\n\n{}",
            if site == Site::Office { "an office" } else { "a provider" },
            each.collect::<String>()
        ),
    };
    format!(
        "Wrote {}, which starts in observe mode, for this host:\n\n{facts}{proposed}",
        setup.config.display()
    )
}

fn for_server(setup: &Setup, product: Product) -> Option<String> {
    let has_streams = setup.listens_on(Transport::Tcp) || setup.listens_on(Transport::Tls);
    let is_office = setup.site == Some(Site::Office);
    let why = match (is_office, has_streams) {
        (true, _) => "Nobody is asked to press a key until it does",
        (_, true) => "Calls over TCP and TLS are stopped only if it does",
        _ => "That is optional, and adds the keypad challenge and *77",
    };
    match product {
        Product::Asterisk => {
            let (argument, fate) = match &setup.peers.mailbox {
                Some(mailbox) => (format!("({mailbox})"), format!("goes to the mailbox {mailbox}")),
                None => {
                    (String::new(), "is hung up on, since Asterisk shows no mailbox".to_owned())
                }
            };
            let contexts =
                listed(setup.peers.contexts.iter().map(|context| format!("[{context}]")));
            let place = if contexts.is_empty() {
                "where outside calls arrive".to_owned()
            } else {
                format!("in {contexts}")
            };
            Some(format!(
                "Have Asterisk ask spit about each call. {why}.\nWhoever presses none {fate}.\n\
                 Copy {SNIPPETS}/asterisk-spit.conf to /etc/asterisk, add to extensions.conf, and run `dialplan reload`:\n  \
                 same => n,Gosub(spit,s,1{argument})    ; {place}, before each Answer, Dial or Queue\n  \
                 include => spit-report    ; in the phones' context, so that *77 reports spam\n  \
                 #include asterisk-spit.conf    ; at the end of the file\nThe guide is {DOCS}/docs/asterisk.md."
            ))
        }
        Product::FreeSwitch if is_office || has_streams => Some(format!(
            "Have FreeSWITCH ask spit about each call. {why}.\n\
             Copy {SNIPPETS}/freeswitch-spit.xml to dialplan/spit.xml, load mod_curl, and put this first in the public context:\n  \
             <extension name=\"spit\" continue=\"true\"><condition>\n    \
             <action application=\"set\" data=\"spit_mailbox=1000\"/>\n    \
             <action application=\"execute_extension\" data=\"ask XML spit\"/>\n  </condition></extension>\n\
             Whoever presses no key goes to that mailbox. The guide is {DOCS}/docs/freeswitch.md."
        )),
        Product::Kamailio if has_streams => Some(format!(
            "Have Kamailio ask spit about each call. {why}. In kamailio.cfg:\n  include_file \"{SNIPPETS}/kamailio-verdict.cfg\"\n  \
             route(SPIT_VERDICT);    # before a new call is relayed\nThe guide is {DOCS}/docs/kamailio.md."
        )),
        _ if has_streams => Some(format!(
            "Have {} ask spit about each call. {why}.\n{DOCS}/docs/screening.md shows how.",
            product.name()
        )),
        _ => None,
    }
}

pub fn next_steps(setup: &Setup) -> String {
    let is_default = setup.config == Path::new(DEFAULT_FILE);
    let config =
        if is_default { String::new() } else { format!(" --config {}", setup.config.display()) };
    let has_service = is_default && Path::new("/lib/systemd/system/spit.service").exists();
    let start = if has_service {
        "sudo systemctl enable --now spit".to_owned()
    } else {
        format!("sudo spit run{config}")
    };
    let region = setup.region.is_none().then(|| "Set `region` in the config, or national numbers will not match their international form.".to_owned());
    let start = format!(
        "Start spit. Some NICs reset their queues when it attaches or detaches,\nwhich interrupts audio for a moment.\n  {start}"
    );
    let rest = [
        "Make a call, and check that all is well.\n  sudo spit calls\n  sudo spit doctor"
            .to_owned(),
        format!(
            "After a few days, see whom it would have blocked, and then let it.\n  sudo spit events --since 7d | grep 'would have blocked'\n  sudo spit enforce{config}"
        ),
    ];
    let servers = setup.servers.iter().filter_map(|product| for_server(setup, *product));
    let steps = region.into_iter().chain([start]).chain(servers).chain(rest);
    let steps: String = (1..)
        .zip(steps)
        .map(|(number, step)| format!("\n{number}. {}\n", step.replace('\n', "\n   ")))
        .collect();
    format!("Next:\n{steps}")
}
