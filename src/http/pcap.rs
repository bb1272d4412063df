//! Turns traced frames into a capture file. Each goes in a made-up UDP datagram on DNP3's port,
//! whatever wire it was on, so that Wireshark decodes it with no setting.

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde::Deserialize;

use super::error::ApiError;
use super::extract::Body;
use crate::protocol::link::{Frame, MAX_FRAME, parse_frame};
use crate::protocol::time::Timestamp;
use crate::protocol::unhex;

const DNP3_PORT: u16 = 20_000;

/// Says that the file is little-endian, with times in microseconds.
const MAGIC: u32 = 0xA1B2_C3D4;
/// 2.4, as two little-endian halves.
const VERSION: u32 = 0x0004_0002;
const MAX_PACKET: u32 = 65_535;
const RAW_IPV4: u32 = 228;
/// The two zeros are the time zone and the clock's accuracy.
const FILE_HEADER: [u32; 6] = [MAGIC, VERSION, 0, 0, MAX_PACKET, RAW_IPV4];

const IP_HEADER: u16 = 20;
const UDP_HEADER: u16 = 8;
/// Version 4, with no options.
const IP_VERSION: u16 = 0x4500;
/// A time to live of 64, and protocol 17.
const TTL_AND_UDP: u16 = 0x4011;
const CHECKSUM_WORD: usize = 5;
/// Each station is 127.1.x.y, where x.y is its link address.
const NETWORK: u16 = 0x7F01;

#[derive(Deserialize)]
// Error messages keep this wording, whatever the type is called.
#[serde(expecting = "struct Entry")]
struct PostedFrame {
    time: String,
    hex: String,
}

pub async fn convert(body: Body) -> Result<impl IntoResponse, ApiError> {
    let frames: Vec<PostedFrame> = body.parse("a JSON array of traced frames")?;
    let mut file = FILE_HEADER.map(u32::to_le_bytes).concat();
    for (position, frame) in frames.iter().enumerate() {
        let time = frame
            .time
            .parse::<Timestamp>()
            .map_err(|cause| ApiError::in_entry(position, cause))?;
        let packet = unhex(&frame.hex)
            .and_then(|bytes| packet(&bytes))
            .ok_or_else(|| ApiError::in_entry(position, "`hex` is not one frame"))?;
        let seconds = (time.millis() / 1000) as u32;
        let micros = (time.millis() % 1000 * 1000) as u32;
        // The length comes twice: as captured, and as it was on the wire.
        let length = packet.len() as u32;
        file.extend(
            [seconds, micros, length, length]
                .map(u32::to_le_bytes)
                .concat(),
        );
        file.extend(packet);
    }
    Ok(([(CONTENT_TYPE, "application/vnd.tcpdump.pcap")], file))
}

fn packet(bytes: &[u8]) -> Option<Vec<u8>> {
    if bytes.len() > MAX_FRAME {
        return None;
    }
    let (frame, _) = parse_frame(bytes).ok()?;
    let udp_length = UDP_HEADER + bytes.len() as u16;
    // UDP's checksum is optional.
    let udp_header = [DNP3_PORT, DNP3_PORT, udp_length, 0];
    let words = ip_header(&frame, udp_length).into_iter().chain(udp_header);
    let mut packet: Vec<u8> = words.flat_map(u16::to_be_bytes).collect();
    packet.extend(bytes);
    Some(packet)
}

fn ip_header(frame: &Frame, udp_length: u16) -> [u16; 10] {
    let mut words = [
        IP_VERSION,
        IP_HEADER + udp_length,
        0,
        0,
        TTL_AND_UDP,
        0,
        NETWORK,
        frame.source.0,
        NETWORK,
        frame.destination.0,
    ];
    // The complement of the ones' complement sum, as in RFC 1071.
    let sum: u32 = words.iter().copied().map(u32::from).sum();
    let folded = (sum & 0xFFFF) + (sum >> 16);
    words[CHECKSUM_WORD] = !(folded + (folded >> 16)) as u16;
    words
}
