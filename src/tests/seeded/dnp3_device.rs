//! A DNP3 device with a small event buffer, which gives an event up only for a matching confirm.

use std::collections::VecDeque;

use super::Millis;
use super::codec::*;
use super::habits::{HIDDEN_SLOT, Habit};
use super::line::Device;
use super::scene::{Fault, Scene};
use super::site::{DEVICES, INPUTS, OUTPUTS, Origin, Value};

pub const EVENT_CAPACITY: usize = 8;
/// A frozen analog event, which no point can take and whose length is known.
const FOREIGN_EVENT: [u8; 10] = [33, 1, 0x17, 1, 0, ONLINE, 5, 0, 0, 0];
/// An object whose length the host cannot know.
const UNREADABLE: [u8; 6] = [200, 1, 0x17, 1, 0, 0xAA];
const CONFIRM_TIMEOUT: Millis = 1000;
/// Below the host's timeout, so that a read which waits for this is still answered in time.
const UNSOLICITED_TIMEOUT: Millis = 250;
const UNSOLICITED_REST: Millis = 1000;

/// A fragment that awaits its confirm.
struct Unconfirmed {
    fragment: Vec<u8>,
    events: Vec<Value>,
    /// How many of them came before an unreadable object, if it had one.
    readable: Option<usize>,
    /// How many events had been lost when it was made.
    losses: u32,
    sent: Millis,
    deadline: Millis,
    may_retry: bool,
    /// The objects of the fragment that follows it.
    sequel: Vec<u8>,
}

impl Unconfirmed {
    fn is_unsolicited(&self) -> bool {
        self.fragment[0] & UNSOLICITED != 0
    }
}

enum Selection {
    /// The operate that would match.
    Armed { sequence: u8, objects: Vec<u8> },
    /// The host has sent some other request since the last select.
    Cancelled,
    /// A fault took the select, and the host could not know.
    Lost,
}

pub struct Dnp3Device {
    id: usize,
    /// Answers an integrity poll in two fragments.
    splits: bool,
    restarted: bool,
    events: VecDeque<Value>,
    losses: u32,
    /// The losses that a confirmed fragment has told of.
    losses_told: u32,
    unconfirmed: Option<Unconfirmed>,
    deferred_read: Option<Vec<u8>>,
    unsolicited: bool,
    unsolicited_sequence: u8,
    rest_until: Millis,
    selection: Selection,
}

impl Dnp3Device {
    pub fn new(scene: &mut Scene, id: usize) -> Self {
        Self {
            id,
            splits: scene.rng.bool(),
            restarted: true,
            events: VecDeque::new(),
            losses: 0,
            losses_told: 0,
            unconfirmed: None,
            deferred_read: None,
            unsolicited: false,
            unsolicited_sequence: 0,
            rest_until: 0,
            selection: Selection::Lost,
        }
    }

    /// Once the host has lost touch, a restart bit that is still set may tell of another restart.
    fn lose_touch(&self, scene: &mut Scene) {
        if self.restarted {
            scene.model.reboot_device(self.id);
        }
    }

    fn frame(&self, fragment: &[u8]) -> Vec<u8> {
        framed(
            FROM_OUTSTATION,
            HOST_ADDRESS,
            DEVICES[self.id].address,
            fragment,
        )
    }

    fn fragment(
        &self,
        scene: &mut Scene,
        control: u8,
        mut indications: u16,
        objects: &[u8],
    ) -> Vec<u8> {
        if self.restarted {
            indications |= RESTARTED;
        }
        if self.losses > self.losses_told {
            indications |= OVERFLOWED;
            scene.model.flag_overflow(self.id);
        }
        let function = if control & UNSOLICITED == 0 {
            RESPONSE
        } else {
            UNSOLICITED_RESPONSE
        };
        [&[control, function], &indications.to_le_bytes(), objects].concat()
    }

    fn respond(&self, scene: &mut Scene, control: u8, objects: &[u8]) -> Vec<u8> {
        self.frame(&self.fragment(scene, control, self.class_bits(&[]), objects))
    }

    /// What can still be read after a fragment that carries these.
    fn class_bits(&self, carried: &[Value]) -> u16 {
        if self.events.len() > carried.len() {
            CLASS_1_WAITING
        } else {
            0
        }
    }

    /// Sends `events` and then `statics`, and waits for the confirm.
    fn offer(
        &mut self,
        scene: &mut Scene,
        control: u8,
        events: Vec<Value>,
        statics: &[u8],
        sequel: Vec<u8>,
    ) -> Vec<u8> {
        note!(
            scene.now(),
            "{} offers {events:?} under {control:02X}",
            DEVICES[self.id].name
        );
        let mut objects = Vec::new();
        let mut readable = None;
        for (position, &event) in events.iter().enumerate() {
            if readable.is_none() && scene.draw(&[(Fault::UnreadableObject, 15)]).is_some() {
                note!(scene.now(), "an unreadable object comes before {event:?}");
                objects.extend(UNREADABLE);
                readable = Some(position);
            }
            if position == 1 && scene.has(Habit::ForeignEvents) {
                objects.extend(FOREIGN_EVENT);
                scene.model.meet(Habit::ForeignEvents);
            }
            scene.model.offer(event);
            objects.extend(event_object(scene, event));
        }
        objects.extend(statics);
        let fragment = self.fragment(
            scene,
            control | WANTS_CONFIRM,
            self.class_bits(&events),
            &objects,
        );
        let frame = self.frame(&fragment);
        let is_unsolicited = control & UNSOLICITED != 0;
        let deadline = scene.now()
            + if is_unsolicited {
                UNSOLICITED_TIMEOUT
            } else {
                CONFIRM_TIMEOUT
            };
        let losses = self.losses;
        self.unconfirmed = Some(Unconfirmed {
            fragment,
            events,
            readable,
            losses,
            sent: scene.now(),
            deadline,
            may_retry: is_unsolicited,
            sequel,
        });
        frame
    }

    fn handle_read(&mut self, scene: &mut Scene, request: &[u8]) -> Vec<u8> {
        let sequence = request[0] & SEQUENCE;
        let asks_for = |header: &[u8]| request[2..].chunks(3).any(|asked| asked == header);
        if request[2] == 60 && request.len() > 5 && scene.has(Habit::OneClassAtATime) {
            scene.model.meet(Habit::OneClassAtATime);
            let indications = PARAMETER_ERROR | self.class_bits(&[]);
            return self.frame(&self.fragment(scene, FIRST | FINAL | sequence, indications, &[]));
        }
        if request[2] == 30 {
            return self.read_group(scene, request);
        }
        let events = if asks_for(&EVENT_CLASSES[..3]) {
            self.events.iter().copied().collect()
        } else {
            Vec::new()
        };
        let mut statics = Vec::new();
        let mut sequel = Vec::new();
        if asks_for(&CLASS_0) {
            for slot in 0..INPUTS {
                if slot == HIDDEN_SLOT && scene.has(Habit::HiddenInput) {
                    continue;
                }
                let fragment = if self.splits && slot > 0 {
                    &mut sequel
                } else {
                    &mut statics
                };
                fragment.extend(static_object(scene.model.current(Origin {
                    device: self.id,
                    slot,
                })));
            }
        }
        if events.is_empty() && sequel.is_empty() {
            return self.respond(scene, FIRST | FINAL | sequence, &statics);
        }
        let position = if sequel.is_empty() {
            FIRST | FINAL
        } else {
            FIRST
        };
        self.offer(scene, position | sequence, events, &statics, sequel)
    }

    /// Only a listed poll names a range, and that is of all the inputs.
    fn read_group(&self, scene: &mut Scene, request: &[u8]) -> Vec<u8> {
        let is_whole = request[4] == 6;
        if !is_whole {
            scene.model.meet(Habit::ListedPolls);
        } else if scene.has(Habit::HiddenInput) {
            scene.model.meet(Habit::HiddenInput);
        }
        let device = self.id;
        let values = (0..INPUTS).map(|slot| scene.model.current(Origin { device, slot }));
        let statics: Vec<u8> = values.flat_map(static_object).collect();
        self.respond(scene, FIRST | FINAL | request[0] & SEQUENCE, &statics)
    }

    fn handle_confirm(&mut self, scene: &mut Scene, control: u8) -> Option<Vec<u8>> {
        let matches =
            |sent: &mut Unconfirmed| (sent.fragment[0] ^ control) & (UNSOLICITED | SEQUENCE) == 0;
        let Some(confirmed) = self.unconfirmed.take_if(matches) else {
            scene.model.lose_hosts_confirm(self.id);
            return None;
        };
        self.events
            .retain(|event| !confirmed.events.contains(event));
        let readable = confirmed.readable.unwrap_or(confirmed.events.len());
        for &event in &confirmed.events[..readable] {
            scene.model.give_up(event);
        }
        for &event in &confirmed.events[readable..] {
            scene.model.give_up_unread(event, confirmed.sent);
        }
        let has_made_room = !confirmed.events.is_empty();
        if has_made_room && confirmed.losses == self.losses && self.losses > self.losses_told {
            self.losses_told = self.losses;
            scene.model.clear_overflow(self.id);
        }
        if confirmed.sequel.is_empty() {
            return None;
        }
        Some(self.respond(
            scene,
            FINAL | next_sequence(control & SEQUENCE),
            &confirmed.sequel,
        ))
    }

    /// Returns the status.
    fn handle_control(&mut self, scene: &mut Scene, request: &[u8], selection: Selection) -> u8 {
        let sequence = request[0] & SEQUENCE;
        let objects = &request[2..];
        let command =
            Command::decode(objects).expect("a control that is not the one that the master sent");
        assert_eq!(
            objects[2] == 0x17,
            command.value % 2 == 1,
            "control {} lost its master's qualifier",
            command.value
        );
        if scene.has(Habit::AlwaysSelects) {
            assert_ne!(
                request[1], DIRECT_OPERATE,
                "the device takes no direct operate"
            );
            scene.model.meet(Habit::AlwaysSelects);
        }
        match (request[1], selection) {
            (SELECT, _) => {
                scene.model.hold_polls(self.id);
                self.selection = Selection::Armed {
                    sequence: next_sequence(sequence),
                    objects: objects.into(),
                };
                return SUCCESS;
            }
            (DIRECT_OPERATE, _) => {}
            (
                _,
                Selection::Armed {
                    sequence: next,
                    objects: armed,
                },
            ) if next == sequence && armed == objects => {}
            (_, Selection::Lost) => {
                scene.model.refuse_control(command.value);
                return NO_SELECT;
            }
            _ => panic!(
                "the host spoiled its own select for control {}",
                command.value
            ),
        }
        let fault = scene.draw(&[(Fault::RefusedControl, 5)]);
        if fault.is_some() {
            scene.model.refuse_control(command.value);
            return HARDWARE_ERROR;
        }
        let slot = match command.code {
            None => command.index,
            Some(_) => {
                scene
                    .model
                    .check_side(command.value, command.index % 2 == 1);
                OUTPUTS + command.index / 2
            }
        };
        scene.model.act(
            command.value,
            Origin {
                device: self.id,
                slot,
            },
        );
        SUCCESS
    }
}

impl Device for Dnp3Device {
    fn handle_request(&mut self, scene: &mut Scene, request: &[u8]) -> Option<Vec<u8>> {
        let function = request[1];
        if function == CONFIRM {
            return self.handle_confirm(scene, request[0]);
        }
        // A request ends the select, a read that waits, and the wait for a solicited confirm.
        let selection = std::mem::replace(&mut self.selection, Selection::Cancelled);
        self.deferred_read = None;
        self.unconfirmed.take_if(|sent| !sent.is_unsolicited());

        let mut objects = Vec::new();
        match function {
            READ if self.unconfirmed.is_some() => {
                self.deferred_read = Some(request.into());
                return None;
            }
            READ => return Some(self.handle_read(scene, request)),
            WRITE => self.restarted = false,
            ENABLE_UNSOLICITED => self.unsolicited = true,
            DISABLE_UNSOLICITED => self.unsolicited = false,
            SELECT | OPERATE | DIRECT_OPERATE => {
                let status = self.handle_control(scene, request, selection);
                objects.extend(&request[2..request.len() - 1]);
                objects.push(status);
            }
            other => panic!("the host used DNP3 function {other}"),
        }
        Some(self.respond(scene, FIRST | FINAL | request[0] & SEQUENCE, &objects))
    }

    fn miss_request(&mut self, scene: &mut Scene, request: &[u8]) {
        self.lose_touch(scene);
        match request[1] {
            CONFIRM => scene.model.lose_hosts_confirm(self.id),
            OPERATE | DIRECT_OPERATE => scene
                .model
                .miss_control(Command::decode(&request[2..]).unwrap().value),
            _ => {}
        }
    }

    fn is_request(&self, message: &[u8]) -> bool {
        message[1] != CONFIRM
    }

    fn poll_transmit(&mut self, scene: &mut Scene) -> Option<Vec<u8>> {
        let now = scene.now();
        if let Some(mut expired) = self.unconfirmed.take_if(|sent| sent.deadline <= now) {
            if expired.may_retry && self.deferred_read.is_none() {
                note!(
                    now,
                    "{} offers {:?} again",
                    DEVICES[self.id].name,
                    expired.events
                );
                let frame = self.frame(&expired.fragment);
                expired.may_retry = false;
                expired.deadline = now + UNSOLICITED_TIMEOUT;
                self.unconfirmed = Some(expired);
                return Some(frame);
            }
            self.rest_until = now + UNSOLICITED_REST;
        }
        if self.unconfirmed.is_some() {
            return None;
        }
        if let Some(request) = self.deferred_read.take() {
            return Some(self.handle_read(scene, &request));
        }
        if !self.unsolicited || self.events.is_empty() || now < self.rest_until {
            return None;
        }
        self.unsolicited_sequence = next_sequence(self.unsolicited_sequence);
        let control = FIRST | FINAL | UNSOLICITED | self.unsolicited_sequence;
        let events = self.events.iter().copied().collect();
        Some(self.offer(scene, control, events, &[], Vec::new()))
    }

    fn handle_change(&mut self, scene: &mut Scene, value: Value) {
        if self.events.len() == EVENT_CAPACITY {
            let lost = self.events.pop_front();
            note!(
                scene.now(),
                "{} overflows, and loses {lost:?}",
                DEVICES[self.id].name
            );
            self.losses += 1;
        }
        self.events.push_back(value);
    }

    fn handle_close(&mut self, scene: &mut Scene) {
        self.lose_touch(scene);
    }

    fn holds_events(&self) -> bool {
        !self.events.is_empty()
    }

    /// Its events survive.
    fn reboot(&mut self) {
        self.restarted = true;
        self.unsolicited = false;
        self.unconfirmed = None;
        self.deferred_read = None;
        self.selection = Selection::Lost;
    }
}

/// One g30v1.
fn static_object(value: Value) -> Vec<u8> {
    let index = value.origin.slot as u8;
    [
        &[30, 1, 0x00, index, index, ONLINE][..],
        &u32::from(value.number()).to_le_bytes(),
    ]
    .concat()
}

/// One g32v3, or g32v1 if it has no time.
fn event_object(scene: &mut Scene, value: Value) -> Vec<u8> {
    let variation = if value.origin.is_timed() { 3 } else { 1 };
    let mut qualifier = 0x17;
    if scene.has(Habit::WideQualifiers) {
        qualifier = scene.pick(&[0x18, 0x19, 0x27, 0x28, 0x29, 0x37, 0x38, 0x39]);
        scene.model.meet(Habit::WideQualifiers);
    }
    let count_width = 1 << ((qualifier & 0x0F) - 7);
    let index_width = 1 << ((qualifier >> 4) - 1);
    let mut object = vec![32, variation, qualifier];
    object.extend(&1_u32.to_le_bytes()[..count_width]);
    object.extend(&u32::from(value.origin.slot).to_le_bytes()[..index_width]);
    object.push(ONLINE);
    object.extend(u32::from(value.number()).to_le_bytes());
    if value.origin.is_timed() {
        object.extend(&scene.model.device_time(value).to_le_bytes()[..6]);
    }
    object
}
