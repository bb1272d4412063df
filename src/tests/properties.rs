//! Seeded property tests: codec round trips, the event queues against a simple model, and the fuzz targets.

use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::prelude::*;
use crate::internals;
use crate::modbus::{Area, ByteOrder, Format, Register};
use crate::outstation::events::Recipient;
use crate::outstation::events::{Event, EventBuffer, Fetch, Receipt, Selector, Wanted};
use crate::outstation::job::{EventQuery, Outcome, Ticket};
use crate::outstation::masters::MasterId;
use crate::outstation::points::Reading;
use crate::outstation::stats::SessionStats;
use crate::protocol::app::{
    Encoding, Fragment, Qualifier, Role, TimeField, Variation, measurements, put_range_header,
};
use crate::protocol::link::{Address, Endpoint, LinkOptions, Parser, parse_frame};
use crate::protocol::point::{Classes, Value};
use crate::protocol::time::Stamp;

#[derive(Clone, Debug)]
enum Step {
    Add { index: u16, classes: u8 },
    Read { classes: u8, limit: usize },
    Confirm,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        4 => (0..5u16, 1..8u8).prop_map(|(index, classes)| Step::Add { index, classes }),
        2 => (1..8u8, 1..6usize).prop_map(|(classes, limit)| Step::Read { classes, limit }),
        1 => Just(Step::Confirm),
    ]
}

/// The real buffer beside a list of (number, index, classes) that is searched from end to end.
fn compare_with_model(steps: Vec<Step>, capacity: usize, keep: &str) {
    let keys = format!("events: {{ counters: {{ capacity: {capacity}, keep: {keep} }} }}");
    let (plan, stats) = (
        super::rig::plan(&super::rig::single(&keys))
            .outstations
            .remove(0),
        Arc::<SessionStats>::default(),
    );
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
    let (mut model, mut lost) = (Vec::<(f64, u16, u8)>::new(), 0);
    let (mut receipt, mut carried): (Option<Receipt>, Vec<f64>) = Default::default();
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
            Step::Add { index, classes } => {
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
                model.retain(|event| keep == "all" || event.1 != index);
                model.push((number, index, classes));
                if model.len() > capacity {
                    model.remove(0);
                    lost += 1;
                    assert!(stats.iin().intersects(Iin::OVERFLOW));
                }
            }
            Step::Read { classes, limit } => {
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
                    .filter(|event| event.2 & classes != 0)
                    .take(limit)
                    .map(|event| event.0)
                    .collect();
                assert_eq!(
                    sent.iter()
                        .map(|event| event.value.number())
                        .collect::<Vec<_>>(),
                    carried
                );
                let left = model
                    .iter()
                    .filter(|event| !carried.contains(&event.0))
                    .fold(0, |bits, event| bits | event.2);
                assert_eq!(answer.iin.classes().bits(), left);
                receipt = batch.receipt;
            }
            Step::Confirm => {
                ask(
                    &mut buffer,
                    EventQuery {
                        release: receipt.take(),
                        ..EventQuery::default()
                    },
                );
                model.retain(|event| !carried.contains(&event.0));
            }
        }
        assert_eq!(
            (stats.events_queued.get(), stats.event_overflows.get()),
            (model.len() as u64, lost)
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1815), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_queues_agree_with_a_simple_model(steps in vec(step(), 0..200), capacity in 1..12usize, last: bool) {
        compare_with_model(steps, capacity, if last { "last" } else { "all" });
    }

    #[test]
    fn a_frame_from_another_encoder_comes_back_the_same(control: u8, to: u16, from: u16, payload in vec(any::<u8>(), 0..=250)) {
        let octets = frame(control, to, from, &payload);
        let (parsed, length) = parse_frame(&octets).unwrap();
        prop_assert_eq!((parsed.encode(), length, parsed.payload), (octets.clone(), octets.len(), payload));
    }

    #[test]
    fn no_frame_survives_a_flipped_bit(payload in vec(any::<u8>(), 0..=250), bit: usize) {
        let mut octets = frame(0xC4, 10, 1, &payload);
        let position = bit / 8 % octets.len();
        octets[position] ^= 1 << (bit % 8);
        prop_assert!(parse_frame(&octets).is_err());
    }

    #[test]
    fn a_fragment_crosses_a_link_of_any_frame_size(fragment in vec(any::<u8>(), 1..=2048), max_frame in 28..=292usize) {
        let options = LinkOptions { max_frame, ..crate::outstation::settings::Settings::default().link_options() };
        let mut sender = Endpoint::new(options, Address(10), Address(1));
        let mut receiver = Endpoint::new(LinkOptions { is_master: true, ..options }, Address(1), Address(10));
        let (now, mut parser) = (crate::clock::mono(), Parser::default());
        sender.send(now, &fragment).unwrap();
        parser.handle_bytes(&sender.poll_transmit().unwrap().0);
        let frames: Vec<_> = std::iter::from_fn(|| parser.poll_frame()).map(Result::unwrap).collect();
        prop_assert!(frames.iter().all(|frame| frame.encode().len() <= max_frame));
        let received: Vec<_> = frames.iter().filter_map(|frame| receiver.handle_frame(now, frame).unwrap()).collect();
        prop_assert_eq!(received, [fragment]);
    }

    #[test]
    fn every_variation_gives_back_what_it_can_hold(raw: i16, flags in 0..32u8, millis in 0..1u64 << 48, index: u16) {
        for variation in Variation::all().filter(|row| row.size > 0 && matches!(row.role, Role::Static(_) | Role::Event(_))) {
            let value = match variation.encoding {
                Encoding::State => f64::from(raw as u8 % if variation.kind() == Some(DoubleBitInput) { 4 } else { 2 }),
                Encoding::U16 | Encoding::U32 => f64::from(raw as u16),
                Encoding::F32 | Encoding::F64 => f64::from(raw) / 64.0,
                _ => f64::from(raw),
            };
            let mut fragment = vec![0xC0, 0x81, 0, 0];
            put_range_header(&mut fragment, variation.group, variation.number, Qualifier::Range16, index, index);
            variation.put(&mut fragment, value, Flags(flags), millis);
            let [back] = measurements(&Fragment::parse(&fragment).unwrap()).unwrap().try_into().unwrap();
            prop_assert_eq!((back.id.index, back.value.number()), (index, value));
            prop_assert_eq!(back.flags, if variation.flags { Flags(flags) } else { Flags::ONLINE });
            prop_assert_eq!(back.time.map(|time| time.millis()), (variation.time == TimeField::Absolute).then_some(millis));
        }
    }

    #[test]
    fn every_register_format_gives_back_what_it_can_hold(raw in 0..i16::MAX, negative: bool) {
        for (format, order) in Format::ALL.into_iter().flat_map(|format| ByteOrder::ALL.map(|order| (format, order))) {
            let register = Register { area: Area::Holding, address: 0, format, order, bits: None };
            let value = if negative { -1.0 - f64::from(raw) } else { f64::from(raw) };
            let fits = !negative || !format.name().starts_with('u');
            prop_assert_eq!(register.encode(value).map(|words| register.decode(&words)), fits.then_some(value));
        }
    }

    /// The assertions are in the targets.
    #[test]
    fn the_fuzz_targets_hold_for_random_input(pieces in vec(vec(prop_oneof![any::<u8>(), 0..8u8, Just(0xC0)], 0..12), 0..60)) {
        let data: Vec<u8> = pieces.iter().flat_map(|piece| [&[piece.len() as u8], &piece[..]].concat()).collect();
        [internals::link, internals::transport, internals::request, internals::response].iter().for_each(|target| target(&data));
        internals::session(&[&[data.len() as u8], &data[..]].concat());
    }
}
