//! Virtual terminals, and their endpoints.

use super::network::Endpoint;
use super::prelude::*;
use super::rig::single;

const URL: &str = "tcp://tool.test:23";
const TERMINAL: &str = "terminals: [{ index: 0, connect: 'tcp://tool.test:23' }]";
const HELLO: &str = "02 7005 17 01 00 68656C6C6F";

/// The endpoint's end of the host's next connection.
fn accept(rig: &Rig, endpoint: &mut Endpoint) -> Master {
    Master::new(
        rig.clone(),
        endpoint.accept().expect("the host has not connected"),
        0,
        0,
    )
}

fn dropped(rig: &Rig, reason: DropReason) -> u64 {
    rig.stats(0).drops.0[reason as usize].get()
}

/// Writes 128 octets at a time until a write is refused, and returns how many were not.
fn fill(master: &mut Master) -> usize {
    let write = format!("02 7080 17 01 00 {}", "41".repeat(128));
    let mut accepted = 0;
    while master.ask(&write).is_null() {
        accepted += 1;
        assert!(accepted < 1000, "nothing is refused");
    }
    accepted
}

#[test]
fn a_write_is_refused_while_the_endpoint_is_down_and_is_not_typed_later() {
    let (rig, mut master) = Rig::with(TERMINAL);
    assert_eq!(master.ask(HELLO).errors(), Iin::PARAMETER_ERROR);
    assert_eq!(dropped(&rig, DropReason::NoConnection), 1);

    let mut endpoint = Endpoint::new(URL);
    rig.wait(1000);
    let mut tool = accept(&rig, &mut endpoint);
    assert_eq!(tool.read(), b"");
    assert!(master.ask(HELLO).is_null());
    assert_eq!(tool.read(), b"hello");

    drop(tool);
    rig.settle();
    assert_eq!(master.ask(HELLO).errors(), Iin::PARAMETER_ERROR);
    assert_eq!(rig.stats(0).drops.total(), 2);
}

#[test]
fn a_request_for_two_terminals_types_nothing_if_one_is_down() {
    let mut endpoint = Endpoint::new(URL);
    let (rig, mut master) = Rig::with(&format!(
        "terminals: [{{ index: 0, connect: '{URL}' }}, {{ index: 1, connect: 'tcp://no.test:1' }}]"
    ));
    let mut tool = accept(&rig, &mut endpoint);
    assert_eq!(
        master.ask("02 7001 17 02 00 41 01 42").errors(),
        Iin::PARAMETER_ERROR
    );
    assert_eq!(tool.read(), b"");
}

#[test]
fn text_for_an_endpoint_that_does_not_read_is_refused_and_then_dropped() {
    let mut endpoint = Endpoint::new(URL);
    let (rig, mut master) = Rig::with(TERMINAL);
    let mut tool = accept(&rig, &mut endpoint);
    // The wire holds 512 writes, and the backlog 128.
    assert_eq!(fill(&mut master), 640);
    assert_eq!(dropped(&rig, DropReason::Backlog), 1);
    rig.wait(3500);
    assert_eq!(
        [
            dropped(&rig, DropReason::Late),
            dropped(&rig, DropReason::NoConnection)
        ],
        [1, 127]
    );
    assert_eq!(tool.read().len(), 512 * 128);
    assert!(tool.closed);

    let mut tool = accept(&rig, &mut endpoint);
    assert!(master.ask(HELLO).is_null());
    assert_eq!(tool.read(), b"hello");
}

#[test]
fn an_endpoint_that_pauses_briefly_loses_nothing() {
    let mut endpoint = Endpoint::new(URL);
    let (rig, mut master) = Rig::with(TERMINAL);
    let mut tool = accept(&rig, &mut endpoint);
    let accepted = fill(&mut master);
    rig.wait(2000);
    let first = tool.read().len();
    rig.settle();
    assert_eq!(first + tool.read().len(), accepted * 128);
}

#[test]
fn a_reload_keeps_the_connection_unless_it_changes_the_target() {
    let mut endpoint = Endpoint::new(URL);
    let (rig, mut master) = Rig::with(TERMINAL);
    let mut tool = accept(&rig, &mut endpoint);
    rig.reload(&single(&format!(
        "{TERMINAL}, application: {{ max_response: 249 }}"
    )));
    assert!(master.ask(HELLO).is_null());
    assert_eq!(tool.read(), b"hello");
    assert!(!tool.closed && endpoint.accept().is_none());
    tool.write(&[b'x'; 255]);
    rig.settle();
    assert_eq!(master.take_all(EVENTS)[0].headers(), ["g113v238/28"]);

    fill(&mut master);
    let mut other = Endpoint::new("tcp://other.test:23");
    rig.reload(&single(
        "terminals: [{ index: 0, connect: 'tcp://other.test:23' }]",
    ));
    assert_eq!(accept(&rig, &mut other).read(), b"");
    assert_eq!(dropped(&rig, DropReason::NoConnection), 128);
}
