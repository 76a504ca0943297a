//! What the benchmark asks of the feeding programs. Both sides compile this file.

/// The longest frame that is fed.
pub const TEMPLATE: usize = 2048;

/// An offset of zero leaves that part of the frame alone.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Plan {
    /// The length of the template, if the frame is to be made anew from it each time.
    pub restore: u32,
    /// Where eight bytes of the Call-ID are.
    pub call_at: u32,
    /// Where the last six digits of the caller are, and how many callers there are.
    pub caller_at: u32,
    pub callers: u32,
    /// The number of the next call.
    pub counter: u32,
}
