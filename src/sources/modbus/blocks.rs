//! Groups neighbouring registers into as few reads as a device allows.

use std::collections::BTreeSet;

use crate::modbus::{Area, Register};

/// The protocol's limit on bits in one read.
const MAX_BITS: u32 = 2000;

/// One read, and the values in it, by rising address.
#[derive(Clone, Debug, PartialEq)]
pub struct Block {
    pub area: Area,
    pub registers: Vec<Register>,
}

fn end(register: &Register) -> u32 {
    u32::from(register.address) + u32::from(register.width())
}

impl Block {
    pub fn start(&self) -> u16 {
        self.registers.first().map_or(0, |first| first.address)
    }

    pub fn count(&self) -> u16 {
        (self.end() - u32::from(self.start())) as u16
    }

    fn end(&self) -> u32 {
        self.registers.iter().map(end).max().unwrap_or(0)
    }

    /// Smaller reads to try when the device refuses this one: first without its gaps, then in halves.
    pub fn split(&self) -> Option<Vec<Self>> {
        let solid = plan(self.registers.iter().copied().collect(), 0, self.count());
        if solid.len() > 1 {
            return Some(solid);
        }
        let halves = self.registers.chunks(self.registers.len().div_ceil(2));
        (self.registers.len() > 1).then(|| {
            halves
                .map(|half| Self {
                    area: self.area,
                    registers: half.to_vec(),
                })
                .collect()
        })
    }
}

/// A value is never split between two reads, which could tear it.
pub fn plan(registers: BTreeSet<Register>, max_gap: u16, max_registers: u16) -> Vec<Block> {
    let mut blocks: Vec<Block> = Vec::new();
    for register in registers {
        let (gap, limit) = match register.area.is_bits() {
            true => (16 * u32::from(max_gap), MAX_BITS),
            false => (max_gap.into(), max_registers.into()),
        };
        let joins = |block: &&mut Block| {
            block.area == register.area
                && u32::from(register.address) <= block.end() + gap
                && end(&register) - u32::from(block.start()) <= limit
        };
        match blocks.last_mut().filter(joins) {
            Some(block) => block.registers.push(register),
            None => blocks.push(Block {
                area: register.area,
                registers: vec![register],
            }),
        }
    }
    blocks
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::modbus::{ByteOrder, Format};

    fn reads(
        area: Area,
        format: Format,
        addresses: impl IntoIterator<Item = u16>,
    ) -> Vec<(u16, u16)> {
        let bits = area.is_bits().then_some((0, 1));
        let registers = addresses.into_iter().map(|address| Register {
            area,
            address,
            format,
            order: ByteOrder::Abcd,
            bits,
        });
        plan(registers.collect(), 8, 125)
            .iter()
            .map(|block| (block.start(), block.count()))
            .collect()
    }

    #[test]
    fn neighbours_are_read_together_within_the_protocols_limits_and_no_value_is_split() {
        assert_eq!(
            reads(Area::Holding, Format::U16, [0, 9, 19, 65_535]),
            [(0, 10), (19, 1), (65_535, 1)]
        );
        assert_eq!(
            reads(Area::Input, Format::F32, (0..200).step_by(2)),
            [(0, 124), (124, 76)]
        );
        assert_eq!(
            reads(Area::Coil, Format::U16, 0..2001),
            [(0, 2000), (2000, 1)]
        );
    }
}
