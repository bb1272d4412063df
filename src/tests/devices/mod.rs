//! The three built-in profiles, against their makers' manuals.

mod controller;
mod meter;
mod relay;

use super::prelude::*;
use crate::outstation::points::Update;

fn device(profile: &str, keys: &str) -> (Rig, Master) {
    Rig::with(&format!(
        "profile: {profile}, address: 10, masters: [{{ address: 1 }}], {keys}"
    ))
}

/// The functions from 1 to 33 that are not refused as unsupported. Those without a response are
/// left out.
fn functions(rig: &Rig, master: &mut Master) -> Vec<u8> {
    let supported = |function: &u8| {
        let response = master.take(&format!("{function:02X} FF"));
        rig.settle();
        !response.has(Iin::NO_FUNCTION)
    };
    (1..33)
        .filter(|function| ![6, 8, 10, 12].contains(function))
        .filter(supported)
        .collect()
}

/// Every variation up to group 43 that a read is not refused for.
fn readable(master: &mut Master) -> String {
    let all = (1..=43).flat_map(|group| (1..=10).map(move |number| (group, number)));
    let known = all.filter(|(group, number)| {
        !master
            .take(&format!("01 {group:02X}{number:02X} 06"))
            .has(Iin::OBJECT_UNKNOWN)
    });
    known
        .map(|(group, number)| format!("{group}.{number}"))
        .collect::<Vec<_>>()
        .join(" ")
}
