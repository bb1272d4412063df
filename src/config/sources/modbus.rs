//! The keys of a Modbus source.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{DeviceMaker, FromEntry, SourceEntry, Syntax};
use crate::config::scalars::{Many, Sentinel};
use crate::modbus::{Area, Format, Register};
use crate::outstation::settings::keys;
use crate::protocol::point::Kind;
use crate::sources::modbus::ModbusDevice;
use crate::sources::{Device, Origin};
use crate::units::Within;

const PORT: u16 = 502;
const AREA_KEYS: &[&str] = &["holding", "input", "coil", "discrete"];
const REGISTER_KEYS: &[&str] = &["format", "order", "bit"];

pub(super) const SYNTAX: Syntax = Syntax {
    name: "modbus",
    source_keys: ModbusKeys::KEYS,
    from_keys: &[
        "holding", "input", "coil", "discrete", "format", "order", "bit", "poll", "pulse",
    ],
    read,
    origin,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Framing {
    Tcp,
    Rtu,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum WriteFunctions {
    Single,
    Multiple,
}

keys! {
    ModbusKeys {
        /// tcp:// or tls:// with an address, or a serial port.
        modbus: Many<String> = Many::default(),
        unit: u8 = 1,
        /// By default RTU on a serial port and TCP otherwise.
        framing: Option<Framing> = None,
        /// The most unwanted registers that one read may span.
        max_gap: Within<0, 123> = Within(8),
        max_registers: Within<1, 125> = Within(125),
        /// `multiple` always writes with functions 15 and 16.
        write: WriteFunctions = WriteFunctions::Single,
    }
}

fn read<'a>(entry: &'a SourceEntry<'a>) -> Option<DeviceMaker<'a>> {
    let at = entry.at;
    let keys: ModbusKeys = at.only(ModbusKeys::KEYS).read()?;
    Some(Box::new(move |member| {
        let dial = entry.wire.dial("modbus", &keys.modbus.0, member, PORT)?;
        if dial.is_datagram() {
            at.key("modbus")
                .error("Modbus does not run over UDP here; use tcp://");
        }
        let rtu = keys
            .framing
            .map_or(dial.serial().is_some(), |framing| framing == Framing::Rtu);
        if rtu && keys.unit == 0 {
            at.key("unit")
                .error("unit 0 is the broadcast on an RTU line; use 1 to 247");
        }
        Some(Device::Modbus(ModbusDevice {
            dial,
            unit: keys.unit,
            rtu,
            poll: *entry.keys.poll,
            timeout: *entry.keys.timeout,
            max_gap: keys.max_gap.0 as u16,
            max_registers: keys.max_registers.0 as u16,
            writes_multiple: keys.write == WriteFunctions::Multiple,
        }))
    }))
}

fn origin(from: &FromEntry<'_>, step: u16, _: Option<&str>) -> Option<Origin> {
    from.require_number()?;
    let FromEntry { at, keys, kind, .. } = from;
    let key = at.one_of(AREA_KEYS)?;
    let areas = [
        (Area::Holding, keys.holding),
        (Area::Input, keys.input),
        (Area::Coil, keys.coil),
        (Area::Discrete, keys.discrete),
    ];
    let (area, address) = areas
        .into_iter()
        .find_map(|(area, address)| Some((area, address?)))?;
    let mut register = Register {
        area,
        address,
        format: keys.format,
        order: keys.order,
        bits: None,
    };
    let skipped = place_bits(from, &mut register, step);
    if kind.is_output()
        && !matches!(
            (area, kind),
            (Area::Holding, _) | (Area::Coil, Kind::BinaryOutput)
        )
    {
        let writable = if kind.is_binary() {
            "`coil` or `holding`"
        } else {
            "`holding`"
        };
        at.key(key)
            .error(format!("{kind}s cannot write this; use {writable}"));
    }
    let width = u32::from(register.width());
    let first = u32::from(address) + skipped * width;
    if first + width - 1 > u32::from(u16::MAX) {
        at.key(key)
            .error("the addresses run past 65535; start lower");
        return None;
    }
    register.address = first as u16;
    Some(Origin::Modbus(register))
}

/// Sets which bits the point takes, and returns how many whole values the points before it in the
/// range have taken.
fn place_bits(from: &FromEntry<'_>, register: &mut Register, step: u16) -> u32 {
    let FromEntry { at, keys, kind, .. } = from;
    let count: u8 = if *kind == Kind::DoubleBitInput { 2 } else { 1 };
    if register.area.is_bits() {
        at.forbid(REGISTER_KEYS, "this applies only to registers");
        register.bits = Some((0, count));
        return step.into();
    }
    let Some(bit) = keys.bit.map(|bit| bit.0 as u32) else {
        return step.into();
    };
    // A range of states takes one bit after another, and goes on into the next register.
    let register_bits = u16::BITS * u32::from(register.width());
    let position = bit + u32::from(step) * u32::from(count);
    if bit >= register_bits || position % register_bits + u32::from(count) > register_bits {
        at.key("bit").error(format!(
            "{} has bits 0 to {}; use one of those",
            keys.format,
            register_bits - 1
        ));
    } else if matches!(keys.format, Format::F32 | Format::F64) {
        at.key("bit")
            .error("a single bit cannot be taken from a float; remove it");
    } else if *kind == Kind::AnalogOutput {
        at.key("bit")
            .error("an analog output cannot write a single bit; use a binary output");
    }
    register.bits = Some(((position % register_bits) as u8, count));
    position / register_bits
}

/// The number that a register which holds the sentinel is decoded as.
pub(super) fn decoded(from: &FromEntry<'_>, sentinel: Sentinel) -> Option<f64> {
    let FromEntry { at, keys, kind, .. } = from;
    let register = Register {
        area: Area::Holding,
        address: 0,
        format: keys.format,
        order: keys.order,
        bits: None,
    };
    let bits = u16::BITS * u32::from(register.width());
    // Such a point takes its bit from the whole number, which a float must hold exactly.
    let has_bit = at.has("bit") || at.key("open").has("bit") || at.key("closed").has("bit");
    if has_bit && (!kind.is_state() || kind.is_output() || bits > u32::BITS) {
        let reason = "with `bit`, this is for a binary or double-bit input from 16 or 32 bits";
        at.forbid(&["invalid"], reason);
    }
    // Manuals give a sentinel as signed or unsigned, whatever the format of its register.
    let patterns = -(1i128 << (bits - 1))..1i128 << bits;
    let whole = match (sentinel, keys.format) {
        (Sentinel::Pattern(pattern), _) => Some(pattern.into()),
        (_, Format::F32) => return Some((sentinel.number() as f32).into()),
        (_, Format::F64) => return Some(sentinel.number()),
        (Sentinel::Whole(whole), _) => Some(whole),
        (Sentinel::Fraction(number), _) => (number.fract() == 0.0).then_some(number as i128),
    };
    let Some(whole) = whole.filter(|whole| patterns.contains(whole)) else {
        let message = format!(
            "{} cannot hold {}; give the value as the device sends it, before `multiplier`",
            keys.format,
            sentinel.number()
        );
        at.key("invalid").error(message);
        return None;
    };
    let number = register.decode_pattern(whole.rem_euclid(patterns.end) as u64);
    // What is not a number is invalid anyway, and would make two equal settings differ.
    number.is_finite().then_some(number)
}
