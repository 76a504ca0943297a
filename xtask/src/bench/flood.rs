//! Honest SIPp calls to Kamailio during an INVITE flood, with spit and without.

use super::generator::{BATCH, Generator};
use super::messages::{CALLER, MILLION};
use super::peers;
use crate::report::print_table;
use anyhow::{Result, ensure};
use spit_lab::sipp::{self, Call, Counts, Ending, Sipp};
use spit_lab::{Lab, address};
use std::time::{Duration, Instant};

const PER_SECOND: u32 = 500_000;
const LONGEST: Duration = Duration::from_secs(60);
const HONEST_CALLS: usize = 60;

/// Also gives the flood's real rate.
fn trial(callers: u32, protected: bool) -> Result<(Counts, f64)> {
    let lab = Lab::new()?;
    let mut flood = Generator::new(&lab, callers)?;
    let _kamailio = peers::protect(&lab, false, &[CALLER])?;
    let _daemon = protected.then(|| lab.daemon(&[])).transpose()?;
    if protected {
        lab.cli(&["block", "add", CALLER])?;
    }
    let calls: Vec<Call> = sipp::honest("+16175550111", HONEST_CALLS, 500)
        .into_iter()
        .map(|call| Call { ending: Ending::CallerHangsUp, ..call })
        .collect();
    // All of the retransmissions that RFC 3261 gives an INVITE.
    let mut honest: Sipp =
        Sipp::caller(&lab, address(11).into(), &calls, 10.0, &["-max_invite_retrans", "6"])?;
    let began = Instant::now();
    while !honest.process.has_ended()? && began.elapsed() < LONGEST {
        std::thread::sleep(
            (Duration::from_secs(1) * flood.sent / PER_SECOND).saturating_sub(began.elapsed()),
        );
        flood.send(20 * BATCH)?;
    }
    let rate = f64::from(flood.sent) / began.elapsed().as_secs_f64();
    Ok((honest.finish()?, rate))
}

pub fn run() -> Result<()> {
    let (mut rows, mut is_shown): (Vec<Vec<String>>, bool) = (Vec::new(), true);
    for (flood, callers) in [("a blocked caller", 1), ("ever-new callers", MILLION)] {
        for (guard, protected) in [("Kamailio alone", false), ("with spit", true)] {
            let (counts, rate) = trial(callers, protected)?;
            is_shown &= (counts.successful == HONEST_CALLS as u64) == protected;
            let completed = format!("{} of {HONEST_CALLS}", counts.successful);
            rows.push(vec![
                format!("{flood}, {guard}"),
                format!("{rate:.0}"),
                completed,
                counts.retransmissions.to_string(),
            ]);
        }
    }
    print_table(
        &[
            "A flood from one source",
            "INVITEs a second",
            "honest calls completed",
            "their retransmissions",
        ],
        rows,
    );
    ensure!(is_shown, "Kamailio should lose honest calls alone, and none with spit");
    Ok(())
}
