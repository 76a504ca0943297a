//! Providers in the world: Kamailio as registrar, presence server and proxy, and dnsmasq to find them.

use crate::{GATEWAY, Host, Lab, Process, address, kamailio, output};
use anyhow::Result;
use std::net::Ipv4Addr;
use std::process::Command;

/// The server of `a.example`, which is found by NAPTR and SRV.
pub const PROVIDER: Ipv4Addr = address(2);
const NAME_SERVER: Ipv4Addr = address(3);
/// The address of `silent.example`, and what `inner.example` and `local.example` claim.
pub const SILENT: Ipv4Addr = address(5);
pub const INNER: Ipv4Addr = Ipv4Addr::new(10, 9, 9, 9);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Events {
    None,
    Presence,
    /// Presence, and the state of each call that goes through it.
    Dialogs,
}

/// The start of a `[screening]` table that uses the lab's name server.
pub fn screening() -> String {
    format!("[screening]\ndns = '{NAME_SERVER}'\n")
}

pub fn name_server(lab: &Lab) -> Result<Process> {
    let mut command = Command::new("dnsmasq");
    command
        .args([
            "--no-daemon",
            "--conf-file=/dev/null",
            "--no-resolv",
            "--no-hosts",
            "--bind-interfaces",
            "--local=/example/",
        ])
        .args([
            format!("--listen-address={NAME_SERVER}"),
            "--naptr-record=a.example,10,10,s,SIP+D2U,,_sip._udp.servers.a.example".to_owned(),
            "--srv-host=_sip._udp.servers.a.example,sip.a.example,5060".to_owned(),
            format!("--host-record=sip.a.example,{PROVIDER}"),
            format!("--host-record=silent.example,{SILENT}"),
            format!("--host-record=inner.example,{INNER}"),
            "--host-record=local.example,127.0.0.1".to_owned(),
        ]);
    let mut server = lab.start(&lab.world, &mut command)?;
    server.wait_for_log("started")?;
    Ok(server)
}

fn event_service(lab: &Lab, at: Ipv4Addr, events: Events) -> Result<(Vec<&'static str>, String)> {
    if events == Events::None {
        return Ok((Vec::new(), String::new()));
    }
    let tables = lab.new_path("tables");
    output(Command::new("cp").args(["-r", "/usr/share/kamailio/dbtext/kamailio"]).arg(&tables))?;
    let (mut modules, database) =
        (vec!["db_text", "presence", "presence_xml"], format!("\"text://{}\"", tables.display()));
    let mut parameters: Vec<(&str, &str, String)> = vec![
        ("presence|presence_xml", "db_url", database.clone()),
        ("presence", "server_address", format!("\"sip:{at}\"")),
        ("presence", "subs_db_mode", "0".into()),
        ("presence_xml", "force_active", "1".into()),
    ];
    if events == Events::Dialogs {
        modules.extend(["presence_dialoginfo", "dialog", "pua", "pua_dialoginfo"]);
        parameters.extend([
            ("pua", "db_url", database),
            ("pua", "outbound_proxy", format!("\"sip:{at}\"")),
            ("dialog", "dlg_flag", "4".into()),
            ("presence_dialoginfo", "force_dummy_dialog", "1".into()),
        ]);
    }
    Ok((
        modules,
        parameters
            .iter()
            .map(|(module, key, value)| format!("modparam(\"{module}\", \"{key}\", {value})\n"))
            .collect(),
    ))
}

/// `outbound` is what it does before it relays a new call to another domain, and `more` goes above its routes.
pub fn server(
    lab: &Lab,
    host: &Host,
    (domain, at): (&str, Ipv4Addr),
    events: Events,
    [more, outbound]: [&str; 2],
) -> Result<Process> {
    let (extra, parameters) = event_service(lab, at, events)?;
    let subscriptions: &str = match events {
        Events::None => "sl_send_reply(\"489\", \"Bad Event\");",
        _ => {
            "t_newtran(); if (is_method(\"PUBLISH\")) { handle_publish(); } else { handle_subscribe(); } t_release();"
        }
    };
    let route = format!(
        "if (is_method(\"CANCEL\")) {{ if (t_check_trans()) {{ t_relay(); }} exit; }}
         if (has_totag() && loose_route()) {{ t_relay(); exit; }}
         if (is_method(\"ACK\")) {{ if (t_check_trans()) {{ t_relay(); }} exit; }}
         if (is_method(\"REGISTER\")) {{ save(\"location\"); exit; }}
         if (is_method(\"SUBSCRIBE|PUBLISH\")) {{ {subscriptions} exit; }}
         remove_hf(\"Route\");
         if (is_method(\"INVITE\")) {{ record_route(); setflag(4); }}
         if (uri != myself) {{ if ($rd == \"b.example\") {{ $du = \"sip:{GATEWAY}\"; }} {outbound} t_relay(); exit; }}
         if (!lookup(\"location\")) {{ sl_send_reply(\"404\", \"Not Found\"); exit; }}
         t_relay();"
    );
    let modules: Vec<&str> = [
        &["tm", "tmx", "sl", "rr", "pv", "textops", "siputils", "usrloc", "registrar"][..],
        &extra,
    ]
    .concat();
    kamailio::start(
        lab,
        host,
        &format!("listen=udp:{at}:5060\nalias=\"{domain}\""),
        &modules,
        &(parameters + more),
        &route,
    )
}

/// `a.example` and its name server.
pub fn provider(lab: &Lab, events: Events) -> Result<[Process; 2]> {
    Ok([name_server(lab)?, server(lab, &lab.world, ("a.example", PROVIDER), events, ["", ""])?])
}
