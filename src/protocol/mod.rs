//! DNP3 on the wire: the link, transport and application layers. Knows nothing of the rest of the
//! crate.

pub mod app;
pub mod drop_reason;
pub mod explain;
pub mod link;
mod octets;
pub mod point;
pub mod time;
pub mod transport;

pub use octets::{hex, little_endian, unhex};

/// Declares a field-less enum whose variants each have one name, used in files, logs and labels
/// alike.
macro_rules! named_enum {
    ($(#[$meta:meta])* $type:ident { $($(#[$doc:meta])* $variant:ident = $name:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $type { $($(#[$doc])* $variant,)* }

        impl $type {
            #[allow(unused, reason = "not every enum is listed")]
            pub const ALL: [Self; [$($name),*].len()] = [$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }
    };
}
pub(crate) use named_enum;

/// Declares an octet whose known values have names. Any other value can arrive, and prints as a
/// number.
macro_rules! named_code {
    ($(#[$meta:meta])* $type:ident { $($constant:ident = $code:literal $name:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $type(pub u8);

        impl $type {
            $(pub const $constant: Self = Self($code);)*
            pub const NAMED: [(Self, &'static str); [$($code),*].len()] =
                [$((Self::$constant, $name)),*];

            /// Where this value stands in `NAMED`; one past the end if it has no name.
            pub fn position(self) -> usize {
                let named = Self::NAMED.iter().position(|(code, _)| *code == self);
                named.unwrap_or(Self::NAMED.len())
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match Self::NAMED.get(self.position()) {
                    Some((_, name)) => f.pad(name),
                    None => write!(f, "unknown_{}", self.0),
                }
            }
        }
    };
}
pub(crate) use named_code;

/// Makes a property test try the same cases on every run.
#[cfg(test)]
pub fn seeded_cases() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1815),
        failure_persistence: None,
        ..Default::default()
    }
}
