//! The CRC that follows the header and every 16 octets of a frame.

/// Sixteen tables, so that a whole block takes one step.
static DNP: crc::Crc<u16, crc::Table<16>> = crc::Crc::<u16, crc::Table<16>>::new(&crc::CRC_16_DNP);

#[inline(always)]
pub fn crc(block: &[u8]) -> [u8; 2] {
    DNP.checksum(block).to_le_bytes()
}
