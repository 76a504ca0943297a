//! What keeps the kernel's and the host's view of shared memory the same.

/// Names the layout and meaning of every map. It is part of the pin path, because a pinned map is
/// reused without any check of what it holds. Raise it when a pinned type changes.
pub const LAYOUT_VERSION: u32 = 3;

/// Fails the build when a type that lives in a map changes size.
macro_rules! sized {
    ($type:ty, $bytes:expr) => {
        const _: () = assert!(size_of::<$type>() == $bytes);
    };
}

/// Declares a set of flags that can live in a map.
macro_rules! flags {
    ($(#[$meta:meta])* $name:ident: $repr:ty { $($body:tt)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, bytemuck::Pod, bytemuck::Zeroable)]
        #[repr(transparent)]
        pub struct $name($repr);

        bitflags::bitflags! {
            impl $name: $repr { $($body)* }
        }
    };
}

/// Declares an enumeration that can live in a map, where any bit pattern must be valid.
macro_rules! codes {
    ($(#[$meta:meta])* $name:ident: $repr:ty { $($(#[$doc:meta])* $code:ident = $value:expr,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, bytemuck::Pod, bytemuck::Zeroable)]
        #[repr(transparent)]
        pub struct $name($repr);

        impl $name {
            $($(#[$doc])* pub const $code: Self = Self($value);)*
        }
    };
}
