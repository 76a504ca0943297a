//! Drawn sites and calls, on which the wire, the verdict service, `explain` and replay must all agree.
//!
//! It uses only what a user can, so `SPIT_BINARY` can hold another build to it. Every other site has a policy.

use super::*;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::Value;
use spit_lab::frames;
use std::collections::BTreeMap;
use std::time::Duration;

const SITES: u64 = 12;
const PAIRS: usize = 12;
const CALLEE: &str = "+12025550100";
const FEED_ALLOWED: &str = "+14155550100";
const NIGHT: &str = "18:00-08:00 America/New_York";
/// When captures begin, and whether that is at night. One runs across midnight, and the others are an hour
/// on the wrong side of a boundary for whoever misses a change of daylight saving time.
const STARTS: [(&str, bool); 6] = [
    ("2027-03-14T04:59:45Z", true),
    ("2027-03-14T12:30:00Z", false),
    ("2027-03-14T22:30:00Z", true),
    ("2027-11-07T12:30:00Z", true),
    ("2027-11-07T22:30:00Z", false),
    ("2027-11-07T05:59:45Z", true),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Known {
    Blocklist,
    BlockingFeed,
    SuspectFeed,
    Complaint,
    Report,
    Allowlist,
    AllowingFeed,
    WasRung,
    BorrowsContact,
    BlockedForCallee,
    BlockedForAnother,
    AllowedFromTrunk,
}
use Known::*;

const AGAINST: [Known; 6] =
    [Blocklist, BlockedForCallee, BlockingFeed, SuspectFeed, Complaint, Report];
const OTHERS: [Known; 6] =
    [Allowlist, AllowedFromTrunk, BlockedForAnother, AllowingFeed, WasRung, BorrowsContact];

#[derive(Debug)]
struct Caller {
    number: String,
    host: u8,
    known: Vec<Known>,
}

struct Site {
    config: String,
    /// In pairs, of which the second has one more thing against it.
    callers: Vec<Caller>,
    lists: [String; 2],
    start: (&'static str, bool),
    lab: Lab,
}

fn draw_callers(random: &mut StdRng) -> Vec<Caller> {
    let pair = |place: usize| {
        let (host, more) = (random.random_range(7..9), *AGAINST.choose(random).unwrap());
        let mut known = [&AGAINST[..], &OTHERS].concat();
        known.retain(|it| *it != more && random.random_bool(0.14));
        let worse = [&known[..], &[more]].concat();
        [(0, known), (1, worse)].map(|(second, known)| Caller {
            number: format!("+1312{}0199", 200 + 2 * place + second),
            host,
            known,
        })
    };
    (0..PAIRS).flat_map(pair).collect()
}

impl Site {
    fn draw(seed: u64) -> Self {
        let (mut random, lab) = (StdRng::seed_from_u64(seed), Lab::new().unwrap());
        let callers = draw_callers(&mut random);
        let file = |known: Known, more: &str| {
            let numbers = callers.iter().filter(|it| it.known.contains(&known));
            let lines: String = numbers.map(|it| it.number.clone() + "\n").collect();
            lab.write("list.txt", lines + more).unwrap().display().to_string()
        };
        let mut one = |all: &[&'static str]| *all.choose(&mut random).unwrap();
        let actions = ["drop", "reject", "divert", "warn", "warn"];
        let mut config = format!(
            "region = 'US'\ntrunk = '{}'\naction = '{}'\ntrunk-action = '{}'\nsuspects = '{}'\nstrangers = '{}'\n\
             divert-to = 'sip:voicemail@b.example'\n[verdicts]\nhttp = 9161\n",
            address(7),
            one(&actions),
            one(&actions),
            ["pass", "warn", "challenge", "divert", "greylist", "reject"][seed as usize % 6],
            one(&["pass", "challenge", "challenge", "greylist"]),
        );
        for (kind, known, more) in [
            ("block", BlockingFeed, "+14155550101"),
            ("suspect", SuspectFeed, "+14155550102"),
            ("complaints", Complaint, "+14155550103"),
            ("allow", AllowingFeed, FEED_ALLOWED),
        ] {
            config += &format!(
                "[[feed]]\nname = '{kind}'\nkind = '{kind}'\nurl = '{}'\n",
                file(known, more)
            );
        }
        if seed % 2 == 1 {
            config += &format!(
                "[[policy]]\nname = 'night'\ncallees = '{CALLEE}'\nhours = '{NIGHT}'\nsuspects = '{}'\nstrangers = '{}'\nfilter = {}\n",
                one(&["pass", "warn", "divert", "reject"]),
                one(&["pass", "challenge", "greylist"]),
                seed != 5
            );
        }
        let scoped = |known: Known, scope: &str| -> String {
            callers
                .iter()
                .filter(|it| it.known.contains(&known))
                .map(|it| format!("{} {scope}\n", it.number))
                .collect()
        };
        let lists = [
            file(
                Blocklist,
                &(scoped(BlockedForCallee, &format!("--to {CALLEE}"))
                    + &scoped(BlockedForAnother, "--to +12025550101")
                    + "+14155550104"),
            ),
            file(
                Allowlist,
                &(scoped(AllowedFromTrunk, &format!("--from {}", address(7))) + "+14155550105"),
            ),
        ];
        Self { config, lists, start: STARTS[seed as usize / 2 % STARTS.len()], callers, lab }
    }

    /// With hours that are now what the night is at the capture's start.
    fn live_config(&self) -> String {
        let hour = jiff::Timestamp::now().as_second() / 3600;
        let [earlier, later] = [hour + 23, hour + 2].map(|hour| format!("{:02}:00", hour % 24));
        let hours = if self.start.1 {
            format!("{earlier}-{later} UTC")
        } else {
            format!("{later}-{earlier} UTC")
        };
        self.config.replace(NIGHT, &hours)
    }

    fn those(&self, known: Known) -> impl Iterator<Item = &Caller> {
        self.callers.iter().filter(move |it| it.known.contains(&known))
    }

    fn ask(&self, caller: &Caller, callee: &str) -> Value {
        let contact = caller.dialog(callee).contact.replace(['<', '>'], "").replace('+', "%2B");
        let (from, source) = (&caller.number, address(caller.host));
        let url = format!(
            "http://127.0.0.1:9161/verdict?source={source}&from={from}&to={callee}&contact={contact}"
        );
        serde_json::from_str(
            &self.lab.gateway.run(&format!("curl --silent --noproxy * {url}")).unwrap(),
        )
        .unwrap()
    }

    /// The last call of each caller, from a capture in which the same has happened.
    fn replay(&self) -> BTreeMap<String, Value> {
        let mut messages: Vec<(u8, bool, String)> = Vec::new();
        for caller in self.those(Report) {
            let call = caller.dialog(CALLEE);
            let steps =
                [(true, call.invite()), (false, call.response(607)), (true, call.request("ACK"))];
            messages.extend(steps.map(|(is_in, message)| (caller.host, is_in, message)));
        }
        messages.extend(
            self.those(WasRung).map(|it| (7, false, Dialog::new(CALLEE, &it.number).invite())),
        );
        messages.extend(self.callers.iter().map(|it| (it.host, true, it.dialog(CALLEE).invite())));
        let mut capture = frames::pcap_header(1);
        let first = self.start.0.parse::<jiff::Timestamp>().unwrap().as_second() as u64;
        for (second, (host, is_in, message)) in (first..).zip(messages) {
            let [far, near] = [address(host), GATEWAY].map(|ip| (ip, 5060).into());
            let frame = if is_in {
                frames::udp(far, near, message)
            } else {
                frames::udp(near, far, message)
            };
            capture.extend(frames::pcap_record(Duration::from_secs(second), &frame));
        }
        let path =
            |name: &str, bytes: &[u8]| self.lab.write(name, bytes).unwrap().display().to_string();
        let (config, capture, gateway) = (
            path("spit.toml", self.config.as_bytes()),
            path("calls.pcap", &capture),
            GATEWAY.to_string(),
        );
        let flags = [
            "--config",
            &config,
            "--local",
            &gateway,
            "--block",
            &self.lists[0],
            "--allow",
            &self.lists[1],
        ];
        let result = self.lab.json(&[&["replay", &capture][..], &flags].concat()).unwrap();
        let rows = result["identities"].as_array().unwrap().iter();
        rows.map(|row| (row["identity"].as_str().unwrap().to_owned(), row.clone())).collect()
    }
}

impl Caller {
    fn dialog(&self, callee: &str) -> Dialog {
        let user = if self.known.contains(&BorrowsContact) { FEED_ALLOWED } else { "phone" };
        Dialog::new(&self.number, callee).with_contact(&format!("<sip:{user}@192.0.2.9>"))
    }
}

/// Of a reply. A challenge is stricter than a first refusal, since a recording can redial.
fn strictness(reply: &Value) -> usize {
    let verdict =
        if reply["status"] == 480 { "greylist" } else { reply["verdict"].as_str().unwrap() };
    ["pass", "warn", "greylist", "challenge", "divert", "reject"]
        .iter()
        .position(|it| *it == verdict)
        .unwrap()
}

/// What became of a call on the wire, in the verdict service's words. `None` is silence.
fn on_wire(gateway: &Handset, phone: &Handset, call: &Dialog) -> Option<&'static str> {
    let rung = gateway.heard().into_iter().find(|heard| heard.is("INVITE", call));
    match (rung, statuses(phone, call).into_iter().find(|status| *status >= 300)) {
        (Some(heard), _) if heard.text.starts_with("INVITE sip:voicemail@") => Some("divert"),
        (Some(heard), _) => Some(if heard.text.contains("[SPAM?]") { "warn" } else { "pass" }),
        (None, status) => status.map(|status| if status == 302 { "divert" } else { "reject" }),
    }
}

/// The properties that a site breaks, each with a case.
fn try_site(seed: u64) -> Vec<(&'static str, String)> {
    let site = Site::draw(seed);
    let (lab, mut faults) = (&site.lab, Vec::new());
    let mut hold = |holds: bool, property, case: &dyn std::fmt::Debug| {
        faults.extend((!holds).then(|| (property, format!("seed {seed}: {case:?}"))));
    };
    let _daemon = lab.daemon_with(&site.live_config()).unwrap();
    let (gateway, phones) =
        (softphone(lab), [7, 8].map(|host| phone(lab, "phone@a.example", host)));
    lab.cli(&["block", "import", &site.lists[0]]).unwrap();
    lab.cli(&["allow", "import", &site.lists[1]]).unwrap();
    for caller in site.those(Report) {
        lab.cli(&["report", &caller.number, "--by", CALLEE]).unwrap();
    }
    for caller in site.those(WasRung) {
        gateway.send(&Dialog::new(CALLEE, &caller.number).invite(), phones[0].address).unwrap();
    }

    let state = || {
        ["block list", "allow list", "calls"]
            .map(|words| lab.cli(&words.split(' ').collect::<Vec<_>>()).unwrap())
    };
    let (before, replayed) = (state(), site.replay());
    let replies: Vec<Value> = site.callers.iter().map(|caller| site.ask(caller, CALLEE)).collect();
    for (caller, reply) in site.callers.iter().zip(&replies) {
        hold(site.ask(caller, CALLEE) == *reply, "asking twice changes nothing", &caller);
        let from = address(caller.host).to_string();
        let explained = lab
            .json(&["explain", &caller.number, "--to", CALLEE, "--from", &from])
            .unwrap_or_default();
        let agree = |other: &Value, keys: &[&str]| {
            keys.iter().all(|key| other[key] == reply[key] && !reply[key].is_null())
        };
        hold(
            agree(&explained, &["verdict", "reason", "treatment", "rule"]),
            "explain agrees",
            &(caller, &explained, reply),
        );
        let row = &replayed[&caller.number];
        hold(agree(row, &["treatment", "rule"]), "replay agrees", &(caller, row, reply));
        let has = |known| caller.known.contains(&known);
        let is_allowed = has(Allowlist)
            || has(AllowedFromTrunk) && caller.host == 7
            || has(AllowingFeed) && !has(Blocklist) && !has(BlockedForCallee);
        hold(
            (reply["reason"] == "allowlist") == is_allowed,
            "just those who are allowed are",
            &(caller, reply),
        );
    }
    hold(state() == before, "asking twice changes nothing", &"the hits or the calls");
    for (pair, replies) in site.callers.chunks(2).zip(replies.chunks(2)) {
        hold(
            strictness(&replies[0]) <= strictness(&replies[1]),
            "more evidence is never milder",
            &(pair, replies),
        );
    }

    for callee in [CALLEE, "911"] {
        let calls: Vec<Dialog> = site.callers.iter().map(|caller| caller.dialog(callee)).collect();
        let phone = |caller: &Caller| &phones[usize::from(caller.host - 7)];
        site.callers
            .iter()
            .zip(&calls)
            .for_each(|(caller, call)| phone(caller).send(&call.invite(), DOOR).unwrap());
        for ((caller, call), reply) in site.callers.iter().zip(&calls).zip(&replies) {
            let told = || {
                lab.events().unwrap().into_iter().rfind(|event| {
                    event["identity"] == caller.number
                        && event["callee"] == callee
                        && event["source"].is_string()
                        && event["kind"] != "suspect"
                })
            };
            let dropped = || told().filter(|event| event["action"] == "drop").map(|_| "reject");
            let got = wait_for("the call's outcome", || {
                Ok(on_wire(&gateway, phone(caller), call).or_else(dropped))
            })
            .unwrap();
            if callee == "911" {
                hold(
                    got == "pass" && site.ask(caller, callee)["verdict"] == "pass",
                    "an emergency call passes",
                    &caller,
                );
                continue;
            }
            // Only the PBX can challenge a call.
            let is_same = reply["verdict"] == got
                || reply["verdict"] == "challenge" && matches!(got, "pass" | "warn");
            let has_same_reason =
                got == "pass" || told().is_some_and(|event| event["reason"] == reply["reason"]);
            hold(is_same && has_same_reason, "the wire agrees", &(caller, got, told(), reply));
        }
    }
    faults
}

#[test]
fn every_way_of_asking_gives_one_decision_that_more_evidence_never_softens() {
    let mut broken: BTreeMap<&str, (usize, String)> = BTreeMap::new();
    for (property, case) in (0..SITES).flat_map(try_site) {
        broken.entry(property).or_insert((0, case)).0 += 1;
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
