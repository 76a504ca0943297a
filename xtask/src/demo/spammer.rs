//! A gateway, three honest callers and a spammer, with `spit` as it comes.

use anyhow::{Result, ensure};
use comfy_table::{Table, presets};
use nix::sys::signal::Signal;
use spit_lab::sipp::{self, Counts, Ending, Sipp};
use spit_lab::{GATEWAY, INTERFACE, Lab, address};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

const SPAMMER: &str = "+13125550199";
const HONEST: [&str; 3] = ["+16175550111", "+16175550122", "+16175550133"];
/// The stopped calls that are shown one by one.
const SHOWN: usize = 3;

pub fn play(interrupted: &AtomicBool) -> Result<()> {
    println!(
        "Making two network namespaces, with SIPp as a gateway behind {INTERFACE}.\n\n$ spit run -i {INTERFACE}"
    );
    let lab = Lab::new()?;
    let gateway: Sipp = Sipp::gateway(&lab, GATEWAY.into(), &[])?;
    let mut daemon = lab.daemon(&[])?;
    let events = lab.start(&lab.gateway, &mut lab.command(&["events"])?)?;
    println!(
        "{}\nThree simulated people ring their friends. {SPAMMER} plays a recording to a new number",
        daemon.log()
    );
    println!("each second, and whoever answers hangs up after three.\n\n$ spit events");
    let mut callers: Vec<(&str, Sipp)> = Vec::new();
    for (index, name) in (0..).zip(HONEST) {
        let calls = sipp::honest(name, 5, 4000 + 1500 * u32::from(index));
        callers.push((name, Sipp::caller(&lab, address(11 + index).into(), &calls, 0.18, &[])?));
    }
    let calls = sipp::spam(SPAMMER, 32, &[Ending::CalleeHangsUp], 3000);
    callers.push((SPAMMER, Sipp::caller(&lab, address(7).into(), &calls, 1.0, &[])?));
    let mut printed: usize = 0;
    while callers.iter_mut().any(|(_, caller)| caller.process.has_ended().is_ok_and(|ended| !ended))
    {
        ensure!(!interrupted.load(Ordering::Relaxed), "interrupted");
        std::thread::sleep(Duration::from_millis(100));
        for line in events
            .log()
            .split_inclusive('\n')
            .filter(|line| line.ends_with('\n'))
            .take(1 + SHOWN)
            .skip(printed)
        {
            printed += 1;
            print!("{line}");
            if printed == 1 + SHOWN {
                println!(
                    "...\n\n$ spit explain {SPAMMER}\n{}",
                    lab.cli(&["explain", SPAMMER])?.split("\nLately").next().unwrap_or_default()
                );
                println!("The calls go on for a few more seconds.\n");
            }
        }
    }
    let results: Vec<(&str, Counts)> = callers
        .into_iter()
        .map(|(name, caller)| Ok((name, caller.finish()?)))
        .collect::<Result<_>>()?;
    sum_up(&results, &gateway.stop()?)?;
    drop(events);
    ensure!(
        daemon.stop(Signal::SIGTERM)?.success() && !lab.is_attached()?,
        "spit did not stop cleanly: {}",
        daemon.log()
    );
    Ok(())
}

fn sum_up(callers: &[(&str, Counts)], gateway: &Counts) -> Result<()> {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header([
        "By SIPp's counts",
        "",
        "calls made",
        "reached the gateway",
        "completed",
        "failed",
    ]);
    for (name, counts) in callers {
        let figures = [counts.calls, gateway.logged(name), counts.successful, counts.failed]
            .map(|count| count.to_string());
        table.add_row(
            [name.to_string(), if *name == SPAMMER { "spammer" } else { "honest" }.to_owned()]
                .into_iter()
                .chain(figures),
        );
    }
    println!("{}\n", table.trim_fmt());
    for (name, counts) in callers {
        ensure!(*name == SPAMMER || counts.successful == counts.calls, "an honest call failed");
        ensure!(
            *name != SPAMMER || gateway.logged(name) < counts.calls,
            "the spammer was not stopped"
        );
    }
    println!(
        "The spammer was stopped after {} calls, and every honest call went through.",
        gateway.logged(SPAMMER)
    );
    Ok(())
}
