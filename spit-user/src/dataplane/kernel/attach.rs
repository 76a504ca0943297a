//! Puts the programs on interfaces, in place of an earlier daemon's with no gap.

use super::{EGRESS, INGRESS, Kernel, Pins};
use crate::host::links::{self, Link};
use crate::text::quoted;
use anyhow::{Context, Result, anyhow, bail, ensure};
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle};
use aya::programs::xdp::XdpLink;
use aya::programs::{LinkOrder, ProgramError, SchedClassifier, TcAttachType, Xdp, XdpMode};
use nix::errno::Errno;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

pub const SHAPER_CURE: &str = "have the traffic shaper use `tc qdisc add dev IFACE clsact` and `tc filter add dev IFACE ingress`, \
                               or run Linux 6.6 or later";

/// Our place in a clsact qdisc: "sp" and "it".
const PRIORITY: u16 = 0x7370;
const HANDLE: TcHandle = TcHandle::new(0, 0x6974);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    Native,
    Generic,
}

impl Mode {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Generic => "generic",
        }
    }
}

enum Egress {
    Tcx(#[expect(dead_code, reason = "closing it detaches")] FdLink),
    /// It lasts until it is removed, pinned or not.
    Clsact,
}

/// Dropping it detaches the programs, unless their links are pinned.
pub struct Attachment {
    pub interface: String,
    pub index: u32,
    pub mode: Mode,
    /// The error with which the driver refused native mode.
    pub native_refusal: Option<String>,
    _ingress: FdLink,
    egress: Egress,
}

impl Attachment {
    /// Whether nobody has taken either program off its `link`.
    pub fn is_intact(&self, link: &Link) -> bool {
        link.xdp_program.is_some()
            && (matches!(self.egress, Egress::Tcx(_))
                || links::has_egress_filter(self.index, PRIORITY).unwrap_or(true))
    }

    pub const fn egress_hook(&self) -> &'static str {
        match self.egress {
            Egress::Tcx(_) => "tcx",
            Egress::Clsact => "clsact",
        }
    }
}

pub fn interface_index(name: &str) -> Result<u32> {
    let links: Vec<Link> = links::all()?;
    let Ok(index) = nix::net::if_::if_nametoindex(name) else {
        let known: Vec<&str> = links.iter().map(|link| link.name.as_str()).collect();
        bail!("there is no interface {}: this machine has {}", quoted(name), known.join(", "));
    };
    ensure!(
        links.iter().any(|link| link.index == index && (link.is_ethernet || link.is_loopback)),
        "{name} does not carry Ethernet frames: mirror a tunnel's signalling by HEP instead"
    );
    Ok(index)
}

fn is_busy(error: &ProgramError) -> bool {
    let ProgramError::SyscallError(error) = error else {
        return false;
    };
    matches!(error.io_error.raw_os_error().map(Errno::from_raw), Some(Errno::EBUSY | Errno::EEXIST))
}

fn keep(link: FdLink, path: Option<PathBuf>) -> Result<FdLink> {
    match path {
        Some(path) => Ok(link.pin(path).context("cannot pin a link")?.into()),
        None => Ok(link),
    }
}

/// Updates the link that is pinned at `path`. One whose interface has gone is unpinned.
fn take_over<T>(path: Option<PathBuf>, update: impl FnOnce(FdLink) -> Result<T>) -> Option<T> {
    let path = path?;
    let link: FdLink = PinnedLink::from_pin(&path).ok()?.into();
    update(link).inspect_err(|_| drop(std::fs::remove_file(&path))).ok()
}

fn ingress(
    program: &mut Xdp,
    name: &str,
    index: u32,
    modes: &[Mode],
    pins: Option<&Pins>,
) -> Result<(Mode, FdLink, Option<String>)> {
    let path = |mode: Mode| pins.map(|pins| pins.path(&format!("xdp-{}@{name}", mode.name())));
    for mode in [Mode::Native, Mode::Generic] {
        let update = |link: FdLink| {
            let id = program.attach_to_link(XdpLink::try_from(link)?)?;
            Ok(FdLink::try_from(program.take_link(id)?)?)
        };
        if let Some(link) = take_over(path(mode), update) {
            return Ok((mode, link, None));
        }
    }
    let mut failure: Option<anyhow::Error> = None;
    for mode in modes.iter().copied() {
        let flags = if mode == Mode::Native { XdpMode::Driver } else { XdpMode::Skb };
        match program.attach_to_if_index(index, flags) {
            Ok(id) => match FdLink::try_from(program.take_link(id)?) {
                Ok(link) => {
                    let refusal = failure.map(|error| error.root_cause().to_string());
                    return Ok((mode, keep(link, path(mode))?, refusal));
                }
                Err(error) => failure = Some(error.into()),
            },
            Err(error) if is_busy(&error) => bail!(
                "another XDP program is attached to {name}: `ip link show {name}` names it. If it is \
                 an earlier spit's, run `spit detach` with that one's --pin-dir"
            ),
            Err(error) => failure = Some(error.into()),
        }
    }
    Err(failure
        .unwrap_or_else(|| anyhow!("no mode was tried"))
        .context(format!("cannot attach XDP to {name}")))
}

fn clsact_filter(name: &str) -> std::io::Result<SchedClassifierLink> {
    SchedClassifierLink::attached(name, TcAttachType::Egress, PRIORITY, HANDLE, None)
}

/// Whether this kernel has TCX, which came with Linux 6.6 and may have been backported.
pub fn has_tcx() -> bool {
    SchedClassifier::query_tcx("lo", TcAttachType::Egress).is_ok()
}

fn egress(
    program: &mut SchedClassifier,
    name: &str,
    index: u32,
    pins: Option<&Pins>,
) -> Result<Egress> {
    if !has_tcx() {
        // The qdisc may be there already, and is left for whoever else uses it.
        let _ = tc::qdisc_add_clsact(name);
        // An ingress qdisc would take the filter too, and show it what comes in.
        ensure!(
            links::ingress_qdisc(index)?.as_deref() != Some("ingress"),
            "it has an ingress qdisc, where this kernel needs a clsact one: {SHAPER_CURE}"
        );
        let options = TcAttachOptions::Netlink(NlOptions {
            priority: PRIORITY,
            handle: HANDLE,
            classid: None,
        });
        let id = program
            .attach_to_link(clsact_filter(name)?)
            .or_else(|_| program.attach_with_options(name, TcAttachType::Egress, options))?;
        std::mem::forget(program.take_link(id)?);
        return Ok(Egress::Clsact);
    }
    let path = pins.map(|pins| pins.path(&format!("tcx@{name}")));
    let update = |link: FdLink| {
        let id = program.attach_to_link(SchedClassifierLink::try_from(link)?)?;
        Ok(FdLink::try_from(program.take_link(id)?)?)
    };
    if let Some(link) = take_over(path.clone(), update) {
        return Ok(Egress::Tcx(link));
    }
    // First in line, since an earlier program may redirect the packet.
    let options = TcAttachOptions::TcxOrder(LinkOrder::first());
    let id = program.attach_with_options(name, TcAttachType::Egress, options)?;
    Ok(Egress::Tcx(keep(program.take_link(id)?.try_into()?, path)?))
}

/// Takes the programs off the interfaces that `unwanted` picks, and names those.
fn unpin_links(pins: &Pins, unwanted: impl Fn(&str) -> bool) -> Result<Vec<String>> {
    let names = pins.names()?;
    let links = names.iter().filter_map(|name| name.strip_prefix("xdp-")?.split_once('@'));
    let interfaces: Vec<String> =
        links.map(|(_, name)| name.to_owned()).filter(|interface| unwanted(interface)).collect();
    for name in &interfaces {
        // Dropping the link removes the filter, if there is one.
        drop(clsact_filter(name));
    }
    pins.remove(|pin| pin.split_once('@').is_some_and(|(_, name)| unwanted(name)))?;
    Ok(interfaces)
}

/// Removes everything that a daemon left, and names the interfaces that it was on.
pub fn detach(pins: &Pins) -> Result<Vec<String>> {
    let interfaces = unpin_links(pins, |_| true)?;
    pins.remove(|_| true)?;
    Ok(interfaces)
}

impl Kernel {
    pub fn attachments(&self) -> &[Attachment] {
        &self.attachments
    }

    pub const fn is_pinned(&self) -> bool {
        self.pins.is_some()
    }

    pub fn attach(&mut self, name: &str) -> Result<&Attachment> {
        self.attach_in(name, &[Mode::Native, Mode::Generic])
    }

    /// Tries each of the `modes` in turn.
    pub fn attach_in(&mut self, name: &str, modes: &[Mode]) -> Result<&Attachment> {
        let (index, pins): (u32, Option<&Pins>) = (interface_index(name)?, self.pins.as_ref());
        let program: &mut Xdp = self.ebpf.program_mut(INGRESS).context(INGRESS)?.try_into()?;
        let (mode, link, native_refusal) = ingress(program, name, index, modes, pins)?;
        let program: &mut SchedClassifier =
            self.ebpf.program_mut(EGRESS).context(EGRESS)?.try_into()?;
        let egress = egress(program, name, index, pins).with_context(|| {
            pins.map(|pins| unpin_links(pins, |attached: &str| attached == name));
            format!("cannot attach to the egress of {name}")
        })?;
        Ok(self.attachments.push_mut(Attachment {
            interface: name.to_owned(),
            index,
            mode,
            native_refusal,
            _ingress: link,
            egress,
        }))
    }

    /// Lets go of every interface that `unwanted` picks, an earlier daemon's too.
    pub fn detach(&mut self, unwanted: impl Fn(&str) -> bool) -> Result<()> {
        for gone in self.attachments.extract_if(.., |link| unwanted(&link.interface)) {
            if matches!(gone.egress, Egress::Clsact) {
                drop(clsact_filter(&gone.interface));
            }
        }
        self.pins.as_ref().map_or(Ok(()), |pins: &Pins| unpin_links(pins, unwanted).map(drop))
    }

    /// Keeps the later stages reachable without us, and gives their pins.
    pub fn pin_stages(&self) -> Result<Vec<String>> {
        let mut names: Vec<String> = Vec::new();
        for stages in &self.stages {
            if let (Some(pins), aya::maps::Map::ProgramArray(map)) = (&self.pins, stages) {
                map.pin(pins.path(names.push_mut(format!("stages-{}", map.info()?.id()))))?;
            }
        }
        Ok(names)
    }

    /// Lets go of an earlier daemon's stages, once none of its programs is attached.
    pub fn unpin_other_stages(&self, own: &[String]) -> Result<()> {
        let is_other =
            |name: &str| name.starts_with("stages-") && !own.iter().any(|stage| stage == name);
        self.pins.as_ref().map_or(Ok(()), |pins: &Pins| pins.remove(is_other))
    }

    /// Leaves nothing in the kernel.
    pub fn remove(mut self) -> Result<()> {
        self.detach(|_| true)?;
        self.pins.as_ref().map_or(Ok(()), |pins: &Pins| detach(pins).map(drop))
    }
}
