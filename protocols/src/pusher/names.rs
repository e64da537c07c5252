//! Pusher's rules for the names of channels, events and sockets.

use super::Limits;
use crate::{ConnectionId, Refusal};

pub const CLIENT_EVENT: &str = "client-";
const SERVER_TO_USER: &str = "#server-to-user-";

/// Who may subscribe to a channel, which its name tells.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind<'a> {
    Public,
    Private,
    /// Private, and the hub never sees the key.
    Encrypted,
    Presence,
    /// For the connections signed in as this user.
    User(&'a str),
}

impl<'a> Kind<'a> {
    pub fn of(name: &'a str) -> Self {
        split(name).0
    }
}

pub fn is_cache(name: &str) -> bool {
    split(name).1.starts_with("cache-")
}

pub fn check_channel(name: &str, limits: &Limits) -> Result<(), Refusal> {
    if let Kind::User(id) = Kind::of(name) {
        return check_user_id(id, limits);
    }
    check_length("channel name", name, limits.channel_name_length)?;
    if name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-=@,.;".contains(&byte)) {
        return Ok(());
    }
    Err(Refusal::Invalid(format!("the channel name {name:?} may hold only A-Z a-z 0-9 _-=@,.;")))
}

pub fn check_event(name: &str, limits: &Limits) -> Result<(), Refusal> {
    check_length("event name", name, limits.event_name_length)?;
    if is_reserved_event(name) {
        return Err(Refusal::Invalid(format!("the event name {name:?} is the protocol's own")));
    }
    Ok(())
}

pub fn check_user_id(id: &str, limits: &Limits) -> Result<(), Refusal> {
    check_length("user id", id, limits.user_id_length)
}

pub fn is_reserved_event(name: &str) -> bool {
    name.starts_with("pusher:") || name.starts_with("pusher_internal:")
}

/// The SDKs sign only digits, a dot and digits, so this is the id's two halves in decimal.
pub fn socket_id(connection: ConnectionId) -> String {
    format!("{}.{}", connection.0 >> 32, connection.0 as u32)
}

/// `None` for an id that is well formed, but that this hub cannot have given out.
pub fn parse_socket_id(text: &str) -> Result<Option<ConnectionId>, Refusal> {
    let is_number = |half: &str| !half.is_empty() && half.bytes().all(|byte| byte.is_ascii_digit());
    let (high, low) = text
        .split_once('.')
        .filter(|(high, low)| is_number(high) && is_number(low))
        .ok_or_else(|| Refusal::Invalid("socket_id must be digits, a dot and digits".into()))?;
    let half = |digits: &str| digits.parse::<u32>().ok().map(u64::from);
    Ok(half(high).zip(half(low)).map(|(high, low)| ConnectionId(high << 32 | low)))
}

/// A channel's kind, and what follows the prefix that tells it.
fn split(name: &str) -> (Kind<'_>, &str) {
    if let Some(user) = name.strip_prefix(SERVER_TO_USER) {
        return (Kind::User(user), "");
    }
    [
        ("private-encrypted-", Kind::Encrypted),
        ("private-", Kind::Private),
        ("presence-", Kind::Presence),
    ]
    .into_iter()
    .find_map(|(prefix, kind)| Some((kind, name.strip_prefix(prefix)?)))
    .unwrap_or((Kind::Public, name))
}

fn check_length(what: &str, text: &str, limit: usize) -> Result<(), Refusal> {
    match text.chars().count() {
        0 => Err(Refusal::Invalid(format!("the {what} is empty"))),
        length if length > limit => {
            Err(Refusal::Invalid(format!("the {what} is longer than {limit} characters")))
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_tells_its_kind_and_whether_it_has_a_cache() {
        for (name, kind, cache) in [
            ("news", Kind::Public, false),
            ("cache-private-a", Kind::Public, true),
            ("private-a-cache-b", Kind::Private, false),
            ("private-cache-a", Kind::Private, true),
            ("private-encrypted-a", Kind::Encrypted, false),
            ("private-encrypted-cache-a", Kind::Encrypted, true),
            ("presence-cache-a", Kind::Presence, true),
            ("#server-to-user-cache-a", Kind::User("cache-a"), false),
        ] {
            assert_eq!((Kind::of(name), is_cache(name)), (kind, cache), "{name}");
        }
    }

    #[test]
    fn only_a_users_channel_may_hold_other_characters() {
        let allowed = |name: &str| check_channel(name, &Limits::default()).is_ok();
        assert!(allowed("aZ9_-=@,.;") && allowed(&"a".repeat(200)));
        assert!(allowed("#server-to-user-é|*"));
        for name in ["", "a b", "a.*", "#", "$SYS", "é", "#server-to-user-", &"a".repeat(201)] {
            assert!(!allowed(name), "{name}");
        }
    }

    #[test]
    fn socket_ids_survive_the_round_trip() {
        for connection in [0, 12 << 32 | 34, u64::MAX].map(ConnectionId) {
            assert_eq!(parse_socket_id(&socket_id(connection)), Ok(Some(connection)));
        }
        assert_eq!(parse_socket_id("1.4294967296"), Ok(None));
        for text in ["1", "1.", "+1.2", "1.2.3"] {
            assert!(parse_socket_id(text).is_err(), "{text}");
        }
    }
}
