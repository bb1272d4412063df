//! Turns traced frames into a capture file. Each goes in a made-up UDP datagram on DNP3's port, whatever wire it was on,
//! so that Wireshark decodes it with no setting.

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde::Deserialize;

use super::error::{ApiError, Body};
use crate::protocol::link::{MAX_FRAME, parse_frame};
use crate::protocol::time::Timestamp;
use crate::protocol::unhex;

const DNP3_PORT: u16 = 20_000;
const RAW_IPV4: u32 = 228;

#[derive(Deserialize)]
struct Entry {
    time: String,
    hex: String,
}

pub async fn convert(body: Body) -> Result<impl IntoResponse, ApiError> {
    let mut file = [0xA1B2_C3D4, 0x0004_0002, 0, 0, 65_535, RAW_IPV4]
        .map(u32::to_le_bytes)
        .concat();
    for (position, entry) in body
        .parse::<Vec<Entry>>("a JSON array of traced frames")?
        .iter()
        .enumerate()
    {
        let time: Timestamp = entry
            .time
            .parse()
            .map_err(|cause: String| ApiError::in_entry(position, &cause))?;
        let packet = unhex(&entry.hex)
            .and_then(|frame| packet(&frame))
            .ok_or_else(|| ApiError::in_entry(position, "`hex` is not one frame"))?;
        let (millis, length) = (time.millis(), packet.len() as u32);
        file.extend(
            [
                (millis / 1000) as u32,
                (millis % 1000 * 1000) as u32,
                length,
                length,
            ]
            .map(u32::to_le_bytes)
            .concat(),
        );
        file.extend(packet);
    }
    Ok(([(CONTENT_TYPE, "application/vnd.tcpdump.pcap")], file))
}

/// Each station is 127.1.x.y, where x.y is its link address.
fn packet(bytes: &[u8]) -> Option<Vec<u8>> {
    let (frame, _) = parse_frame(bytes)
        .ok()
        .filter(|_| bytes.len() <= MAX_FRAME)?;
    let length = 8 + bytes.len() as u16;
    let mut ip = [
        0x4500,
        20 + length,
        0,
        0,
        0x4011,
        0,
        0x7F01,
        frame.source.0,
        0x7F01,
        frame.destination.0,
    ];
    let sum: u32 = ip.iter().copied().map(u32::from).sum();
    let folded = (sum & 0xFFFF) + (sum >> 16);
    ip[5] = !(folded + (folded >> 16)) as u16;
    Some(
        ip.into_iter()
            .chain([DNP3_PORT, DNP3_PORT, length, 0])
            .flat_map(u16::to_be_bytes)
            .chain(bytes.iter().copied())
            .collect(),
    )
}
