//! Two strangers ring Bob across two domains. He accepts one, and rejects the other.

use anyhow::{Result, ensure};
use spit_lab::baresip::{Baresip, HEARS_AUDIO, RINGS};
use spit_lab::domains::PROVIDER;
use spit_lab::federation::{Federation, Terms};
use spit_lab::handset::Handset;
use spit_lab::{GATEWAY, Lab, address};
use std::time::Instant;

const BOB: &str = "bob@b.example";
const RING: u32 = 6;
const OFFERED: &str = "Call me back: ";

pub fn play() -> Result<()> {
    println!(
        "Starting two domains with Kamailio, a mediator, three authorities, and baresip as the phones."
    );
    println!("b.example runs `spit run --strangers call-me-back`.\n");
    let lab = Lab::new()?;
    let site: &str = "[call-me-back.policy]\noffer = 'ring'";
    let all = Federation::start(&lab, &Terms { ring: RING, site, ..Terms::default() })?;
    let mut bob = Baresip::start(&lab, &lab.world, BOB, (address(20), 5060), Some(GATEWAY))?;
    let mut alice =
        Baresip::start(&lab, &lab.world, "alice@a.example", (address(7), 5060), Some(PROVIDER))?;
    let seller = Handset::new(&lab.world, "sales@a.example", (address(8), 5060))?
        .register((PROVIDER, 5060))?;

    println!("sales@a.example calls Bob.");
    let (began, dialog) = (Instant::now(), seller.dialog(BOB));
    seller.send(&dialog.invite(), (PROVIDER, 5060))?;
    println!("  Bob's phone: {}\n  He declines the offer.", bob.shows(OFFERED, 1)?);
    bob.press("hangup")?;
    let rejected = seller.outcome(&dialog, "INVITE")?.status();
    println!(
        "  The caller hears ringing for {:.1} s, and then gets {rejected}.\n",
        began.elapsed().as_secs_f64()
    );
    let began = Instant::now();
    let unknown = seller.call(&seller.dialog("nobody@b.example"), (PROVIDER, 5060))?;
    println!(
        "It tries a callee who does not exist.\n  It hears ringing for {:.1} s, and then gets {unknown}.\n",
        began.elapsed().as_secs_f64()
    );
    ensure!(
        [rejected, unknown] == [480; 2] && bob.rings() == 1,
        "a rejected call was not refused like an unknown callee's"
    );

    println!("Alice calls Bob.");
    alice.press(&format!("dial sip:{BOB}"))?;
    println!("  Bob's phone: {}\n  He accepts the offer.", bob.shows(OFFERED, 2)?);
    bob.press("accept")?;
    bob.shows("Call established", 1)?;
    bob.press("sndcode 1")?;
    let call = bob.shows(RINGS, 3)?;
    ensure!(call.contains("sip:alice@a.example"), "Bob was rung by someone else: {call}");
    println!("  Bob's phone: {call}\n");
    bob.press("accept")?;
    alice.shows(HEARS_AUDIO, 1)?;
    bob.shows(HEARS_AUDIO, 1)?;
    println!(
        "Only Alice reached Bob, and they hear each other. The authorities decided {:?} calls.",
        all.decided()
    );
    Ok(())
}
