//! Faults on demand, in seeded mixtures that change under a master's feet. Whatever they do, the
//! master gets every event in the end, and no control acts twice or is falsely reported.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::json;

use super::codec::*;
use super::wire::Wire;
use super::{Millis, seeds};
use crate::actors::faults::strike;
use crate::outstation::faults::Mishap;
use crate::protocol::point::Kind;
use crate::tests::master::crc;
use crate::tests::rig::Rig;

const STEP: Millis = 20;
const STORM: Millis = 20_000;
const CALM: Millis = 5000;
/// Each control has an output of its own.
const OUTPUTS: u16 = 100;

fn config(is_unsolicited: bool, seed: u64) -> String {
    let mode = if is_unsolicited { "forced" } else { "disabled" };
    format!(
        "channels: [{{ name: c, listen: 'tcp://127.0.0.1:0' }}]
outstations:
  - name: rtu
    channel: c
    address: 10
    masters: [{{ address: 1 }}]
    faults: {{ seed: {seed} }}
    application: {{ confirm_timeout: 300ms, max_response: 100 }}
    unsolicited: {{ mode: {mode}, confirm_timeout: 200ms, retries: 1, backoff: 200ms }}
    points:
      analog_inputs: [{{ index: 0, value: 0, event: g32v3 }}]
      analog_outputs: [{{ index: 0-{OUTPUTS} }}]"
    )
}

/// Takes the next frame, which holds a whole fragment. The inner `None` is for a bad CRC.
fn take_checked(input: &mut Vec<u8>) -> Option<Option<Vec<u8>>> {
    let length = usize::from(*input.get(2)?) - 5;
    let end = 10 + length + 2 * length.div_ceil(16);
    let is_whole = input.get(10..end)?.chunks(18).all(|block| {
        let (data, check) = block.split_at(block.len() - 2);
        check == crc(data)
    });
    let mut frame: Vec<u8> = input.drain(..end).collect();
    let message = is_whole.then(|| take_fragment(&mut frame)).flatten();
    Some(message.map(|message| message.octets))
}

struct Awaited {
    request: Vec<u8>,
    /// Of the next fragment.
    sequence: u8,
    is_first: bool,
    deadline: Millis,
}

struct Tester {
    rig: Rig,
    rng: Rng,
    wire: Wire,
    timeout: Millis,
    sequence: u8,
    awaited: Option<Awaited>,
    controls: u16,
    events: BTreeSet<u32>,
    succeeded: BTreeSet<u16>,
}

fn connect(rig: &Rig) -> Wire {
    Wire::new(rig.open("c", "127.0.0.1:1", 1 << 16))
}

impl Tester {
    fn write(&mut self, fragment: &[u8]) {
        self.wire.write(&framed(FROM_MASTER, 10, 1, fragment));
    }

    fn step(&mut self) {
        self.rig.wait(STEP);
        self.wire.fill();
        while let Some(checked) = take_checked(&mut self.wire.input) {
            if let Some(fragment) = checked {
                self.handle_fragment(&fragment);
            }
        }
        if self.wire.closed {
            self.wire = connect(&self.rig);
        }
        let now = self.rig.now();
        if self
            .awaited
            .as_ref()
            .is_some_and(|awaited| now < awaited.deadline)
        {
            return;
        }
        let unanswered = self.awaited.take().filter(|awaited| awaited.is_first);
        let request = match unanswered {
            Some(awaited) if self.rng.bool() => awaited.request,
            _ => self.compose(),
        };
        self.write(&request);
        self.awaited = Some(Awaited {
            sequence: request[0] & SEQUENCE,
            request,
            is_first: true,
            deadline: now + self.timeout,
        });
    }

    fn compose(&mut self) -> Vec<u8> {
        self.sequence = next_sequence(self.sequence);
        let control = FIRST | FINAL | self.sequence;
        if self.controls == OUTPUTS || self.rng.u8(..6) > 0 {
            return [&[control, READ], &EVENT_CLASSES[..]].concat();
        }
        self.controls += 1;
        let command = Command {
            index: self.controls,
            code: None,
            value: self.controls,
            status: 0,
        };
        [vec![control, DIRECT_OPERATE], command.encode()].concat()
    }

    fn handle_fragment(&mut self, fragment: &[u8]) {
        let control = fragment[0];
        if control & UNSOLICITED == 0 && !self.accept_response(control) {
            return;
        }
        let objects = &fragment[4..];
        if objects.first() == Some(&41) {
            let echo = Command::decode(objects).unwrap();
            if echo.status == SUCCESS {
                self.succeeded.insert(echo.index);
            }
        } else {
            self.events
                .extend(samples(objects).iter().map(|sample| sample.number));
        }
        if control & WANTS_CONFIRM != 0 {
            self.write(&[FIRST | FINAL | control & (UNSOLICITED | SEQUENCE), CONFIRM]);
        }
    }

    /// Whether it is the fragment that is awaited.
    fn accept_response(&mut self, control: u8) -> bool {
        let is_it = |awaited: &mut Awaited| {
            awaited.sequence == control & SEQUENCE && awaited.is_first == (control & FIRST != 0)
        };
        let Some(mut awaited) = self.awaited.take_if(is_it) else {
            return false;
        };
        if control & FINAL == 0 {
            awaited.sequence = next_sequence(awaited.sequence);
            awaited.is_first = false;
            awaited.deadline = self.rig.now() + self.timeout;
            self.sequence = awaited.sequence;
            self.awaited = Some(awaited);
        }
        true
    }

    fn set_faults(&self, faults: serde_json::Value) {
        let outstation = self.rig.outstation("rtu");
        let switch = outstation.faults.as_ref().unwrap();
        let faults = serde_json::from_str(&faults.to_string()).unwrap();
        self.rig.run(switch.set(&outstation, faults));
    }

    fn change_faults(&mut self) {
        let rng = &mut self.rng;
        let mut share = || rng.choice([0.0, 0.0, 0.3, 1.0]);
        let [drop, corrupt, duplicate, wrong_sequence] = [share(), share(), share(), share()];
        let faults = json!({
            "drop": drop,
            "corrupt": corrupt,
            "duplicate": duplicate,
            "wrong_sequence": wrong_sequence,
            "delay": rng.choice(["0s", "0s", "100ms", "900ms", "3s"]),
            "silent": rng.u8(..8) == 0,
            "control_status": (rng.u8(..8) == 0).then_some("hardware_error"),
            "seed": rng.u32(..),
        });
        self.set_faults(faults);
    }
}

/// Returns how many controls succeeded.
fn run(seed: u64) -> usize {
    fastrand::seed(seed);
    let mut rng = Rng::with_seed(seed);
    let is_unsolicited = rng.bool();
    let rig = Rig::start(&config(is_unsolicited, 0));
    let mut tester = Tester {
        wire: connect(&rig),
        rig: rig.clone(),
        timeout: rng.u64(2 * STEP..400),
        rng,
        sequence: 0,
        awaited: None,
        controls: 0,
        events: BTreeSet::new(),
        succeeded: BTreeSet::new(),
    };
    let mut changes = 0;
    for _ in 0..STORM / STEP {
        tester.step();
        match tester.rng.u16(..400) {
            0..4 => tester.change_faults(),
            4 => rig.reload(&config(is_unsolicited, tester.rng.u64(..9))),
            5 => {
                let mishaps = [Mishap::Disconnect, Mishap::Restart, Mishap::Overflow];
                let mishap = tester.rng.choice(mishaps).unwrap();
                rig.run(strike(&rig.outstation("rtu"), mishap, |_| true));
            }
            6..100 => {
                changes += 1;
                rig.set(Kind::AnalogInput, 0, changes);
            }
            _ => {}
        }
    }
    tester.set_faults(json!({}));
    for _ in 0..CALM / STEP {
        tester.step();
    }
    let lost: Vec<_> = (1..=changes)
        .filter(|n| !tester.events.contains(n))
        .collect();
    assert!(lost.is_empty(), "seed {seed} lost {lost:?}");
    let operated = rig.operated();
    let distinct = BTreeSet::from_iter(operated.iter().copied());
    assert_eq!(operated.len(), distinct.len(), "seed {seed}: {operated:?}");
    assert!(tester.succeeded.is_subset(&distinct), "seed {seed}");
    tester.succeeded.len()
}

#[test]
fn no_fault_on_demand_loses_an_event_or_repeats_a_control() {
    let succeeded: usize = seeds().map(run).sum();
    assert!(succeeded > 0);
}
