//! Which master has which outputs selected.

use std::time::Instant;

use crate::outstation::masters::MasterId;

struct Select<O> {
    master: MasterId,
    output: O,
    expires: Instant,
}

/// An output is selected by one master at most. `O` names an output: of an outstation, or of a
/// device on a line.
pub struct Selects<O>(Vec<Select<O>>);

impl<O> Default for Selects<O> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<O: PartialEq> Selects<O> {
    /// The master whose select of the output still stands at `at`.
    pub fn holder(&self, output: &O, at: Instant) -> Option<MasterId> {
        let select = self
            .0
            .iter()
            .find(|select| select.output == *output && at <= select.expires)?;
        Some(select.master)
    }

    /// Replaces any earlier select of the output.
    pub fn insert(&mut self, master: MasterId, output: O, expires: Instant) {
        self.remove(&output);
        self.0.push(Select {
            master,
            output,
            expires,
        });
    }

    pub fn remove(&mut self, output: &O) {
        self.0.retain(|select| select.output != *output);
    }

    /// Ends the whole of a master's select, and returns its outputs.
    pub fn end(&mut self, master: MasterId) -> Vec<O> {
        self.0
            .extract_if(.., |select| select.master == master)
            .map(|select| select.output)
            .collect()
    }

    /// The masters that have selected an output for which `is_affected` holds.
    pub fn holders(&self, is_affected: impl Fn(&O) -> bool) -> Vec<MasterId> {
        self.0
            .iter()
            .filter(|select| is_affected(&select.output))
            .map(|select| select.master)
            .collect()
    }
}
