use std::path::Path;

use super::SwitchboardOutput::{Attach, Detach, KeepAlive, Vacated};
use super::*;
use crate::config;
use crate::protocol::link::{Address, LinkControl};

const A: ConnectionId = ConnectionId(1);
const B: ConnectionId = ConnectionId(2);
const C: ConnectionId = ConnectionId(3);

const MASTER_ASKS_STATUS: LinkControl = LinkControl(0xC9);
const OUTSTATION_ASKS_STATUS: LinkControl = LinkControl(0x49);

const QUIET: &str = "unsolicited: { mode: disabled }, masters: [{ address: 1 }]";
const TALKER: &str = "unsolicited: { mode: enabled }, masters: [{ address: 1 }]";
const TWO_MASTERS: &str =
    "unsolicited: { mode: enabled }, masters: [{ address: 1 }, { address: 2 }]";
const FENCED: &str =
    "unsolicited: { mode: enabled }, masters: [{ address: 1, allow_from: 192.0.2.2/32 }]";

/// A session's handle is its master's address.
type TestBoard = Switchboard<u16>;

/// The sessions of outstation 10, which has these keys.
fn sessions(keys: &str) -> Vec<ChannelSession<u16>> {
    let text = format!(
        "channels: [{{ name: c, listen: 'tcp://127.0.0.1:0' }}]
outstations: [{{ name: rtu, address: 10, channel: c, link: {{ keep_alive: 5s }}, {keys} }}]"
    );
    let plan = config::parse(&text, "test", Path::new("")).plan.unwrap();
    let outstation = &plan.outstations[0];
    let masters = outstation.masters.iter().enumerate();
    masters
        .map(|(master_position, master)| ChannelSession {
            handle: master.address.unwrap().0,
            outstation: outstation.clone(),
            master_position,
        })
        .collect()
}

fn board(keys: &str) -> TestBoard {
    let mut board = Switchboard::new();
    board.handle_reload(sessions(keys), false);
    board
}

/// Every output but the keep-alives.
fn moves(board: &mut TestBoard) -> Vec<SwitchboardOutput<u16>> {
    std::iter::from_fn(|| board.poll_output())
        .filter(|output| !matches!(output, KeepAlive(..)))
        .collect()
}

/// Connection `n` comes from 192.0.2.`n`.
fn connect(board: &mut TestBoard, id: ConnectionId) -> Vec<SwitchboardOutput<u16>> {
    let peer = Peer {
        address: Some(([192, 0, 2, id.0 as u8], 5000).into()),
        certificate: None,
    };
    board.handle_ready(id, peer);
    moves(board)
}

fn frame(master: u16) -> Frame {
    Frame {
        control: MASTER_ASKS_STATUS,
        destination: Address(10),
        source: Address(master),
        payload: Vec::new(),
    }
}

fn speak(board: &mut TestBoard, id: ConnectionId, master: u16) -> Vec<SwitchboardOutput<u16>> {
    board.handle_frame(id, &frame(master)).unwrap();
    moves(board)
}

fn close(board: &mut TestBoard, id: ConnectionId) -> Vec<SwitchboardOutput<u16>> {
    board.handle_closed(id);
    moves(board)
}

/// Master 1 has spoken on `A`.
fn board_in_use(keys: &str) -> TestBoard {
    let mut board = board(keys);
    connect(&mut board, A);
    speak(&mut board, A, 1);
    board
}

#[test]
fn a_session_follows_the_newest_valid_frame() {
    let mut board = board(QUIET);
    assert_eq!(connect(&mut board, A), []);
    assert_eq!(speak(&mut board, A, 1), [Attach(1, A)]);
    assert_eq!(speak(&mut board, A, 1), []);
    connect(&mut board, B);
    assert_eq!(speak(&mut board, B, 1), [Attach(1, B), Vacated(A)]);
    assert_eq!(close(&mut board, A), []);
    assert_eq!(close(&mut board, B), [Detach(1, B)]);
}

#[test]
fn silence_an_echo_a_broadcast_and_a_frame_for_another_displace_nobody() {
    let mut board = board_in_use(TALKER);
    assert_eq!(connect(&mut board, B), []);
    let echo = Frame {
        control: OUTSTATION_ASKS_STATUS,
        ..frame(1)
    };
    let broadcast = Frame {
        destination: Address::BROADCAST_CONFIRMED,
        ..frame(1)
    };
    assert_eq!(
        board.handle_frame(B, &echo),
        Err(DropReason::WrongDirection)
    );
    assert_eq!(board.handle_frame(B, &broadcast), Ok(Addressee::Everyone));
    assert_eq!(board.handle_frame(B, &frame(7)), Ok(Addressee::Stranger));
    assert_eq!(moves(&mut board), []);
}

#[test]
fn a_peer_that_is_not_allowed_neither_adopts_nor_takes() {
    let mut board = board(FENCED);
    assert_eq!(connect(&mut board, A), []);
    assert_eq!(
        board.handle_frame(A, &frame(1)),
        Err(DropReason::PeerNotAllowed)
    );
    assert_eq!(connect(&mut board, B), [Attach(1, B)]);
}

#[test]
fn an_orphan_goes_to_the_newest_peer_that_is_still_silent() {
    let mut board = board(TALKER);
    assert_eq!(connect(&mut board, A), [Attach(1, A)]);
    connect(&mut board, B);
    connect(&mut board, C);
    assert_eq!(close(&mut board, A), [Detach(1, A), Attach(1, C)]);
    speak(&mut board, B, 7);
    assert_eq!(close(&mut board, C), [Detach(1, C)]);
}

#[test]
fn a_peer_that_could_be_either_master_adopts_only_as_the_sole_peer() {
    let mut board = board(TWO_MASTERS);
    assert_eq!(connect(&mut board, A), []);
    board.handle_reload(sessions(TWO_MASTERS), true);
    assert_eq!(moves(&mut board), [Attach(1, A), Attach(2, A)]);
}

#[test]
fn a_master_gets_its_session_back_from_a_passing_visitor() {
    let mut board = board_in_use(QUIET);
    connect(&mut board, B);
    speak(&mut board, B, 1);
    assert_eq!(close(&mut board, B), [Detach(1, B), Attach(1, A)]);
}

#[test]
fn a_reload_keeps_the_connections_of_the_sessions_that_stay() {
    let mut board = board_in_use(TWO_MASTERS);
    speak(&mut board, A, 2);
    board.handle_reload(sessions("masters: [{ address: 2 }]"), false);
    assert_eq!(moves(&mut board), [Detach(1, A)]);
    assert_eq!(close(&mut board, A), [Detach(2, A)]);
}

#[test]
fn a_reload_takes_a_session_from_a_peer_that_is_no_longer_allowed() {
    let mut board = board_in_use(TALKER);
    connect(&mut board, B);
    board.handle_reload(sessions(FENCED), false);
    assert_eq!(moves(&mut board), [Detach(1, A), Attach(1, B)]);
}

#[test]
fn the_first_frame_for_a_changed_outstation_renews_its_keep_alive() {
    let mut board = board_in_use(QUIET);
    board.handle_reload(sessions(QUIET), false);
    board.handle_frame(A, &frame(1)).unwrap();
    assert!(matches!(board.poll_output(), Some(KeepAlive(A, _))));
    board.handle_frame(A, &frame(1)).unwrap();
    assert_eq!(board.poll_output(), None);
}

#[test]
fn no_session_has_a_connection_while_the_board_is_suspended() {
    let mut board = board_in_use(TALKER);
    board.handle_suspend();
    assert_eq!(moves(&mut board), [Detach(1, A)]);
    assert_eq!(connect(&mut board, B), []);
    board.handle_resume();
    assert_eq!(moves(&mut board), [Attach(1, B)]);
}

#[test]
fn nothing_is_adopted_when_every_connection_closes() {
    let mut board = board_in_use(TALKER);
    connect(&mut board, B);
    board.handle_all_closed();
    assert_eq!(moves(&mut board), [Detach(1, A)]);
    assert_eq!(close(&mut board, A), []);
}
