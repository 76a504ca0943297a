//! What validation and call-me-back add to a call's setup, with real Kamailio and dnsmasq.

use super::median;
use crate::report::print_table;
use anyhow::{Result, ensure};
use spit_lab::domains::{self, Events, PROVIDER};
use spit_lab::federation::{Federation, Terms};
use spit_lab::handset::{Handset, Heard};
use spit_lab::sip::header;
use spit_lab::{GATEWAY, Lab, Process, address};
use std::collections::HashSet;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

const BOB: &str = "bob@b.example";
const CALLS: u16 = 31;
const UNLIMITED: &str = "per-source = 100000\nper-target = 100000\noverall = 100000\n";
const OFFERS: usize = 2000;
const AT_ONCE: usize = 24;

/// In milliseconds, from the INVITE's leaving to its arrival.
fn setup(caller: &Handset, way: Ipv4Addr, callee: &Handset) -> Result<f64> {
    let (dialog, began) = (caller.dialog(BOB), Instant::now());
    caller.send(&dialog.invite(), (way, 5060))?;
    let heard = callee.rung_by(&dialog)?;
    callee.respond(&heard, 486)?;
    caller.outcome(&dialog, "INVITE")?;
    Ok((heard.at - began).as_secs_f64() * 1e3)
}

/// The slower of the two probes, sent by hand.
fn round_trips(prober: &Handset, name: &str) -> Result<f64> {
    let (options, began) = (prober.dialog(name), Instant::now());
    let presence = prober.dialog(name).with("Event: presence").with("Expires: 0");
    prober.send(&options.opening("OPTIONS"), (PROVIDER, 5060))?;
    prober.send(&presence.opening("SUBSCRIBE"), (PROVIDER, 5060))?;
    let notify = prober.wait("the NOTIFY", |heard: &Heard| heard.is("NOTIFY", &presence))?;
    prober.respond(&notify, 200)?;
    Ok((notify.at.max(prober.outcome(&options, "OPTIONS")?.at) - began).as_secs_f64() * 1e3)
}

fn validation(lag: Duration) -> Result<Vec<String>> {
    let lab: Lab = Lab::new()?;
    let _provider: [Process; 2] = domains::provider(&lab, Events::Presence)?;
    let [bob, prober] =
        [5060, 5099].map(|port: u16| Handset::new(&lab.gateway, BOB, (GATEWAY, port)));
    let (bob, prober): (Handset, Handset) = (bob?, prober?);
    let phone = |at: u16| {
        Handset::new(&lab.world, &format!("u{at}@a.example"), (address(7), 6000 + at))?
            .register((PROVIDER, 5060))
    };
    let callers: Vec<Handset> = (0..CALLS).map(phone).collect::<Result<_>>()?;
    callers.iter().for_each(|caller: &Handset| caller.lag(lag));
    let each = |measure: &dyn Fn(&Handset) -> Result<f64>| {
        callers.iter().map(measure).collect::<Result<Vec<f64>>>().map(median)
    };
    let call = |caller: &Handset| setup(caller, GATEWAY, &bob);
    let (bare, probe) =
        (each(&call)?, each(&|caller: &Handset| round_trips(&prober, &caller.name))?);
    let _daemon =
        lab.daemon_with(&format!("strangers = 'validate'\n{}{UNLIMITED}", domains::screening()))?;
    let (stranger, known) = (each(&call)? - bare, each(&call)? - bare);
    ensure!(
        lab.packets("kernel", "stranger")? == u64::from(CALLS),
        "each caller must be held just once"
    );
    let figures = [probe, stranger, known].map(|milliseconds| format!("{milliseconds:.1}"));
    Ok([format!("a phone {} ms away", lag.as_millis())].into_iter().chain(figures).collect())
}

fn offers_per_second(alice: &Handset, bob: &Handset) -> Result<f64> {
    let (began, mut sent, mut rung): (Instant, usize, HashSet<String>) =
        (Instant::now(), 0, HashSet::new());
    bob.take_heard();
    while rung.len() < OFFERS {
        ensure!(
            began.elapsed() < Duration::from_mins(2),
            "only {} of {OFFERS} calls rang",
            rung.len()
        );
        while sent < OFFERS.min(rung.len() + AT_ONCE) {
            alice.send(&alice.dialog(BOB).invite(), (PROVIDER, 5060))?;
            sent += 1;
        }
        std::thread::sleep(Duration::from_millis(2));
        for invite in bob.take_heard().iter().filter(|heard| heard.text.starts_with("INVITE")) {
            bob.respond(invite, 180)?;
            rung.extend(header(&invite.text, "Call-ID").map(str::to_owned));
        }
    }
    Ok(OFFERS as f64 / began.elapsed().as_secs_f64())
}

/// The callee replies at once, and the whole setup counts as added.
fn call_me_back() -> Result<()> {
    let lab = Lab::new()?;
    let site: &str = "offers-per-caller = 100000\noffers-per-callee = 100000\nfail-closed = true";
    let all =
        Federation::start(&lab, &Terms { ring: 30, site, probes: UNLIMITED, ..Terms::default() })?;
    let alice = Handset::new(&lab.world, "alice@a.example", (address(7), 5060))?
        .register((PROVIDER, 5060))?;
    let bob = Handset::new(&lab.world, BOB, (address(20), 5060))?.register((GATEWAY, 5060))?;
    bob.reply_to_offers(Some("yes"));
    lab.cli(&["status"])?;
    let delay = |way: Ipv4Addr| {
        (0..CALLS).map(|_| setup(&alice, way, &bob)).collect::<Result<Vec<f64>>>().map(median)
    };
    let rows: [(&str, f64); 3] = [
        ("ms added, by way of the caller's proxy", delay(PROVIDER)?),
        ("ms added, by way of the callee's gateway", delay(GATEWAY)?),
        ("offers accepted and connected a second", offers_per_second(&alice, &bob)?),
    ];
    ensure!(
        all.decided().iter().sum::<usize>() == OFFERS + 2 * usize::from(CALLS),
        "each call must be decided just once"
    );
    let row = |(name, figure): (&str, f64)| vec![name.to_owned(), format!("{figure:.1}")];
    print_table(&["Call me back", "measured"], rows.map(row));
    Ok(())
}

pub fn run() -> Result<()> {
    let rows = [validation(Duration::ZERO)?, validation(Duration::from_millis(100))?];
    print_table(
        &["Validation, in ms", "slower probe", "added for a stranger", "added for a known caller"],
        rows,
    );
    call_me_back()
}
