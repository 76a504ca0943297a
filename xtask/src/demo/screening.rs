//! Four false callers and a true one ring a softphone that validates strangers.

use anyhow::{Result, ensure};
use spit_lab::baresip::{Baresip, HEARS_AUDIO, RINGS};
use spit_lab::domains::{self, Events, PROVIDER};
use spit_lab::handset::Handset;
use spit_lab::{GATEWAY, INTERFACE, Lab, address};

const BOB: &str = "bob@b.example";

/// Who calls, under what name, and the response that it must get.
const FALSE_CALLERS: [(&str, &str, u16); 4] = [
    ("A spammer makes up a name", "prizes@a.example", 434),
    ("It claims to be Alice", "alice@a.example", 434),
    ("It borrows an account that it keeps registered elsewhere", "dummy@a.example", 434),
    ("It withholds its name", "anonymous@anonymous.invalid", 433),
];

pub fn play() -> Result<()> {
    println!(
        "Starting a.example, with Kamailio and dnsmasq, and baresip as the phones of Alice and Bob.\n"
    );
    let lab = Lab::new()?;
    let _provider = domains::provider(&lab, Events::Presence)?;
    let daemon = lab.daemon_with(&format!("strangers = 'validate'\n{}", domains::screening()))?;
    println!("bob$ spit run -i {INTERFACE} --strangers validate\n{}", daemon.log());
    let mut bob: Baresip = Baresip::start(&lab, &lab.gateway, BOB, (GATEWAY, 5060), None)?;
    let mut alice =
        Baresip::start(&lab, &lab.world, "alice@a.example", (address(7), 5060), Some(PROVIDER))?;
    let _dummy = Handset::new(&lab.world, "dummy@a.example", (address(9), 5060))?
        .register((PROVIDER, 5060))?;
    let spammer = Handset::new(&lab.world, "prizes@a.example", (address(8), 5060))?;
    let last_event = || {
        anyhow::Ok(
            lab.cli(&["events", "--since", "1h"])?.lines().last().unwrap_or_default().to_owned(),
        )
    };
    for (story, name, expected) in FALSE_CALLERS {
        let status = spammer.call(&spammer.dialog_as(name, BOB), (GATEWAY, 5060))?;
        println!("{story}.\n  {}\n", last_event()?);
        ensure!(
            status == expected && bob.rings() == 0,
            "{name} got {status}, and the phone rang {} times",
            bob.rings()
        );
    }
    alice.press(&format!("dial sip:{BOB}"))?;
    let ring = bob.shows(RINGS, 1)?;
    println!(
        "Alice, whom Bob has never heard from, calls.\n  {}\n  Bob's phone: {ring}\n",
        last_event()?
    );
    bob.press("accept")?;
    alice.shows(HEARS_AUDIO, 1)?;
    bob.shows(HEARS_AUDIO, 1)?;
    println!("The phone rang once, for Alice, and they hear each other.");
    Ok(())
}
