//! What an outstation's device attributes take from the configuration.

use std::collections::BTreeMap;
use std::sync::Arc;

/// Who the outstation says it is.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Identity {
    pub name: Arc<str>,
    /// Text attributes by variation.
    pub texts: Arc<BTreeMap<u8, String>>,
}
