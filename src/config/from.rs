//! Reads the `from` key of a point into its bindings.

use std::sync::Arc;

use super::document::{At, Data, Node};
use super::keys::{FromKeys, RedirectKeys};
use super::scalars::Indices;
use super::sources::FromEntry;
use crate::protocol::app::{Crob, Operation};
use crate::protocol::point::{Kind, PointId};
use crate::sources::modbus::LONGEST_PULSE;
use crate::sources::{Binding, Contact, Device, Origin, Redirect, Redirects, Rules, Share};

const AREA_KEYS: &[&str] = &["holding", "input", "coil", "discrete"];
/// The keys that say where a value is, and those that say how it is spelt there.
const PLACE_KEYS: &[&str] = &["index", "holding", "input", "coil", "discrete", "bit"];
const SPELLING_KEYS: &[&str] = &["type", "format", "order"];
const CONTROL_KEYS: &[&str] = &["operate", "trip", "close", "pulse"];

/// One source's part in an entry of points: its `from`, or the `backup` in that.
pub(super) struct Tie<'a> {
    pub at: At<'a>,
    pub keys: &'a FromKeys,
    pub kind: Kind,
    pub indices: Indices,
    pub device: &'a Device,
    /// Its position among the sources that the outstation uses.
    pub source: usize,
    pub is_backup: bool,
}

/// A place in the device, as a `from` key of its own.
struct Place<'a> {
    at: At<'a>,
    keys: FromKeys,
    kind: Kind,
}

/// A tie that has been checked, and makes the bindings of each point in its range.
pub(super) struct Binder<'a> {
    tie: Tie<'a>,
    places: Vec<(Option<Contact>, Place<'a>)>,
    rules: Arc<Rules>,
}

impl<'a> Tie<'a> {
    pub fn binder(self) -> Option<Binder<'a>> {
        let own = Place {
            at: self.at.clone(),
            keys: self.keys.clone(),
            kind: self.kind,
        };
        self.entry(&own).check();
        self.check_fit();
        let redirects = Redirects {
            trip: self.redirect("trip", self.keys.trip.as_ref()),
            close: self.redirect("close", self.keys.close.as_ref()),
        };
        if is_one_command(&redirects) {
            let message = "this is the same as `trip`, so the device could not tell them apart; \
                           give it another place, `code` or `value`";
            self.at.key("close").error(message);
        }
        let rules = Arc::new(Rules {
            multiplier: self.keys.multiplier,
            offset: self.keys.offset,
            invert: self.keys.invert,
            invalid: self.entry(&own).invalid(),
            procedure: self.keys.operate,
            redirects,
            may_pulse: self.keys.pulse,
            freeze: self.keys.freeze,
        });
        let places = if self.at.has("open") || self.at.has("closed") {
            self.contacts()?
        } else if self.at.has("trip") && self.at.has("close") && !names_a_place(&self.at) {
            // Whatever has the output's own index in the device may be another output altogether.
            vec![(None, self.inner_place("close", self.kind)?)]
        } else {
            vec![(None, own)]
        };
        Some(Binder {
            tie: self,
            places,
            rules,
        })
    }

    fn entry<'s>(&'s self, place: &'s Place<'a>) -> FromEntry<'s> {
        FromEntry {
            at: place.at.clone(),
            keys: &place.keys,
            kind: place.kind,
            indices: self.indices,
            device: self.device,
        }
    }

    /// Reports the keys that do not fit the kind of point, or each other.
    fn check_fit(&self) {
        let Self { at, kind, .. } = self;
        let limits: [(&[&str], bool); 6] = [
            (&["invert"], kind.is_state()),
            (&["open", "closed"], *kind == Kind::DoubleBitInput),
            (&["operate"], kind.is_output()),
            (&["trip", "close", "pulse"], *kind == Kind::BinaryOutput),
            (&["freeze"], *kind == Kind::Counter),
            (&["invalid"], *kind != Kind::OctetString),
        ];
        for (keys, does_apply) in limits {
            if !does_apply {
                at.forbid(keys, &format!("this does not apply to {kind}s"));
            }
        }
        if kind.is_output() {
            at.forbid(&["backup"], "a control goes to one device only");
        }
        if self.is_backup {
            at.forbid(&["backup"], "a point has one backup at most");
        }
        if self.is_backup || at.has("backup") {
            at.forbid(&["freeze"], "a freeze goes to one device only");
        }
        if matches!(self.device, Device::Replay(_)) {
            at.forbid(CONTROL_KEYS, "a recording takes no controls");
            at.forbid(&["open", "closed"], "this does not apply to a replay");
        }
        // Devices number such pairs in too many ways for a range to be safe.
        if self.indices.count() > 1 {
            for key in ["trip", "close", "open", "closed"] {
                if at.has(key) {
                    at.key(key)
                        .error("this is for one point, not a range; give each an entry");
                }
            }
        }
    }

    fn contacts(&self) -> Option<Vec<(Option<Contact>, Place<'a>)>> {
        let mut places = Vec::new();
        for (key, contact) in [("open", Contact::Open), ("closed", Contact::Closed)] {
            if !names_a_place(&self.at.key(key)) {
                let message = "say where this contact is, such as { index: 4 } or { coil: 4 }";
                self.at.key(key).error(message);
                return None;
            }
            places.push((Some(contact), self.inner_place(key, Kind::BinaryInput)?));
        }
        let address = |place| {
            let entry = self.entry(place);
            let origin = entry.origin(0, None)?;
            Some((entry.bit_of_number(&origin, 0), origin))
        };
        if let [(_, open), (_, closed)] = &places[..]
            && address(open)? == address(closed)?
        {
            let message = "this is the same place as `open`, so the point would never be on or \
                           off; give each contact its own";
            self.at.key("closed").error(message);
        }
        Some(places)
    }

    /// The place under `key`. What it leaves out, it has from the `from` around it.
    fn inner_place(&self, key: &str, kind: Kind) -> Option<Place<'a>> {
        let inner = self.at.key(key);
        let has_area = AREA_KEYS.iter().any(|key| inner.has(key));
        let mut entries = inner.only(PLACE_KEYS).node.entries().to_vec();
        for (key, node) in self.at.node.entries() {
            let is_inherited = SPELLING_KEYS.contains(&key.as_str())
                || PLACE_KEYS.contains(&key.as_str()) && !has_area && !inner.has(key);
            // A coil has no format, whatever the register beside it has.
            let is_for_bits = inner.has("coil") || inner.has("discrete");
            if is_inherited && !is_for_bits {
                entries.push((key.clone(), node.clone()));
            }
        }
        let at = inner.with(Node::new(inner.node.place.clone(), Data::Map(entries)));
        let keys = at.read()?;
        let place = Place { at, keys, kind };
        self.entry(&place).check();
        Some(place)
    }

    fn redirect(&self, key: &str, keys: Option<&RedirectKeys>) -> Option<Redirect> {
        let keys = keys.filter(|_| self.kind == Kind::BinaryOutput)?;
        let at = self.at.key(key);
        let place = self.inner_place(key, self.kind)?;
        let origin = self.entry(&place).origin(0, None)?;
        let millis = |span: crate::units::Span| u32::try_from(span.as_millis()).unwrap_or(u32::MAX);
        let mut redirect = Redirect {
            origin,
            code: keys.code.map(|code| code.0),
            on_ms: keys.on_time.map(millis),
            off_ms: keys.off_time.map(millis),
            value: keys.value,
        };
        if let Origin::Modbus(register) = redirect.origin {
            // A coil or a word that is there for this one command is given by setting it.
            if names_a_place(&at) || keys.value.is_some() {
                let setting = if self.keys.pulse {
                    Operation::PulseOn
                } else {
                    Operation::LatchOn
                };
                redirect.code.get_or_insert(setting.code());
            }
            check_modbus_redirect(&at, keys);
            if let Some(value) = keys.value
                && (register.bits.is_some() || register.encode(value).is_none())
            {
                at.key("value").error(
                    "this does not fit there; use a whole register of a format that holds it",
                );
            }
        } else {
            at.forbid(&["value"], "this is for a modbus source");
        }
        Some(redirect)
    }
}

/// Without a `code`, each keeps the master's own, and those differ.
fn is_one_command(redirects: &Redirects) -> bool {
    let (Some(trip), Some(close)) = (&redirects.trip, &redirects.close) else {
        return false;
    };
    let spelt_out = |redirect: &Redirect| Redirect {
        value: redirect.value.or(Some(1.0)),
        ..redirect.clone()
    };
    trip.code.is_some() && spelt_out(trip) == spelt_out(close)
}

fn check_modbus_redirect(at: &At<'_>, keys: &RedirectKeys) {
    at.forbid(&["off_time"], "a Modbus output gives one pulse at a time");
    let operation = keys.code.map(|code| Crob::once(code.0).operation());
    let is_writable = matches!(
        operation,
        None | Some(Some(
            Operation::LatchOn | Operation::LatchOff | Operation::PulseOn
        ))
    );
    if !is_writable {
        at.key("code")
            .error("Modbus has no such control; use latch_on, latch_off or pulse_on");
    }
    if operation != Some(Some(Operation::PulseOn)) {
        at.forbid(&["on_time"], "this needs `code: pulse_on`");
    }
    if keys.on_time.is_some_and(|span| *span > LONGEST_PULSE) {
        let longest = humantime::format_duration(LONGEST_PULSE);
        at.key("on_time")
            .error(format!("this is too long; use {longest} or less"));
    }
}

fn names_a_place(at: &At<'_>) -> bool {
    PLACE_KEYS.iter().any(|key| at.has(key))
}

impl Binder<'_> {
    /// Adds the bindings of the point that is `step` into the range.
    pub fn bind(&self, point: PointId, step: u16, name: Option<&str>, out: &mut Vec<Binding>) {
        for (contact, place) in &self.places {
            let entry = self.tie.entry(place);
            let Some(origin) = entry.origin(step, name) else {
                continue;
            };
            let mut binding = Binding {
                point,
                share: Share {
                    is_backup: self.tie.is_backup,
                    contact: *contact,
                },
                source: self.tie.source,
                bit: entry.bit_of_number(&origin, step),
                origin,
                period: self.tie.keys.poll.map(|period| *period),
                rules: self.rules.clone(),
            };
            if !self.rules.invalid.is_empty() && !point.kind.is_output() {
                read_whole_register(&mut binding);
            }
            out.extend(frozen_twin(&binding));
            out.push(binding);
        }
    }
}

/// `invalid` is judged on the whole register, so the point takes its bits only after that.
fn read_whole_register(binding: &mut Binding) {
    if let Origin::Modbus(register) = &mut binding.origin
        && !register.area.is_bits()
        && let Some((first, _)) = register.bits.take()
    {
        binding.bit = Some(first);
    }
}

/// A counter whose freezes are passed on has its frozen value from the device too.
fn frozen_twin(counter: &Binding) -> Option<Binding> {
    counter.rules.freeze?;
    let Origin::Dnp3(theirs) = counter.origin else {
        return None;
    };
    Some(Binding {
        point: PointId::new(Kind::FrozenCounter, counter.point.index),
        origin: Origin::Dnp3(PointId::new(Kind::FrozenCounter, theirs.index)),
        ..counter.clone()
    })
}
