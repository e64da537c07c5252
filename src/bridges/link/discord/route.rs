//! A path of Discord's REST API: checked, and sorted as its rate limits sort it.

use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::upstream::rest::encode;

const MAX_PATH_BYTES: usize = 1024;

/// Its segments, decoded. None can lead out of the API's base.
#[derive(Debug)]
pub struct Route(Vec<String>);

impl Route {
    pub fn parse(path: &str) -> Result<Self, &'static str> {
        if path.len() > MAX_PATH_BYTES || path.contains('?') {
            return Err("`path` is too long, or holds what belongs in `query`");
        }
        let segments = path.strip_prefix('/').ok_or("`path` must start with a slash")?.split('/');
        let segments = segments.map(|segment| {
            let segment = percent_decode_str(segment).decode_utf8().ok();
            let is_plain = |it: &str| !matches!(it, "" | "." | "..") && !it.contains(['/', '\\']);
            let cause = "no segment of `path` may be empty, `.` or `..`, or hide a slash";
            segment.filter(|segment| is_plain(segment)).map(String::from).ok_or(cause)
        });
        segments.collect::<Result<_, _>>().map(Self)
    }

    pub fn path(&self) -> String {
        self.0.iter().map(|segment| format!("/{}", encode(segment).replace("%40", "@"))).collect()
    }

    /// The channel, guild or webhook within which limits are counted.
    pub fn resource(&self) -> String {
        let length = if matches!(&*self.0[0], "channels" | "guilds" | "webhooks") { 2 } else { 1 };
        self.0[..length.min(self.0.len())].join("/")
    }

    /// The path without its ids and emoji.
    pub fn template(&self) -> String {
        let is_word = |it: &&str| it.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'-' | b'@'));
        self.segments().into_iter().map(|it| Some(it).filter(is_word).unwrap_or("*")).collect()
    }

    /// Whether the path itself holds the credential, so that a 401 says nothing of the bot's token.
    pub fn has_own_token(&self) -> bool {
        matches!(self.segments()[..], ["webhooks" | "interactions", _, _, ..])
    }

    /// Where `body` writes a message, that pings nobody unless it says whom it may.
    pub fn silence_mentions(&self, is_post: bool, body: &mut Value) {
        let message = match self.segments()[..] {
            ["channels", _, "messages", "bulk-delete"] => None,
            ["channels", _, "messages"]
            | ["channels", _, "messages", _]
            | ["webhooks", _, _, "messages", _] => Some(body),
            ["webhooks", _, _] if is_post => Some(body),
            ["channels", _, "threads"] => body.get_mut("message"),
            ["interactions", _, _, "callback"] if body["type"] == 4 || body["type"] == 7 => {
                body.get_mut("data")
            }
            _ => None,
        };
        if let Some(message) =
            message.filter(|it| it.is_object() && it["allowed_mentions"].is_null())
        {
            message["allowed_mentions"] = json!({ "parse": [] });
        }
    }

    fn segments(&self) -> Vec<&str> {
        self.0.iter().map(String::as_str).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_under_the_base() {
        for path in ["", "users", "//host", "/a/../b", "/%2e%2E", "/a%2Fb", "/a\\b", "/a?b", "/%ff"]
        {
            assert!(Route::parse(path).is_err(), "{path}");
        }
        let path = |path| Route::parse(path).unwrap().path();
        assert_eq!(path("/a/👍/@me"), path("/a/%F0%9F%91%8D/%40me"));
        assert_eq!(path("/%252e%252e/#/@me"), "/%252e%252e/%23/@me");
    }

    #[test]
    fn every_way_to_write_a_message_is_silenced() {
        for (path, place) in [
            ("/channels/1/messages", Some("")),
            ("/channels/1/messages/2", Some("")),
            ("/webhooks/1/token", Some("")),
            ("/channels/1/threads", Some("/message")),
            ("/interactions/1/token/callback", Some("/data")),
            ("/channels/1/messages/bulk-delete", None),
        ] {
            let mut body =
                json!({ "type": 4, "data": {}, "message": {}, "allowed_mentions": null });
            Route::parse(path).unwrap().silence_mentions(true, &mut body);
            let is_silent =
                |at: &&str| body.pointer(&format!("{at}/allowed_mentions/parse")).is_some();
            assert_eq!(["", "/message", "/data"].into_iter().find(is_silent), place, "{path}");
        }
    }
}
