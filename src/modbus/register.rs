//! Where a value is in a Modbus device, and how its registers spell it.

use crate::protocol::named_enum;

named_enum! {
    Area {
        Coil = "coil",
        Discrete = "discrete",
        Holding = "holding",
        Input = "input",
    }
}

impl Area {
    pub fn is_bits(self) -> bool {
        matches!(self, Self::Coil | Self::Discrete)
    }
}

named_enum! {
    Format {
        U16 = "u16",
        I16 = "i16",
        U32 = "u32",
        I32 = "i32",
        U64 = "u64",
        I64 = "i64",
        F32 = "f32",
        F64 = "f64",
    }
}

named_enum! {
    /// The order of octets on the wire, `a` being the most significant.
    ByteOrder {
        Abcd = "abcd",
        Badc = "badc",
        Cdab = "cdab",
        Dcba = "dcba",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Register {
    pub area: Area,
    /// Zero-based, as on the wire.
    pub address: u16,
    pub format: Format,
    pub order: ByteOrder,
    /// The first bit and the number of bits, for a state. Coils and discrete inputs always have
    /// this.
    pub bits: Option<(u8, u8)>,
}

impl std::fmt::Display for Register {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}", self.area, self.address)?;
        match self.bits {
            Some((first, _)) if !self.area.is_bits() => write!(f, " bit {first}"),
            _ => Ok(()),
        }
    }
}

impl Register {
    /// How many addresses the value spans.
    pub fn width(&self) -> u16 {
        match (self.bits, self.format) {
            (Some((_, count)), _) if self.area.is_bits() => count.into(),
            (_, Format::U16 | Format::I16) => 1,
            (_, Format::U32 | Format::I32 | Format::F32) => 2,
            _ => 4,
        }
    }

    /// The same address, without how its value is spelt.
    pub fn place(&self) -> Self {
        Self {
            format: Format::U16,
            order: ByteOrder::Abcd,
            ..*self
        }
    }

    /// Turns words from the device's order into most significant first, or back.
    fn reorder(&self, words: &mut [u16]) {
        if matches!(self.order, ByteOrder::Cdab | ByteOrder::Dcba) {
            words.reverse();
        }
        if matches!(self.order, ByteOrder::Badc | ByteOrder::Dcba) {
            for word in words {
                *word = word.swap_bytes();
            }
        }
    }

    /// The value in `words`, which has one for each address: a register, or 0 or 1.
    pub fn decode(&self, words: &[u16]) -> f64 {
        if self.area.is_bits() {
            return words
                .iter()
                .rev()
                .fold(0, |state, bit| state << 1 | bit)
                .into();
        }
        self.decode_pattern(self.pattern(words))
    }

    /// The bits of the value's registers, most significant first.
    fn pattern(&self, words: &[u16]) -> u64 {
        let mut words = words.to_vec();
        self.reorder(&mut words);
        words
            .iter()
            .fold(0, |raw, &word| raw << 16 | u64::from(word))
    }

    /// The value that these bits spell.
    pub fn decode_pattern(&self, raw: u64) -> f64 {
        match (self.bits, self.format) {
            (Some((first, count)), _) => (raw >> first & ((1 << count) - 1)) as f64,
            (_, Format::U16 | Format::U32 | Format::U64) => raw as f64,
            (_, Format::I16) => (raw as i16).into(),
            (_, Format::I32) => (raw as i32).into(),
            (_, Format::I64) => raw as i64 as f64,
            (_, Format::F32) => f32::from_bits(raw as u32).into(),
            (_, Format::F64) => f64::from_bits(raw),
        }
    }

    /// The registers that hold `value`; `None` if it does not fit.
    pub fn encode(&self, value: f64) -> Option<Vec<u16>> {
        let whole = value.round();
        // How many integers the registers can tell apart.
        let span = 2f64.powi(16 * i32::from(self.width()));
        let unsigned = 0.0..span;
        let signed = -span / 2.0..span / 2.0;
        let single = value as f32;
        let raw = match self.format {
            Format::F32 if single.is_finite() => single.to_bits().into(),
            Format::F64 if value.is_finite() => value.to_bits(),
            Format::U16 | Format::U32 | Format::U64 if unsigned.contains(&whole) => whole as u64,
            Format::I16 | Format::I32 | Format::I64 if signed.contains(&whole) => {
                whole as i64 as u64
            }
            _ => return None,
        };
        Some(self.words(raw))
    }

    /// For one bit of a register, the registers with that bit alone set.
    pub fn bit_mask(&self) -> Option<Vec<u16>> {
        let (bit, _) = self.bits.filter(|_| !self.area.is_bits())?;
        Some(self.words(1 << bit))
    }

    fn words(&self, pattern: u64) -> Vec<u16> {
        let mut words: Vec<u16> = (0..self.width())
            .rev()
            .map(|n| (pattern >> (16 * n)) as u16)
            .collect();
        self.reorder(&mut words);
        words
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_order_names_the_octets_as_they_are_on_the_wire() {
        for (order, words) in ByteOrder::ALL.into_iter().zip([
            [0x0A0B, 0x0C0D],
            [0x0B0A, 0x0D0C],
            [0x0C0D, 0x0A0B],
            [0x0D0C, 0x0B0A],
        ]) {
            let register = Register {
                area: Area::Holding,
                address: 0,
                format: Format::U32,
                order,
                bits: None,
            };
            assert_eq!(register.decode(&words), f64::from(0x0A0B_0C0D), "{order}");
        }
    }
}
