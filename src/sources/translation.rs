//! What a master's control becomes for the device behind its output.

use super::{Binding, Origin};
use crate::protocol::app::{Command, Control, Crob, Operation, Status, Variation};
use crate::protocol::named_enum;

/// For a pulse that neither the master nor the configuration has timed.
const DEFAULT_PULSE_MS: u32 = 500;

named_enum! {
    /// How the device is operated, whatever the master used.
    Procedure {
        Select = "select",
        Direct = "direct",
    }
}

/// What is sent in place of a trip, or of a close.
#[derive(Clone, Debug, PartialEq)]
pub struct Redirect {
    pub origin: Origin,
    /// Each of these is the master's own if it is absent.
    pub code: Option<u8>,
    pub on_ms: Option<u32>,
    pub off_ms: Option<u32>,
    /// What a Modbus register is set to, in place of 1.
    pub value: Option<f64>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Redirects {
    pub trip: Option<Redirect>,
    pub close: Option<Redirect>,
}

/// Where one control goes, and what its protocol needs to know beside the control itself.
#[derive(Clone, Debug)]
pub struct Target {
    pub origin: Origin,
    /// Every place that its output can operate. A select holds them all.
    pub places: Vec<Origin>,
    pub procedure: Option<Procedure>,
    /// What a Modbus output is set to for on, and for off.
    pub on: f64,
    pub off: f64,
    pub may_pulse: bool,
}

impl Binding {
    /// A master's control in the device's terms, or the status that refuses it. `scale` is the
    /// output's.
    pub fn downstream(&self, control: &Control, scale: f64) -> Result<(Control, Target), Status> {
        let mut target = Target {
            origin: self.origin.clone(),
            places: self.places(),
            procedure: self.rules.procedure,
            on: f64::from(!self.rules.invert),
            off: f64::from(self.rules.invert),
            may_pulse: self.rules.may_pulse,
        };
        let command = match control.command {
            Command::Analog(variation, wire) => self.analog(variation, wire / scale),
            Command::Binary(crob) => Command::Binary(self.binary(crob, &mut target)?),
        };
        let index = match target.origin {
            Origin::Dnp3(theirs) => theirs.index,
            _ => control.index,
        };
        let translated = Control {
            index,
            command,
            ..*control
        };
        Ok((translated, target))
    }

    fn places(&self) -> Vec<Origin> {
        let Redirects { trip, close } = &self.rules.redirects;
        let place = |redirect: &Option<Redirect>| match redirect {
            Some(redirect) => redirect.origin.clone(),
            None => self.origin.clone(),
        };
        let mut places = vec![place(trip), place(close)];
        places.dedup();
        places
    }

    fn analog(&self, variation: Variation, value: f64) -> Command {
        let value = (value - self.rules.offset) / self.rules.multiplier;
        let is_whole = (value - value.round()).abs() < 1e-9;
        // The master's variation is kept if it can carry the converted value.
        let carries =
            |row: &Variation| row.encoding.holds(value) && (is_whole || row.encoding.is_float());
        let mut candidates = std::iter::once(variation).chain(Variation::of_group(variation.group));
        Command::Analog(candidates.find(carries).unwrap_or(variation), value)
    }

    fn binary(&self, crob: Crob, target: &mut Target) -> Result<Crob, Status> {
        let Redirects { trip, close } = &self.rules.redirects;
        let redirect = match crob.meaning() {
            Some(Operation::Trip | Operation::LatchOff) => trip,
            Some(Operation::Close | Operation::LatchOn) => close,
            // A bare pulse does not say which of the two it is for.
            _ if trip.is_some() && close.is_some() => return Err(Status::NOT_SUPPORTED),
            _ => &None,
        };
        match redirect {
            Some(redirect) => Ok(redirect.apply(crob, target)),
            None if self.rules.invert && matches!(self.origin, Origin::Dnp3(_)) => inverted(crob),
            // Latched by a close, an output that is meant for pulses would stay on.
            None if self.rules.may_pulse && crob.meaning() == Some(Operation::Close) => {
                Ok(as_pulse(crob))
            }
            None => Ok(crob),
        }
    }
}

impl Redirect {
    /// It says exactly what to send, so `invert` has no part in it.
    fn apply(&self, crob: Crob, target: &mut Target) -> Crob {
        target.origin = self.origin.clone();
        target.on = self.value.unwrap_or(1.0);
        target.off = 0.0;
        let mut sent = Crob {
            code: self.code.unwrap_or(crob.code),
            count: crob.count,
            on_ms: self.on_ms.unwrap_or(crob.on_ms),
            off_ms: self.off_ms.unwrap_or(crob.off_ms),
        };
        if sent.code == crob.code {
            return sent;
        }
        // The count of a latch means nothing, and must not become a train of pulses.
        sent.count = crob.count.min(1);
        if !is_latch(sent) {
            target.may_pulse = true;
            if sent.on_ms == 0 && self.on_ms.is_none() {
                sent.on_ms = DEFAULT_PULSE_MS;
            }
        }
        sent
    }
}

fn as_pulse(crob: Crob) -> Crob {
    let on_ms = match crob.on_ms {
        0 => DEFAULT_PULSE_MS,
        asked => asked,
    };
    Crob {
        code: Operation::PulseOn.code(),
        on_ms,
        ..crob
    }
}

fn is_latch(crob: Crob) -> bool {
    matches!(
        crob.meaning(),
        Some(Operation::LatchOn | Operation::LatchOff)
    )
}

/// A trip is never turned into a close, nor a pulse into one that ends with the output on.
fn inverted(crob: Crob) -> Result<Crob, Status> {
    let opposite = match crob.meaning() {
        Some(Operation::LatchOn) => Operation::LatchOff,
        Some(Operation::LatchOff) => Operation::LatchOn,
        _ => return Err(Status::NOT_SUPPORTED),
    };
    Ok(Crob {
        code: opposite.code(),
        ..crob
    })
}
