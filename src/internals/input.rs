//! Turns a fuzzer's octets into outstations, pieces and frames.

use std::sync::{Arc, LazyLock};

use crate::config::{self, plan::OutstationPlan};
use crate::protocol::link::{Address, Frame, LinkControl};
use crate::protocol::transport::SegmentHeader;

/// The control octets of unconfirmed data.
pub const FROM_MASTER: u8 = 0xC4;
pub const FROM_OUTSTATION: u8 = 0x44;
/// The most of a fragment that one frame carries.
const MAX_SEGMENT: usize = 249;

static OUTSTATIONS: LazyLock<Vec<Arc<OutstationPlan>>> = LazyLock::new(|| {
    let loaded = config::parse(
        include_str!("outstations.yaml"),
        "fuzz",
        std::path::Path::new(""),
    );
    loaded.plan.expect("the configuration is valid").outstations
});

pub fn outstation(choice: u8) -> &'static Arc<OutstationPlan> {
    &OUTSTATIONS[usize::from(choice) % OUTSTATIONS.len()]
}

/// Cuts the input into pieces, each of which starts with its length.
pub fn pieces(mut data: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (&length, rest) = data.split_first()?;
        let (piece, rest) = rest.split_at(rest.len().min(length.into()));
        data = rest;
        Some(piece)
    })
}

/// One segment from `source`, with a valid header and CRCs.
pub fn carried(control: u8, source: u16, destination: u16, fragment: &[u8]) -> Frame {
    let header = SegmentHeader::new(true, true, 0);
    let payload = [&[header.0], &fragment[..fragment.len().min(MAX_SEGMENT)]].concat();
    Frame {
        control: LinkControl(control),
        source: Address(source),
        destination: Address(destination),
        payload,
    }
}
