//! Reads a point's `from` key.

use super::document::{At, suggest};
use super::keys::FromKeys;
use super::scalars::Indices;
use crate::protocol::point::{Kind, PointId};
use crate::sources::modbus::{Area, Format, Register};
use crate::sources::{Device, Origin};

const MODBUS_KEYS: [&str; 4] = ["holding", "input", "coil", "discrete"];
const REGISTER_KEYS: &[&str] = &["format", "order", "bit"];

/// A `from` key, for a range of points.
pub(super) struct From<'a> {
    pub at: At<'a>,
    pub keys: &'a FromKeys,
    pub kind: Kind,
    pub indices: Indices,
    pub device: &'a Device,
}

impl From<'_> {
    /// Checks what holds for the whole range.
    pub fn check(&self) {
        let Self { at, keys, kind, device, .. } = self;
        let for_modbus = [&MODBUS_KEYS[..], REGISTER_KEYS].concat();
        for (protocol, own) in [("modbus", &for_modbus[..]), ("dnp3", &["index", "type"]), ("replay", &["column"])] {
            if keys.health {
                at.forbid(own, "this cannot go with `health`");
            } else if protocol != device.protocol() {
                at.forbid(own, &format!("this is for a {protocol} source, and that one is {}", device.protocol()));
            }
        }
        if kind.is_state() || *kind == Kind::OctetString {
            at.forbid(&["multiplier", "offset"], &format!("this does not apply to {kind}s"));
        } else if keys.multiplier == 0.0 {
            at.key("multiplier").error("this would lose the value; use a multiplier other than zero");
        }
    }

    /// Where the point that is `step` into the range gets its value.
    pub fn origin(&self, step: u16, name: Option<&str>) -> Option<Origin> {
        let Self { at, keys, kind, .. } = self;
        match self.device {
            _ if keys.health => at.key("health").check(
                (*kind == Kind::BinaryInput).then_some(Origin::Health).ok_or("health is on or off; use a binary input"),
            ),
            Device::Dnp3(..) => self.dnp3(step).map(Origin::Dnp3),
            _ if *kind == Kind::OctetString => at.check(Err("only a DNP3 source has octet strings; remove `from`")),
            Device::Modbus(..) => self.modbus(step).map(Origin::Modbus),
            Device::Replay(replay) => {
                let at = at.key("column");
                let column = at.check(
                    keys.column.as_deref().or(name).ok_or("say which column; add `column`, or name the point"),
                )?;
                let known = replay.recording.columns.iter().map(String::as_str);
                let unknown = || format!("the recording has no column {column:?}; {}", suggest(column, known));
                at.check(replay.recording.column(column).map(|_| Origin::Column(column.into())).ok_or_else(unknown))
            }
        }
    }

    fn dnp3(&self, step: u16) -> Option<PointId> {
        let Self { at, keys, kind, indices, .. } = self;
        let (theirs, range) = (keys.r#type.unwrap_or(*kind), keys.index.unwrap_or(*indices));
        let alike = theirs.is_binary() && kind.is_binary()
            || theirs.is_analog() && kind.is_analog()
            || theirs.is_counter() && kind.is_counter();
        if theirs != *kind && (!alike || kind.is_output() || !Kind::points().any(|point| point == theirs)) {
            at.key("type").error(format!("{theirs}s cannot feed {kind}s; use a type of the same sort"));
        }
        if range.count() != 1 && range.count() != indices.count() {
            at.key("index").error(format!(
                "this has {} points and `index` has {}; make them equal",
                range.count(),
                indices.count()
            ));
        }
        Some(PointId::new(
            theirs,
            at.key("index").check(range.first.checked_add(step).ok_or("the range runs past 65535; start lower"))?,
        ))
    }

    fn modbus(&self, step: u16) -> Option<Register> {
        let Self { at, keys, kind, .. } = self;
        let key = at.one_of(&MODBUS_KEYS)?;
        let areas = [
            (Area::Holding, keys.holding),
            (Area::Input, keys.input),
            (Area::Coil, keys.coil),
            (Area::Discrete, keys.discrete),
        ];
        let (area, address) = areas.into_iter().find_map(|(area, address)| Some((area, address?)))?;
        let mut register = Register { area, address, format: keys.format, order: keys.order, bits: None };
        let count: u8 = if *kind == Kind::DoubleBitInput { 2 } else { 1 };
        let (mut skipped, register_bits) = (u32::from(step), 16 * u32::from(register.width()));
        if area.is_bits() {
            at.forbid(REGISTER_KEYS, "this applies only to registers");
            register.bits = Some((0, count));
        } else if let Some(bit) = keys.bit {
            // A range of states takes one bit after another, and goes on into the next register.
            let position = bit.0 as u32 + skipped * u32::from(count);
            if bit.0 as u32 >= register_bits || position % register_bits + u32::from(count) > register_bits {
                at.key("bit").error(format!("{} has bits 0 to {}; use one of those", keys.format, register_bits - 1));
            } else if matches!(keys.format, Format::F32 | Format::F64) || kind.is_output() {
                at.key("bit").error("a single bit cannot be written, or taken from a float; remove it");
            }
            (register.bits, skipped) = (Some(((position % register_bits) as u8, count)), position / register_bits);
        }
        if kind.is_output() && !matches!((area, kind), (Area::Holding, _) | (Area::Coil, Kind::BinaryOutput)) {
            at.key(key).error(format!(
                "{kind}s cannot write this; use {}",
                if kind.is_binary() { "`coil` or `holding`" } else { "`holding`" }
            ));
        }
        let (first, width) = (u32::from(address) + skipped * u32::from(register.width()), u32::from(register.width()));
        register.address = at.key(key).check(
            u16::try_from(first + width - 1)
                .map(|_| first as u16)
                .map_err(|_| "the addresses run past 65535; start lower"),
        )?;
        Some(register)
    }
}
