//! Keeps the programs on the interfaces that the config names.

use crate::dataplane::kernel::{Kernel, Mode};
use crate::health::{Finding, interface};
use crate::host::links::{self, Link};
use anyhow::Result;
use nix::errno::Errno;
use spit_common::time::Time;
use std::collections::BTreeMap;
use std::time::Duration;
use tracing::{error, info, warn};

/// Listing every interface takes some milliseconds on a host with many containers.
const SURVEY_EVERY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Interfaces {
    /// Those that are there but refuse the programs, and why.
    refusing: BTreeMap<String, String>,
    /// Those that the config names, and their VLANs.
    pub links: Vec<Link>,
    next_survey: Time,
}

pub fn attach(kernel: &mut Kernel, name: &str) -> Result<()> {
    if kernel.attachments().iter().any(|link| link.interface == name) {
        return Ok(());
    }
    let link = links::all()?.into_iter().find(|link| link.name == name).unwrap_or_default();
    if link.xdp_program.is_none() {
        info!(
            "attaching to {name}: some NICs reset their queues for that and for detaching, which interrupts audio for a moment"
        );
    }
    let attached = kernel.attach(name)?;
    info!(
        "attached to {name}: XDP in {} mode, and egress by {}",
        attached.mode.name(),
        attached.egress_hook()
    );
    if attached.mode == Mode::Generic {
        let Finding { cause, cure, .. } =
            interface::generic_mode(&link, attached.native_refusal.as_deref());
        info!("{cause}. What to do: {cure}");
    }
    Ok(())
}

pub fn detach_others(kernel: &mut Kernel, names: &[String]) -> Result<()> {
    kernel.detach(|attached| !names.iter().any(|name| name == attached))
}

/// Takes the place of an earlier daemon's programs.
pub fn take_over(kernel: &mut Kernel, names: &[String]) -> Result<()> {
    let stages = kernel.pin_stages()?;
    names.iter().try_for_each(|name| attach(kernel, name))?;
    detach_others(kernel, names)?;
    kernel.unpin_other_stages(&stages)
}

impl Interfaces {
    fn link(&self, name: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.name == name)
    }

    fn survey(&mut self, kernel: &mut Kernel) -> Result<()> {
        let is_attached =
            |index: u32| kernel.attachments().iter().any(|attached| attached.index == index);
        self.links = links::all()?;
        self.links
            .retain(|link| is_attached(link.index) || link.vlan_carrier().is_some_and(is_attached));
        for link in &self.links {
            if kernel
                .attachments()
                .iter()
                .any(|attached| attached.index == link.index && !attached.is_intact(link))
            {
                warn!("something has taken spit's programs off {}: attaching again", link.name);
                kernel.detach(|attached| attached == link.name)?;
            }
        }
        Ok(())
    }

    /// Attaches again to those that have gone and come back, or that have lost a program.
    pub fn watch(&mut self, kernel: &mut Kernel, names: &[String], now: Time) -> Result<()> {
        if now >= self.next_survey {
            self.next_survey = now + SURVEY_EVERY;
            self.survey(kernel)?;
        }
        for name in names {
            let index = match nix::net::if_::if_nametoindex(name.as_str()) {
                Err(Errno::ENODEV) => None,
                index => Some(index?),
            };
            let attached = kernel
                .attachments()
                .iter()
                .find(|link| link.interface == *name)
                .map(|link| link.index);
            if attached.is_some() && attached != index {
                warn!(
                    "the interface {name} has gone: spit will attach to it again when it is back"
                );
                kernel.detach(|attached| attached == name)?;
            }
            // Each attempt may reset the NIC's queues, so one that has failed waits for its cure.
            let is_hopeless = || self.refusing.contains_key(name) && is_obstructed(name);
            if index.is_none() {
                self.refusing.remove(name);
            } else if attached != index && !is_hopeless() {
                match attach(kernel, name).map_err(|error| format!("{error:#}")) {
                    Ok(()) => _ = self.refusing.remove(name),
                    Err(why) if self.refusing.insert(name.clone(), why.clone()).is_none() => {
                        error!("{why}")
                    }
                    Err(_) => {}
                }
            }
        }
        Ok(())
    }

    pub fn has_vlans(&self) -> bool {
        self.links.iter().any(|link| link.vlan_carrier().is_some())
    }

    pub fn findings(&self, kernel: &Kernel, names: &[String]) -> Vec<Finding> {
        let check = |name: &String| match kernel
            .attachments()
            .iter()
            .find(|link| link.interface == *name)
        {
            Some(attached) if attached.mode == Mode::Generic => {
                Some(interface::generic_mode(self.link(name)?, attached.native_refusal.as_deref()))
            }
            Some(_) => None,
            None => Some(Finding::problem(
                "interface",
                format!("calls on {name} pass unseen, since spit is not attached there"),
                self.refusing.get(name).map_or(
                    "bring that interface back, or take it out of the config",
                    String::as_str,
                ),
            )),
        };
        names.iter().filter_map(check).collect()
    }
}

fn is_obstructed(name: &str) -> bool {
    links::all().is_ok_and(|links| {
        links.iter().any(|link| link.name == name && interface::obstacle(link).is_some())
    })
}
