//! What `spit setup` proposes for an office and for a provider.

use super::Setup;
use crate::host::sockets::Product;
use serde::Serialize;

/// More subscribers than this make a PBX a provider's.
const LARGEST_OFFICE: u32 = 500;
const PROPOSED_CUSTOMERS: usize = 50;
const FTC: &str = "https://www.ftc.gov/sites/default/files/DNC_Complaint_Numbers_{date}.csv";
const APIBAN: &str = "https://apiban.org/api/{key}/banned/{id}";
const PHONEBLOCK: &str = "https://phoneblock.net/phoneblock/api/blocklist?format=json";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Site {
    Office,
    Provider,
}

impl Site {
    pub fn of(servers: &[Product], subscribers: u32) -> Option<Self> {
        let is_pbx = |product: &Product| matches!(product, Product::Asterisk | Product::FreeSwitch);
        if subscribers > LARGEST_OFFICE || !servers.iter().all(is_pbx) {
            Some(Self::Provider)
        } else {
            (!servers.is_empty()).then_some(Self::Office)
        }
    }
}

/// Lines of the config, and what they do.
pub struct Proposal {
    pub words: String,
    pub lines: String,
}

fn proposal(words: &str, lines: impl Into<String>) -> Proposal {
    Proposal { words: words.to_owned(), lines: lines.into() }
}

fn feed(region: Option<&str>) -> Proposal {
    match region {
        Some("US" | "CA") => proposal(
            "Numbers in the US Federal Trade Commission's recent complaints are suspect.\nspit downloads those from www.ftc.gov twice a day, and sends nothing about your calls.",
            format!(
                "[[feed]]\nname = \"ftc\"\nurl = \"{FTC}\"\nkind = \"complaints\"\nevery = \"12h\""
            ),
        ),
        Some("DE" | "AT") => proposal(
            "PhoneBlock's list would make most known spammers suspect. It needs a key from phoneblock.net, so it is\nswitched off. spit would send that key there once a month, and nothing about your calls.",
            format!(
                "#[[feed]]\n#name = \"phoneblock\"\n#url = \"{PHONEBLOCK}\"\n#key = \"your API key\"\n#kind = \"suspect\"\n#every = \"1d\""
            ),
        ),
        _ => proposal(
            "spit knows no feed of complaints for this region, so few first calls will be suspect.\nAdd a [[feed]], or set strangers = \"challenge\" to ask every caller whom the office does not know.",
            "",
        ),
    }
}

fn customers(setup: &Setup) -> Proposal {
    let hosts = setup.peers.phones.union(&setup.peers.possible_trunks).take(PROPOSED_CUSTOMERS);
    let table = |(number, host): (usize, &String)| {
        format!("#[[customer]]\n#name = \"customer-{number}\"\n#hosts = [\"{host}\"]")
    };
    let tables: Vec<String> = (1..).zip(hosts).map(table).collect();
    let words = if tables.is_empty() {
        "No customers could be seen from here. Add a [[customer]] for each, to get its traffic and its alerts."
    } else {
        "The config lists the peers that look like customers. Name each and switch it on, to get its traffic and its alerts."
    };
    proposal(words, tables.join("\n"))
}

/// The key, and the feed that it goes with.
fn scanners() -> [Proposal; 2] {
    [
        proposal(
            "With a feed of attackers' addresses, spit can drop all that they send, and not only their calls.",
            "#listed-addresses = \"everything\"",
        ),
        proposal(
            "APIBAN is such a feed. It needs a key from apiban.org, so both are switched off.",
            format!(
                "#[[feed]]\n#name = \"apiban\"\n#url = \"{APIBAN}\"\n#key = \"your API key\"\n#kind = \"block\"\n#every = \"1h\""
            ),
        ),
    ]
}

/// The keys, and then the tables. TOML wants those after all keys.
pub fn of(setup: &Setup) -> (Vec<Proposal>, Vec<Proposal>) {
    let [everything, apiban] = scanners();
    match setup.site {
        None => (Vec::new(), Vec::new()),
        Some(Site::Office) => (
            vec![
                proposal(
                    "All lines are one office's: a report holds for each, and whoever you have rung is known on each.",
                    "office = true",
                ),
                proposal(
                    "A suspect caller is asked to press a key before a phone rings. One who does is not asked again.",
                    "suspects = \"challenge\"",
                ),
                everything,
            ],
            vec![feed(setup.region), apiban],
        ),
        Some(Site::Provider) => (
            vec![
                proposal(
                    "A suspect call rings, with a marked name and a spam label.",
                    "suspects = \"warn\"",
                ),
                proposal(
                    "An emergency call opens only its caller's numbers for the call back.",
                    "emergency-window = \"caller\"",
                ),
                everything,
            ],
            vec![customers(setup), apiban],
        ),
    }
}

impl Proposal {
    pub fn in_config(&self) -> String {
        format!("\n# {}\n{}\n", self.words.replace('\n', "\n# "), self.lines)
    }
}
