//! Generated spellings of From. Whoever Kamailio takes for the caller, the kernel and the host must
//! take for the caller too.

use super::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use spit_lab::kamailio;
use spit_lab::sip::header;
use spit_lab::twin::Twin;
use spit_user::model::lists::List;
use spit_user::sources::capture::inspect::Inspector;

const CASES: usize = 3000;

fn spell(random: &mut StdRng, number: usize) -> String {
    let mut pick = |choices: &[&'static str]| choices[random.random_range(0..choices.len())];
    let gaps = ["", " ", " ", "  ", "\t", "\r\n ", " \r\n\t "];
    let user = pick(&[
        "+1312555#",
        "%2B1312555#",
        "+1-312-555-#",
        "+1(312)555.#",
        "+%31312555#",
        "u#",
        "U.%41#",
        "a%40b#",
        "u#;x=1",
        "+1312555#;npdi;rn=+1",
    ]);
    let address = match pick(&["sip:", "sip:", "SIP:", "sips:", "tel:"]) {
        "tel:" => format!("tel:+1312555#{}", pick(&["", ";ext=1"])),
        scheme => format!(
            "{scheme}{user}{}@{}{}",
            pick(&["", "", ":secret"]),
            pick(&["example.com", "EXAMPLE.Com", "192.0.2.9", "[2001:DB8::9]"]),
            pick(&["", ":5070"])
        ),
    };
    let name = pick(&[
        "",
        "",
        "Bob",
        "Bob  O'Neil-Smith",
        "\"Bob\"",
        "\"\"",
        "\"<sip:decoy@x>;tag=9\"",
        "\"a \\\" <sip:decoy@x>\"",
        "\"back\\\\\"",
        "\"Zoë, 李\"",
        "\"a\r\n b\"",
        "bare",
    ]);
    let value = if name == "bare" && !address.contains(';') {
        address
    } else {
        format!(
            "{name}{}<{address}{}>",
            pick(&gaps),
            pick(&["", "", ";user=phone", ";transport=tcp;lr"])
        )
    };
    let parameters = pick(&[
        ";tag=1",
        " ; tag = 1",
        ";x=\"<sip:decoy@x>\";tag=1",
        ";tag=1;verstat=No-TN-Validation",
        "",
    ]);
    let from = format!(
        "{}{}:{}{value}{parameters}",
        pick(&["From", "from", "FROM", "f", "F"]),
        pick(&["", "", " ", "\t "]),
        pick(&gaps)
    );
    let mut lines = [
        from.replace('#', &format!("{number:04}")),
        "t: <sip:b@y>".into(),
        format!("Call-ID: {number}"),
        "CSeq: 1 INVITE".into(),
        "Subject: x\r\n From: <sip:decoy@x>".into(),
    ];
    let (again, end, line) = (
        pick(&["", "", "From: <sip:decoy@x>\r\n"]),
        pick(&["\r\n", "\r\n", "\n"]),
        pick(&["INVITE", "INVITE", "invite", "\r\nINVITE"]),
    );
    lines.rotate_left(random.random_range(0..5));
    format!(
        "{line} sip:b@y SIP/2.0\r\nVia: SIP/2.0/UDP 198.51.100.7;branch=z9hG4bK{number}\r\n{}{end}{again}\r\n",
        lines.join(end)
    )
}

/// From Kamailio's user and host, by the documented rules and with none of the product's code.
fn identity(user: &str, host: &str) -> String {
    let user = user
        .split(';')
        .next()
        .unwrap()
        .replace("%2B", "+")
        .replace("%31", "1")
        .replace("%41", "A")
        .replace("%40", "@");
    if user.starts_with('+') {
        user.replace(['-', '.', '(', ')'], "")
    } else {
        format!("{user}@{}", host.to_lowercase())
    }
}

#[test]
fn the_kernel_the_host_and_kamailio_read_the_same_caller() {
    let lab = Lab::new().unwrap();
    let route = r#"append_to_reply("X-User: $fU\r\nX-Host: $fd\r\n"); sl_send_reply("200", "OK");"#;
    let _kamailio = kamailio::start(
        &lab,
        &lab.gateway,
        &format!("listen=udp:{GATEWAY}:5060"),
        &["pv", "sl", "textops"],
        "",
        route,
    )
    .unwrap();
    let phone = lab.world.udp((address(7), 5060)).unwrap();
    let (mut twin, mut inspector) = (
        Twin::new("").unwrap(),
        Inspector::new(spit_user::model::naming::dial_plan(None)).unwrap(),
    );
    let (mut random, mut accepted) = (StdRng::seed_from_u64(4), 0);
    for number in 0..CASES {
        let invite = spell(&mut random, number);
        // Kamailio may ignore a message, but it always answers the one that follows.
        for message in [&invite, &Dialog::new("marker", BOB).opening("OPTIONS")] {
            phone.send_to(message.as_bytes(), (GATEWAY, 5060)).unwrap();
        }
        let answers: Vec<String> = std::iter::repeat_with(|| receive(&phone))
            .take_while(|it| !it.contains("marker"))
            .collect();
        let Some((user, host)) = answers
            .first()
            .and_then(|it| Some((header(it, "X-User")?, header(it, "X-Host")?)))
            .filter(|(user, _)| *user != "<null>")
        else {
            continue;
        };
        accepted += 1;
        let desk =
            if invite.contains("<tel:") && invite.contains(";ext=1") { ";ext=1" } else { "" };
        let caller = identity(user, host) + desk;
        assert_eq!(inspector.sip(invite.as_bytes()).identity.as_ref(), Some(&caller), "{invite}");
        twin.put(List::Block, &caller).unwrap();
        assert_eq!(twin.receive(&invite).unwrap().reason.name(), "blocklist", "{invite}");
        assert_eq!(
            twin.identity(&caller).unwrap(),
            twin.events.last().unwrap().call.caller,
            "{invite}"
        );
    }
    assert!(accepted > CASES / 2, "Kamailio read only {accepted} of {CASES}");
}
