//! Kamailio with one worker, on the gateway or in the world.

use crate::{Host, Lab, Process};
use anyhow::Result;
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
        modules.iter().map(|name: &&str| format!("loadmodule \"{name}.so\"\n")).collect();
    // Its processes can deadlock in their signal handlers, and it would wait a minute for them.
    let config: String = format!(
        "#!KAMAILIO\nchildren=1\ntcp_children=1\nlog_stderror=yes\ndebug=0\nauto_aliases=no\ndns=no\nrev_dns=no\nuse_dns_cache=off\n\
         exit_timeout=1\n{settings}\n{modules}loadmodule \"xlog.so\"\n{parameters}\n\
         event_route[core:worker-one-init] {{ xlog(\"L_WARN\", \"the worker is ready\\n\"); }}\nrequest_route {{\n{route}\n}}\n"
    );
    let mut command: Command = Command::new("kamailio");
    command
        .args(["-DD", "-E", "-m", "512", "-f"])
        .arg(lab.write("kamailio.cfg", config)?)
        .arg("-Y")
        .arg(lab.new_path("kamailio"));
    let mut kamailio: Process = lab.start(host, &mut command)?;
    kamailio.wait_for_log("the worker is ready")?;
    Ok(kamailio)
}
