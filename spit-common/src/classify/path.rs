//! What the assessment has to know of the path by which an INVITE was read.

use super::workspace::Workspace;
use crate::machine::barrier;
use crate::packet::Frame;
use crate::sip::{Header, InPlace, Overrun};

/// The short path has no copy of the message, and fetches a header into the text when that is needed.
pub(super) trait Path<const N: usize> {
    const IN_PLACE: bool;

    /// Fetches the start of a header's value, if there is such a header.
    #[inline(always)]
    fn fetch(&self, _work: &mut Workspace<N>, _header: Header) {}

    /// Fetches all of Contact.
    #[inline(always)]
    fn fetch_contact(&self, _work: &mut Workspace<N>) -> Result<(), Overrun> {
        Ok(())
    }
}

pub(super) struct GeneralPath;

impl<const N: usize> Path<N> for GeneralPath {
    const IN_PLACE: bool = false;
}

impl<F: Frame + ?Sized, const N: usize> Path<N> for InPlace<'_, F> {
    const IN_PLACE: bool = true;

    #[inline(always)]
    fn fetch(&self, work: &mut Workspace<N>, header: Header) {
        if let Some(value) = work.headers.get(header) {
            work.text.load_value(value, |buffer| self.frame.copy(value.start(), buffer));
        }
        barrier();
    }

    #[inline(always)]
    fn fetch_contact(&self, work: &mut Workspace<N>) -> Result<(), Overrun> {
        if let Some(value) = work.headers.get(Header::Contact) {
            self.copy(value, &mut work.text).ok_or(Overrun)?;
        }
        barrier();
        Ok(())
    }
}
