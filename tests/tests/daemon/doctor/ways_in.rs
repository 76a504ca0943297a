//! The interfaces that calls take, on hosts with several.

use super::*;

/// Each host has `second` at 192.0.2.1 and `spare` at 10.9.0.1 beside the lab's own interface.
#[test]
fn setup_and_doctor_find_every_way_by_which_calls_come() {
    let anycast = "address add 203.0.113.1/32 dev lo";
    let balanced = "address add 192.0.2.77/32 dev lo";
    let by_second = "route add default via 192.0.2.9";
    let by_both = "route add default nexthop via 192.0.2.9 nexthop via 10.9.0.9";
    let by_source = "rule add from 203.0.113.1 table 7, route add default via 10.9.0.9 table 7";
    let floating_v6 = "address add 2001:db8:5::1/64 dev spare nodad";
    for (lines, own, expected) in [
        (&[anycast, by_second][..], "203.0.113.1", &["second"][..]),
        (&[anycast, by_both], "203.0.113.1", &["second", "spare"]),
        (&[anycast, by_second, by_source], "203.0.113.1", &["spare"]),
        (&[balanced], "192.0.2.77", &["second"]),
        (&[by_second], "10.9.0.200", &["spare"]),
        (&[floating_v6], "2001:db8:5::200", &["spare"]),
        (&[by_second], "198.51.100.1", &[INTERFACE]),
    ] {
        let lab = Lab::new().unwrap();
        add_link(&lab, "second", "192.0.2.1/24");
        add_link(&lab, "spare", "10.9.0.1/24");
        for line in lines.iter().flat_map(|lines| lines.split(", ")) {
            lab.gateway.run(&format!("ip {line}")).unwrap();
        }
        let _server = lab
            .gateway
            .enter(|| {
                for family in ["ipv4", "ipv6"] {
                    std::fs::write(format!("/proc/sys/net/{family}/ip_nonlocal_bind"), "1")?;
                }
                Ok(UdpSocket::bind((own, 5060))?)
            })
            .unwrap();
        let path = lab.path("spit.toml");
        let mut setup = lab.json(&["setup", "--yes", "--output", path.to_str().unwrap()]).unwrap();
        assert_eq!(setup["interfaces"].take(), json!(expected), "{own} after {lines:?}");
        assert_eq!(setup["findings"], json!([]));
        match found(&lab, "address", &["-i", INTERFACE]) {
            Some(said) => {
                assert_says(&said, &[&format!("come by {} pass", expected.join(" and "))])
            }
            None => assert_eq!(expected, [INTERFACE]),
        }
    }
}

#[test]
fn a_trunk_that_is_routed_past_spit_comes_first_in_the_status() {
    let lab = Lab::new().unwrap();
    add_link(&lab, "second", "192.0.2.1/24");
    let path = lab.write("spit.toml", "trunk = '203.0.113.0/28'").unwrap();
    let _daemon = lab.daemon(&["--config", path.to_str().unwrap()]).unwrap();
    lab.gateway.run("ip route add 203.0.113.0/24 via 192.0.2.9").unwrap();
    assert_eq!(found(&lab, "address", &[]), None, "a router may watch either of its sides");
    let _server = lab.gateway.udp((GATEWAY, 5060)).unwrap();
    expect(&lab, "address", &["problem", "come by second"]);
    expect_status(&lab, "does not protect all calls, as calls that come by second");
    lab.gateway.run("ip route replace 203.0.113.0/24 via 198.51.100.9").unwrap();
    assert_eq!(found(&lab, "address", &[]), None);
    expect_status(&lab, "is enforcing");
}

#[test]
fn a_bridge_is_watched_only_through_one_of_its_ports() {
    let lab = Lab::new().unwrap();
    for line in ["link add bridge0 up type bridge", "address add 192.0.2.1/24 dev bridge0"] {
        lab.gateway.run(&format!("ip {line}")).unwrap();
    }
    let _server = lab.gateway.udp(([192, 0, 2, 1], 5060)).unwrap();
    assert_says(&found(&lab, "address", &["-i", INTERFACE]).unwrap(), &["come by bridge0"]);
    lab.gateway.run(&format!("ip link set {INTERFACE} master bridge0")).unwrap();
    assert_eq!(found(&lab, "address", &["-i", INTERFACE]), None);
}

#[test]
fn a_server_on_every_address_may_be_reached_by_any_interface_but_the_containers() {
    let lab = Lab::new().unwrap();
    for line in ["link add docker0 up type bridge", "address add 172.17.0.1/16 dev docker0"] {
        lab.gateway.run(&format!("ip {line}")).unwrap();
    }
    let said = found(&lab, "address", &["-i", "docker0"]).unwrap();
    assert_says(&said, &["problem", "for outgoing ones", &format!("put {INTERFACE} in")]);
    let _server = lab.gateway.udp(([0, 0, 0, 0], 5060)).unwrap();
    assert_eq!(found(&lab, "address", &["-i", INTERFACE]), None);
    add_link(&lab, "second", "192.0.2.1/24");
    assert_says(&found(&lab, "address", &["-i", INTERFACE]).unwrap(), &["hint", "come by second"]);
}
