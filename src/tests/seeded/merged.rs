//! Points that are merged from two origins: one with a backup, and a double-bit pair. Beside them is
//! a plain point for each origin. They are in no class, so masters never see them.

use super::modbus_device::input_register;
use super::model::Feat;
use super::panel::{analog, online};
use super::scene::Scene;
use super::site::DEVICES;
use crate::actors::directory::OutstationHandle;
use crate::actors::points;
use crate::protocol::point::{Kind, PointId};
use crate::tests::rig::Rig;

const FIRST: u16 = 110;
const SECOND: u16 = 111;
const BACKED: u16 = 112;
/// The pair is the lowest bit of this and of `FIRST`, which have one device.
const SIBLING: u16 = 113;
const PAIR: PointId = PointId {
    kind: Kind::DoubleBitInput,
    index: 0,
};

/// More analog inputs, and then the double-bit input. The two devices may be one.
pub fn inputs_yaml([device, other]: [usize; 2]) -> String {
    let first = origin_yaml(device, 0);
    let second = origin_yaml(other, 1);
    let backed = format!("{first}, backup: {{ {second} }}");
    let sibling = origin_yaml(device, 1);
    let pair = format!(
        "source: {}, open: {{ {}, bit: 0 }}, closed: {{ {}, bit: 0 }}",
        DEVICES[device].name,
        place_yaml(device, 0),
        place_yaml(device, 1)
    );
    let point = |(index, from)| {
        format!("        - {{ index: {index}, class: none, class_0: false, from: {{ {from} }} }}\n")
    };
    let analogs = [
        (FIRST, first),
        (SECOND, second),
        (BACKED, backed),
        (SIBLING, sibling),
    ];
    analogs.map(point).concat() + "      double_bit_inputs:\n" + &point((PAIR.index, pair))
}

fn origin_yaml(device: usize, slot: u16) -> String {
    format!(
        "source: {}, {}",
        DEVICES[device].name,
        place_yaml(device, slot)
    )
}

fn place_yaml(device: usize, slot: u16) -> String {
    if DEVICES[device].is_dnp3() {
        format!("index: {slot}")
    } else {
        format!("holding: {}", input_register(slot))
    }
}

/// The backed point shows the first of its origins that is online. The pair is online only while
/// both contacts are.
pub fn check(scene: &mut Scene, rig: &Rig, outstation: &OutstationHandle) {
    let read = points::inspect(&outstation.points, |database| {
        let ids = [
            analog(FIRST),
            analog(SECOND),
            analog(BACKED),
            analog(SIBLING),
            PAIR,
        ];
        ids.map(|id| online(&database.reading(id).unwrap()))
    });
    let Ok([first, second, backed, sibling, pair]) = rig.run(read) else {
        return;
    };
    assert_eq!(
        backed,
        first.or(second),
        "the origins of a backed point have {first:?} and {second:?}"
    );
    if first.is_none() && second.is_some() {
        scene.model.achieve(Feat::BackupShown);
    }
    let contacts = first.zip(sibling);
    let state = contacts.map(|(open, closed)| open % 2.0 + 2.0 * (closed % 2.0));
    assert_eq!(pair, state, "the contacts of a pair have {contacts:?}");
    if state.is_some() {
        scene.model.achieve(Feat::PairChecked);
    }
}
