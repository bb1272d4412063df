//! A line that the host dials, and all that goes wrong between it and the devices.

use std::collections::VecDeque;

use super::Millis;
use super::codec::{Message, take_frame};
use super::habits::Habit;
use super::link::Link;
use super::modbus_device::{ModbusDevice, take_request};
use super::pacing::Pacing;
use super::scene::{Fault, Scene};
use super::site::{DEVICES, LINES, LineSpec, Protocol, SOURCE_TIMEOUT, Value};
use super::wire::Wire;
use crate::tests::network::Endpoint;

/// A device that works. Its line supplies the faults.
pub trait Device {
    /// Returns the reply, framed.
    fn handle_request(&mut self, scene: &mut Scene, request: &[u8]) -> Option<Vec<u8>>;

    /// Tells the model of a request that the host sent and the device did not hear.
    fn miss_request(&mut self, scene: &mut Scene, request: &[u8]);

    /// Whether the line's delays apply to a message, as they do not to a confirm.
    fn is_request(&self, _message: &[u8]) -> bool {
        true
    }

    /// What it sends by itself, framed.
    fn poll_transmit(&mut self, _: &mut Scene) -> Option<Vec<u8>> {
        None
    }

    fn handle_change(&mut self, _: &mut Scene, _: Value) {}

    /// It has closed its idle connection.
    fn handle_close(&mut self, _: &mut Scene) {}

    fn reboot(&mut self) {}

    fn holds_events(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
enum Health {
    Well,
    Silent {
        until: Millis,
    },
    /// Says one more thing, and is then silent.
    Flickering {
        until: Millis,
    },
}

struct Node {
    id: usize,
    device: Box<dyn Device>,
    health: Health,
    /// Replies and when they are due. They leave in order, so a late one holds up the rest.
    outbox: VecDeque<(Millis, Vec<u8>)>,
    /// A copy of the latest reply, to go just before the next.
    double: Vec<u8>,
}

impl Node {
    /// Returns whether it has a reply, though that may be lost or late.
    fn hear(&mut self, scene: &mut Scene, request: &[u8]) -> bool {
        let name = DEVICES[self.id].name;
        let fault = scene.draw(&[(Fault::LostRequest, 25)]);
        if fault.is_some() {
            scene.model.waste_timeout(DEVICES[self.id].line);
        }
        if fault.is_some() || matches!(self.health, Health::Silent { .. }) {
            note!(scene.now(), "{name} misses {request:02X?}");
            scene.model.lose_message(self.id);
            self.device.miss_request(scene, request);
            return false;
        }
        note!(scene.now(), "{name} hears {request:02X?}");
        let Some(reply) = self.device.handle_request(scene, request) else {
            return false;
        };
        self.post(scene, reply);
        true
    }

    fn post(&mut self, scene: &mut Scene, reply: Vec<u8>) {
        if let Health::Flickering { until } = self.health {
            self.health = Health::Silent { until };
        }
        let fault = scene.draw(&[
            (Fault::LostReply, 25),
            (Fault::LateReply, 25),
            (Fault::DoubledReply, 20),
        ]);
        if let Some(fault) = fault {
            note!(scene.now(), "{}: {fault:?}", DEVICES[self.id].name);
        }
        if matches!(fault, Some(Fault::LostReply | Fault::LateReply)) {
            scene.model.waste_timeout(DEVICES[self.id].line);
        }
        match fault {
            Some(Fault::LostReply) => {
                scene.model.lose_message(self.id);
                return;
            }
            Some(_) => scene.model.trouble_line(DEVICES[self.id].line),
            None => {}
        }

        let mut octets = std::mem::take(&mut self.double);
        octets.extend(&reply);
        let mut due = scene.now();
        match fault {
            Some(Fault::LateReply) => {
                let timeouts = scene.pick(&[1, 1, 2, 3]);
                due += timeouts * SOURCE_TIMEOUT + scene.rng.u64(..200) - 80;
            }
            Some(Fault::DoubledReply) => {
                let at_once = scene.rng.bool();
                let place = if at_once {
                    &mut octets
                } else {
                    &mut self.double
                };
                place.extend(reply);
            }
            _ => {}
        }
        // A reply that has waited behind a late one may follow it at once, or after a silence.
        if let Some((ahead, _)) = self.outbox.back()
            && *ahead > scene.now()
        {
            due = due.max(ahead + scene.pick(&[0, 30, 100]));
        }
        self.outbox.push_back((due, octets));
        scene.model.post_reply(self.id);
    }

    /// Returns whether it has sent anything.
    fn step(&mut self, scene: &mut Scene, mut wire: Option<&mut Wire>) -> bool {
        let mut has_sent = false;
        if let Health::Silent { until } | Health::Flickering { until } = self.health {
            scene.model.trouble_device(self.id);
            if until <= scene.now() {
                note!(scene.now(), "{} is well again", DEVICES[self.id].name);
                self.health = Health::Well;
            }
        }
        if wire.is_some() && !matches!(self.health, Health::Silent { .. }) {
            let unasked = self.device.poll_transmit(scene);
            if let Some(octets) = unasked {
                self.post(scene, octets);
            }
        }
        if !self.double.is_empty() {
            scene.model.trouble_line(DEVICES[self.id].line);
        }
        while let Some((_, octets)) = self.outbox.pop_front_if(|(due, _)| *due <= scene.now()) {
            if let Some(wire) = &mut wire {
                note!(
                    scene.now(),
                    "{} sends {} octets",
                    DEVICES[self.id].name,
                    octets.len()
                );
                wire.write(&octets);
                has_sent = true;
                scene.model.hear_from(self.id);
            }
        }
        if self.outbox.is_empty() && self.double.is_empty() {
            scene.model.drain_replies(self.id);
        }
        has_sent
    }

    fn forget_replies(&mut self) {
        self.outbox.clear();
        self.double.clear();
    }
}

pub struct Line {
    pub id: usize,
    spec: &'static LineSpec,
    /// Without one, the host's attempts are refused.
    endpoint: Option<Endpoint>,
    refused_until: Millis,
    wire: Option<Wire>,
    pacing: Pacing,
    /// A request of this step has a reply.
    is_replying: bool,
    stepped_at: Millis,
    /// The address that never answers, and the host's connection to it.
    mute_endpoint: Endpoint,
    mute_wire: Option<Wire>,
    nodes: Vec<Node>,
}

impl Line {
    pub fn new(scene: &mut Scene, id: usize) -> Self {
        let spec = &LINES[id];
        let mut nodes = Vec::new();
        for device_id in (0..DEVICES.len()).filter(|&device| DEVICES[device].line == id) {
            let device: Box<dyn Device> = match spec.protocol {
                Protocol::Dnp3 => Box::new(Link::new(scene, device_id)),
                protocol => Box::new(ModbusDevice::new(scene, device_id, protocol)),
            };
            nodes.push(Node {
                id: device_id,
                device,
                health: Health::Well,
                outbox: VecDeque::new(),
                double: Vec::new(),
            });
        }
        Self {
            id,
            spec,
            endpoint: Some(Endpoint::new(spec.url)),
            refused_until: 0,
            wire: None,
            pacing: Pacing::new(0),
            is_replying: false,
            stepped_at: 0,
            mute_endpoint: Endpoint::new(&spec.mute_url()),
            mute_wire: None,
            nodes,
        }
    }

    fn node(&mut self, device: usize) -> &mut Node {
        self.nodes
            .iter_mut()
            .find(|node| node.id == device)
            .unwrap()
    }

    pub fn step(&mut self, scene: &mut Scene) {
        if self.endpoint.is_none() {
            scene.model.trouble_line(self.id);
            if self.refused_until <= scene.now() {
                self.endpoint = Some(Endpoint::new(self.spec.url));
            }
        }
        self.listen(scene);
        while let Some(stream) = self.endpoint.as_mut().and_then(Endpoint::accept) {
            note!(scene.now(), "the host opens {}", self.spec.url);
            self.close();
            self.wire = Some(Wire::new(stream));
            self.pacing = Pacing::new(self.stepped_at);
            self.listen(scene);
        }
        self.ignore_at_mute_address(scene);
        let now = scene.now();
        self.stepped_at = now;
        let is_replying = std::mem::take(&mut self.is_replying);
        for node in &mut self.nodes {
            let has_sent = node.step(scene, self.wire.as_mut());
            if has_sent {
                self.pacing.handle_traffic(now);
            }
            if has_sent && is_replying {
                self.pacing.handle_reply(now);
            }
        }
        let closes_idle = scene.has(Habit::ClosesIdle) && self.spec.serial_path().is_none();
        if closes_idle && self.wire.is_some() && self.pacing.is_idle(now) {
            note!(now, "{} closes its idle connection", self.spec.url);
            self.close();
            self.nodes[0].device.handle_close(scene);
            scene.model.close_idle(self.id);
        }
    }

    fn ignore_at_mute_address(&mut self, scene: &mut Scene) {
        loop {
            if let Some(wire) = &mut self.mute_wire {
                wire.fill();
                let node = &mut self.nodes[0];
                while let Some(request) = take_message(self.spec.protocol, &mut wire.input) {
                    note!(scene.now(), "the mute address gets {:02X?}", request.octets);
                    scene.model.meet(Habit::MuteFirstAddress);
                    scene.model.lose_message(node.id);
                    node.device.miss_request(scene, &request.octets);
                }
            }
            let Some(stream) = self.mute_endpoint.accept() else {
                return;
            };
            self.mute_wire = Some(Wire::new(stream));
        }
    }

    fn listen(&mut self, scene: &mut Scene) {
        let Some(wire) = &mut self.wire else { return };
        let unparsed = wire.input.len();
        wire.fill();
        let arrived = wire.input[unparsed..].to_vec();
        if !arrived.is_empty() && scene.has(Habit::Echo) && self.spec.serial_path().is_some() {
            wire.write(&arrived);
            scene.model.meet(Habit::Echo);
        }
        while let Some(request) = take_message(self.spec.protocol, &mut wire.input) {
            let node = self
                .nodes
                .iter_mut()
                .find(|node| DEVICES[node.id].address == request.destination);
            let node = node.expect("a request for a device that is not on the line");
            self.pacing.handle_traffic(scene.now());
            let is_request = node.device.is_request(&request.octets);
            if is_request {
                self.pacing.handle_request(scene, self.id);
            }
            let has_reply = node.hear(scene, &request.octets);
            self.is_replying |= is_request && has_reply;
        }
        if wire.closed {
            note!(scene.now(), "the host closes {}", self.spec.url);
            self.close();
        }
    }

    fn close(&mut self) {
        self.wire = None;
        // A device on a serial line cannot tell, so its late replies reach whoever opens the port
        // next.
        if self.spec.serial_path().is_none() {
            self.nodes[0].forget_replies();
        }
    }

    /// Breaks the connection, and refuses new ones until then.
    pub fn cut(&mut self, scene: &mut Scene, until: Millis) {
        note!(scene.now(), "{} is cut until {until}", self.spec.url);
        self.listen(scene);
        self.close();
        self.endpoint = None;
        self.refused_until = until;
        scene.model.cut_line(self.id);
    }

    pub fn change(&mut self, scene: &mut Scene, value: Value) {
        self.node(value.origin.device)
            .device
            .handle_change(scene, value);
    }

    pub fn hang(&mut self, device: usize, until: Millis) {
        self.node(device).health = Health::Silent { until };
    }

    pub fn flicker(&mut self, device: usize, until: Millis) {
        self.node(device).health = Health::Flickering { until };
    }

    pub fn kill(&mut self, scene: &mut Scene, device: usize, until: Millis) {
        if self.spec.serial_path().is_none() {
            self.cut(scene, until);
        }
        let node = self.node(device);
        node.health = Health::Silent { until };
        node.forget_replies();
        node.device.reboot();
        scene.model.reboot_device(device);
    }

    pub fn holds_events(&self) -> bool {
        self.nodes.iter().any(|node| node.device.holds_events())
    }

    /// Ends every outage.
    pub fn mend(&mut self) {
        self.refused_until = 0;
        for node in &mut self.nodes {
            node.health = Health::Well;
        }
    }
}

fn take_message(protocol: Protocol, input: &mut Vec<u8>) -> Option<Message> {
    match protocol {
        Protocol::Dnp3 => take_frame(input),
        modbus => take_request(modbus, input),
    }
}
