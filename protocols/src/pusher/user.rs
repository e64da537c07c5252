//! The descriptions of a user that an application signs.

use std::sync::Arc;

use bytestring::ByteString;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Limits, names::check_user_id};
use crate::{Refusal, presence::Member};

/// The member that a presence subscription's `channel_data` names.
pub fn parse_channel_data(text: &str, limits: &Limits) -> Result<Member, Refusal> {
    #[derive(Deserialize)]
    struct ChannelData<'a> {
        #[serde(borrow)]
        user_id: &'a RawValue,
        user_info: Option<&'a RawValue>,
    }

    let ChannelData { user_id, user_info } = parse("channel_data", text)?;
    Ok(Member { id: id(user_id, limits)?, info: info(user_info, limits)? })
}

/// The user and the watchlist in a sign-in's `user_data`.
pub fn parse_user_data(text: &str, limits: &Limits) -> Result<(Member, Vec<ByteString>), Refusal> {
    #[derive(Deserialize)]
    struct UserData<'a> {
        id: String,
        #[serde(borrow)]
        user_info: Option<&'a RawValue>,
        watchlist: Option<Vec<&'a RawValue>>,
    }

    let data: UserData = parse("user_data", text)?;
    check_user_id(&data.id, limits)?;
    let watched = data.watchlist.into_iter().flatten().map(|user| id(user, limits));
    let user = Member { id: data.id.into(), info: info(data.user_info, limits)? };
    Ok((user, watched.collect::<Result<_, _>>()?))
}

/// Parses JSON from a client; `what` names it in the error.
pub fn parse<'a, T: Deserialize<'a>>(what: &str, json: &'a str) -> Result<T, Refusal> {
    serde_json::from_str(json).map_err(|error| Refusal::Invalid(format!("bad {what}: {error}")))
}

/// `7` and `"7"` are one user. A number keeps its own digits, however many.
fn id(value: &RawValue, limits: &Limits) -> Result<ByteString, Refusal> {
    let id = match value.get().as_bytes() {
        [b'"', ..] => parse("user id", value.get())?,
        [b'-' | b'0'..=b'9', ..] => value.get().to_owned(),
        _ => return Err(Refusal::Invalid("a user id must be a string or a number".into())),
    };
    check_user_id(&id, limits)?;
    Ok(id.into())
}

fn info(value: Option<&RawValue>, limits: &Limits) -> Result<Option<Arc<RawValue>>, Refusal> {
    let limit = limits.user_info_bytes;
    if value.is_some_and(|info| info.get().len() > limit) {
        return Err(Refusal::OverLimit(format!("user_info is larger than {limit} bytes")));
    }
    Ok(value.map(|info| info.to_owned().into()))
}
