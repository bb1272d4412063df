//! A person at the HTTP interface, who moves each outstation's permit and reads its points and its
//! history.
//!
//! Each outstation has a sum of two of its inputs, and one output that is interlocked by the
//! permit. These points are in no class, so masters never see them.

use fastrand::Rng;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use super::Millis;
use super::layout::STATION_OUTPUTS;
use super::merged;
use super::model::Feat;
use super::scene::Scene;
use super::site::{NORTH, STATIONS};
use crate::actors::directory::OutstationHandle;
use crate::actors::points::{self, Change, Gone, Wait};
use crate::outstation::history::{History, Occurrence};
use crate::outstation::points::{Reading, Update};
use crate::protocol::app::{Command, Status};
use crate::protocol::point::{Flags, Kind, PointId};
use crate::protocol::time::{Stamp, Timestamp};
use crate::store::Durability;
use crate::tests::rig::Rig;

pub const GUARDED_OUTPUT: usize = STATION_OUTPUTS - 1;
pub const STATION_YAML: &str = "    history: { capacity: 100000 }\n";
/// More of the analog inputs, after those named `in0` and `in1`.
pub const INPUTS_YAML: &str =
    "        - { index: 100, name: permit, value: 1, class: none, class_0: false }
        - { index: 101, name: shut, calculate: '!permit', class: none, class_0: false }
        - { index: 102, calculate: 'in0 + 2 * in1', class: none, class_0: false }\n";

const PERMIT: PointId = analog(100);
const SUM: PointId = analog(102);
/// The mean time between two moves of one permit.
const MOVE_INTERVAL: Millis = 1500;

pub const fn analog(index: u16) -> PointId {
    PointId {
        kind: Kind::AnalogInput,
        index,
    }
}

pub fn interlock_yaml(output: usize) -> &'static str {
    if output == GUARDED_OUTPUT {
        ", interlock: '!shut'"
    } else {
        ""
    }
}

/// A move of a permit. Its number goes as its time, by which the history shows it.
struct Move {
    station: usize,
    number: u64,
    answer: LocalBoxFuture<'static, Result<Durability, Gone>>,
}

pub struct Panel {
    /// Its own, so that the storm does not depend on it.
    rng: Rng,
    looked_at: Millis,
    moves: u64,
    backup_age: merged::BackupAge,
    unanswered: Vec<Move>,
    /// For each station, the numbers of the moves that were acknowledged.
    acknowledged: [Vec<u64>; STATIONS.len()],
}

impl Panel {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(!seed),
            looked_at: 0,
            moves: 0,
            backup_age: merged::BackupAge::default(),
            unanswered: Vec::new(),
            acknowledged: Default::default(),
        }
    }

    /// Must follow each run of the host, before the devices hear what it sent.
    pub fn step(&mut self, scene: &mut Scene, rig: Option<&Rig>) {
        self.collect_answers();
        let since = std::mem::replace(&mut self.looked_at, scene.now());
        let Some(rig) = rig else {
            return;
        };
        for outstation in rig.shared.fleet().each_outstation() {
            look(scene, rig, outstation);
            if station_of(outstation) == NORTH {
                merged::check(scene, rig, outstation, &mut self.backup_age);
            }
            if self.rng.u64(..MOVE_INTERVAL) < scene.now() - since {
                self.move_permit(scene, outstation);
                look(scene, rig, outstation);
            }
        }
    }

    /// Every acknowledged move is in the history, once and in order, and nothing there is untrue.
    pub fn finish(&mut self, scene: &mut Scene, rig: &Rig) {
        self.collect_answers();
        for outstation in rig.shared.fleet().each_outstation() {
            let read = points::inspect(&outstation.points, |database| database.history().cloned());
            let history = rig.run(read).unwrap().unwrap();
            let of_permit = history.entries().filter(|entry| entry.subject.id == PERMIT);
            let recorded: Vec<u64> = of_permit.map(|entry| entry.time().millis()).collect();
            assert!(
                recorded.is_sorted_by(|earlier, later| earlier < later),
                "the history repeats or reorders moves: {recorded:?}"
            );
            for number in &self.acknowledged[station_of(outstation)] {
                assert!(
                    recorded.contains(number),
                    "move {number} was acknowledged, and is not in the history: {recorded:?}"
                );
                scene.model.feats.push(Feat::HistoryKept);
            }
            replay(scene, &history);
        }
    }

    fn move_permit(&mut self, scene: &Scene, outstation: &OutstationHandle) {
        let (value, flags) = match self.rng.u8(..6) {
            0 => (0.0, Flags::ONLINE),
            1 => (1.0, Flags::COMM_LOST),
            _ => (1.0, Flags::ONLINE),
        };
        self.moves += 1;
        let update = Update {
            flags,
            stamp: Some(Stamp::supplied(Timestamp::from_millis(self.moves))),
            is_event: true,
            ..Update::online(PERMIT, value)
        };
        let name = outstation.plan.name();
        note!(
            scene.now(),
            "move {} of {name}'s permit: {value}, {flags:?}",
            self.moves
        );
        let work: Change = Box::new(|database, now| database.handle_updates(now, [update]));
        self.unanswered.push(Move {
            station: station_of(outstation),
            number: self.moves,
            answer: points::change(&outstation.points, Wait::UntilStored, work).boxed_local(),
        });
    }

    fn collect_answers(&mut self) {
        for mut open in std::mem::take(&mut self.unanswered) {
            match (&mut open.answer).now_or_never() {
                None => self.unanswered.push(open),
                Some(Ok(Durability::Stored)) => self.acknowledged[open.station].push(open.number),
                Some(Ok(Durability::NotStored) | Err(Gone)) => {}
            }
        }
    }
}

fn station_of(outstation: &OutstationHandle) -> usize {
    let address = outstation.plan.address.0;
    let mut stations = STATIONS.iter();
    stations.position(|spec| spec.address == address).unwrap()
}

/// Tells the model how the inputs and the permit stand, and checks the sum.
fn look(scene: &mut Scene, rig: &Rig, outstation: &OutstationHandle) {
    let station = station_of(outstation);
    let count = scene.model.layout().stations[station].inputs.len() as u16;
    let read = points::inspect(&outstation.points, move |database| {
        let reading = |id| database.reading(id).unwrap();
        let inputs = (0..count).map(|index| online(&reading(analog(index))).is_some());
        (
            [PERMIT, analog(0), analog(1), SUM].map(reading),
            inputs.collect::<Vec<_>>(),
        )
    });
    let Ok(([permit, first, second, sum], are_online)) = rig.run(read) else {
        return;
    };
    scene.model.see_inputs(station, &are_online);
    let is_given = online(&permit) == Some(1.0);
    scene.model.see_permit(station, is_given);
    check_sum(scene, [online(&first), online(&second)], &sum);
}

/// Each sum follows from the entries before it, and each control that succeeded had acted.
fn replay(scene: &mut Scene, history: &History) {
    let mut inputs = [None; 2];
    for entry in history.entries() {
        let id = entry.subject.id;
        match &entry.occurrence {
            Occurrence::Change(reading) if id == analog(0) || id == analog(1) => {
                inputs[usize::from(id.index)] = online(reading);
            }
            // A restart takes inputs offline with no entry, so only a sum that is online can be
            // judged.
            Occurrence::Change(sum) if id == SUM && online(sum).is_some() => {
                check_sum(scene, inputs, sum);
            }
            Occurrence::Control(record, _) if record.status == Status::SUCCESS => {
                if let Command::Analog(_, control) = record.control.command {
                    scene.model.check_acted(control as u16);
                }
            }
            _ => {}
        }
    }
}

fn check_sum(scene: &mut Scene, inputs: [Option<f64>; 2], sum: &Reading) {
    let expected = match inputs {
        [Some(first), Some(second)] => Some(first + 2.0 * second),
        _ => None,
    };
    assert_eq!(online(sum), expected, "the sum of {inputs:?} is {sum:?}");
    if expected.is_some() {
        scene.model.achieve(Feat::SumChecked);
    }
}

pub fn online(reading: &Reading) -> Option<f64> {
    let is_online = reading.flags.contains(Flags::ONLINE);
    is_online.then(|| reading.value.number())
}
