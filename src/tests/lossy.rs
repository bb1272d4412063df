//! Eight masters on one port, over links that lose, repeat and cut traffic.

use super::prelude::*;
use crate::outstation::points::Update;

const TOTAL: u32 = 100_000;

/// A master that keeps what is new to it, and whose link is bad in both directions.
struct Lossy {
    master: Master,
    random: fastrand::Rng,
    subscribes: bool,
    segments: Vec<Vec<u8>>,
    /// Events 1 to this have arrived.
    received: u32,
    heard_at: u64,
    faults: [u32; 3],
}

impl Lossy {
    /// How many times something crosses the link.
    fn copies(&mut self) -> usize {
        let fault = self.random.usize(..50);
        self.faults
            .get_mut(fault)
            .filter(|_| fault < 2)
            .map_or(1, |count| (*count += 1, 2 * fault).1)
    }

    fn write(&mut self, octets: &[u8]) {
        let copies = self.copies();
        self.master.write(&octets.repeat(copies));
    }

    fn step(&mut self, rig: &Rig, now: u64) {
        let frames = self.master.read_frames();
        let cut = self.random.usize(..200) == 0;
        for frame in &frames[..if cut {
            self.random.usize(..=frames.len())
        } else {
            frames.len()
        }] {
            (0..self.copies()).for_each(|_| self.take_segment(&frame.payload, now));
        }
        if cut {
            let request = self.master.next_request(EVENTS);
            self.master
                .write(&request[..self.random.usize(..request.len())]);
            (self.master, self.segments, self.heard_at) =
                (rig.master(self.master.address), Vec::new(), 0);
            self.master.sequence = self.random.u8(..16);
            self.faults[2] += 1;
        }
        if now - self.heard_at > if self.subscribes { 500 } else { 30 } {
            let request =
                self.master
                    .next_request(if self.subscribes { "14 3C0406" } else { EVENTS });
            self.write(&request);
            self.heard_at = now;
        }
    }

    fn take_segment(&mut self, segment: &[u8], now: u64) {
        let follows = self
            .segments
            .last()
            .is_some_and(|last| (last[0] + 1) % 64 == segment[0] % 64);
        if segment[0] & 0x40 != 0 {
            self.segments.clear();
        } else if !follows {
            return;
        }
        self.segments.push(segment.to_vec());
        if segment[0] & 0x80 == 0 {
            return;
        }
        let fragment: Vec<u8> = self
            .segments
            .drain(..)
            .flat_map(|segment| segment.into_iter().skip(1))
            .collect();
        assert_eq!(fragment[3] & 0x08, 0, "the overflow bit is set");
        let numbers = fragment
            .get(9..)
            .unwrap_or_default()
            .chunks(7)
            .map(|event| u32::from_le_bytes(event[3..].try_into().unwrap()));
        let numbers: Vec<u32> = numbers.collect();
        assert!(
            numbers.windows(2).all(|pair| pair[1] == pair[0] + 1),
            "a response is out of order"
        );
        if let (Some(&first), Some(&last)) = (numbers.first(), numbers.last()) {
            assert!(
                first <= self.received + 1,
                "events {} to {} were skipped",
                self.received + 1,
                first - 1
            );
            (self.received, self.heard_at) = (self.received.max(last), now);
        }
        if fragment[0] & 0x20 != 0 {
            self.write(&self.master.framed(&[0xC0 | fragment[0] & 0x1F, 0]));
        }
    }
}

/// Serves eight masters, of which the first `present` ever connect.
fn run(present: u16, capacity: u32) -> Rig {
    let masters: Vec<_> = (1..=8)
        .map(|address| format!("{{ address: {address} }}"))
        .collect();
    let rig = Rig::start(&super::rig::single(&format!(
        "masters: [{}], events: {{ counters: {{ capacity: {capacity} }} }}, application: {{ confirm_timeout: 50ms }},
         unsolicited: {{ mode: enabled, confirm_timeout: 50ms, backoff: 100ms }},
         points: {{ counters: [{{ index: 0-9, value: 0, event: g22v1 }}] }}",
        masters.join(", ")
    )));
    let lossy = |address: u16| Lossy {
        master: rig.master(address),
        random: fastrand::Rng::with_seed(address.into()),
        subscribes: address.is_multiple_of(2),
        segments: Vec::new(),
        received: 0,
        heard_at: 0,
        faults: [0; 3],
    };
    let (mut masters, mut made): (Vec<_>, _) = ((1..=present).map(lossy).collect(), 0);
    let limit = rig.now() + 600_000;
    while masters.iter().any(|master| master.received < TOTAL) {
        let batch = made + 1..=TOTAL.min(made + 50);
        made = *batch.end();
        rig.update(batch.map(|number| {
            Update::online(PointId::new(Counter, number as u16 % 10), number.into())
        }));
        rig.wait(9);
        let now = rig.now();
        assert!(now < limit, "a master is stuck");
        masters.iter_mut().for_each(|master| master.step(&rig, now));
    }
    assert!(
        masters
            .iter()
            .all(|master| master.faults.iter().all(|&count| count > 0)),
        "a link was not bad"
    );
    rig
}

#[test]
fn eight_masters_each_receive_all_of_100_000_events_in_order() {
    let rig = run(8, 20_000);
    for stats in (0..8).map(|position| rig.stats(position)) {
        assert_eq!(
            (
                stats.event_overflows.get(),
                stats.events_confirmed.get() + stats.events_queued.get()
            ),
            (0, TOTAL.into())
        );
    }
}

#[test]
fn a_master_that_stays_away_overflows_alone() {
    let rig = run(7, 20_000);
    assert_eq!(
        (0..8)
            .map(|position| rig.stats(position).event_overflows.get())
            .collect::<Vec<_>>(),
        [0, 0, 0, 0, 0, 0, 0, 80_000]
    );
    let mut late = rig.master(8);
    late.send(EVENTS);
    let first = std::iter::from_fn(|| late.try_receive())
        .find(|response| !response.control.unsolicited)
        .unwrap();
    assert_eq!(
        (first.has(Iin::OVERFLOW), first.values()[0]),
        (true, 80_001.0)
    );
}
