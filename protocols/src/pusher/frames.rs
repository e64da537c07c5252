//! The frames that are for one connection only.

use serde_json::{Value, json};

use crate::{
    FrameKind, Hub, Refusal, json,
    presence::{Member, UserStatus},
};

/// Sends an event whose `data` is a string that holds JSON, as the typed clients require.
pub fn send(hub: &mut dyn Hub, event: &str, channel: Option<&str>, data: &str) {
    send_value(hub, event, channel, &data.into());
}

pub fn send_error(hub: &mut dyn Hub, code: Option<u16>, message: &str) {
    send_value(hub, "pusher:error", None, &json!({ "message": message, "code": code }));
}

/// Hosted Pusher sends only the first of these; the second reaches the channel's own handlers.
pub fn refuse_subscription(hub: &mut dyn Hub, channel: &str, refusal: &Refusal) {
    let (kind, status) = match refusal {
        Refusal::NoCredentials | Refusal::BadCredentials(_) => ("AuthError", 401),
        Refusal::Forbidden(_) => ("AuthError", 403),
        Refusal::Invalid(_) => ("InvalidRequest", 400),
        Refusal::OverLimit(_) => ("LimitReached", 429),
        Refusal::Unavailable(_) => ("Unavailable", 503),
    };
    let message = refusal.to_string();
    send_error(hub, None, &message);
    let data = json!({ "type": kind, "error": message, "status": status });
    send_value(hub, "pusher:subscription_error", Some(channel), &data);
}

pub fn send_watchlist(hub: &mut dyn Hub, statuses: &[UserStatus]) {
    let event = |(name, online)| {
        let users = statuses.iter().filter(|status| status.online == online);
        let ids: Vec<&str> = users.map(|status| &*status.user).collect();
        (!ids.is_empty()).then(|| json!({ "name": name, "user_ids": ids }))
    };
    let events: Vec<_> =
        [("online", true), ("offline", false)].into_iter().filter_map(event).collect();
    if !events.is_empty() {
        let data = json!({ "events": events }).to_string();
        send(hub, "pusher_internal:watchlist_events", None, &data);
    }
}

/// The `data` that acknowledges a subscription to a presence channel.
pub fn roster(members: &[Member]) -> String {
    let ids: Vec<&str> = members.iter().map(|member| &*member.id).collect();
    let mut hash = vec![b'{'];
    for Member { id, info } in members {
        json::write_name(id, &mut hash);
        hash.extend_from_slice(info.as_ref().map_or("null", |info| info.get()).as_bytes());
    }
    hash.push(b'}');
    let (ids, hash, count) = (json!(ids), String::from_utf8_lossy(&hash), members.len());
    format!(r#"{{"presence":{{"ids":{ids},"hash":{hash},"count":{count}}}}}"#)
}

fn send_value(hub: &mut dyn Hub, event: &str, channel: Option<&str>, data: &Value) {
    let mut frame = vec![b'{'];
    json::write_member("event", event, &mut frame);
    if let Some(channel) = channel {
        json::write_member("channel", channel, &mut frame);
    }
    json::write_name("data", &mut frame);
    serde_json::to_writer(&mut frame, data).expect("writing to memory cannot fail");
    frame.push(b'}');
    hub.send(FrameKind::Text, &frame);
}
