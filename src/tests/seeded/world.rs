//! One seed: a storm of faults, and then a calm in which all must come right.

use fastrand::Rng;

use super::Millis;
use super::dnp3_device::EVENT_CAPACITY;
use super::host::{Host, Trouble};
use super::layout::{Layout, STATION_OUTPUTS};
use super::line::Line;
use super::master::Master;
use super::model::Model;
use super::panel::Panel;
use super::scans::{self, Scans};
use super::scene::{Fault, Scene};
use super::site::{DEVICES, INPUTS, LINES, MAX_STEP, Origin, SEATS, SWITCHES};

const STORM: Millis = 14_000;
/// The calm lasts at least this long, so that a repeat has time to show.
const SHORTEST_CALM: Millis = 2000;
const LONGEST_CALM: Millis = 40_000;
/// The mean time between two changes of an input, and between two controls.
const CHANGE_INTERVAL: Millis = 400;
const CONTROL_INTERVALS: [Millis; 3] = [500, 1500, 4000];
const SWITCH_INTERVAL: Millis = 1500;
/// Pulses are brief, so what could make the host forget one strikes more often during them.
const PULSE_HAZARDS: [Fault; 4] = [Fault::Kill, Fault::Stop, Fault::DiskFails, Fault::OffScan];
const HAZARD_INTERVAL: Millis = 1000;

pub struct World {
    scene: Scene,
    host: Host,
    lines: Vec<Line>,
    masters: Vec<Master>,
    panel: Panel,
    scans: Scans,
    /// How many of the switches have had their control.
    switches_used: usize,
    control_interval: Millis,
}

impl World {
    pub fn new(seed: u64) -> Self {
        // The host draws on the thread's generator, and the scenario on its own.
        fastrand::seed(seed);
        let mut rng = Rng::with_seed(seed);
        let layout = Layout::new(&mut rng);
        let mut scene = Scene::new(rng, Model::new(layout.clone()));
        note!(
            0,
            "faults: {:?}\n{:?}\n{}",
            scene.enabled,
            layout.habits,
            layout.yaml()
        );

        let mut lines = Vec::new();
        for line in 0..LINES.len() {
            if layout
                .devices
                .iter()
                .any(|&device| DEVICES[device].line == line)
            {
                lines.push(Line::new(&mut scene, line));
            }
        }
        let mut masters = Vec::new();
        for seat in 0..SEATS.len() {
            masters.push(Master::new(&mut scene, seat));
        }
        let control_interval = scene.pick(&CONTROL_INTERVALS);
        let host = Host::new(&mut scene);
        Self {
            scene,
            host,
            lines,
            masters,
            panel: Panel::new(seed),
            scans: Scans::default(),
            switches_used: 0,
            control_interval,
        }
    }

    pub fn run(mut self) -> Scene {
        while self.scene.now() < STORM {
            let length = self.scene.rng.u64(1..=MAX_STEP);
            self.step(length);
            self.work(length);
            let odds = Fault::OF_MOMENTS.map(|(fault, interval)| (fault, interval / length));
            if let Some(fault) = self.scene.draw(&odds) {
                self.inflict(fault);
            } else if self.scene.model.has_pulse_on() {
                let odds = PULSE_HAZARDS.map(|fault| (fault, HAZARD_INTERVAL / length));
                if let Some(fault) = self.scene.draw(&odds) {
                    self.inflict(fault);
                }
            }
        }
        self.calm();
        self.host.check_panics();
        self.panel.finish(&mut self.scene, self.host.rig().unwrap());
        self.scene.model.finish();
        self.scene
    }

    /// Lets the host run for `length`, and then each peer.
    fn step(&mut self, length: Millis) {
        self.host.advance(&mut self.scene, length);
        self.panel.step(&mut self.scene, self.host.rig());
        self.scans.step(&mut self.scene, self.host.rig());
        for line in &mut self.lines {
            line.step(&mut self.scene);
        }
        for master in &mut self.masters {
            master.step(&mut self.scene, &self.host);
        }
        if self.host.has_stopped(&self.scene) {
            for master in &mut self.masters {
                master.close(&mut self.scene);
            }
            self.host.end(&mut self.scene);
            self.scans.step(&mut self.scene, None);
        }
    }

    /// The ordinary life of the site: inputs change, and operators send controls.
    fn work(&mut self, length: Millis) {
        let changes = self.scene.rng.u64(..CHANGE_INTERVAL) < length;
        if changes {
            let device = self.pick_device();
            self.change(device);
        }
        let operates = self.scene.rng.u64(..self.control_interval) < length;
        if operates {
            let point = self.scene.rng.usize(..STATION_OUTPUTS);
            let masters = self.scene.pick(&[1, 1, 2]);
            for _ in 0..masters {
                let seat = self.scene.rng.usize(..SEATS.len());
                let selects = self.scene.rng.bool();
                self.masters[seat].operate(&mut self.scene, point, selects);
            }
        }
        let switches = self.scene.rng.u64(..SWITCH_INTERVAL) < length;
        if switches && self.switches_used < SWITCHES.into() {
            let seat = self.scene.rng.usize(..SEATS.len());
            let selects = self.scene.rng.bool();
            let point = STATION_OUTPUTS + self.switches_used;
            self.switches_used += 1;
            self.masters[seat].operate(&mut self.scene, point, selects);
        }
    }

    fn pick_device(&mut self) -> usize {
        let devices = self.scene.model.layout().devices.clone();
        self.scene.pick(&devices)
    }

    fn change(&mut self, device: usize) {
        let slot = self.scene.rng.u16(..INPUTS);
        let value = self.scene.model.change(Origin { device, slot });
        note!(self.scene.now(), "{value:?} begins");
        line_of(&mut self.lines, device).change(&mut self.scene, value);
    }

    fn inflict(&mut self, fault: Fault) {
        note!(self.scene.now(), "== {fault:?}");
        let until = self.scene.outage_end();
        match fault {
            Fault::DeviceHangs | Fault::DeviceDies | Fault::DeviceFlickers | Fault::CutLine => {
                self.strike_device(fault, until)
            }
            Fault::Burst => {
                let device = self.pick_device();
                for _ in 0..self.scene.rng.usize(3..EVENT_CAPACITY + 4) {
                    self.change(device);
                }
            }
            Fault::CutMaster => {
                let seat = self.scene.rng.usize(..SEATS.len());
                self.masters[seat].cut(&mut self.scene, until);
            }
            Fault::ToggleNeighbour => self.reload(|layout, _| layout.toggle_neighbour()),
            Fault::ChangeSetting => self.reload(Layout::change_setting),
            Fault::Rebind => self.reload(Layout::rebind),
            Fault::ShuffleMasters => self.reload(Layout::shuffle_masters),
            Fault::Rename => self.reload(Layout::rename),
            Fault::Stop => self.host.begin_stop(&self.scene),
            Fault::Kill => self.kill(),
            Fault::DiskFails => self.host.trouble_disk(&self.scene, Trouble::Failing, until),
            Fault::DiskHangs => self.host.trouble_disk(&self.scene, Trouble::Hung, until),
            Fault::ClockStep => self.host.step_clock(&mut self.scene),
            Fault::OffScan | Fault::PollNow => self.visit_source(fault, until),
            of_a_message => unreachable!("{of_a_message:?}"),
        }
    }

    fn strike_device(&mut self, fault: Fault, until: Millis) {
        let device = self.pick_device();
        note!(
            self.scene.now(),
            "it strikes {} until {until}",
            DEVICES[device].name
        );
        let line = line_of(&mut self.lines, device);
        match fault {
            Fault::DeviceHangs => line.hang(device, until),
            Fault::DeviceFlickers => line.flicker(device, until),
            Fault::DeviceDies => line.kill(&mut self.scene, device, until),
            _ => line.cut(&mut self.scene, until),
        }
    }

    fn visit_source(&mut self, fault: Fault, until: Millis) {
        let device = self.pick_device();
        let Some(rig) = self.host.rig().filter(|_| self.host.is_running()) else {
            return;
        };
        match fault {
            Fault::OffScan => self.scans.take_off(&mut self.scene, rig, device, until),
            _ => scans::poll_now(rig, device),
        }
    }

    fn kill(&mut self) {
        let now = self.scene.now();
        for master in &mut self.masters {
            master.cut(&mut self.scene, now);
        }
        self.host.kill(&mut self.scene);
        self.scans.step(&mut self.scene, None);
    }

    fn reload(&mut self, edit: impl FnOnce(&mut Layout, &mut Rng)) {
        // A host that is stopping would go on by the old file for a while.
        if self.host.is_stopping() {
            return;
        }
        let mut layout = self.scene.model.layout().clone();
        edit(&mut layout, &mut self.scene.rng);
        note!(self.scene.now(), "the file now has {}", layout.summary());
        for (seat, master) in self.masters.iter_mut().enumerate() {
            if !layout.has_seat(seat) {
                master.unseat(&mut self.scene);
            }
        }
        self.host.reload(&mut self.scene, layout);
    }

    fn calm(&mut self) {
        note!(self.scene.now(), "== Calm");
        self.scene.enabled.clear();
        self.host.mend_disk(&self.scene);
        self.scans.mend();
        for line in &mut self.lines {
            line.mend();
        }
        while self.host.is_stopping() {
            self.step(MAX_STEP);
        }
        self.reload(|layout, _| layout.restore());
        for master in &mut self.masters {
            master.mend();
        }

        let calm_from = self.scene.now();
        let mut next_look = calm_from + SHORTEST_CALM;
        loop {
            while self.scene.now() < next_look {
                self.step(MAX_STEP);
            }
            let Some(outstanding) = self.outstanding(calm_from) else {
                return;
            };
            assert!(
                self.scene.now() < calm_from + LONGEST_CALM,
                "long after the last fault, {outstanding}"
            );
            next_look += 500;
        }
    }

    fn outstanding(&self, calm_from: Millis) -> Option<String> {
        if !self.host.is_well() {
            return Some("the host is down, or its store is failing".into());
        }
        if self.masters.iter().any(Master::is_operating) {
            return Some("a control is under way".into());
        }
        if self.lines.iter().any(Line::holds_events) {
            return Some("a device still holds events".into());
        }
        self.scene.model.outstanding(calm_from)
    }
}

fn line_of(lines: &mut [Line], device: usize) -> &mut Line {
    lines
        .iter_mut()
        .find(|line| line.id == DEVICES[device].line)
        .unwrap()
}
