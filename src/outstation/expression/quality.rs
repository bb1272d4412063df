//! The worst quality among the inputs of an expression.

use crate::protocol::point::{Flags, Kind};

/// The flags whose meaning depends on the type of point, such as over-range and chatter.
const TYPED: Flags = Flags(0xE0);

#[derive(Clone, Copy, Debug)]
pub struct Quality {
    is_online: bool,
    /// Restart, comm-lost and forced, which every type of point has.
    common: Flags,
    /// The typed flags, by `family`.
    typed: [Flags; 3],
}

/// Points of one family give their typed flags the same meaning.
fn family(kind: Kind) -> usize {
    match kind {
        _ if kind.is_state() => 0,
        _ if kind.is_counter() => 1,
        _ => 2,
    }
}

impl Quality {
    pub(super) const GOOD: Self = Self {
        is_online: true,
        common: Flags(0),
        typed: [Flags(0); 3],
    };

    pub(super) fn with_input(mut self, kind: Kind, flags: Flags) -> Self {
        let untyped = flags.without(TYPED);
        self.is_online &= flags.contains(Flags::ONLINE);
        self.common = self.common | untyped.without(Flags::ONLINE);
        let typed = &mut self.typed[family(kind)];
        *typed = *typed | flags.without(untyped);
        self
    }

    pub fn is_good(self) -> bool {
        self.flags(Kind::AnalogInput) == Flags::ONLINE
    }

    /// A point that has no flag for an input's fault, as a binary has none for over-range, is not
    /// online.
    pub fn flags(self, kind: Kind) -> Flags {
        let mut foreign = self.typed;
        let own = std::mem::take(&mut foreign[family(kind)]);
        let faults = self.common | own;
        if self.is_online && foreign == Self::GOOD.typed {
            faults | Flags::ONLINE
        } else {
            faults
        }
    }
}
