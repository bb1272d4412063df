//! DNP3 on the wire: the link, transport and application layers. Knows nothing of the rest of the crate.

pub mod app;
pub mod drop_reason;
pub mod explain;
pub mod link;
pub mod point;
pub mod time;
pub mod transport;

/// Declares a field-less enum whose variants each have one name, used in files, logs and labels alike.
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

/// Declares an octet whose known values have names. Any other value can arrive, and prints as a number.
macro_rules! named_code {
    ($(#[$meta:meta])* $type:ident { $($constant:ident = $code:literal $name:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $type(pub u8);

        impl $type {
            $(pub const $constant: Self = Self($code);)*
            pub const NAMED: [(Self, &'static str); [$($code),*].len()] = [$((Self::$constant, $name)),*];

            /// Where this value stands in `NAMED`; one past the end if it has no name.
            pub fn position(self) -> usize {
                Self::NAMED.iter().position(|(code, _)| *code == self).unwrap_or(Self::NAMED.len())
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

/// Octets as upper-case hexadecimal, with `gap` between them.
pub fn hex(bytes: &[u8], gap: &str) -> String {
    bytes
        .iter()
        .map(|byte| format!("{byte:02X}"))
        .collect::<Vec<_>>()
        .join(gap)
}

/// Reads pairs of hexadecimal digits, ignoring white space.
pub fn unhex(text: &str) -> Option<Vec<u8>> {
    let digits: Option<Vec<u32>> = text
        .chars()
        .filter(|c| !c.is_whitespace())
        .map(|c| c.to_digit(16))
        .collect();
    let digits = digits.filter(|digits| digits.len() % 2 == 0)?;
    Some(
        digits
            .chunks_exact(2)
            .map(|pair| (pair[0] * 16 + pair[1]) as u8)
            .collect(),
    )
}

/// A little-endian unsigned integer of up to eight octets.
pub fn little_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .rev()
        .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}
