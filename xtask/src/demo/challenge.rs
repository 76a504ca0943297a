//! A recording and a person ring an office's Asterisk, both from a block of numbers with complaints.

use anyhow::{Result, ensure};
use spit_lab::asterisk::Asterisk;
use spit_lab::phone::{Attempt, Phone, Pickup};
use spit_lab::{GATEWAY, Lab, address, kamailio};
use std::net::{Ipv4Addr, SocketAddr};

const OFFICE: &str = "+12025550140";

/// Who calls, from what number, the key that is pressed, and whether the phone must ring.
const CALLS: [(&str, &str, Option<char>, bool); 4] = [
    (
        "A recording calls from a new number in that block, and presses nothing",
        "+13125550199",
        None,
        false,
    ),
    (
        "A person calls from the same block, hears \"press 5\", and does",
        "+13125550142",
        Some('5'),
        true,
    ),
    ("The person calls again, and is not asked", "+13125550142", None, true),
    ("Someone calls from a number with nothing against it", "+16175550101", None, true),
];

pub fn play() -> Result<()> {
    crate::machine::install_asterisk()?;
    println!(
        "Starting an office's Asterisk, its provider's Kamailio, and spit with --suspects challenge."
    );
    println!("spit has complaints about three numbers that begin with +1 312 555 0.\n");
    let lab = Lab::new()?;
    let complaints = lab.write("complaints.txt", "3125550001\n3125550002\n3125550003\n")?;
    let _daemon = lab.daemon_with(&format!(
        "region = 'US'\nsuspects = 'challenge'\ncomplaints = {complaints:?}\n[verdicts]\nhttp = 9161"
    ))?;
    let _provider =
        kamailio::provider(&lab, &lab.world, address(10), &[address(20)], "\"acct4471\"")?;
    let _asterisk = Asterisk::start(&lab, &lab.gateway, GATEWAY, address(10))?;
    let phone = |user: &str, ends: [Ipv4Addr; 2]| {
        Phone::new(&lab.world, user, ends.map(|ip| SocketAddr::from((ip, 5060))), |_| {
            Pickup::After(200, 700)
        })
    };
    let desk = phone("101", [address(21), GATEWAY])?.register()?;
    let carrier = phone("carrier", [address(20), address(10)])?;
    for (story, caller, press, must_ring) in CALLS {
        println!("{story}.");
        let events = || {
            anyhow::Ok(
                lab.cli(&["events", "--since", "1h"])?
                    .lines()
                    .map(str::to_owned)
                    .collect::<Vec<_>>(),
            )
        };
        let (rings, told) = (desk.rung().len(), events()?.len());
        carrier.call(&Attempt { press, ..Attempt::between(caller, OFFICE) })?;
        events()?
            .iter()
            .skip(told)
            .filter(|line| line.contains(caller))
            .for_each(|line| println!("  {line}"));
        let rang = desk.rung().len() > rings;
        println!("  The phone {}.\n", if rang { "rang" } else { "stayed quiet" });
        ensure!(rang == must_ring, "that should not have happened");
    }
    Ok(())
}
