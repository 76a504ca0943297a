//! A provider's customer turns into a dialer and is suspended, while the others' calls go on.

use anyhow::{Result, ensure};
use spit_lab::Lab;
use spit_lab::phone::Attempt;
use spit_lab::provider::{BAKERY, CONFIG, Provider, SCHOOL, dial, fresh_caller_id};

const CALLS: usize = 120;

pub fn play() -> Result<()> {
    println!(
        "Starting a Kamailio with two carriers and three customers. spit's config is:\n\n{CONFIG}"
    );
    let lab = Lab::new()?;
    let _daemon = lab.daemon_with(CONFIG)?;
    let provider = Provider::open(&lab)?;
    let answered = |statuses: Vec<u16>| statuses.iter().filter(|status| **status == 200).count();
    let bakery = |caller: &str, callee: &str| {
        anyhow::Ok(provider.bakery.call(&Attempt::between(caller, callee))?.unwrap_or(0))
    };

    let spam: usize = answered(dial(&provider.acme, 0..CALLS, fresh_caller_id)?);
    println!("acme makes {CALLS} short calls, each under a new caller ID. {spam} get through.");
    let alert = lab.wait_for_event("alert")?;
    println!("  alert: {}\n", alert["reason"].as_str().unwrap_or_default());
    let notices: usize = answered(dial(&provider.school, 0..CALLS, |_| SCHOOL.to_owned())?);
    println!(
        "The school sends {CALLS} short notices, as it is expected to. {notices} get through."
    );
    let statuses: [u16; 3] = [
        bakery(BAKERY, "+15085550100")?,
        bakery("+13125550199", "+15085550100")?,
        bakery(BAKERY, "011252612345678")?,
    ];
    let [own, foreign, barred] = statuses;
    println!(
        "The bakery's call gets {own}. Under another's number it gets {foreign}, and to Somalia {barred}."
    );
    let emergency = provider.acme.call(&Attempt::between(&fresh_caller_id(0), "911"))?.unwrap_or(0);
    println!("acme is suspended, but its call to 911 gets {emergency}.\n");
    println!("$ spit traffic\n{}", lab.cli(&["traffic"])?);
    ensure!(spam < CALLS && alert["identity"] == "acme", "the dialer was not caught");
    ensure!(
        (notices, statuses, emergency) == (CALLS, [200, 403, 403], 200),
        "another call did not get what it should"
    );
    Ok(())
}
