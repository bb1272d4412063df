//! A point with a backup, beside a plain point for each of its two origins. They are in no class, so
//! masters never see them.

use super::modbus_device::input_register;
use super::model::Feat;
use super::panel::{analog, online};
use super::scene::Scene;
use super::site::DEVICES;
use crate::actors::directory::OutstationHandle;
use crate::actors::points;
use crate::tests::rig::Rig;

const FIRST: u16 = 110;
const SECOND: u16 = 111;
const BACKED: u16 = 112;

/// More analog inputs. The two devices may be one, since the inputs differ.
pub fn inputs_yaml([first, second]: [usize; 2]) -> String {
    let first = origin_yaml(first, 0);
    let second = origin_yaml(second, 1);
    let backed = format!("{first}, backup: {{ {second} }}");
    let point = |(index, from)| {
        format!("        - {{ index: {index}, class: none, class_0: false, from: {{ {from} }} }}\n")
    };
    [(FIRST, first), (SECOND, second), (BACKED, backed)]
        .map(point)
        .concat()
}

fn origin_yaml(device: usize, slot: u16) -> String {
    let spec = &DEVICES[device];
    if spec.is_dnp3() {
        format!("source: {}, index: {slot}", spec.name)
    } else {
        format!("source: {}, holding: {}", spec.name, input_register(slot))
    }
}

/// The point shows the first of its origins that is online, and is offline if neither is.
pub fn check(scene: &mut Scene, rig: &Rig, outstation: &OutstationHandle) {
    let read = points::inspect(&outstation.points, |database| {
        [FIRST, SECOND, BACKED].map(|index| online(&database.reading(analog(index)).unwrap()))
    });
    let Ok([first, second, backed]) = rig.run(read) else {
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
}
