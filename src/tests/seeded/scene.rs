//! What all peers share: the time, the dice, the faults of this seed, and the model that they
//! report to.

use fastrand::Rng;

use super::Millis;
use super::habits::Habit;
use super::model::Model;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    LostRequest,
    LostReply,
    LateReply,
    DoubledReply,
    RefusedControl,
    UnreadableObject,
    DeviceFailure,
    DeviceBusy,
    GatewayTimeout,
    LostResponse,
    LostConfirm,
    SlowConfirm,
    RetryOnNewConnection,
    PollFromSecondAddress,
    DeviceHangs,
    DeviceDies,
    DeviceFlickers,
    Burst,
    CutLine,
    CutMaster,
    ToggleNeighbour,
    ChangeSetting,
    Rebind,
    ShuffleMasters,
    Rename,
    Stop,
    Kill,
    DiskFails,
    DiskHangs,
    ClockStep,
    OffScan,
    PollNow,
}

impl Fault {
    /// Those that strike a message.
    const OF_MESSAGES: [Self; 14] = [
        Self::LostRequest,
        Self::LostReply,
        Self::LateReply,
        Self::DoubledReply,
        Self::RefusedControl,
        Self::UnreadableObject,
        Self::DeviceFailure,
        Self::DeviceBusy,
        Self::GatewayTimeout,
        Self::LostResponse,
        Self::LostConfirm,
        Self::SlowConfirm,
        Self::RetryOnNewConnection,
        Self::PollFromSecondAddress,
    ];

    /// Those that strike at any moment, each with the mean time between two.
    pub const OF_MOMENTS: [(Self, Millis); 18] = [
        (Self::DeviceHangs, 6000),
        (Self::DeviceDies, 6000),
        (Self::DeviceFlickers, 3000),
        (Self::Burst, 5000),
        (Self::CutLine, 4000),
        (Self::CutMaster, 2000),
        (Self::ToggleNeighbour, 2500),
        (Self::ChangeSetting, 3000),
        (Self::Rebind, 3000),
        (Self::ShuffleMasters, 3000),
        (Self::Rename, 6000),
        (Self::Stop, 7000),
        (Self::Kill, 7000),
        (Self::DiskFails, 6000),
        (Self::DiskHangs, 8000),
        (Self::ClockStep, 5000),
        (Self::OffScan, 6000),
        (Self::PollNow, 2000),
    ];

    /// Those that may take a device down whatever its retries, and so excuse any comm-lost.
    const GRAVE: [Self; 11] = [
        Self::LateReply,
        Self::DoubledReply,
        Self::DeviceHangs,
        Self::DeviceDies,
        Self::DeviceFlickers,
        Self::CutLine,
        Self::Stop,
        Self::Kill,
        Self::DiskFails,
        Self::DiskHangs,
        Self::OffScan,
    ];

    pub fn all() -> impl Iterator<Item = Self> {
        Self::OF_MESSAGES
            .into_iter()
            .chain(Self::OF_MOMENTS.map(|(fault, _)| fault))
    }
}

pub struct Scene {
    pub rng: Rng,
    pub model: Model,
    /// The faults that may strike. There are none once the storm is over.
    pub enabled: Vec<Fault>,
    pub struck: Vec<Fault>,
}

impl Scene {
    pub fn new(mut rng: Rng, model: Model) -> Self {
        // A few kinds at a time reach states that all kinds at once would never let arise.
        let percent = rng.u32(10..60);
        let mut enabled = Vec::new();
        for fault in Fault::all() {
            let roll = rng.u32(..100);
            if roll < percent {
                enabled.push(fault);
            }
        }
        let is_gentle = rng.u8(..8) == 0;
        if is_gentle {
            enabled.retain(|fault| !Fault::GRAVE.contains(fault) && *fault != Fault::LostReply);
            enabled.push(Fault::LostReply);
        }
        Self {
            rng,
            model,
            enabled,
            struck: Vec::new(),
        }
    }

    pub fn now(&self) -> Millis {
        self.model.now
    }

    pub fn has(&self, habit: Habit) -> bool {
        self.model.habits().has(habit)
    }

    /// Rolls for each fault in turn, at odds of one in its number, and returns the first that
    /// strikes.
    pub fn draw(&mut self, odds: &[(Fault, u64)]) -> Option<Fault> {
        for &(fault, one_in) in odds {
            if !self.enabled.contains(&fault) {
                continue;
            }
            let roll = self.rng.u64(..one_in);
            if roll == 0 {
                self.struck.push(fault);
                return Some(fault);
            }
        }
        None
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    /// The end of an outage, which is as often brief as long enough for every timeout.
    pub fn outage_end(&mut self) -> Millis {
        let longest = self.pick(&[1000, 9000]);
        self.now() + self.rng.u64(20..longest)
    }
}
