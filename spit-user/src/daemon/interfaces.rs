//! Keeps the programs on the interfaces that the config names.

use crate::dataplane::kernel::Kernel;
use anyhow::Result;
use std::collections::BTreeSet;
use tracing::{error, info, warn};

#[derive(Default)]
pub struct Interfaces {
    /// Those that are there, but whose refusal to take the programs has been reported.
    refusing: BTreeSet<String>,
}

pub fn attach(kernel: &mut Kernel, name: &str) -> Result<()> {
    if !kernel.attachments().iter().any(|link| link.interface == name) {
        let link = kernel.attach(name)?;
        info!(
            "attached to {name}: XDP in {} mode, and egress by {}",
            link.mode.name(),
            link.egress_hook()
        );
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
    /// Attaches again to those that have gone and come back.
    pub fn watch(&mut self, kernel: &mut Kernel, names: &[String]) -> Result<()> {
        for name in names {
            let index = nix::net::if_::if_nametoindex(name.as_str()).ok();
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
            if index.is_some() && attached != index {
                match attach(kernel, name) {
                    Ok(()) => _ = self.refusing.remove(name),
                    Err(error) if self.refusing.insert(name.clone()) => error!("{error:#}"),
                    Err(_) => {}
                }
            }
        }
        Ok(())
    }
}
