//! This build's programs beside those of another `spit`, such as the last release.
//!
//! Their maps may differ, so each is loaded by its own daemon, which then stands still while it is timed.

use super::contender::REPEAT;
use super::feed::{Calls, Feed};
use super::messages::{self, CALLER, MILLION, REFERENCE, incoming};
use super::packets::{self, frames};
use super::site::{self, Sender, Site};
use super::{ROUNDS, median};
use crate::report::print_table;
use anyhow::{Result, ensure};
use aya::programs::ProgramFd;
use nix::sys::signal::Signal;
use spit_lab::sip::Dialog;
use spit_lab::{GATEWAY, Lab, Process, address};
use std::path::Path;

/// A daemon, and the program that it has attached.
struct Running {
    daemon: Process,
    ingress: ProgramFd,
    calls_fed: u32,
    lab: Lab,
}

/// One row of the table.
struct Case<'a> {
    name: &'static str,
    frames: &'a [Vec<u8>],
    callers: u32,
    reason: &'static str,
}

impl Running {
    fn start(program: &Path, config: &str, blocked: &str) -> Result<Self> {
        let mut lab = Lab::new()?;
        lab.program = program.to_owned();
        let mut daemon = lab.daemon_with(config)?;
        lab.cli(&[
            "block",
            "import",
            "--force",
            &lab.write("blocked.txt", blocked)?.to_string_lossy(),
        ])?;
        // A daemon sizes its rules by the lists that it starts with.
        daemon.stop(Signal::SIGTERM)?;
        let daemon = lab.daemon_with(config)?;
        // A source that has held a conversation is not limited.
        let (gateway, phone) =
            (lab.gateway.udp((GATEWAY, 5060))?, lab.world.udp((address(7), 5060))?);
        let call = Dialog::new("+33199000000", "bob");
        for (from, to, message) in [
            (&phone, &gateway, call.invite()),
            (&gateway, &phone, call.response(200)),
            (&phone, &gateway, call.request("ACK")),
        ] {
            from.send_to(message.as_bytes(), to.local_addr()?)?;
            to.recv(&mut [0; 4096])?;
        }
        Ok(Self { ingress: super::peers::attached(&lab)?.fd()?, calls_fed: 0, daemon, lab })
    }

    fn time(&mut self, feed: &mut Feed, case: &Case<'_>) -> Result<f64> {
        let (empty, before) =
            (feed.xdp("empty")?.fd()?.try_clone()?, self.lab.packets("kernel", case.reason)?);
        self.calls_fed += REPEAT;
        let calls = Calls {
            frames: case.frames,
            numbers: self.calls_fed - REPEAT..self.calls_fed,
            callers: case.callers,
        };
        let is_answered = case.name == packets::REJECTED;
        self.daemon.signal(Signal::SIGSTOP)?;
        feed.aim(&empty, None)?;
        let feeding = feed.incoming(&calls, is_answered)?;
        feed.aim(&self.ingress, None)?;
        let cost = feed.incoming(&calls, is_answered)? - feeding;
        self.daemon.signal(Signal::SIGCONT)?;
        let counted = self.lab.packets("kernel", case.reason)? - before;
        ensure!(
            counted == u64::from(REPEAT),
            "{}: {counted} of {REPEAT} were {}",
            case.name,
            case.reason
        );
        Ok(cost)
    }
}

/// Both builds run each case in turn. The ratio is the median of those of the rounds.
fn compare(
    programs: [&Path; 2],
    configs: [&str; 2],
    blocked: &str,
    cases: &[Case<'_>],
) -> Result<Vec<Vec<String>>> {
    let mut both = [
        Running::start(programs[0], configs[0], blocked)?,
        Running::start(programs[1], configs[1], blocked)?,
    ];
    let mut feed = Feed::load()?;
    let row = |case: &Case<'_>| {
        let round = |_| Ok([both[0].time(&mut feed, case)?, both[1].time(&mut feed, case)?]);
        let rounds: Vec<[f64; 2]> = (0..2 * ROUNDS + 1).map(round).collect::<Result<_>>()?;
        let of = |figure: fn(&[f64; 2]) -> f64| median(rounds.iter().map(figure).collect());
        let [own, other, ratio] =
            [of(|both| both[0]), of(|both| both[1]), of(|both| both[0] / both[1])];
        Ok(vec![
            case.name.to_owned(),
            format!("{own:.0}"),
            format!("{other:.0}"),
            format!("{ratio:.2}"),
        ])
    };
    cases.iter().map(row).collect()
}

/// An honest INVITE at a site with 1,000 customers, beside the same build with none.
pub fn customers() -> Result<()> {
    const RULES: &str = "barred = ['+252*', '+1900*']\ncalls-per-second = 1000000\n";
    let customer = |number: u32| {
        let (high, low) = (number / 250, number % 250);
        format!(
            "[[customer]]\nname = 'c{number}'\nhosts = ['198.18.{high}.{low}']\nnumbers = ['+1617{}*']\n{RULES}",
            20_000 + number
        )
    };
    let others: String = (1..1000).map(customer).collect();
    let sender = format!("[[customer]]\nname = 'sender'\nhosts = ['{}']\n", address(7));
    let (own, invite) = (spit_lab::binary()?, [incoming(REFERENCE, 5060)]);
    let mut rows: Vec<Vec<String>> = Vec::new();
    for (name, last) in [
        ("honest, from outside", customer(0)),
        ("honest, from a customer", sender.clone()),
        (
            "honest, from a customer with numbers and barred destinations",
            format!("{sender}numbers = ['{CALLER}', '+33199000000']\nbarred = ['+252*', '+1900*']"),
        ),
    ] {
        let case = Case { name, frames: &invite, callers: 1, reason: "new-call" };
        rows.extend(compare([&own; 2], [&(others.clone() + &last), ""], "+19005550100", &[case])?);
    }
    print_table(&["Over an empty program", "1,000 customers, ns", "none, ns", "ratio"], rows);
    Ok(())
}

pub fn run(other: &Path, has_long_lists: bool) -> Result<()> {
    let (own, invite, unusual) =
        (spit_lab::binary()?, [incoming(REFERENCE, 5060)], [messages::unusual()]);
    let programs: [&Path; 2] = [&own, other];
    let case = |name, frames, callers, reason| Case { name, frames, callers, reason };
    let dropped = [
        case(packets::DROPPED, &invite[..], 0, "blocklist"),
        case(packets::DROPPED_NEW, &invite, 1, "blocklist"),
        case(packets::DROPPED_UNUSUAL, &unusual, 1, "blocklist"),
    ];
    let rejecting = "action = 'reject'\nanswers-per-second = 100000000";
    let mut rows = compare(programs, [""; 2], CALLER, &dropped)?;
    rows.extend(compare(
        programs,
        [rejecting; 2],
        CALLER,
        &[case(packets::REJECTED, &invite, 0, "blocklist")],
    )?);
    rows.extend(compare(
        programs,
        [""; 2],
        "+19005550100",
        &[case(packets::HONEST, &invite, 1, "new-call")],
    )?);
    if has_long_lists {
        let mut site = Site::new();
        let kinds = [
            (Sender::Pbx, true),
            (Sender::Carrier, true),
            (Sender::Pbx, false),
            (Sender::Carrier, false),
        ];
        let all = kinds.map(|(sender, is_listed)| frames(&site.invites(sender, is_listed)));
        let at_site = [
            case(packets::DROPPED_SITE, &all[0], 1, "blocklist"),
            case(packets::DROPPED_TRUNK, &all[1], 1, "blocklist"),
            case(packets::HONEST_SITE, &all[2], 1, "new-call"),
            case(packets::HONEST_TRUNK, &all[3], 1, "new-call"),
        ];
        let config = format!(
            "trunk = '{}'\naction = 'drop'\nlimit-floods = false\n{}",
            site::TRUNK,
            site::CONFIG
        );
        rows.extend(compare(
            programs,
            [&config; 2],
            &site.entries().collect::<Vec<_>>().join("\n"),
            &at_site,
        )?);
        let million: Vec<String> = (0..MILLION).map(messages::caller).collect();
        let all_listed = [case(packets::DROPPED_MILLION, &invite, MILLION, "blocklist")];
        rows.extend(compare(programs, [""; 2], &million.join("\n"), &all_listed)?);
    }
    print_table(&["Over an empty program", "this build, ns", "the other, ns", "ratio"], rows);
    Ok(())
}
