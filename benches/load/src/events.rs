//! Numbered events, from an HTTP update to each master's confirm.

use std::net::TcpStream;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::dnp3::Master;
use crate::{http, loopback, option, server_micros};

const BATCH: u64 = 1000;
/// How far updates may run ahead of the slowest master.
const WINDOW: u64 = 20_000;
const PATIENCE: Duration = Duration::from_secs(300);

/// `outstations` each get `events`, which each of their `masters` must receive in order.
pub fn run() {
    let (outstations, events) = (option("outstations"), option("events"));
    let (start, before) = (Instant::now(), server_micros());
    std::thread::scope(|scope| {
        (1..=outstations)
            .for_each(|outstation| drop(scope.spawn(move || serve(outstation, events))))
    });
    let total = (outstations * events) as f64;
    println!(
        r#"{{"rate": {}, "micros": {}}}"#,
        total / start.elapsed().as_secs_f64(),
        (server_micros() - before) / total
    );
}

fn serve(outstation: u64, events: u64) {
    let (posted, start) = (&AtomicU64::new(0), Instant::now());
    let received: Vec<_> = (0..option("masters")).map(|_| AtomicU64::new(0)).collect();
    let wait_until = |ready: &dyn Fn() -> bool| {
        while !ready() {
            assert!(start.elapsed() < PATIENCE, "events have stopped");
            std::thread::sleep(Duration::from_micros(200));
        }
    };
    std::thread::scope(|scope| {
        for (address, received) in (1000..).zip(&received) {
            scope.spawn(move || {
                let stream =
                    TcpStream::connect(loopback(option("port"))).expect("the host is listening");
                stream
                    .set_nodelay(true)
                    .and_then(|()| stream.set_read_timeout(Some(PATIENCE)))
                    .expect("a TCP socket");
                let mut master = Master::new(stream, address, outstation as u16);
                while received.load(Relaxed) < events {
                    wait_until(&|| posted.load(Relaxed) > received.load(Relaxed));
                    master.ask(false);
                    let response = (0..)
                        .take_while(|_| start.elapsed() < PATIENCE)
                        .find_map(|_| master.receive());
                    for value in response.expect("a response").events {
                        assert_eq!(
                            u64::from(value),
                            received.fetch_add(1, Relaxed) + 1,
                            "an event is out of order"
                        );
                    }
                }
            });
        }
        let mut client = http::Client::connect();
        for sent in (0..events).step_by(BATCH as usize) {
            wait_until(&|| {
                received
                    .iter()
                    .all(|count| count.load(Relaxed) + WINDOW > sent)
            });
            client.count(outstation, sent + 1..events.min(sent + BATCH) + 1);
            posted.store(sent + BATCH, Relaxed);
        }
    });
}
