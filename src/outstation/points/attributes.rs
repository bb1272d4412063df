//! The device attributes that an outstation reports about itself.

use std::collections::BTreeMap;

use super::Database;
use crate::protocol::app::attribute::{ALL, Attribute, LIST};
use crate::protocol::point::Kind;

/// Short enough for the smallest fragment that can be configured.
pub const MAX_ATTRIBUTE_TEXT: usize = 80;

const MAX_CONTROLS: u8 = 216;
const HAS_FROZEN_COUNTS: u8 = 226;
const MAX_RESPONSE: u8 = 240;
const MAX_REQUEST: u8 = 241;
const DEVICE_NAME: u8 = 247;
/// Location, identifier and name: the user's to assign.
const WRITABLE: [u8; 3] = [245, 246, DEVICE_NAME];
/// For each kind: the attribute that counts its points, and the one that gives its highest index.
const POINT_COUNTS: [(Kind, u8, u8); 6] = [
    (Kind::AnalogOutput, 221, 220),
    (Kind::BinaryOutput, 224, 223),
    (Kind::Counter, 229, 228),
    (Kind::AnalogInput, 233, 232),
    (Kind::DoubleBitInput, 236, 235),
    (Kind::BinaryInput, 239, 238),
];

impl Database {
    pub(super) fn can_write(variation: u8, text: &str) -> bool {
        WRITABLE.contains(&variation) && text.len() <= MAX_ATTRIBUTE_TEXT
    }

    /// The encoded objects that answer a read of `variation`; none if there is no such attribute.
    pub(super) fn read_attribute(&self, variation: u8) -> Vec<Vec<u8>> {
        let all = self.all_attributes();
        match variation {
            ALL => all
                .iter()
                .map(|(&variation, attribute)| attribute.encode(variation))
                .collect(),
            LIST => {
                let listed = all.keys().map(|own| (*own, WRITABLE.contains(own)));
                vec![Attribute::List(listed.collect()).encode(LIST)]
            }
            _ => match all.get(&variation) {
                Some(attribute) => vec![attribute.encode(variation)],
                None => Vec::new(),
            },
        }
    }

    fn all_attributes(&self) -> BTreeMap<u8, Attribute> {
        let number = |value: usize| Attribute::Unsigned(value as u32);
        let settings = &self.settings;
        let has_frozen_counts = !self.table.column(Kind::FrozenCounter).is_empty();
        let mut all = BTreeMap::from([
            (MAX_CONTROLS, number(settings.controls.max_per_request.0)),
            (HAS_FROZEN_COUNTS, Attribute::Flag(has_frozen_counts)),
            (MAX_RESPONSE, number(settings.application.max_response.0)),
            (MAX_REQUEST, number(settings.application.max_request.0)),
            (DEVICE_NAME, Attribute::Text(self.identity.name.to_string())),
        ]);
        for (kind, count, highest) in POINT_COUNTS {
            let column = self.table.column(kind);
            let highest_index = column.last().map_or(0, |point| point.index);
            all.insert(count, number(column.len()));
            all.insert(highest, number(highest_index.into()));
        }
        // What a master has written comes last, and so replaces what was configured.
        for (&variation, text) in self.identity.texts.iter().chain(&self.attributes) {
            all.insert(variation, Attribute::Text(text.clone()));
        }
        all
    }
}
