//! Many connections, each polling one outstation.
//!
//! Connection `n` of `connections` goes to `port + n % ports`, and asks address `1 + n / ports` for `points` points.

use std::time::{Duration, Instant};

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use crate::dnp3::{Master, Response};
use crate::{http, loopback, option, percentile, server_micros};

/// HTTP connections that share the updates, so that they keep to their rate.
const UPDATERS: usize = 4;

struct Masters {
    poll: Poll,
    events: Events,
    each: Vec<Master<TcpStream>>,
    points: u64,
}

impl Masters {
    fn connect() -> Self {
        let (poll, port, ports) = (Poll::new().expect("epoll"), option("port"), option("ports"));
        let connect = |n: u64| {
            let stream = std::net::TcpStream::connect(loopback(port + n % ports))
                .expect("the server is listening");
            stream
                .set_nodelay(true)
                .and_then(|()| stream.set_nonblocking(true))
                .expect("a TCP socket");
            let mut stream = TcpStream::from_std(stream);
            poll.registry()
                .register(&mut stream, Token(n as usize), Interest::READABLE)
                .expect("epoll");
            Master::new(stream, 1000, 1 + (n / ports) as u16)
        };
        let each = (0..option("connections")).map(connect).collect();
        Self {
            poll,
            events: Events::with_capacity(1024),
            each,
            points: option("points"),
        }
    }

    /// Passes on each response that arrives within `patience`, and says whether anything came.
    fn receive(
        &mut self,
        patience: Duration,
        mut take: impl FnMut(usize, &mut Master<TcpStream>, Response),
    ) -> bool {
        self.poll
            .poll(&mut self.events, Some(patience))
            .expect("epoll");
        for Token(n) in self.events.iter().map(|event| event.token()) {
            if let Some(response) = self.each[n].receive() {
                assert_eq!(response.statics, self.points, "online points");
                take(n, &mut self.each[n], response);
            }
        }
        !self.events.is_empty()
    }

    /// Each connection asks again as soon as it is answered, until there have been `polls`.
    fn run(&mut self, polls: u64) {
        let (integrity, mut asked, mut answered) = (self.points > 0, self.each.len() as u64, 0);
        self.each
            .iter_mut()
            .for_each(|master| master.ask(integrity));
        while answered < asked {
            let heard = self.receive(Duration::from_secs(10), |_, master, _| {
                answered += 1;
                if asked < polls {
                    asked += 1;
                    master.ask(integrity);
                }
            });
            assert!(heard, "the server has stopped answering");
        }
    }
}

/// The server's processor time for each of `polls`: integrity polls, or with no `points` event polls.
pub fn flat_out() {
    let (mut masters, polls) = (
        Masters::connect(),
        option("polls").max(option("connections")),
    );
    masters.run(polls / 10);
    let before = server_micros();
    masters.run(polls);
    println!(
        r#"{{"micros": {}}}"#,
        (server_micros() - before) / polls as f64
    );
}

/// For `seconds`, each outstation gets an integrity poll and `changes` updates a second, with a scrape every five.
pub fn paced() {
    let mut masters = Masters::connect();
    masters.run(0);
    let (count, seconds, changes) = (
        masters.each.len() as u64,
        option("seconds"),
        option("changes"),
    );
    let (start, before) = (Instant::now(), server_micros());
    let due = move |step: u64| start + Duration::from_secs(step) / count as u32;
    let wait_for =
        move |step| std::thread::sleep(due(step).saturating_duration_since(Instant::now()));

    let updaters: [_; UPDATERS] = std::array::from_fn(|first| {
        std::thread::spawn(move || {
            let mut client = http::Client::connect();
            for step in (first as u64..count * seconds).step_by(UPDATERS) {
                wait_for(step);
                let first = 1 + step / count * changes;
                client.count(1 + step % count, first..first + changes);
            }
            (count * seconds * changes / UPDATERS as u64) as f64 / start.elapsed().as_secs_f64()
        })
    });
    let scraper = std::thread::spawn(move || {
        let scrape = |second| {
            (
                wait_for(second * count),
                http::Client::connect().request("GET /metrics", ""),
            )
                .1
        };
        (2..seconds).step_by(5).map(scrape).max().unwrap_or(0)
    });

    let (mut asked, mut millis, mut step, mut events) =
        (vec![None; count as usize], Vec::new(), 0, 0);
    while (millis.len() as u64) < count * seconds {
        while step < count * seconds && due(step) <= Instant::now() {
            let n = (step % count) as usize;
            assert!(
                asked[n].replace(Instant::now()).is_none(),
                "a poll took a whole second"
            );
            masters.each[n].ask(true);
            step += 1;
        }
        assert!(
            start.elapsed().as_secs() < seconds + 10,
            "the server has stopped answering"
        );
        masters.receive(Duration::from_millis(1), |n, _, response| {
            millis.push(asked[n].take().expect("a poll").elapsed().as_secs_f64() * 1e3);
            events += response.events.len();
        });
    }
    let busy = (server_micros() - before) / start.elapsed().as_micros() as f64;
    let rate: f64 = updaters
        .into_iter()
        .map(|updater| updater.join().expect("updates"))
        .sum();
    let scrape = scraper.join().expect("scrapes");
    let [median, p99, most] = [0.5, 0.99, 1.0].map(|share| percentile(&mut millis, share));
    println!(
        r#"{{"median": {median}, "p99": {p99}, "most": {most}, "rate": {rate}, "events": {events}, "busy": {busy}, "scrape": {scrape}}}"#
    );
}
