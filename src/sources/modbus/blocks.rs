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

impl std::fmt::Display for Block {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}", self.area, self.start())?;
        if self.count() > 1 {
            write!(f, " to {}", self.end() - 1)?;
        }
        Ok(())
    }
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

    /// Smaller reads to try when the device refuses this one: first without its gaps, then in
    /// halves.
    pub fn split(&self) -> Option<Vec<Self>> {
        let solid = plan(self.registers.iter().copied().collect(), 0, self.count());
        if solid.len() > 1 {
            return Some(solid);
        }
        if self.registers.len() <= 1 {
            return None;
        }
        let halves = self.registers.chunks(self.registers.len().div_ceil(2));
        let block = |half: &[Register]| Self {
            area: self.area,
            registers: half.to_vec(),
        };
        Some(halves.map(block).collect())
    }

    fn can_take(&self, register: &Register, max_gap: u16, max_registers: u16) -> bool {
        let mut gap = u32::from(max_gap);
        let mut limit = u32::from(max_registers);
        // A gap is given in registers, and sixteen bits cost as much as one.
        if self.area.is_bits() {
            gap *= 16;
            limit = MAX_BITS;
        }
        self.area == register.area
            && u32::from(register.address) <= self.end() + gap
            && end(register) - u32::from(self.start()) <= limit
    }
}

/// A value is never split between two reads, which could tear it.
pub fn plan(registers: BTreeSet<Register>, max_gap: u16, max_registers: u16) -> Vec<Block> {
    let mut blocks: Vec<Block> = Vec::new();
    for register in registers {
        match blocks.last_mut() {
            Some(block) if block.can_take(&register, max_gap, max_registers) => {
                block.registers.push(register);
            }
            _ => blocks.push(Block {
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
