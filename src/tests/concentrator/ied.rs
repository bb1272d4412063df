//! A DNP3 device whose objects are written out, and which can be given any bad habit.

use std::collections::BTreeMap;

use super::devices::Wire;
use super::{caught_up, config};
use crate::protocol::hex;
use crate::tests::prelude::*;

pub const SOURCE: &str = "name: ied, dnp3: 'tcp://ied.test', address: 10, unsolicited: false, poll: 200ms, timeout: 300ms";
pub const INTEGRITY: &str = "013C02063C03063C04063C0106";
/// Analog input 0, with the value 7.
pub const SEVEN: &str = "1E01 00 00 00 01 07000000";

/// What the device does with a request, in place of the usual.
pub enum Habit {
    Usual,
    Ignore,
    Refuse,
    HangUp,
}

type Habits = Box<dyn FnMut(&str) -> Habit>;

pub struct Ied {
    pub wire: Wire,
    /// In hexadecimal, as are all objects here.
    pub class_0: String,
    /// What a read of each group gives. Any other is refused.
    pub groups: BTreeMap<u8, String>,
    /// They are all of class 1, and go once they are confirmed.
    pub events: String,
    /// They take the place of `events`, once those have gone.
    pub backlog: String,
    pub iin: Iin,
    /// Is given each request without its control octet.
    pub habit: Habits,
    /// Each request's function and objects, with its time.
    pub heard: Vec<(u64, String)>,
    /// The control octet of each link frame.
    pub link_controls: Vec<u8>,
    /// It is deaf until its link has been reset.
    pub needs_reset: bool,
    /// It takes no frame at all.
    pub is_deaf: bool,
    pub closes_when_idle: Option<u64>,
    pub ignores_confirms: bool,
    /// That of the latest request or confirm.
    pub sequence: u8,
    in_flight: Option<(u8, usize)>,
    last_heard: u64,
}

impl Ied {
    pub fn new(url: &str, class_0: &str) -> Self {
        Self {
            wire: Wire::new(url),
            class_0: class_0.into(),
            groups: BTreeMap::new(),
            events: String::new(),
            backlog: String::new(),
            iin: Iin::NONE,
            habit: Box::new(|_| Habit::Usual),
            heard: Vec::new(),
            link_controls: Vec::new(),
            needs_reset: false,
            is_deaf: false,
            closes_when_idle: None,
            ignores_confirms: false,
            sequence: 0,
            in_flight: None,
            last_heard: 0,
        }
    }

    /// The device of [`SOURCE`].
    pub fn with(class_0: &str) -> Self {
        Self::new("tcp://ied.test:20000", class_0)
    }

    /// `keys` add to those of [`SOURCE`].
    pub fn config(keys: &str, points: &str) -> String {
        let source = format!("{{ <<: {{ {SOURCE} }}, {keys} }}");
        config(&source, &format!("points: {{ {points} }}"))
    }

    /// A host that has had time to poll it, and its master.
    pub fn start(&mut self, keys: &str, points: &str) -> (Rig, Master) {
        let rig = Rig::start(&Self::config(keys, points));
        self.run(&rig, 100);
        let master = caught_up(&rig);
        (rig, master)
    }

    pub fn ignore_next(&mut self, mut requests: usize) {
        self.habit = Box::new(move |_| {
            let Some(left) = requests.checked_sub(1) else {
                return Habit::Usual;
            };
            requests = left;
            Habit::Ignore
        });
    }

    /// Refuses the requests for which `is_unknown` holds.
    pub fn refuse(&mut self, is_unknown: fn(&str) -> bool) {
        self.habit = Box::new(move |request| {
            if is_unknown(request) {
                Habit::Refuse
            } else {
                Habit::Usual
            }
        });
    }

    /// The requests that start so.
    pub fn requests(&self, start: &str) -> Vec<String> {
        let all = self.heard.iter().map(|(_, request)| request.clone());
        all.filter(|request| request.starts_with(start)).collect()
    }

    /// Its selects and operates.
    pub fn controls(&self) -> Vec<String> {
        let is_control = |request: &String| ("03".."07").contains(&&request[..2]);
        self.requests("").into_iter().filter(is_control).collect()
    }

    /// The master's response to a request, once the device has had time to play its part.
    pub fn relay(&mut self, rig: &Rig, master: &mut Master, request: &str) -> Response {
        master.send(request);
        self.run(rig, 50);
        master.receive()
    }

    pub fn run(&mut self, rig: &Rig, millis: u64) {
        Self::run_all(&mut [self], rig, millis);
    }

    pub fn run_all(devices: &mut [&mut Self], rig: &Rig, millis: u64) {
        for _ in 0..millis {
            rig.settle();
            for device in &mut *devices {
                device.step();
            }
        }
    }

    fn step(&mut self) {
        self.wire.tick();
        while let Some(raw) = self.wire.take_dnp3_frame() {
            self.last_heard = self.wire.now;
            self.take_frame(&raw);
        }
        self.wire.transmit();
        if self
            .closes_when_idle
            .is_some_and(|idle| self.last_heard + idle == self.wire.now)
        {
            self.wire.stream = None;
        }
    }

    fn take_frame(&mut self, raw: &[u8]) {
        if raw[4] != 10 || self.is_deaf {
            return;
        }
        self.link_controls.push(raw[3]);
        let function = raw[3] & 0x0F;
        self.needs_reset &= function != 0;
        if self.needs_reset {
            return;
        }
        if matches!(function, 0 | 3) {
            self.wire.reply(0, frame(0x00, 1, 10, &[]));
        }
        let blocks = raw[10..]
            .chunks(18)
            .flat_map(|block| &block[..block.len() - 2]);
        let fragment: Vec<u8> = blocks.skip(1).copied().collect();
        if let [control, request @ ..] = &fragment[..] {
            self.serve(control & 15, &hex(request, ""));
        }
    }

    fn serve(&mut self, sequence: u8, request: &str) {
        self.heard.push((self.wire.now, request.into()));
        self.sequence = sequence;
        let in_flight = self.in_flight.take().filter(|_| !self.ignores_confirms);
        if request == "00" {
            if let Some((_, length)) = in_flight.filter(|(awaited, _)| *awaited == sequence) {
                self.events.drain(..length);
                self.events += &std::mem::take(&mut self.backlog);
            }
            return;
        }
        let response = match (self.habit)(request) {
            Habit::Ignore => return,
            Habit::HangUp => {
                self.wire.stream = None;
                return;
            }
            Habit::Usual if request.starts_with("06") => return,
            Habit::Usual => self.usual(sequence, request),
            Habit::Refuse => hex(&(self.iin | Iin::OBJECT_UNKNOWN).0.to_le_bytes(), ""),
        };
        let control = if self.in_flight.is_some() { 0xE0 } else { 0xC0 };
        self.say(&format!("{:02X} 81 {response}", control | sequence));
    }

    pub fn say(&mut self, fragment: &str) {
        self.wire
            .reply(0, frame(0x44, 1, 10, &bytes(&format!("C0 {fragment}"))));
    }

    fn usual(&mut self, sequence: u8, request: &str) -> String {
        let mut iin = self.iin;
        let mut objects = String::new();
        match &request[..2] {
            "01" if request[2..].starts_with("3C") => {
                if request.contains("3C0206") && !self.events.is_empty() {
                    self.in_flight = Some((sequence, self.events.len()));
                    objects += &self.events;
                }
                if request.contains("3C0106") {
                    objects += &self.class_0;
                }
            }
            "01" => match self.groups.get(&bytes(&request[2..4])[0]) {
                Some(group) => objects += group,
                None => iin |= Iin::OBJECT_UNKNOWN,
            },
            "03" | "04" | "05" => objects += &request[2..],
            _ => {}
        }
        let has_unsent = !self.events.is_empty() && self.in_flight.is_none();
        let class_1_waits = Iin(2).when(has_unsent || !self.backlog.is_empty());
        hex(&(iin | class_1_waits).0.to_le_bytes(), "") + &objects
    }
}
