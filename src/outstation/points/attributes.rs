//! The device attributes that an outstation reports about itself.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Database;
use crate::protocol::app::attribute::{ALL, Attribute, LIST};
use crate::protocol::point::Kind;

/// Short enough for the smallest fragment that can be configured.
pub const MAX_ATTRIBUTE_TEXT: usize = 80;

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

/// Who the outstation says it is.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Identity {
    pub name: Arc<str>,
    /// Text attributes by variation.
    pub texts: Arc<BTreeMap<u8, String>>,
}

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
            LIST => vec![
                Attribute::List(all.keys().map(|n| (*n, WRITABLE.contains(n))).collect())
                    .encode(LIST),
            ],
            _ => all
                .get(&variation)
                .map(|attribute| attribute.encode(variation))
                .into_iter()
                .collect(),
        }
    }

    fn all_attributes(&self) -> BTreeMap<u8, Attribute> {
        let number = |value: usize| Attribute::Unsigned(value as u32);
        let mut all = BTreeMap::from([
            (216, number(self.settings.controls.max_per_request.0)),
            (
                226,
                Attribute::Flag(!self.table.column(Kind::FrozenCounter).is_empty()),
            ),
            (240, number(self.settings.application.max_response.0)),
            (241, number(self.settings.application.max_request.0)),
            (DEVICE_NAME, Attribute::Text(self.identity.name.to_string())),
        ]);
        for (kind, count, highest) in POINT_COUNTS {
            let column = self.table.column(kind);
            all.insert(count, number(column.len()));
            all.insert(
                highest,
                number(column.last().map_or(0, |point| point.index.into())),
            );
        }
        let texts = self.identity.texts.iter().chain(&self.attributes);
        all.extend(texts.map(|(&variation, text)| (variation, Attribute::Text(text.clone()))));
        all
    }
}
