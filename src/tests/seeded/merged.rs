//! Points that are merged from two origins: one with a backup, and a double-bit pair. Beside them is
//! a plain point for each origin. They are in no class, so masters never see them.

use super::modbus_device::input_register;
use super::model::Feat;
use super::panel::{analog, online};
use super::scene::Scene;
use super::site::DEVICES;
use crate::actors::directory::OutstationHandle;
use crate::actors::points;
use crate::outstation::history::{History, Occurrence};
use crate::protocol::point::{Kind, PointId};
use crate::sources::bindings_of;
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

/// Follows whether the backup's value can be older than the main source's last change.
#[derive(Default)]
pub struct BackupAge {
    main_change: Option<u64>,
    last_success: u64,
    polls_since_change: u32,
}

impl BackupAge {
    fn follow(&mut self, rig: &Rig, outstation: &OutstationHandle, main_change: Option<u64>) {
        let mapping = &outstation.mapping;
        let backup = bindings_of(&mapping.bindings, analog(BACKED))
            .last()
            .unwrap();
        let fleet = rig.shared.fleet();
        let source = fleet.sources.get(&*mapping.sources[backup.source].name);
        let last_success = source.map_or(0, |source| source.stats.last_success.get());
        if last_success != self.last_success && last_success != 0 {
            self.polls_since_change += 1;
        }
        if main_change != self.main_change {
            self.polls_since_change = 0;
        }
        self.last_success = last_success;
        self.main_change = main_change;
    }

    /// The first poll to end after the change may have begun before it.
    fn may_be_behind(&self) -> bool {
        self.polls_since_change < 2
    }
}

/// The serial number of the latest good value that the main source has given as a change.
fn last_main_change(history: &History) -> Option<u64> {
    let entry = history.entries().rev().find(|entry| {
        entry.subject.id == analog(FIRST)
            && matches!(&entry.occurrence, Occurrence::Change(reading) if online(reading).is_some())
    })?;
    Some(entry.serial)
}

/// The backed point shows the first of its origins that is online, but may wait for a backup that is
/// behind. The pair is online only while
/// both contacts are.
pub fn check(scene: &mut Scene, rig: &Rig, outstation: &OutstationHandle, age: &mut BackupAge) {
    let read = points::inspect(&outstation.points, |database| {
        let ids = [
            analog(FIRST),
            analog(SECOND),
            analog(BACKED),
            analog(SIBLING),
            PAIR,
        ];
        let values = ids.map(|id| online(&database.reading(id).unwrap()));
        (values, database.history().and_then(last_main_change))
    });
    let Ok(([first, second, backed, sibling, pair], main_change)) = rig.run(read) else {
        return;
    };
    age.follow(rig, outstation, main_change);
    let is_waiting = first.is_none() && backed.is_none() && age.may_be_behind();
    assert!(
        backed == first.or(second) || is_waiting,
        "a backed point has {backed:?}, and its origins {first:?} and {second:?}"
    );
    if first.is_none() && backed.is_some() {
        scene.model.achieve(Feat::BackupShown);
    }
    let contacts = first.zip(sibling);
    let state = contacts.map(|(open, closed)| open % 2.0 + 2.0 * (closed % 2.0));
    assert_eq!(pair, state, "the contacts of a pair have {contacts:?}");
    if state.is_some() {
        scene.model.achieve(Feat::PairChecked);
    }
}
