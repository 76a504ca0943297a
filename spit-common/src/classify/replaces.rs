//! Finds whether an INVITE takes the place of a call that is under way, as in a transfer (RFC 3891).

use super::Classifier;
use super::workspace::Findings;
use crate::key::KeyKind;
use crate::sip::{Header, Overrun};
use crate::tables::{CallFlags, State, Table, Tables};

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    #[inline(always)]
    pub(super) fn look_for_replaces(&mut self) -> Result<(), Overrun> {
        self.work.text.scan_rest(&mut self.work.headers);
        if let Some(value) = self.work.headers.get(Header::Replaces) {
            let call_id = self.work.text.replaced_call_id(&self.settings.secret, value)?;
            if self.is_under_way(KeyKind::CallIn(call_id))
                || self.is_under_way(KeyKind::CallOut(call_id))
            {
                self.work.findings |= Findings::REPLACES;
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn is_under_way(&mut self, call: KeyKind) -> bool {
        let key = self.key(call);
        self.tables.calls().get(key, self.work.now).is_some_and(|entry| {
            let call = entry.value.get();
            call.is(CallFlags::UNDER_WAY)
                && matches!(call.state, State::TRYING | State::ANSWERED | State::TALKING)
        })
    }
}
