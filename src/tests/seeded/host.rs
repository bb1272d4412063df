//! The host under test through all its lives, with the disk and the system clock that outlast them.

use std::time::Duration;

use tokio::time::Instant;

use super::Millis;
use super::layout::Layout;
use super::scene::Scene;
use super::site::{MAX_STEP, SYSTEM_EPOCH};
use super::wire::Wire;
use crate::tests::disk::{Condition, Disk};
use crate::tests::rig::{Rig, Stopping};

/// With a healthy disk, whatever is older than this has been saved.
const COMMIT_LIMIT: Millis = 300;
/// The host tries a failed disk each second.
const DISK_RECOVERY: Millis = 1500;
const STOP_LIMIT: Millis = 5000 + 2 * MAX_STEP;
const HOUR: i64 = 3_600_000;

#[derive(Clone, Copy)]
pub enum Trouble {
    Failing,
    Hung,
}

/// One run of the process.
struct Life {
    rig: Rig,
    /// The same moment, by the runtime's clock and by the scene's.
    began: (Instant, Millis),
    /// The stop that is under way, and when it began.
    stop: Option<(Stopping, Millis)>,
}

impl Life {
    /// Lets the host run, and returns the scene's time.
    fn run(&self, length: Millis) -> Millis {
        let (instant, millis) = self.began;
        self.rig.run(async {
            if length > 0 {
                tokio::time::sleep(Duration::from_millis(length)).await;
            }
            millis + instant.elapsed().as_millis() as Millis
        })
    }
}

pub struct Host {
    life: Option<Life>,
    restart_at: Millis,
    disk: Disk,
    disk_latency: Duration,
    /// The end of the disk's present trouble.
    disk_mends_at: Option<Millis>,
    /// From when the host can be expected to have caught up with its writes.
    disk_trusted_from: Millis,
    /// What happened before this is on disk.
    saved_until: Millis,
    /// The sum of the steps of the system's clock.
    clock_error: i64,
}

impl Host {
    pub fn new(scene: &mut Scene) -> Self {
        let mut host = Self {
            life: None,
            restart_at: 0,
            disk: Disk::new(),
            disk_latency: Duration::from_millis(scene.pick(&[1, 10, 60])),
            disk_mends_at: None,
            disk_trusted_from: 0,
            saved_until: 0,
            clock_error: 0,
        };
        host.start(scene);
        host
    }

    fn start(&mut self, scene: &mut Scene) {
        note!(scene.now(), "== The host starts");
        self.mend_disk(scene);
        self.disk.set(Condition::Healthy(self.disk_latency));
        let wall = (SYSTEM_EPOCH + scene.now()).saturating_add_signed(self.clock_error);
        let rig = Rig::launch_at(wall, &scene.model.layout().yaml(), Some(&self.disk));
        let began = (rig.run(async { Instant::now() }), scene.now());
        self.life = Some(Life {
            rig,
            began,
            stop: None,
        });
        self.disk_trusted_from = scene.now();
        self.saved_until = scene.now();
    }

    fn running(&self) -> Option<&Life> {
        self.life.as_ref().filter(|life| life.stop.is_none())
    }

    /// Until the process has ended, even while it stops.
    pub fn rig(&self) -> Option<&Rig> {
        self.life.as_ref().map(|life| &life.rig)
    }

    pub fn is_running(&self) -> bool {
        self.running().is_some()
    }

    pub fn is_well(&self) -> bool {
        self.running()
            .is_some_and(|life| !life.rig.store_is_failing())
    }

    pub fn connect(&self, channel: &str) -> Option<Wire> {
        Some(Wire::new(self.running()?.rig.open(
            channel,
            "127.0.0.1:1",
            1 << 16,
        )))
    }

    /// Moves the scene's time on by about `length`.
    pub fn advance(&mut self, scene: &mut Scene, length: Millis) {
        if self.life.is_none() && self.restart_at <= scene.now() {
            self.start(scene);
        }
        scene.model.now = match &self.life {
            Some(life) => life.run(length),
            None => scene.now() + length,
        };
        if !self.is_running() {
            scene.model.trouble_host();
        }
        match self.disk_mends_at {
            Some(at) if at <= scene.now() => self.mend_disk(scene),
            Some(_) => scene.model.trouble_disk(),
            None if self.disk_trusted_from <= scene.now() => {
                self.saved_until = self
                    .saved_until
                    .max(scene.now().saturating_sub(COMMIT_LIMIT));
            }
            None => {}
        }
    }

    /// A host that is down reads the file when it next starts.
    pub fn reload(&mut self, scene: &mut Scene, layout: Layout) {
        let began = scene.now();
        if let Some(life) = self.running() {
            life.rig.reload(&layout.yaml());
            scene.model.now = life.run(0);
            assert!(
                scene.now() < began + MAX_STEP,
                "a reload took from {began} to {}",
                scene.now()
            );
        }
        scene.model.reload(began, layout);
    }

    pub fn begin_stop(&mut self, scene: &Scene) {
        if let Some(life) = &mut self.life
            && life.stop.is_none()
        {
            life.stop = Some((life.rig.begin_stop(), scene.now()));
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.life.is_some() && !self.is_running()
    }

    pub fn has_stopped(&self, scene: &Scene) -> bool {
        let Some(Life {
            stop: Some((stopping, began)),
            ..
        }) = &self.life
        else {
            return false;
        };
        assert!(
            scene.now() <= began + STOP_LIMIT,
            "the stop that began at {began} has not ended"
        );
        stopping.is_done()
    }

    /// Ends a host that has stopped. It has saved everything, unless the disk would not have it.
    pub fn end(&mut self, scene: &mut Scene) {
        let disk_is_sound = self.disk_mends_at.is_none() && self.disk_trusted_from <= scene.now();
        self.bury(scene, (!disk_is_sound).then_some(self.saved_until));
    }

    pub fn kill(&mut self, scene: &mut Scene) {
        if self.life.is_some() {
            self.bury(scene, Some(self.saved_until));
        }
    }

    fn bury(&mut self, scene: &mut Scene, unsaved_from: Option<Millis>) {
        note!(
            scene.now(),
            "== The host is gone, and may have forgotten all from {unsaved_from:?}"
        );
        self.check_panics();
        self.life = None;
        self.restart_at = scene.now() + scene.rng.u64(20..600);
        scene.model.end_host(unsaved_from);
    }

    pub fn trouble_disk(&mut self, scene: &Scene, trouble: Trouble, until: Millis) {
        note!(scene.now(), "the disk is out until {until}");
        self.disk_mends_at = Some(until);
        self.disk.set(match trouble {
            Trouble::Failing => Condition::Failing,
            Trouble::Hung => Condition::Hung,
        });
    }

    pub fn mend_disk(&mut self, scene: &Scene) {
        if self.disk_mends_at.is_some() {
            note!(scene.now(), "== The disk is well again");
            self.disk_mends_at = None;
            self.disk_trusted_from = scene.now() + DISK_RECOVERY;
            self.disk.set(Condition::Healthy(self.disk_latency));
        }
    }

    pub fn step_clock(&mut self, scene: &mut Scene) {
        let Some(life) = &self.life else { return };
        let step = scene.pick(&[-HOUR, -3000, 3000, HOUR]);
        note!(scene.now(), "the system's clock moves by {step}");
        life.rig.step_wall(step);
        self.clock_error += step;
        scene.model.step_clock();
    }

    pub fn check_panics(&self) {
        if let Some(life) = &self.life {
            assert_eq!(life.rig.shared.stats.panics.total(), 0, "an actor panicked");
        }
    }
}
