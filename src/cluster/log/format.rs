//! The format of all that a cluster stores, which each stream names in its metadata.

use std::collections::HashMap;

use async_nats::jetstream::stream::Config;
use wirehub_protocols::Refusal;

use crate::cluster::unavailable;

/// Raised by any change that an older wirehub could misread. That release must also raise it in the
/// streams that exist, before it writes to them.
const FORMAT: u64 = 1;
const KEY: &str = "wirehub_format";

pub fn metadata() -> HashMap<String, String> {
    HashMap::from([(KEY.into(), FORMAT.to_string())])
}

/// A stream that names no format has been made by an operator, and is taken as it is.
pub fn check_format(stream: &Config) -> Result<(), Refusal> {
    match stream.metadata.get(KEY).and_then(|format| format.parse::<u64>().ok()) {
        Some(format) if format > FORMAT => Err(unavailable(format_args!(
            "the stream {} has format {format}, which is newer than this wirehub's {FORMAT}: \
             upgrade wirehub",
            stream.name
        ))),
        _ => Ok(()),
    }
}
