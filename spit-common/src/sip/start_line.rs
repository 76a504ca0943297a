//! The first line, which alone says what a message is.

use super::text::{Overrun, Text, has};
use crate::word::Word;
use bytemuck::{Pod, Zeroable};

codes! {
    /// The methods that the classifier tells apart.
    Method: u32 {
        /// Any other method, or text that is not SIP.
        OTHER = 0,
        INVITE = 1,
        ACK = 2,
        BYE = 3,
        CANCEL = 4,
        REFER = 5,
        REGISTER = 6,
        /// Not a request.
        RESPONSE = 7,
        OPTIONS = 8,
    }
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct StartLine {
    pub method: Method,
    /// Zero in a request.
    pub status: u32,
    /// The offset of what follows the method, or of the status.
    pub rest: u64,
}

impl<const N: usize> Text<N> {
    /// Servers skip blank lines before a message and take the method in any letter case.
    #[inline(always)]
    pub fn start_line(&self, line: &mut StartLine) -> Result<(), Overrun> {
        const SHORTEST: usize = "SIP/2.0 200".len();
        *line = StartLine::default();
        let at = self.skip_blanks(0, self.length())?;
        if at.wrapping_add(SHORTEST) > self.length() {
            return if self.is_partial() { Err(Overrun) } else { Ok(()) };
        }
        let (method, length): (Method, usize) = if has!(self, at, "invite") {
            (Method::INVITE, 6)
        } else if has!(self, at, "sip/2.0 ") {
            let code = self.word_after(at, 1);
            if code.not_digit().first() == Some(3) {
                let digit = |index: usize| u32::from(code.byte(index) & 0xf);
                line.status = digit(0) * 100 + digit(1) * 10 + digit(2);
            }
            (Method::RESPONSE, 7)
        } else if has!(self, at, "ack") {
            (Method::ACK, 3)
        } else if has!(self, at, "bye") {
            (Method::BYE, 3)
        } else if has!(self, at, "cancel") {
            (Method::CANCEL, 6)
        } else if has!(self, at, "refer") {
            (Method::REFER, 5)
        } else if has!(self, at, "register") {
            (Method::REGISTER, 8)
        } else if has!(self, at, "options") {
            (Method::OPTIONS, 7)
        } else {
            (Method::OTHER, 0)
        };
        let rest = at.wrapping_add(length);
        line.rest = rest as u64;
        if matches!(self.byte(rest), b' ' | b'\t') {
            line.method = method;
        }
        Ok(())
    }

    /// The method in a CSeq value, as far as responses need it.
    #[inline(always)]
    pub fn cseq_method(&self, value: super::Span) -> Result<Method, Overrun> {
        let number = self.skip_blanks(value.start(), value.end())?;
        let gap = self.find(number, value.end(), 3, Word::not_digit)?;
        let at = self.skip_blanks(gap, value.end())?;
        Ok(if has!(self, at, "invite") && self.byte(at.wrapping_add(6)) <= b' ' {
            Method::INVITE
        } else if has!(self, at, "register") {
            Method::REGISTER
        } else {
            Method::OTHER
        })
    }
}
