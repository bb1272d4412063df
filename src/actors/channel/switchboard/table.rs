//! A channel's sessions, and how addresses and peers select among them. Fixed between reloads.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::config::plan::{MasterPlan, OutstationPlan};
use crate::protocol::link::{Address, Frame, Probe};
use crate::wires::Peer;

/// A session, as its channel knows it.
pub struct ChannelSession<S> {
    /// How the channel reaches the session, and knows it again after a reload.
    pub handle: S,
    pub outstation: Arc<OutstationPlan>,
    /// Among the outstation's masters.
    pub master_position: usize,
}

impl<S> ChannelSession<S> {
    pub fn master(&self) -> &MasterPlan {
        &self.outstation.masters[self.master_position]
    }

    pub fn admits(&self, peer: &Peer) -> bool {
        self.master().admission.admits(peer)
    }

    /// The keep-alive that this session wants, towards `master`.
    pub fn probe(&self, master: Address) -> Option<Probe> {
        let link = &self.outstation.settings.link;
        if link.keep_alive.is_zero() {
            return None;
        }
        Some(Probe {
            outstation: self.outstation.address,
            master,
            idle: *link.keep_alive,
            timeout: *link.confirm_timeout,
            retries: link.retries.0,
        })
    }
}

/// Everywhere in the switchboard, a position is an index into `sessions`.
pub struct SessionTable<S> {
    pub(super) sessions: Vec<ChannelSession<S>>,
    /// By outstation and master; `None` for any master.
    pairs: HashMap<(Address, Option<Address>), usize>,
    /// One session for each distinct master address and admission.
    masters: Vec<usize>,
    /// The sessions that speak unasked, and so need a connection before they are spoken to.
    pub(super) talkers: Vec<usize>,
}

impl<S> SessionTable<S> {
    pub(super) fn new(sessions: Vec<ChannelSession<S>>) -> Self {
        let mut pairs = HashMap::new();
        let mut masters = Vec::new();
        let mut talkers = Vec::new();
        let mut seen = HashSet::new();
        for (position, session) in sessions.iter().enumerate() {
            let master = session.master();
            let settings = &session.outstation.settings;
            let source = if master.any { None } else { master.address };
            pairs.insert((session.outstation.address, source), position);
            if settings.link.self_address {
                pairs.insert((Address::SELF, source), position);
            }
            let is_new_master = seen.insert((master.address, Arc::as_ptr(&master.admission)));
            if is_new_master {
                masters.push(position);
            }
            if settings.unsolicited.is_on() {
                talkers.push(position);
            }
        }
        Self {
            sessions,
            pairs,
            masters,
            talkers,
        }
    }

    pub fn handle(&self, position: usize) -> &S {
        &self.sessions[position].handle
    }

    pub fn has_outstation(&self, name: &str) -> bool {
        self.sessions
            .iter()
            .any(|session| &**session.outstation.name() == name)
    }

    /// Whether the peer may speak as any master here.
    pub fn admits(&self, peer: &Peer) -> bool {
        self.sessions.iter().any(|session| session.admits(peer))
    }

    /// A session that names the frame's master goes before one that answers any.
    pub(super) fn find(&self, frame: &Frame) -> Option<usize> {
        self.pairs
            .get(&(frame.destination, Some(frame.source)))
            .or_else(|| self.pairs.get(&(frame.destination, None)))
            .copied()
    }

    /// Who hears a broadcast: of each outstation, the session that the sender's own frames reach.
    pub fn audience(&self, source: Address, peer: &Peer) -> impl Iterator<Item = &S> {
        self.sessions
            .iter()
            .filter(move |session| self.hears(session, source) && session.admits(peer))
            .map(|session| &session.handle)
    }

    fn hears(&self, session: &ChannelSession<S>, source: Address) -> bool {
        let master = session.master();
        if master.any {
            let named_pair = (session.outstation.address, Some(source));
            !self.pairs.contains_key(&named_pair)
        } else {
            master.address == Some(source)
        }
    }

    /// A session of the one master that this peer can be, if there is only one.
    pub(super) fn presumed(&self, peer: &Peer) -> Option<&ChannelSession<S>> {
        let mut admitted = self
            .masters
            .iter()
            .map(|&position| &self.sessions[position])
            .filter(|session| session.admits(peer));
        let first = admitted.next()?;
        let is_alone = admitted.all(|other| other.master().address == first.master().address);
        is_alone.then_some(first)
    }
}
