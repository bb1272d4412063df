//! Profiles: named sets of outstation keys, the user's and those compiled in.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::document::{At, Data, Node, suggest, yaml};
use super::keys::OutstationKeys;

const BUILT_IN: [(&str, &str); 3] = [
    ("izaz", include_str!("../../configs/profiles/izaz.yaml")),
    (
        "zmp8800",
        include_str!("../../configs/profiles/zmp8800.yaml"),
    ),
    ("cpm71x", include_str!("../../configs/profiles/cpm71x.yaml")),
];

/// What messages call their files.
const BUILT_IN_FILE: &str = "built-in profile";
/// How many profiles may build on one another.
const MAX_CHAIN: usize = 8;

pub(super) fn is_built_in(at: &At<'_>) -> bool {
    at.node.place.file.starts_with(BUILT_IN_FILE)
}

pub(super) struct Profiles(BTreeMap<String, Arc<Node>>);

impl Profiles {
    pub fn read(at: &At<'_>) -> Self {
        let mut profiles = BTreeMap::new();
        for (name, text) in BUILT_IN {
            let file = format!("{BUILT_IN_FILE} {name}").into();
            if let Some(profile) = yaml::parse(text, &file, at.problems) {
                profiles.insert(name.to_string(), profile);
            }
        }
        if !matches!(at.node.data, Data::Map(_) | Data::Null) {
            at.error(
                "expected a group of profiles; write each as `name:` with outstation keys below it",
            );
        }
        for (name, node) in at.node.entries() {
            // Read here for its errors, which are told even if no outstation uses it.
            let keys = at.key(name).read::<OutstationKeys>();
            if keys.is_some() {
                profiles.insert(name.clone(), node.clone());
            }
        }
        Self(profiles)
    }

    /// The outstation at `at`, with its profiles beneath it.
    pub fn apply<'a>(&self, at: &At<'a>) -> Option<At<'a>> {
        let mut merged = at.node.clone();
        let mut layer = at.clone();
        for _ in 0..MAX_CHAIN {
            let reference = layer.key("profile");
            let Some(name) = reference.node.text() else {
                return Some(at.with(merged));
            };
            let Some(profile) = self.0.get(name) else {
                let remedy = suggest(name, self.0.keys().map(String::as_str));
                reference.error(format!("no profile is named {name:?}; {remedy}"));
                return None;
            };
            merged = Node::merge(profile, &merged);
            layer = at.with(profile.clone());
        }
        at.key("profile").error(format!(
            "profiles build on each other in a circle, or more than {MAX_CHAIN} deep; \
             break the chain"
        ));
        None
    }
}
