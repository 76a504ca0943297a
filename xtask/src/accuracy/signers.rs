//! Signed calls as SIP from a trunk that verifies them: whose calls their signer makes suspect.

use anyhow::Result;
use spit_common::grounds::Grounds;
use spit_common::packet::UdpHeader;
use spit_common::time::Time;
use spit_lab::sip::header;
use spit_lab::{GATEWAY, shaken};
use spit_user::config::Config;
use spit_user::replay::Replay;
use spit_user::sources::wire::{Endpoint, Flow, Message, Transport};

use super::{Flags, percent};
use crate::report::print_table;
use crate::simulation::{Signing, Week};

/// Adds the week's calls, and those that were suspect, by how they are signed.
fn replay(seed: u64, counts: &mut [(usize, usize)]) -> Result<()> {
    let (week, signings) = Week::of_signers(seed);
    let config: Config =
        Config { trunk: vec![Week::SIGNING_TRUNK.to_string().parse()?], ..Config::default() };
    let mut replay = Replay::new(config, vec![GATEWAY.to_string().parse()?])?;
    week.play(|sent| {
        let is_new_call = sent.text.starts_with("INVITE") && sent.to.ip() == GATEWAY;
        let number = header(&sent.text, "Call-ID").and_then(|id| id.split('@').next()?.parse::<usize>().ok());
        let call = number.filter(|_| is_new_call).map(|it| (it, signings[week.calls[it].party.unwrap_or_default()]));
        let signed = call.map(|(number, signing)| {
            let (signer, origid) = signing.of_call(&week, number);
            let [caller, callee] = [week.calls[number].caller, week.calls[number].callee].map(|it| format!("1{it}"));
            let mut claims = shaken::claims(&caller, &callee, &origid);
            claims["iat"] = sent.time.as_secs().into();
            let identity: String = shaken::forged(&shaken::jose(&shaken::url(&signer), "shaken"), &claims);
            let lines = format!("P-Asserted-Identity: <tel:+{caller};verstat=TN-Validation-Passed>\r\nIdentity: {identity}");
            sent.text.replacen("Max-Forwards: 70", &lines, 1)
        });
        let [source, destination] = [sent.from, sent.to].map(|it| Endpoint { address: it.ip().into(), port: it.port() });
        let flow = Flow { source, destination };
        let bytes: &[u8] = signed.as_ref().unwrap_or(&sent.text).as_bytes();
        replay.message(&Message { flow, transport: Transport::Udp(UdpHeader::default()), bytes }, Time::NEVER + sent.time)?;
        if let Some((_, signing)) = call {
            let (calls, suspect) = &mut counts[signing as usize];
            *calls += 1;
            *suspect += usize::from(replay.last_decision().grounds.contains(Grounds::SIGNER));
        }
        Ok(())
    })
}

pub fn run(flags: &Flags) -> Result<Vec<String>> {
    let mut counts = [(0, 0); Signing::ALL.len()];
    (flags.seed..flags.seed + flags.weeks).try_for_each(|seed| replay(seed, &mut counts))?;
    let share = |signing: Signing| percent(counts[signing as usize].1, counts[signing as usize].0);
    let row = |it: Signing| {
        vec![it.name().to_owned(), counts[it as usize].0.to_string(), format!("{:.2}%", share(it))]
    };
    print_table(
        &["Simulated signed calls", "calls", "suspect by their signer"],
        Signing::ALL.map(row),
    );
    let miss = |signing: Signing| match signing {
        Signing::Honest if share(signing) > 0.2 => Some("at most 0.2% suspect"),
        Signing::OwnSigner | Signing::OwnOrigid if share(signing) < 85.0 => Some("85% suspect"),
        _ => None,
    };
    Ok(Signing::ALL
        .into_iter()
        .filter_map(|it| Some(format!("{}: {}", it.name(), miss(it)?)))
        .collect())
}
