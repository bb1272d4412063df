//! Servers on `ports` ports from `port`, which run for `seconds`: the floor, and Modbus devices.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token};

use crate::dnp3::framed;
use crate::{loopback, option, percentile};

/// Gives `answer` each read, with the position of its port and the connection to write to.
fn serve(mut answer: impl FnMut(usize, &[u8], &mut dyn Write)) {
    let (mut poll, mut events, mut streams) = (
        Poll::new().expect("epoll"),
        Events::with_capacity(1024),
        Vec::new(),
    );
    let listen = |n: u64| {
        let mut listener =
            TcpListener::bind(loopback(option("port") + n)).expect("the port is free");
        poll.registry()
            .register(&mut listener, Token(n as usize), Interest::READABLE)
            .expect("epoll");
        listener
    };
    let listeners: Vec<_> = (0..option("ports")).map(listen).collect();
    let (end, mut buffer) = (
        Instant::now() + Duration::from_secs(option("seconds")),
        [0; 1024],
    );
    println!("ready");
    while Instant::now() < end {
        poll.poll(&mut events, Some(Duration::from_secs(1)))
            .expect("epoll");
        for Token(n) in events.iter().map(|event| event.token()) {
            if let Some(listener) = listeners.get(n) {
                while let Ok((mut stream, _)) = listener.accept() {
                    let token = Token(listeners.len() + streams.len());
                    stream.set_nodelay(true).expect("a TCP socket");
                    poll.registry()
                        .register(&mut stream, token, Interest::READABLE)
                        .expect("epoll");
                    streams.push((n, stream));
                }
            } else {
                let (port, stream) = &mut streams[n - listeners.len()];
                if let Ok(length @ 1..) = stream.read(&mut buffer) {
                    answer(*port, &buffer[..length], stream);
                }
            }
        }
    }
}

/// The least that a server can do: one read and one write of the standard outstation's bytes, made beforehand.
pub fn floor() {
    let column = |group, variation, point: &[u8]| {
        [&[group, variation, 0, 0, 99], &point.repeat(100)[..]].concat()
    };
    let statics = [
        column(1, 2, &[1]),
        column(20, 1, &[1, 0, 0, 0, 0]),
        column(30, 1, &[1, 0, 0, 0, 0]),
    ]
    .concat();
    let canned = [&[][..], &statics].map(|objects| {
        let response = |sequence: u8| {
            framed(
                0x44,
                1000,
                1,
                &[&[0xC0 | sequence, 0x81, 0, 0], objects].concat(),
            )
        };
        (0..16).map(response).collect::<Vec<_>>()
    });
    serve(|_, request, stream| {
        stream
            .write_all(&canned[usize::from(request.len() > 24)][usize::from(request[11] & 15)])
            .expect("it is sent");
    });
}

/// Devices of which the first `dead` never answer. Reports the gaps between the polls of the others.
pub fn modbus() {
    let (dead, mut latest, mut gaps) = (
        option("dead") as usize,
        vec![None; option("ports") as usize],
        Vec::new(),
    );
    serve(|device, request, stream| {
        if let (true, &[a, b, 0, 0, 0, 6, unit, 3, _, _, 0, count]) = (device >= dead, request) {
            let reply = [
                &[a, b, 0, 0, 0, 3 + 2 * count, unit, 3, 2 * count],
                &[a, b].repeat(count.into())[..],
            ]
            .concat();
            stream.write_all(&reply).expect("it is sent");
            gaps.extend(
                latest[device]
                    .replace(Instant::now())
                    .map(|earlier| earlier.elapsed().as_secs_f64() * 1e3),
            );
        }
    });
    assert!(
        latest[dead..].iter().all(Option::is_some),
        "a live device was never polled"
    );
    let [median, p99, most] = [0.5, 0.99, 1.0].map(|share| percentile(&mut gaps, share));
    println!(
        r#"{{"median": {median}, "p99": {p99}, "most": {most}, "polls": {}}}"#,
        gaps.len()
    );
}
