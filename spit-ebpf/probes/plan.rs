//! What the benchmark asks of the feeding programs. Both sides compile this file.

/// The longest frame that is fed.
pub const TEMPLATE: usize = 2048;
pub const MOST_TEMPLATES: u32 = 64;

/// A frame to feed.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Template {
    pub length: u32,
    /// As in the [`Plan`].
    pub call_at: u32,
    pub bytes: [u8; TEMPLATE],
}

/// An offset of zero leaves that part of the frame alone.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Plan {
    /// Unless it is zero, the frame is made anew each time, from one of so many templates at random.
    pub templates: u32,
    /// Non-zero if the program may change the frame's length.
    pub resize: u32,
    /// Where eight bytes of the Call-ID are.
    pub call_at: u32,
    /// Where the last six digits of the caller are, and how many callers there are.
    pub caller_at: u32,
    pub callers: u32,
    /// The number of the next call.
    pub counter: u32,
}
