//! The function codes of requests and responses.

use crate::protocol::named_code;

named_code! {
    Function {
        CONFIRM = 0 "confirm",
        READ = 1 "read",
        WRITE = 2 "write",
        SELECT = 3 "select",
        OPERATE = 4 "operate",
        DIRECT_OPERATE = 5 "direct_operate",
        DIRECT_OPERATE_NO_ACK = 6 "direct_operate_no_ack",
        FREEZE = 7 "freeze",
        FREEZE_NO_ACK = 8 "freeze_no_ack",
        FREEZE_CLEAR = 9 "freeze_clear",
        FREEZE_CLEAR_NO_ACK = 10 "freeze_clear_no_ack",
        FREEZE_AT_TIME = 11 "freeze_at_time",
        FREEZE_AT_TIME_NO_ACK = 12 "freeze_at_time_no_ack",
        COLD_RESTART = 13 "cold_restart",
        WARM_RESTART = 14 "warm_restart",
        INITIALIZE_DATA = 15 "initialize_data",
        INITIALIZE_APPLICATION = 16 "initialize_application",
        START_APPLICATION = 17 "start_application",
        STOP_APPLICATION = 18 "stop_application",
        SAVE_CONFIGURATION = 19 "save_configuration",
        ENABLE_UNSOLICITED = 20 "enable_unsolicited",
        DISABLE_UNSOLICITED = 21 "disable_unsolicited",
        ASSIGN_CLASS = 22 "assign_class",
        DELAY_MEASURE = 23 "delay_measure",
        RECORD_CURRENT_TIME = 24 "record_current_time",
        OPEN_FILE = 25 "open_file",
        CLOSE_FILE = 26 "close_file",
        DELETE_FILE = 27 "delete_file",
        GET_FILE_INFO = 28 "get_file_info",
        AUTHENTICATE_FILE = 29 "authenticate_file",
        ABORT_FILE = 30 "abort_file",
        ACTIVATE_CONFIGURATION = 31 "activate_configuration",
        AUTHENTICATE = 32 "authenticate",
        AUTHENTICATE_NO_ACK = 33 "authenticate_no_ack",
        RESPONSE = 129 "response",
        UNSOLICITED_RESPONSE = 130 "unsolicited_response",
        AUTHENTICATE_RESPONSE = 131 "authenticate_response",
    }
}

impl Function {
    pub fn is_response(self) -> bool {
        (Self::RESPONSE..=Self::AUTHENTICATE_RESPONSE).contains(&self)
    }

    /// The master expects no response, not even an error.
    pub fn is_no_ack(self) -> bool {
        matches!(
            self,
            Self::DIRECT_OPERATE_NO_ACK
                | Self::FREEZE_NO_ACK
                | Self::FREEZE_CLEAR_NO_ACK
                | Self::FREEZE_AT_TIME_NO_ACK
                | Self::AUTHENTICATE_NO_ACK
        )
    }

    pub fn is_control(self) -> bool {
        (Self::SELECT..=Self::DIRECT_OPERATE_NO_ACK).contains(&self)
    }

    pub fn is_freeze(self) -> bool {
        (Self::FREEZE..=Self::FREEZE_AT_TIME_NO_ACK).contains(&self)
    }

    pub fn is_timed_freeze(self) -> bool {
        matches!(self, Self::FREEZE_AT_TIME | Self::FREEZE_AT_TIME_NO_ACK)
    }
}
