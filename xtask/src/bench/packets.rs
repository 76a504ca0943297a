//! The loaded program under `BPF_PROG_TEST_RUN`, beside the floors and Kamailio.

use super::contender::{Contender, REPEAT};
use super::feed::{Feed, time};
use super::messages::{self, CALLER, MILLION, REFERENCE, incoming};
use super::peers::{Kamailio, XdpFilter};
use super::site::{self, Invite, Sender, Site};
use super::{Costs, ROUNDS};
use crate::report::print_table;
use anyhow::Result;
use spit_common::verdict::{Action, Reason, Verdict};

pub const EMPTY: &str = "floor: an empty program";
const FLOOR: &str = "floor: read the headers, look up once";
const RTP: &str = "RTP";
const XDP_FILTER: &str = "xdp-filter, one address";
const LISTED_OPTIONS: &str = "OPTIONS from a listed address, among 100,000 ranges";
const LISTED_INVITE: &str = "INVITE from a listed address, among 100,000 ranges";
pub const DROPPED: &str = "dropped, one listed number";
pub const DROPPED_NEW: &str = "dropped, each with a new Call-ID";
pub const DROPPED_SITE: &str = "dropped, a site's lists";
pub const DROPPED_TRUNK: &str = "dropped, from a trunk, a site's lists";
pub const DROPPED_MILLION: &str = "dropped, a million different callers";
const DROPPED_IMPORTED: &str = "the same, imported after the start";
pub const DROPPED_UNUSUAL: &str = "dropped by the general path";
pub const REJECTED: &str = "rejected";
const REJECTED_NEW: &str = "rejected, each with a new Call-ID";
pub const HONEST: &str = "honest, one listed number";
pub const HONEST_SITE: &str = "honest, a site's lists";
pub const HONEST_TRUNK: &str = "honest, from a trunk, a site's lists";
const HONEST_MILLION: &str = "honest, a million different callers";
const BYE: &str = "BYE";
const KAMAILIO_DROPS: &str = "Kamailio, dropping the reference INVITE";
pub const KAMAILIO_SITE: &str = "Kamailio, dropping the PBXs' INVITEs";
const KAMAILIO_TRUNK: &str = "Kamailio, dropping the carrier's INVITEs";
pub const KAMAILIO_REJECTS: &str = "Kamailio, rejecting the reference INVITE";

/// Each cost, and Kamailio's for the same messages.
const RATIOS: [(&str, &str); 9] = [
    (DROPPED, KAMAILIO_DROPS),
    (DROPPED_SITE, KAMAILIO_SITE),
    (DROPPED_TRUNK, KAMAILIO_TRUNK),
    (DROPPED_MILLION, KAMAILIO_DROPS),
    (DROPPED_IMPORTED, KAMAILIO_DROPS),
    (DROPPED_UNUSUAL, KAMAILIO_DROPS),
    (REJECTED, KAMAILIO_REJECTS),
    (HONEST_SITE, KAMAILIO_SITE),
    (HONEST_TRUNK, KAMAILIO_TRUNK),
];

pub fn frames(invites: &[Invite]) -> Vec<Vec<u8>> {
    invites.iter().map(Invite::frame).collect()
}

fn texts(invites: &[Invite]) -> Vec<&str> {
    invites.iter().map(|invite| invite.text.as_str()).collect()
}

pub fn run() -> Result<Costs> {
    let dropped = Verdict { action: Action::DROP, reason: Reason::BLOCKLIST };
    let (rejected, new_call) =
        (Verdict { action: Action::REJECT, ..dropped }, Verdict::pass(Reason::NEW_CALL));
    let (invite, rtp) = ([incoming(REFERENCE, 5060)], incoming([0x80; 172], 16384));
    let unusual = [messages::unusual()];
    let mut site = Site::new();
    let [spam, trunk_spam, honest, trunk_honest] = [
        (Sender::Pbx, true),
        (Sender::Carrier, true),
        (Sender::Pbx, false),
        (Sender::Carrier, false),
    ]
    .map(|(sender, is_listed)| site.invites(sender, is_listed));
    let (one, other) = (|| [CALLER.to_owned()], || ["+19005550100".to_owned()]);
    let large: &str = "[tables]\ncallers = 1500000";
    let mut blocking = Contender::new("", one())?;
    let mut blocking_all = Contender::new(large, (0..MILLION).map(messages::caller))?;
    let mut importing = Contender::importing(large, (0..MILLION).map(messages::caller))?;
    let mut rejecting = Contender::new("action = 'reject'\nanswers-per-second = 100000000", one())?;
    let mut passing = Contender::new("", other())?;
    let mut passing_all =
        Contender::new(large, (0..MILLION).map(|number| format!("+19005{number:06}")))?;
    let mut ending = Contender::new("[tables]\ncalls = 1000000", other())?;
    let mut at_site = Contender::new(
        &format!(
            "trunk = '{}'\naction = 'drop'\n{}",
            site::TRUNK,
            site::CONFIG.to_owned() + &site::provider_keys()
        ),
        site.entries(),
    )?;
    honest.iter().for_each(|invite| at_site.establish(invite.source));
    let ranges = site.ranges().chain([spit_lab::address(7).to_string()]);
    let mut listing = Contender::new("listed-addresses = 'everything'", ranges)?;
    let options = incoming(REFERENCE.replace("INVITE", "OPTIONS"), 5060);
    let xdp_filter = XdpFilter::load()?;
    let callers: Vec<&str> = spam
        .iter()
        .chain(&trunk_spam)
        .map(|invite| invite.caller.as_str())
        .chain([CALLER])
        .collect();
    let (mut feed, mut costs) = (Feed::load()?, Costs::default());
    let (dropper, rejecter) =
        (Kamailio::start(false, &callers)?, Kamailio::start(true, &[CALLER])?);
    for _ in 0..ROUNDS {
        let empty = time(feed.xdp("empty")?, &invite[0], 10 * REPEAT)?;
        costs.add(EMPTY, empty);
        costs.add(FLOOR, time(feed.xdp("floor")?, &invite[0], REPEAT)?);
        costs.add(RTP, blocking.hot(&rtp, Verdict::pass(Reason::NOT_SIP), 10 * REPEAT)?);
        costs.add(DROPPED, blocking.hot(&invite[0], dropped, REPEAT)?);
        let listed = Verdict { reason: Reason::LISTED_ADDRESS, ..dropped };
        costs.add(XDP_FILTER, xdp_filter.cost(&invite[0], 10 * REPEAT)?);
        costs.add(LISTED_OPTIONS, listing.hot(&options, listed, 10 * REPEAT)?);
        costs.add(LISTED_INVITE, listing.hot(&invite[0], listed, 10 * REPEAT)?);
        let mut vary = |name, contender: &mut Contender, frames: &[Vec<u8>], callers, verdict| {
            contender
                .varied(&mut feed, frames, callers, verdict)
                .map(|cost| costs.add(name, empty + cost))
        };
        vary(DROPPED_NEW, &mut blocking, &invite, 1, dropped)?;
        vary(DROPPED_SITE, &mut at_site, &frames(&spam), 1, dropped)?;
        vary(DROPPED_TRUNK, &mut at_site, &frames(&trunk_spam), 1, dropped)?;
        vary(DROPPED_MILLION, &mut blocking_all, &invite, MILLION, dropped)?;
        vary(DROPPED_IMPORTED, &mut importing, &invite, MILLION, dropped)?;
        vary(DROPPED_UNUSUAL, &mut blocking, &unusual, 1, dropped)?;
        vary(REJECTED, &mut rejecting, &invite, 0, rejected)?;
        vary(REJECTED_NEW, &mut rejecting, &invite, 1, rejected)?;
        vary(HONEST, &mut passing, &invite, 1, new_call)?;
        vary(HONEST_SITE, &mut at_site, &frames(&honest), 1, new_call)?;
        vary(HONEST_TRUNK, &mut at_site, &frames(&trunk_honest), 1, new_call)?;
        vary(HONEST_MILLION, &mut passing_all, &invite, MILLION, new_call)?;
        costs.add(BYE, empty + ending.hang_ups(&mut feed, &invite[0])?);
        costs.add(KAMAILIO_DROPS, dropper.cost(&[REFERENCE])?);
        costs.add(KAMAILIO_SITE, dropper.cost(&texts(&spam))?);
        costs.add(KAMAILIO_TRUNK, dropper.cost(&texts(&trunk_spam))?);
        costs.add(KAMAILIO_REJECTS, rejecter.cost(&[REFERENCE])?);
    }
    costs.print("In the kernel, per core");
    let ratio = |(own, kamailio): (&str, &str)| {
        let ratios =
            [costs.median(kamailio) / costs.median(own), costs.median(own) / costs.median(FLOOR)];
        vec![own.to_owned(), format!("{:.1}", ratios[0]), format!("{:.1}", ratios[1])]
    };
    print_table(&["Beside Kamailio", "times less", "times the floor"], RATIOS.map(ratio));
    let beside_filter = |own: &str| {
        vec![own.to_owned(), format!("{:.2}", costs.median(own) / costs.median(XDP_FILTER))]
    };
    print_table(
        &["Beside xdp-filter", "times as much"],
        [LISTED_OPTIONS, LISTED_INVITE].map(beside_filter),
    );
    let verified = blocking.kernel.verified()?.into_iter();
    print_table(
        &["Program", "instructions verified"],
        verified.map(|(name, count)| vec![name.to_owned(), count.to_string()]),
    );
    Ok(costs)
}
