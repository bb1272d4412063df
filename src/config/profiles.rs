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
        let built_in = BUILT_IN.iter().filter_map(|(name, text)| {
            Some((
                name.to_string(),
                yaml::parse(text, &format!("{BUILT_IN_FILE} {name}").into(), at.problems)?,
            ))
        });
        let mut profiles: BTreeMap<_, _> = built_in.collect();
        if !matches!(at.node.data, Data::Map(_) | Data::Null) {
            at.error(
                "expected a group of profiles; write each as `name:` with outstation keys below it",
            );
        }
        for (name, node) in at.node.entries() {
            if at.key(name).read::<OutstationKeys>().is_some() {
                profiles.insert(name.clone(), node.clone());
            }
        }
        Self(profiles)
    }

    /// The outstation at `at`, with its profiles beneath it.
    pub fn apply<'a>(&self, at: &At<'a>) -> Option<At<'a>> {
        let (mut merged, mut layer) = (at.node.clone(), at.clone());
        for _ in 0..MAX_CHAIN {
            let reference = layer.key("profile");
            let Some(name) = reference.node.text() else {
                return Some(at.with(merged));
            };
            let unknown = || {
                format!(
                    "no profile is named {name:?}; {}",
                    suggest(name, self.0.keys().map(String::as_str))
                )
            };
            let profile = reference.check(self.0.get(name).ok_or_else(unknown))?;
            (merged, layer) = (Node::merge(profile, &merged), at.with(profile.clone()));
        }
        at.key("profile")
            .error(format!("profiles build on each other in a circle, or more than {MAX_CHAIN} deep; break the chain"));
        None
    }
}
