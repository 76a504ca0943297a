//! What keeps the kernel's and the host's view of shared memory the same.

/// Names the layout and meaning of every map. It is part of the pin path, because a pinned map is
/// reused without any check of what it holds. Raise it when a pinned type changes.
pub const LAYOUT_VERSION: u32 = 4;

/// Fails the build when a type that lives in a map changes size.
macro_rules! sized {
    ($type:ty, $bytes:expr) => {
        const _: () = assert!(size_of::<$type>() == $bytes);
    };
}

/// Declares a set of flags that can live in a map. Two that share a bit fail the build, as does one
/// that its type has no room for.
macro_rules! flags {
    ($(#[$meta:meta])* $name:ident: $repr:ty { $($body:tt)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, bytemuck::Pod, bytemuck::Zeroable)]
        #[repr(transparent)]
        pub struct $name($repr);

        bitflags::bitflags! {
            impl $name: $repr { $($body)* }
        }

        const _: () = assert!(
            $name::all().bits().count_ones() as usize == <$name as bitflags::Flags>::FLAGS.len()
        );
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

/// Declares codes that also have a name in reports, and a place among so many `$slots` in an array or
/// a set. One that does not fit fails the build.
macro_rules! named_codes {
    ($(#[$meta:meta])* $name:ident[$slots:literal] {
        $($(#[$doc:meta])* $code:ident = $value:literal $text:literal,)*
    }) => {
        codes! { $(#[$meta])* $name: u8 { $($(#[$doc])* $code = $value,)* } }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$code),*];
            pub const SLOTS: usize = $slots;

            pub const fn name(self) -> &'static str {
                match self.0 {
                    $($value => $text,)*
                    _ => "unknown",
                }
            }

            /// The remainder changes no code. It is there for the verifier.
            #[inline(always)]
            pub(crate) fn place(self) -> usize {
                const { assert!($($value < $slots)&&*) };
                crate::machine::hide_from_optimiser(self.0.into()) % Self::SLOTS
            }
        }
    };
}
