//! A change to a device's coil or registers.

use std::sync::Arc;

use super::{Area, Register};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Write {
    pub area: Area,
    pub address: u16,
    /// A coil is one word, 0 or 1.
    pub words: Vec<u16>,
    /// The only bits that change, so that the others must be read first; `None` for all.
    pub mask: Option<Vec<u16>>,
}

/// The write that ends a pulse, from before the pulse begins until the device has taken it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OwedWrite {
    /// The device's protocol, line and unit, which stay when its source is renamed.
    pub device: Arc<str>,
    pub write: Write,
}

impl Write {
    /// `None` if the value does not fit.
    pub fn of(register: &Register, value: f64) -> Option<Self> {
        let mask = register.bit_mask();
        let words = match &mask {
            Some(mask) if value != 0.0 => mask.clone(),
            Some(mask) => vec![0; mask.len()],
            None => register.encode(value)?,
        };
        Some(Self {
            area: register.area,
            address: register.address,
            words,
            mask,
        })
    }

    /// What is to be written over `present`.
    pub fn merged(&self, present: &[u16]) -> Vec<u16> {
        let Some(mask) = &self.mask else {
            return self.words.clone();
        };
        let parts = present.iter().zip(mask).zip(&self.words);
        parts.map(|((old, mask), new)| old & !mask | new).collect()
    }

    /// Whether both change some of the same bits.
    pub fn overlaps(&self, other: &Self) -> bool {
        let shares_bits = |(address, bits): (usize, u16)| {
            other
                .bits()
                .any(|(theirs, their_bits)| theirs == address && bits & their_bits != 0)
        };
        self.area == other.area && self.bits().any(shares_bits)
    }

    /// Whether the registers from `start` on have what it wrote to any of them.
    pub fn agrees_with(&self, start: u16, present: &[u16]) -> bool {
        self.bits().zip(&self.words).all(|((address, bits), word)| {
            let offset = address.checked_sub(start.into());
            let found = offset.and_then(|offset| present.get(offset));
            found.is_none_or(|found| found & bits == word & bits)
        })
    }

    /// For each address, the bits that change.
    fn bits(&self) -> impl Iterator<Item = (usize, u16)> {
        (0..self.words.len()).map(|n| {
            let bits = self.mask.as_ref().and_then(|mask| mask.get(n));
            (usize::from(self.address) + n, *bits.unwrap_or(&u16::MAX))
        })
    }
}
