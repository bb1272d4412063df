//! What arrived in place of a response, in words that point to the setting at fault.

use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::Address;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stray {
    #[error("octets came that make no frame")]
    Noise,
    #[error("a frame came with a bad CRC")]
    BadCrc,
    #[error("a frame came from address {outstation} to master address {master}")]
    OtherAddress {
        outstation: Address,
        master: Address,
    },
    #[error("a frame came that is marked as a master's")]
    WrongDirection,
    #[error("the device refused the request at the link layer (NACK or not supported)")]
    LinkRefusal,
    #[error("frames came that make no DNP3 response")]
    BadFragment,
    #[error("a fragment came that is too large")]
    TooLarge,
    #[error("a response came with the wrong application sequence number, or out of order")]
    WrongSequence,
}

impl Stray {
    /// `None` where the reason alone does not say why a response is missing.
    pub(super) fn of(reason: DropReason) -> Option<Self> {
        match reason {
            DropReason::Noise | DropReason::BadLength | DropReason::IncompleteFrame => {
                Some(Self::Noise)
            }
            DropReason::HeaderCrc | DropReason::BodyCrc => Some(Self::BadCrc),
            DropReason::WrongDirection => Some(Self::WrongDirection),
            DropReason::BadControl | DropReason::SegmentOutOfOrder | DropReason::BadFragment => {
                Some(Self::BadFragment)
            }
            DropReason::FragmentTooLarge => Some(Self::TooLarge),
            _ => None,
        }
    }
}
