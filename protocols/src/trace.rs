//! W3C Trace Context: the `traceparent` and `tracestate` that tie a message or a call to a trace.

use std::fmt::Write;

use crate::Message;

/// The length that every system must pass on (§3.3.1.5).
const MAX_STATE_BYTES: usize = 512;

/// A place in a trace.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TraceContext {
    /// Always of version 00.
    parent: Box<str>,
    state: Box<str>,
}

impl TraceContext {
    pub const PARENT: &str = "traceparent";
    pub const STATE: &str = "tracestate";

    /// `None` unless `parent` is valid. An invalid `state` is left out.
    pub fn parse(parent: &str, state: &str) -> Option<Self> {
        let mut fields = parent.trim_matches([' ', '\t']).split('-');
        let mut hex = |length| {
            let is_hex = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
            fields.next().filter(|field| field.len() == length && field.bytes().all(is_hex))
        };
        let (version, trace, span, flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
        let is_zero = |id: &str| id.bytes().all(|digit| digit == b'0');
        // A later version may have more fields (§3.2.4).
        let is_known = version != "ff" && (version != "00" || fields.next().is_none());
        (is_known && !is_zero(trace) && !is_zero(span)).then(|| Self {
            parent: format!("00-{trace}-{span}-{flags}").into(),
            state: usable_state(state).into(),
        })
    }

    /// From headers with lower-case names. Two parents count as none.
    pub fn from_headers<'a>(headers: impl Iterator<Item = (&'a str, &'a str)>) -> Option<Self> {
        let (mut parent, mut state) = (None, String::new());
        for (name, value) in headers {
            match name {
                Self::PARENT if parent.is_some() => return None,
                Self::PARENT => parent = Some(value),
                Self::STATE => _ = write!(state, "{value},"),
                _ => {}
            }
        }
        Self::parse(parent?, &state)
    }

    pub fn of(message: &Message) -> Option<Self> {
        Self::from_headers(message.headers.iter().map(|(name, value)| (&**name, &**value)))
    }

    /// Puts it among the headers of `message`, in place of any other.
    pub fn stamp(&self, message: &mut Message) {
        message.headers.retain(|(name, _)| name != Self::PARENT && name != Self::STATE);
        message.headers.extend(self.headers().map(|(name, value)| (name.into(), value.into())));
    }

    /// Each value is printable ASCII, so any kind of header can hold it.
    pub fn headers(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let both = [(Self::PARENT, &*self.parent), (Self::STATE, &*self.state)];
        both.into_iter().filter(|(_, value)| !value.is_empty())
    }

    /// The trace's id, the span's id and the flags, in hexadecimal.
    pub fn fields(&self) -> [&str; 3] {
        [&self.parent[3..35], &self.parent[36..52], &self.parent[53..]]
    }

    pub fn state(&self) -> &str {
        &self.state
    }

    /// The place of another span of the same trace.
    pub fn moved_to(&self, span: u64, flags: u8) -> Self {
        let parent = format!("00-{}-{span:016x}-{flags:02x}", self.fields()[0]).into();
        Self { parent, state: self.state.clone() }
    }
}

/// As many whole members as fit, or none if one is malformed.
fn usable_state(state: &str) -> String {
    let members = state.split(',').map(|member| member.trim_matches([' ', '\t']));
    let mut usable = String::new();
    for member in members.filter(|member| !member.is_empty()) {
        let is_key =
            |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-' | b'*' | b'/' | b'@');
        let is_value = |byte| matches!(byte, b' '..=b'~') && byte != b'=';
        let is_valid = member.split_once('=').is_some_and(|(key, value)| {
            key.starts_with(|first: char| first.is_ascii_alphanumeric())
                && key.bytes().all(is_key)
                && !value.is_empty()
                && value.bytes().all(is_value)
        });
        if !is_valid {
            return String::new();
        } else if usable.len() + member.len() > MAX_STATE_BYTES {
            break;
        }
        _ = write!(usable, "{member},");
    }
    usable.pop();
    usable
}
