//! The bodies of the fuzz targets. Each takes any octets, and panics only if the host is wrong. Not a stable interface.

mod parsers;
mod session;

use std::sync::{Arc, LazyLock};

pub use parsers::{link, request, response, transport};
pub use session::session;

use crate::config::{self, plan::OutstationPlan};

static OUTSTATIONS: LazyLock<Vec<Arc<OutstationPlan>>> = LazyLock::new(|| {
    let loaded = config::parse(
        include_str!("outstations.yaml"),
        "fuzz",
        std::path::Path::new(""),
    );
    loaded.plan.expect("the configuration is valid").outstations
});

fn outstation(choice: u8) -> &'static Arc<OutstationPlan> {
    &OUTSTATIONS[usize::from(choice) % OUTSTATIONS.len()]
}

/// Cuts the input into pieces, each of which starts with its length.
fn pieces(mut data: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (&length, rest) = data.split_first()?;
        let piece;
        (piece, data) = rest.split_at(rest.len().min(length.into()));
        Some(piece)
    })
}
