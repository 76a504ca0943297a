//! Kamailio with one worker, on the gateway or in the world.

use crate::phone::PASSWORD;
use crate::{Host, Lab, Process};
use anyhow::Result;
use std::net::Ipv4Addr;
use std::process::Command;

/// `settings` and `modules` go above `route`, the body of its request route.
pub fn start(
    lab: &Lab,
    host: &Host,
    settings: &str,
    modules: &[&str],
    parameters: &str,
    route: &str,
) -> Result<Process> {
    let modules: String =
        modules.iter().map(|name| format!("loadmodule \"{name}.so\"\n")).collect();
    // Its processes can deadlock in their signal handlers, and it would wait a minute for them.
    let config = format!(
        "#!KAMAILIO\nchildren=1\ntcp_children=1\nlog_stderror=yes\ndebug=0\nauto_aliases=no\ndns=no\nrev_dns=no\nuse_dns_cache=off\n\
         exit_timeout=1\n{settings}\n{modules}loadmodule \"xlog.so\"\n{parameters}\n\
         event_route[core:worker-one-init] {{ xlog(\"L_WARN\", \"the worker is ready\\n\"); }}\nrequest_route {{\n{route}\n}}\n"
    );
    let mut command = Command::new("kamailio");
    command
        .args(["-DD", "-E", "-m", "512", "-f"])
        .arg(lab.write("kamailio.cfg", config)?)
        .arg("-Y")
        .arg(lab.new_path("kamailio"));
    let mut kamailio = lab.start(host, &mut command)?;
    kamailio.wait_for_log("the worker is ready")?;
    Ok(kamailio)
}

/// A stateful proxy and registrar that wants the password from everyone but `carrier`, whose first
/// address takes its calls. `subscriber` is the account that a number in +1 202 555 belongs to.
pub fn provider(
    lab: &Lab,
    host: &Host,
    at: Ipv4Addr,
    carrier: &[Ipv4Addr],
    subscriber: &str,
) -> Result<Process> {
    provider_over(false, lab, host, at, carrier, subscriber)
}

/// The same. With `tls`, it listens for that too.
pub fn provider_over(
    tls: bool,
    lab: &Lab,
    host: &Host,
    at: Ipv4Addr,
    carrier: &[Ipv4Addr],
    subscriber: &str,
) -> Result<Process> {
    let from_carrier: Vec<String> =
        carrier.iter().map(|address| format!("$si == \"{address}\"")).collect();
    let (from_carrier, first) = (from_carrier.join(" || "), carrier[0]);
    let route = format!(
        r#"if (is_method("CANCEL")) {{ if (t_check_trans()) {{ t_relay(); }} exit; }}
        if (has_totag() && loose_route()) {{ t_relay(); exit; }}
        if (is_method("ACK")) {{ if (t_check_trans()) {{ t_relay(); }} exit; }}
        if (is_method("OPTIONS")) {{ sl_send_reply("200", "OK"); exit; }}
        if (!({from_carrier})) {{
            if (!pv_auth_check("lab", "{PASSWORD}", "0", "0")) {{ auth_challenge("lab", "1"); exit; }}
            consume_credentials();
        }}
        if (is_method("REGISTER")) {{ save("location"); exit; }}
        record_route();
        if ($rU =~ "^[+]1202555") {{ $rU = {subscriber}; }}
        if (!lookup("location")) {{ $du = "sip:{first}"; }}
        t_relay();"#
    );
    let modules =
        ["tm", "tmx", "sl", "rr", "pv", "textops", "siputils", "usrloc", "registrar", "auth"];
    let udp = format!("listen=udp:{at}:5060");
    if !tls {
        return start(lab, host, &udp, &modules, "", &route);
    }
    let (settings, parameters) = crate::tls::kamailio_config(lab, at)?;
    start(lab, host, &(settings + &udp), &[&["tls"], &modules[..]].concat(), &parameters, &route)
}
