use rusqlite::Connection;

use super::{TABLES, add_tables, contents, write_batch};
use crate::outstation::events::{LaneId, Queued};
use crate::outstation::masters::MasterKey;
use crate::outstation::points::Reading;
use crate::outstation::saved::{Absence, MasterChange, Saved, SavedChanges, SavedMaster};
use crate::protocol::link::Address;
use crate::protocol::point::{Classes, Flags, Kind, Value};
use crate::protocol::time::{Stamp, Timestamp};
use crate::store::{Batch, Content};

const LANE: LaneId = LaneId {
    kind: Kind::Counter,
    classes: Classes::EACH[2],
};

fn events(serials: &[u64]) -> Vec<(LaneId, Queued)> {
    let reading = Reading {
        value: Value::Number(1.0),
        flags: Flags::ONLINE,
        stamp: Stamp::default(),
    };
    serials
        .iter()
        .map(|&serial| {
            (
                LANE,
                Queued {
                    serial,
                    index: 0,
                    reading: reading.clone(),
                },
            )
        })
        .collect()
}

fn master(address: u16, serials: &[u64]) -> SavedMaster {
    let key = MasterKey {
        address: Some(Address(address)),
        channel: Some("c".into()),
    };
    SavedMaster {
        key,
        events: events(serials),
        ..SavedMaster::default()
    }
}

struct Bench(Connection);

impl Bench {
    fn with(masters: Vec<SavedMaster>) -> Self {
        let database = Connection::open_in_memory().unwrap();
        database.execute_batch(TABLES).unwrap();
        add_tables(&database).unwrap();
        let mut bench = Self(database);
        bench.write(Content::Whole(Saved {
            masters,
            ..Saved::default()
        }));
        bench
    }

    fn write(&mut self, content: Content) {
        write_batch(
            &mut self.0,
            &Batch {
                sequence: 9,
                contents: vec![("rtu".into(), content)],
            },
        )
        .unwrap();
    }

    fn add(&mut self, serials: &[u64]) {
        self.write(Content::Changes(SavedChanges {
            events: events(serials),
            ..SavedChanges::default()
        }));
    }

    fn release(&mut self, position: usize, through: u64) {
        let masters = vec![(position, vec![MasterChange::Released(LANE, through)])];
        self.write(Content::Changes(SavedChanges {
            masters,
            ..SavedChanges::default()
        }));
    }

    fn saved(&self) -> Saved {
        contents(&self.0)
            .unwrap()
            .outstations
            .remove("rtu")
            .unwrap()
    }

    fn queues(&self) -> Vec<Vec<u64>> {
        let serials = |master: &SavedMaster| {
            let mut serials: Vec<_> = master
                .events
                .iter()
                .map(|(_, event)| event.serial)
                .collect();
            serials.sort_unstable();
            serials
        };
        self.saved().masters.iter().map(serials).collect()
    }

    fn rows(&self) -> i64 {
        self.0
            .query_row("SELECT count(*) FROM events", [], |row| row.get(0))
            .unwrap()
    }
}

#[test]
fn an_event_is_stored_once_until_the_last_master_has_released_it() {
    let mut bench = Bench::with(vec![master(1, &[2]), master(2, &[1, 2]), master(3, &[])]);
    bench.add(&[3]);
    assert_eq!(bench.queues(), [vec![2, 3], vec![1, 2, 3], vec![3]]);
    assert_eq!(bench.rows(), 3);
    bench.release(1, 3);
    bench.release(2, 3);
    assert_eq!(bench.queues(), [vec![2, 3], vec![], vec![]]);
    assert_eq!(bench.rows(), 2);
    bench.release(0, 3);
    assert_eq!(bench.rows(), 0);
    assert_eq!(bench.saved().next_serial, 4);
    assert_eq!(contents(&bench.0).unwrap().sequence, 9);
}

#[test]
fn a_queue_with_a_gap_and_an_absent_masters_come_back_as_they_were() {
    let absence = Some(Absence {
        since: Timestamp::from_millis(5),
        serial: 3,
    });
    let absent = SavedMaster {
        absence,
        ..master(3, &[2])
    };
    let mut bench = Bench::with(vec![master(1, &[4, 5, 6]), master(2, &[1, 2]), absent]);
    bench.add(&[7]);
    bench.release(1, 1);
    assert_eq!(bench.queues(), [vec![4, 5, 6, 7], vec![2, 7], vec![2]]);
    bench.release(0, 7);
    bench.release(1, 7);
    assert_eq!(bench.queues(), [vec![], vec![], vec![2]]);
    assert_eq!(bench.rows(), 1);
    assert_eq!(bench.saved().masters[2].absence, absence);
}

#[test]
fn a_store_without_the_added_tables_is_read_whole() {
    let bench = Bench::with(vec![master(1, &[1, 2])]);
    bench.0.execute_batch("DROP TABLE history").unwrap();
    assert_eq!(bench.queues(), [vec![1, 2]]);
}

#[test]
fn rows_that_an_earlier_release_left_behind_are_passed_over_and_then_deleted() {
    let bench = Bench::with(Vec::new());
    let orphan = "INSERT INTO history VALUES ('gone', 0, 0, 0, NULL, '', 0, x'00')";
    bench.0.execute_batch(orphan).unwrap();
    assert_eq!(bench.saved().points.history.entries, []);
    add_tables(&bench.0).unwrap();
    let count = "SELECT count(*) FROM history";
    assert_eq!(bench.0.query_row(count, [], |row| row.get(0)), Ok(0));
}
