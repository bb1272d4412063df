//! Which session a frame is for, and which connection each session is on. Touches no socket or
//! actor.

mod table;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::hash::Hash;
use std::sync::Arc;

pub use self::table::{ChannelSession, SessionTable};
use super::ConnectionId;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{Frame, Probe};
use crate::wires::Peer;

/// Whom a frame is for.
#[derive(Debug, PartialEq)]
pub enum Addressee {
    /// The session at this position in the table.
    Session(usize),
    /// A broadcast moves no session: it says nothing of where each outstation's master is.
    Everyone,
    /// No session here, though a route may lead to it.
    Stranger,
}

#[derive(Debug, PartialEq)]
pub enum SwitchboardOutput<S> {
    /// The session is to use this connection, in place of any that it has.
    Attach(S, ConnectionId),
    Detach(S, ConnectionId),
    /// Whom the connection is to probe when it falls idle.
    KeepAlive(ConnectionId, Probe),
    /// The connection's last session has moved to another.
    Vacated(ConnectionId),
}

/// Where a session is.
#[derive(Clone, Copy)]
struct Whereabouts {
    connection: ConnectionId,
    /// The master has spoken to the session on this connection.
    heard: bool,
    /// Where the master had spoken, until this connection took the session.
    taken_from: Option<ConnectionId>,
}

struct ReadyConnection {
    peer: Peer,
    /// The positions of the sessions that are on it.
    sessions: BTreeSet<usize>,
}

/// Decides which connection each of a channel's sessions is on.
///
/// - A session follows the newest valid frame from a peer that may speak as its master.
/// - A silent peer displaces nobody. It adopts orphans, the sessions that speak unasked and have no
///   connection, and only if it is the wire's sole peer or can be just one master.
/// - When a connection closes, a session that it took goes back to where its master had spoken.
/// - Over a reload, a session keeps its connection if it still admits that peer.
///
/// Call `handle_ready` for a connection before any `handle_frame`, and `handle_closed` when it
/// ends. After any `handle_*` method, call `poll_output` until it is empty; do that before a frame
/// is passed on, so that its session answers on the right connection. Give it no frames between
/// `handle_suspend` and `handle_resume`. It has no deadline.
pub struct Switchboard<S> {
    table: SessionTable<S>,
    /// By position; `None` for a session with no connection.
    whereabouts: Vec<Option<Whereabouts>>,
    connections: HashMap<ConnectionId, ReadyConnection>,
    /// The connections that have sent no frame, the newest last.
    silent: BTreeSet<ConnectionId>,
    /// Only one peer can be on the wire, so it is every master's.
    has_sole_peer: bool,
    suspended: bool,
    outputs: VecDeque<SwitchboardOutput<S>>,
}

impl<S: Clone + Eq + Hash> Switchboard<S> {
    /// It has no sessions until `handle_reload`.
    pub fn new() -> Self {
        Self {
            table: SessionTable::new(Vec::new()),
            whereabouts: Vec::new(),
            connections: HashMap::new(),
            silent: BTreeSet::new(),
            has_sole_peer: false,
            suspended: false,
            outputs: VecDeque::new(),
        }
    }

    pub fn table(&self) -> &SessionTable<S> {
        &self.table
    }

    pub fn has_sessions_on(&self, id: ConnectionId) -> bool {
        self.connections
            .get(&id)
            .is_some_and(|connection| !connection.sessions.is_empty())
    }

    pub fn poll_output(&mut self) -> Option<SwitchboardOutput<S>> {
        self.outputs.pop_front()
    }

    /// Replaces the sessions.
    pub fn handle_reload(&mut self, sessions: Vec<ChannelSession<S>>, has_sole_peer: bool) {
        let table = SessionTable::new(sessions);
        let mut whereabouts = vec![None; table.sessions.len()];
        let positions: HashMap<&S, usize> = table
            .sessions
            .iter()
            .enumerate()
            .map(|(position, session)| (&session.handle, position))
            .collect();
        for old_position in 0..self.whereabouts.len() {
            let Some(old) = self.whereabouts[old_position] else {
                continue;
            };
            let before = &self.table.sessions[old_position];
            let Some(&position) = positions.get(&before.handle) else {
                self.detach(old_position, "a reload took it off the channel");
                continue;
            };
            let after = &table.sessions[position];
            if !after.admits(&self.connections[&old.connection].peer) {
                self.detach(old_position, "after a reload, its peer is not allowed");
                continue;
            }
            whereabouts[position] = Some(Whereabouts {
                connection: old.connection,
                // A changed outstation is heard afresh, which renews its keep-alive.
                heard: old.heard && Arc::ptr_eq(&before.outstation, &after.outstation),
                taken_from: None,
            });
        }
        self.table = table;
        self.whereabouts = whereabouts;
        self.has_sole_peer = has_sole_peer;
        self.index_by_connection();
        self.offer_orphans();
    }

    /// A connection has finished any handshake.
    pub fn handle_ready(&mut self, id: ConnectionId, peer: Peer) {
        debug_assert!(!self.connections.contains_key(&id));
        let sessions = BTreeSet::new();
        self.connections
            .insert(id, ReadyConnection { peer, sessions });
        self.silent.insert(id);
        if self.suspended {
            return;
        }
        if let Some(session) = self.table.presumed(&self.connections[&id].peer)
            && let Some(master) = session.master().address
            && let Some(probe) = session.probe(master)
        {
            self.outputs
                .push_back(SwitchboardOutput::KeepAlive(id, probe));
        }
        self.adopt_orphans(id);
    }

    /// Says whom the frame is for, and moves that session to the connection.
    pub fn handle_frame(
        &mut self,
        id: ConnectionId,
        frame: &Frame,
    ) -> Result<Addressee, DropReason> {
        debug_assert!(!self.suspended);
        let found = self.table.find(frame);
        // The ordinary frame changes nothing, and its session checks it.
        if let Some(position) = found
            && self.whereabouts[position].is_some_and(|at| at.connection == id && at.heard)
        {
            return Ok(Addressee::Session(position));
        }
        self.silent.remove(&id);
        match found {
            Some(position) => {
                self.follow(position, id, frame)?;
                Ok(Addressee::Session(position))
            }
            None if frame.destination.is_broadcast() => Ok(Addressee::Everyone),
            None => Ok(Addressee::Stranger),
        }
    }

    /// A connection has ended. It need not have become ready.
    pub fn handle_closed(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(&id) else {
            return;
        };
        let positions = std::mem::take(&mut connection.sessions);
        for &position in &positions {
            let taken_from = self.whereabouts[position].and_then(|at| at.taken_from);
            self.detach(position, "its connection closed");
            if let Some(earlier) = taken_from
                && self.connections.contains_key(&earlier)
            {
                self.attach(position, earlier, "the peer that took it has gone");
            }
        }
        self.connections.remove(&id);
        self.silent.remove(&id);
        if !positions.is_empty() {
            self.offer_orphans();
        }
    }

    /// Every connection ends at once, so that no session moves to one that is about to.
    pub fn handle_all_closed(&mut self) {
        self.detach_all("every connection is closing");
        self.connections.clear();
        self.silent.clear();
    }

    /// The port has stopped speaking DNP3. Its connections stay, without sessions.
    pub fn handle_suspend(&mut self) {
        self.suspended = true;
        self.detach_all("the port has stopped speaking DNP3");
    }

    pub fn handle_resume(&mut self) {
        self.suspended = false;
        self.offer_orphans();
    }

    /// Moves a session to its frame's connection, if the peer is allowed and the frame is valid.
    fn follow(
        &mut self,
        position: usize,
        id: ConnectionId,
        frame: &Frame,
    ) -> Result<(), DropReason> {
        let session = &self.table.sessions[position];
        let connection = self.connections.get(&id).ok_or(DropReason::NoConnection)?;
        if !session.admits(&connection.peer) {
            return Err(DropReason::PeerNotAllowed);
        }
        check_from_master(frame)?;
        if let Some(probe) = session.probe(frame.source) {
            self.outputs
                .push_back(SwitchboardOutput::KeepAlive(id, probe));
        }
        self.attach(position, id, "its master spoke there");
        if let Some(at) = &mut self.whereabouts[position] {
            at.heard = true;
        }
        Ok(())
    }

    /// Offers the orphans to the sole peer, or else to the newest silent one.
    fn offer_orphans(&mut self) {
        if self.suspended {
            return;
        }
        let candidate = if self.has_sole_peer {
            self.connections.keys().next()
        } else {
            self.silent.last()
        };
        if let Some(&id) = candidate {
            self.adopt_orphans(id);
        }
    }

    fn adopt_orphans(&mut self, id: ConnectionId) {
        let peer = &self.connections[&id].peer;
        let reason = if self.has_sole_peer {
            "it had no connection, and the wire has only this peer"
        } else if self.table.presumed(peer).is_some() {
            "it had no connection, and this silent peer can only be its master"
        } else {
            tracing::debug!(%peer, "a silent peer adopts nothing, since it could be any of several masters");
            return;
        };
        let mut orphans = Vec::new();
        for &position in &self.table.talkers {
            let session = &self.table.sessions[position];
            // Without its master's address, a session has nobody to speak to.
            let can_speak = session.master().address.is_some();
            if self.whereabouts[position].is_none() && can_speak && session.admits(peer) {
                orphans.push(position);
            }
        }
        for position in orphans {
            self.attach(position, id, reason);
        }
    }

    fn attach(&mut self, position: usize, id: ConnectionId, reason: &str) {
        debug_assert!(!self.suspended);
        debug_assert!(self.connections.contains_key(&id));
        let old = self.whereabouts[position];
        if old.is_some_and(|old| old.connection == id) {
            return;
        }
        self.whereabouts[position] = Some(Whereabouts {
            connection: id,
            heard: false,
            taken_from: old.filter(|old| old.heard).map(|old| old.connection),
        });
        if let Some(connection) = self.connections.get_mut(&id) {
            connection.sessions.insert(position);
        }
        let handle = self.table.handle(position).clone();
        self.outputs
            .push_back(SwitchboardOutput::Attach(handle, id));
        let Some(old) = old else {
            self.log("session attached", position, id, reason);
            return;
        };
        self.log("session moved", position, id, reason);
        self.leave(position, old.connection);
        if !self.has_sessions_on(old.connection) {
            self.outputs
                .push_back(SwitchboardOutput::Vacated(old.connection));
        }
    }

    fn detach(&mut self, position: usize, reason: &str) {
        let Some(old) = self.whereabouts[position].take() else {
            return;
        };
        self.log("session detached", position, old.connection, reason);
        self.leave(position, old.connection);
        let handle = self.table.handle(position).clone();
        self.outputs
            .push_back(SwitchboardOutput::Detach(handle, old.connection));
    }

    fn detach_all(&mut self, reason: &str) {
        for position in 0..self.whereabouts.len() {
            self.detach(position, reason);
        }
    }

    fn leave(&mut self, position: usize, id: ConnectionId) {
        if let Some(connection) = self.connections.get_mut(&id) {
            connection.sessions.remove(&position);
        }
    }

    /// Lists each connection's sessions again, since a reload changes their positions.
    fn index_by_connection(&mut self) {
        for connection in self.connections.values_mut() {
            connection.sessions.clear();
        }
        for (position, whereabouts) in self.whereabouts.iter().enumerate() {
            if let Some(at) = whereabouts
                && let Some(connection) = self.connections.get_mut(&at.connection)
            {
                connection.sessions.insert(position);
            }
        }
    }

    fn log(&self, what: &str, position: usize, id: ConnectionId, reason: &str) {
        let session = &self.table.sessions[position];
        tracing::debug!(
            outstation = &**session.outstation.name(),
            master = &*session.master().label,
            peer = self.connections.get(&id).map(|to| display(&to.peer)),
            reason,
            "{what}"
        );
    }
}

/// Whether a master could have sent this frame.
pub fn check_from_master(frame: &Frame) -> Result<(), DropReason> {
    if frame.function().is_none() {
        return Err(DropReason::BadControl);
    }
    if !frame.control.sent_by_master() {
        return Err(DropReason::WrongDirection);
    }
    Ok(())
}
