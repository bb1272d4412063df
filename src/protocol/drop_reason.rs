//! Why something that arrived, or was about to leave, went no further.

super::named_enum! {
    /// One reason feeds both the log line and the counter.
    DropReason {
        Noise = "noise",
        HeaderCrc = "header_crc",
        BodyCrc = "body_crc",
        BadLength = "bad_length",
        IncompleteFrame = "incomplete_frame",
        BadControl = "bad_control",
        WrongDirection = "wrong_direction",
        UnknownAddress = "unknown_address",
        PeerNotAllowed = "peer_not_allowed",
        LinkNotReset = "link_not_reset",
        DuplicateFrame = "duplicate_frame",
        UnexpectedReply = "unexpected_reply",
        LinkFailed = "link_failed",
        SegmentOutOfOrder = "segment_out_of_order",
        FragmentTooLarge = "fragment_too_large",
        BadFragment = "bad_fragment",
        UnexpectedConfirm = "unexpected_confirm",
        BadBroadcast = "bad_broadcast",
        Restarting = "restarting",
        Backlog = "backlog",
        NoConnection = "no_connection",
        Late = "late",
        SenderGone = "sender_gone",
    }
}
