//! The load generator. Usage: `load COMMAND KEY=NUMBER...`. Each command checks every answer, stops by itself, and
//! prints what it measured as JSON. Everything is on loopback.

mod dnp3;
mod events;
mod http;
mod polls;
mod servers;

use std::net::SocketAddr;

/// The number given for `key`, or 0.
fn option(key: &str) -> u64 {
    let value = |argument: String| {
        Some(
            argument
                .strip_prefix(key)?
                .strip_prefix('=')?
                .parse()
                .expect("a number"),
        )
    };
    std::env::args().find_map(value).unwrap_or(0)
}

fn loopback(port: u64) -> SocketAddr {
    ([127, 0, 0, 1], port as u16).into()
}

/// The processor time that every thread of the server, `pid`, has used, in microseconds.
fn server_micros() -> f64 {
    let threads =
        std::fs::read_dir(format!("/proc/{}/task", option("pid"))).expect("the server is running");
    let stats = threads
        .filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
    stats
        .filter_map(|stat| stat.split(' ').next()?.parse::<f64>().ok())
        .sum::<f64>()
        / 1e3
}

/// The value that this share of `samples` does not exceed.
fn percentile(samples: &mut [f64], share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * share) as usize]
}

fn main() {
    // A wrong answer on any thread ends the run.
    std::panic::set_hook(Box::new(|info| {
        eprintln!("{info}");
        std::process::exit(1)
    }));
    match std::env::args().nth(1).as_deref() {
        Some("poll") => polls::flat_out(),
        Some("paced") => polls::paced(),
        Some("events") => events::run(),
        Some("floor") => servers::floor(),
        Some("modbus") => servers::modbus(),
        _ => panic!("the commands are poll, paced, events, floor and modbus"),
    }
}
