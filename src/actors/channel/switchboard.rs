//! Which session a frame is for, and which connection each session is on. Touches no socket or actor.

use std::collections::HashMap;
use std::sync::Arc;

use super::ConnectionId;
use crate::config::plan::{Admission, MasterPlan, OutstationPlan};
use crate::protocol::link::{Address, Frame, Probe};
use crate::wires::Peer;

/// One session's place on a channel. `S` is how the channel reaches the session.
pub struct Seat<S> {
    pub session: S,
    pub plan: Arc<OutstationPlan>,
    /// The master's position in the plan.
    pub position: usize,
    pub connection: Option<ConnectionId>,
    /// The master has spoken to this session on that connection.
    pub heard: bool,
    /// The connection that it was taken from.
    pub previous: Option<ConnectionId>,
}

impl<S> Seat<S> {
    pub fn new(session: S, plan: Arc<OutstationPlan>, position: usize) -> Self {
        Self {
            session,
            plan,
            position,
            connection: None,
            heard: false,
            previous: None,
        }
    }

    pub fn master(&self) -> &MasterPlan {
        &self.plan.masters[self.position]
    }

    pub fn hears(&self, source: Address) -> bool {
        self.master().any || self.master().address == Some(source)
    }

    /// The keep-alive that this session wants, towards `master`.
    pub fn probe(&self, master: Address) -> Option<Probe> {
        let link = &self.plan.settings.link;
        let probe = Probe {
            outstation: self.plan.address,
            master,
            idle: *link.keep_alive,
            timeout: *link.confirm_timeout,
            retries: link.retries.0,
        };
        (!probe.idle.is_zero()).then_some(probe)
    }
}

pub struct Switchboard<S> {
    pub seats: Vec<Seat<S>>,
    /// By outstation and master; `None` for any master.
    pairs: HashMap<(Address, Option<Address>), usize>,
    /// One seat for each distinct master address and admission.
    masters: Vec<usize>,
    /// The seats that speak unasked, and so need a connection before they are spoken to.
    talkers: Vec<usize>,
}

impl<S> Switchboard<S> {
    pub fn new(seats: Vec<Seat<S>>) -> Self {
        let (mut pairs, mut masters) = (
            HashMap::new(),
            HashMap::<(Option<Address>, *const Admission), usize>::new(),
        );
        for (position, seat) in seats.iter().enumerate() {
            let master = seat.master();
            let heard = master.address.filter(|_| !master.any);
            pairs.insert((seat.plan.address, heard), position);
            pairs.extend(
                seat.plan
                    .settings
                    .link
                    .self_address
                    .then_some(((Address::SELF, heard), position)),
            );
            masters
                .entry((master.address, Arc::as_ptr(&master.admission)))
                .or_insert(position);
        }
        let talkers = (0..seats.len())
            .filter(|&position| seats[position].plan.settings.unsolicited.is_on())
            .collect();
        let mut masters: Vec<_> = masters.into_values().collect();
        masters.sort_unstable();
        Self {
            seats,
            pairs,
            masters,
            talkers,
        }
    }

    pub fn find(&self, frame: &Frame) -> Option<usize> {
        self.pairs
            .get(&(frame.destination, Some(frame.source)))
            .or_else(|| self.pairs.get(&(frame.destination, None)))
            .copied()
    }

    /// The seats of a broadcast's sender: for each outstation, the one that its own frames would reach.
    pub fn audience(&self, source: Address, peer: &Peer) -> impl Iterator<Item = &Seat<S>> {
        let named =
            move |seat: &Seat<S>| self.pairs.contains_key(&(seat.plan.address, Some(source)));
        self.seats.iter().filter(move |seat| {
            seat.hears(source)
                && !(seat.master().any && named(seat))
                && seat.master().admission.admits(peer)
        })
    }

    /// A seat of the one master that this peer can be, if there is only one.
    pub fn presumed(&self, peer: &Peer) -> Option<&Seat<S>> {
        let mut admitted = self
            .masters
            .iter()
            .map(|&position| &self.seats[position])
            .filter(|seat| seat.master().admission.admits(peer));
        let first = admitted.next()?;
        admitted
            .all(|seat| seat.master().address == first.master().address)
            .then_some(first)
    }

    /// The seats without a connection that a silent peer may be given. `sole` if the channel has no other peer.
    pub fn adoptable(&self, peer: &Peer, sole: bool) -> Vec<usize> {
        let free = |&position: &usize| {
            let seat = &self.seats[position];
            seat.connection.is_none()
                && seat.master().address.is_some()
                && seat.master().admission.admits(peer)
        };
        if sole || self.presumed(peer).is_some() {
            self.talkers.iter().copied().filter(free).collect()
        } else {
            Vec::new()
        }
    }
}
