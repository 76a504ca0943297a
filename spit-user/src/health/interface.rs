//! What on an interface keeps the programs from seeing, or from answering, as they should.

use super::Finding;
use crate::dataplane::kernel::{INGRESS, Mode, SHAPER_CURE, has_tcx};
use crate::host::links::{self, Link};
use crate::host::tools;
use crate::text::printable;

/// The most that fits one page beside XDP's headroom, in drivers that take no fragments.
const ONE_PAGE_MTU: u32 = 3498;

/// `refusal` is the driver's error, which is not known of an attachment that was taken over.
pub fn generic_mode(link: &Link, refusal: Option<&str>) -> Finding {
    let Link { name, mtu, .. } = link;
    let cure = match refusal {
        _ if link.is_loopback => "nothing: loopback has no other mode".to_owned(),
        Some(error) if error.contains("not supported") && *mtu <= ONE_PAGE_MTU => {
            "nothing, unless floods are a worry: then attach to a NIC whose driver has XDP"
                .to_owned()
        }
        _ if *mtu > ONE_PAGE_MTU => {
            format!("lower its MTU from {mtu} to {ONE_PAGE_MTU} or less, then stop and start spit")
        }
        _ => format!(
            "`dmesg` has the driver's reason; most often it needs spare queues (`ethtool -L {name}`), or SR-IOV or LRO off"
        ),
    };
    let why = refusal.map(|error| format!(" ({error})")).unwrap_or_default();
    let cause = format!(
        "the driver of {name} refused native XDP{why}, so spit runs in generic mode: calls are protected alike, \
         but each packet on {name} costs more, and a flood is dropped later"
    );
    Finding::hint("xdp-mode", cause, cure)
}

fn other_program(link: &Link) -> Option<Finding> {
    let id = link.xdp_program?;
    let info = aya::programs::loaded_programs().flatten().find(|program| program.id() == id);
    let name = printable(info.as_ref()?.name());
    (name != INGRESS).then(|| {
        Finding::problem(
            "xdp-program",
            format!(
                "{} has another XDP program ({name}, with id {id}), and has room for only one",
                link.name
            ),
            format!("stop whatever attached it, or run `ip link set {} xdp off`", link.name),
        )
    })
}

fn shaper(link: &Link) -> Option<Finding> {
    (links::ingress_qdisc(link.index).ok()?? == "ingress" && !has_tcx()).then(|| {
        let cause = format!(
            "{} has an ingress qdisc, which on this kernel leaves spit blind to what goes out",
            link.name
        );
        Finding::problem("qdisc", cause, SHAPER_CURE)
    })
}

/// What keeps the programs from being attached.
pub fn obstacle(link: &Link) -> Option<Finding> {
    other_program(link).or_else(|| shaper(link))
}

/// Native XDP runs before the kernel merges datagrams, and generic XDP after.
fn offloads(link: &Link, mode: Option<Mode>) -> Option<Finding> {
    let merges = |name: &String| {
        mode == Some(Mode::Generic)
            && matches!(name.as_str(), "rx-gro-list" | "rx-udp-gro-forwarding")
    };
    let offload = tools::offloads(&link.name)?.into_iter().find(merges)?;
    Some(Finding::problem(
        "offload",
        format!(
            "{offload} merges datagrams on {} before spit sees them, so only the first of each is judged",
            link.name
        ),
        format!("run `ethtool -K {} {offload} off`", link.name),
    ))
}

/// `mode` is that in which a running daemon is attached.
pub fn check(name: &str, links: &[Link], mode: Option<Mode>) -> Vec<Finding> {
    let Some(link) = links.iter().find(|link| link.name == name) else {
        let cause = format!("there is no interface {}", printable(name));
        return vec![Finding::problem("interface", cause, "correct `interface` in the config")];
    };
    let down = (!link.is_up).then(|| {
        Finding::problem(
            "interface",
            format!("{name} is down"),
            format!("run `ip link set {name} up`"),
        )
    });
    [down, obstacle(link), offloads(link, mode)].into_iter().flatten().collect()
}

pub fn firewall() -> Option<Finding> {
    tools::firewall_drops()?.then(|| {
        Finding::problem(
            "firewall",
            "spit runs ahead of the firewall, so it answers and screens sources that the firewall would drop",
            "put the ranges that may call this site in `answer-only`, or [\"0.0.0.0/0\", \"::/0\"] for all",
        )
    })
}
