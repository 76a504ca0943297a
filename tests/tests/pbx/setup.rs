//! The guides' commands, from `spit setup` to a stopped dialer.

use super::*;
use serde_json::json;
use spit_lab::asterisk::Asterisk;
use spit_lab::office::FTC;
use spit_lab::{INTERFACE, kamailio, output};

pub fn setup(lab: &Lab, more: &[&str]) -> anyhow::Result<String> {
    let mut command = lab.command(
        &[&["setup", "--yes", "--output"], &[lab.path("spit.toml").to_str().unwrap()][..], more]
            .concat(),
    )?;
    lab.gateway.enter(|| output(command.env("TZ", "America/Chicago")))
}

#[test]
fn an_office_is_set_up_observed_and_protected_with_no_edit_by_hand() {
    let lab = Lab::new().unwrap();
    let _provider =
        kamailio::provider(&lab, &lab.world, address(10), &[address(20)], "\"acct4471\"").unwrap();
    let _asterisk = Asterisk::start(&lab, &lab.gateway, GATEWAY, address(10)).unwrap();
    let ends = [address(21), GATEWAY].map(socket);
    let _desk = Phone::new(&lab.world, "101", ends, |_| Pickup::After(200, 700))
        .unwrap()
        .register()
        .unwrap();
    let path = lab.path("spit.toml");
    let config = path.to_str().unwrap();

    // The package's example is the only file that gives way.
    std::fs::write(&path, include_str!("../../../packaging/spit.toml")).unwrap();
    let said = setup(&lab, &[]).unwrap();
    for part in [
        "Asterisk",
        "198.51.100.21",
        "#include asterisk-spit.conf",
        "Gosub(spit,s,1(101@default))    ; in [from-provider]",
        "www.ftc.gov",
        "interrupts audio",
        "spit enforce",
    ] {
        assert!(said.contains(part), "{part} is not in {said}");
    }
    let proposed = std::fs::read_to_string(&path).unwrap();
    let complaints = lab.write("complaints.txt", "7735550001").unwrap();
    // The lab cannot reach the feed's own server.
    let written = proposed.replace(FTC, &format!("file://{}", complaints.display()));
    std::fs::write(&path, &written).unwrap();
    assert_eq!(
        toml::from_str::<Value>(&proposed).unwrap(),
        json!({"interface": [INTERFACE], "port": [5060], "region": "US", "trunk": ["198.51.100.10"], "observe": true, "verdicts": {"http": 9161},
            "office": true, "suspects": "challenge", "feed": [{"name": "ftc", "url": FTC, "kind": "complaints", "every": "12h"}]})
    );
    assert!(
        setup(&lab, &["--region", "DE"]).unwrap_err().to_string().contains("was left as it is")
    );
    assert_eq!(std::fs::read_to_string(&path).unwrap(), written);

    let _daemon = lab.daemon(&["--config", config]).unwrap();
    let carrier = carrier(&lab, 20, address(10));
    assert_eq!(carrier.call(&Attempt::between("+16175550101", "+12025550111")).unwrap(), ANSWERED);
    assert!(lab.cli(&["status"]).unwrap().starts_with("spit is only observing"));
    let checks = || {
        lab.json(&["doctor"]).unwrap()["findings"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["check"].clone())
            .collect::<Vec<_>>()
    };
    assert_eq!(checks(), ["challenge"]);
    assert_eq!(carrier.call(&Attempt::between("+16175550102", "+12025550140")).unwrap(), ANSWERED);
    assert_eq!(checks(), [""; 0]);

    assert!(
        lab.cli(&["enforce", "--config", config])
            .unwrap()
            .starts_with("spit is enforcing on gateway0")
    );
    assert_eq!(dial(&[&carrier]).1, Some(603));
    let calls = lab.json(&["calls", "--since", "1h"]).unwrap();
    let ends = [&calls[0], calls.as_array().unwrap().last().unwrap()];
    assert_eq!(
        ends.map(|call| json!([call["caller"], call["outcome"], call["reason"]])),
        [
            json!(["+16175550101", "answered", "spit let it through"]),
            json!([DIALER, "stopped", "blocked by the detectors"])
        ]
    );
    assert!(lab.cli(&["observe", "--config", config]).unwrap().contains("only observing"));
    assert_eq!(std::fs::read_to_string(&path).unwrap(), written);
}

#[test]
fn a_servers_unusual_ports_and_transports_are_found_and_doctor_names_those_that_are_not_covered() {
    let lab = Lab::new().unwrap();
    let _provider = kamailio::provider_over(
        true,
        &lab,
        &lab.world,
        address(10),
        &[address(20)],
        "\"acct4471\"",
    )
    .unwrap();
    let _asterisk = Asterisk::start_over(true, &lab, &lab.gateway, GATEWAY, address(10)).unwrap();
    let listen = format!("listen=udp:{GATEWAY}:25060\nlisten=tcp:{GATEWAY}:25062");
    let _kamailio = kamailio::start(
        &lab,
        &lab.gateway,
        &listen,
        &["sl"],
        "",
        "sl_send_reply(\"200\", \"OK\");",
    )
    .unwrap();
    let found: Value =
        serde_json::from_str(&setup(&lab, &["--json", "--region", "de"]).unwrap()).unwrap();
    assert_eq!(
        json!([found["servers"], found["ports"], found["region"], found["trunks"]]),
        json!([["asterisk", "kamailio"], [5060, 25060, 25062], "DE", ["198.51.100.10"]])
    );

    let _daemon = spit(&lab, &[]);
    let refusal = lab.cli(&["doctor"]).unwrap_err().to_string();
    for part in [
        "ports 25060 and 25062 pass unseen",
        "over TCP on port 25062",
        "over TLS on port 5443",
        "Set [hep]",
    ] {
        assert!(refusal.contains(part), "{part} is not in {refusal}");
    }
}
