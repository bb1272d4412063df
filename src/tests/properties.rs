//! Seeded property tests: the event queues against a simple model, Modbus registers, and the fuzz
//! targets.

use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;

use super::prelude::*;
use crate::internals;
use crate::modbus::{Area, ByteOrder, Format, Register};
use crate::outstation::events::Recipient;
use crate::outstation::events::{Event, EventBuffer, Fetch, Receipt, Selector, Wanted};
use crate::outstation::job::{EventQuery, Outcome, Ticket};
use crate::outstation::masters::MasterId;
use crate::outstation::points::Reading;
use crate::outstation::stats::SessionStats;
use crate::protocol::app::{Fragment, measurements};
use crate::protocol::point::{Classes, Value};
use crate::protocol::seeded_cases;
use crate::protocol::time::Stamp;

#[derive(Clone, Debug)]
enum QueueStep {
    Add { index: u16, classes: u8 },
    Read { classes: u8, limit: usize },
    Confirm,
}

fn step() -> impl Strategy<Value = QueueStep> {
    prop_oneof![
        4 => (0..5u16, 1..8u8).prop_map(|(index, classes)| QueueStep::Add { index, classes }),
        2 => (1..8u8, 1..6usize).prop_map(|(classes, limit)| QueueStep::Read { classes, limit }),
        1 => Just(QueueStep::Confirm),
    ]
}

struct ModelEvent {
    /// Its value, which no other event has.
    number: f64,
    index: u16,
    classes: u8,
}

/// The real buffer beside a list of events that is searched from end to end.
fn compare_with_model(steps: Vec<QueueStep>, capacity: usize, keep: &str) {
    let keys = format!("events: {{ counters: {{ capacity: {capacity}, keep: {keep} }} }}");
    let plan = super::rig::plan(&super::rig::single(&keys))
        .outstations
        .remove(0);
    let stats = Arc::<SessionStats>::default();
    let mut buffer = EventBuffer::new(
        plan.settings.clone(),
        plan.table().clone(),
        vec![Recipient {
            id: MasterId(0),
            key: plan.masters[0].key(),
            stats: stats.clone(),
        }],
        false,
    );
    let mut model: Vec<ModelEvent> = Vec::new();
    let mut lost = 0;
    // The receipt of the latest read, and the numbers of the events that it carried.
    let mut receipt: Option<Receipt> = None;
    let mut carried: Vec<f64> = Vec::new();
    let ask = |buffer: &mut EventBuffer, query| {
        buffer
            .handle_query(
                Ticket {
                    master: MasterId(0),
                    serial: 0,
                },
                query,
                Outcome::default(),
            )
            .unwrap()
    };

    for (number, step) in (1..).map(f64::from).zip(steps) {
        match step {
            QueueStep::Add { index, classes } => {
                let reading = Reading {
                    value: Value::Number(number),
                    flags: Flags::ONLINE,
                    stamp: Stamp::default(),
                };
                let event = Event {
                    id: PointId::new(Counter, index),
                    classes: Classes::from_bits(classes),
                    reading,
                };
                buffer.handle_events(vec![event], Iin::NONE);
                model.retain(|event| keep == "all" || event.index != index);
                model.push(ModelEvent {
                    number,
                    index,
                    classes,
                });
                if model.len() > capacity {
                    model.remove(0);
                    lost += 1;
                    assert!(stats.iin().intersects(Iin::OVERFLOW));
                }
            }
            QueueStep::Read { classes, limit } => {
                let selectors = vec![Selector {
                    wanted: Wanted::Classes(Classes::from_bits(classes)),
                    variation: None,
                    limit,
                }];
                let fetch = Fetch {
                    selectors,
                    limit: 2048,
                    cut: None,
                    clock: Default::default(),
                    synchronised: true,
                };
                let answer = ask(
                    &mut buffer,
                    EventQuery {
                        fetch: Some(fetch),
                        ..EventQuery::default()
                    },
                );
                let mut batch = answer.events.unwrap();
                batch.fragment[1] = 0x81;
                let sent = measurements(&Fragment::parse(&batch.fragment).unwrap()).unwrap();
                carried = model
                    .iter()
                    .filter(|event| event.classes & classes != 0)
                    .take(limit)
                    .map(|event| event.number)
                    .collect();
                assert_eq!(
                    sent.iter()
                        .map(|event| event.value.number())
                        .collect::<Vec<_>>(),
                    carried
                );
                let left = model
                    .iter()
                    .filter(|event| !carried.contains(&event.number))
                    .fold(0, |bits, event| bits | event.classes);
                assert_eq!(answer.iin.classes().bits(), left);
                receipt = batch.receipt;
            }
            QueueStep::Confirm => {
                ask(
                    &mut buffer,
                    EventQuery {
                        release: receipt.take(),
                        ..EventQuery::default()
                    },
                );
                model.retain(|event| !carried.contains(&event.number));
            }
        }
        assert_eq!(
            (stats.events_queued.get(), stats.event_overflows.get()),
            (model.len() as u64, lost)
        );
    }
}

proptest! {
    #![proptest_config(seeded_cases())]

    #[test]
    fn the_queues_agree_with_a_simple_model(
        steps in vec(step(), 0..200),
        capacity in 1..12usize,
        last: bool,
    ) {
        compare_with_model(steps, capacity, if last { "last" } else { "all" });
    }

    #[test]
    fn every_register_format_gives_back_what_it_can_hold(raw in 0..i16::MAX, negative: bool) {
        let value = if negative { -1.0 - f64::from(raw) } else { f64::from(raw) };
        for format in Format::ALL {
            let fits = !negative || !format.name().starts_with('u');
            for order in ByteOrder::ALL {
                let area = Area::Holding;
                let register = Register { area, address: 0, format, order, bits: None };
                prop_assert_eq!(
                    register.encode(value).map(|words| register.decode(&words)),
                    fits.then_some(value)
                );
            }
        }
    }

    /// The assertions are in the targets.
    #[test]
    fn the_fuzz_targets_hold_for_random_input(
        pieces in vec(vec(prop_oneof![any::<u8>(), 0..8u8, Just(0xC0)], 0..12), 0..60),
    ) {
        let mut data = Vec::new();
        for piece in pieces {
            data.push(piece.len() as u8);
            data.extend(piece);
        }
        internals::link(&data);
        internals::transport(&data);
        internals::request(&data);
        internals::response(&data);
        // The session's first octet chooses the outstation.
        data.insert(0, data.len() as u8);
        internals::session(&data);
    }
}
