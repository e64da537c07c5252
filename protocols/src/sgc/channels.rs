//! Subscribing, and how a channel's messages are spelled.

use std::sync::LazyLock;

use super::{Fault, Sgc, reply, request::Params};
use crate::{
    Authority, Channel, Encoded, Encoder, Form, FrameKind, Hub, Message, Pattern, Refusal,
    Retained, Subscription,
    json::{self, Data},
};

/// Every sgc connection hears this channel, as `sgc@message`.
pub const EVERYONE: &str = "sgc@broadcast";
/// Where the server application hears what is meant for it.
pub const APPLICATION: &str = "sgc@message";

/// Starts the keys of subscriptions that the client did not name. No channel's name can.
const HIDDEN: char = '\0';
pub const TABLE_KEY: &str = "\0table";

static EVENTS: LazyLock<Form> = LazyLock::new(|| Form::new(EventEncoder));
static EVERYONE_PATTERN: LazyLock<Pattern> =
    LazyLock::new(|| Pattern::parse(EVERYONE).expect("the name is valid"));

#[derive(Debug, PartialEq, Eq, Hash)]
struct EventEncoder;

impl Encoder for EventEncoder {
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        let data = Data::of(message);
        if message.channel.as_str() == EVERYONE {
            out.extend_from_slice(br#"{"jsonrpc":"2.0","result":{"method":"sgc@message""#);
        } else {
            out.extend_from_slice(br#"{"jsonrpc":"2.0","result":{"method":"sgc@event","channel":"#);
            json::write_string(message.channel.as_str(), out);
        }
        out.extend_from_slice(br#","message":"#);
        data.write(out);
        json::write_description(message, data, out);
        out.extend_from_slice(b"}}");
        Encoded::Frame(FrameKind::Text)
    }
}

/// It is the sender of a broadcast who needs a grant: being connected is enough to hear one.
pub fn hear_broadcasts(hub: &mut dyn Hub) -> Result<(), Refusal> {
    let subscription = Subscription {
        retained: Retained::Never,
        authority: Authority::Signature,
        ..Subscription::new(Subscription::FREE_KEY, EVERYONE_PATTERN.clone(), EVENTS.clone())
    };
    hub.subscribe(subscription).map(drop)
}

pub fn subscribe(params: &Params<'_>, hub: &mut dyn Hub) -> Result<(), Fault> {
    let mask = params.channel()?;
    let subscription = Subscription::new(mask, Pattern::from_mask(mask)?, EVENTS.clone());
    hub.subscribe(Subscription { since: params.since()?, ..subscription })?;
    reply::confirm("sgc@subscribe", mask, hub);
    Ok(())
}

/// A prefix mask that is not itself a subscription stands for the single channels that it matches.
pub fn unsubscribe(mask: &str, sgc: &mut Sgc, hub: &mut dyn Hub) -> Result<(), Fault> {
    let pattern = Pattern::from_mask(mask)?;
    let mut keys = Vec::new();
    if is_prefix_mask(mask) && !hub.is_subscribed(mask) {
        sgc.holding().spend_mask(hub.now())?;
        keys = named_keys(hub);
        keys.retain(|key| {
            !is_prefix_mask(key) && Channel::parse(key).is_ok_and(|name| pattern.matches(&name))
        });
    }
    if keys.is_empty() {
        keys.push(mask.into());
    }
    leave(keys, hub);
    Ok(())
}

pub fn unsubscribe_all(hub: &mut dyn Hub) {
    leave(named_keys(hub), hub);
}

/// The client gets the confirmation that a request of its own would have had.
pub fn assign(pattern: Pattern, authority: Authority, hub: &mut dyn Hub) -> Result<(), Refusal> {
    let key = pattern.to_string();
    hub.subscribe(Subscription { authority, ..Subscription::new(&key, pattern, EVENTS.clone()) })?;
    reply::confirm("sgc@subscribe", &key, hub);
    Ok(())
}

pub fn withdraw(key: &str, hub: &mut dyn Hub) -> Result<(), Refusal> {
    if key.starts_with(HIDDEN) {
        return Err(Refusal::Invalid("a Dataset client follows its table until it leaves".into()));
    }
    leave(vec![key.into()], hub);
    Ok(())
}

/// Whether `name` ends with a `*` that is attached to other text.
pub fn is_prefix_mask(name: &str) -> bool {
    name.strip_suffix('*').is_some_and(|prefix| !prefix.is_empty() && !prefix.ends_with('.'))
}

fn named_keys(hub: &dyn Hub) -> Vec<Box<str>> {
    let mut keys = hub.subscription_keys();
    keys.retain(|key| !key.starts_with(HIDDEN));
    keys.sort_unstable();
    keys
}

fn leave(keys: Vec<Box<str>>, hub: &mut dyn Hub) {
    for key in keys {
        hub.unsubscribe(&key);
        reply::confirm("sgc@unsubscribe", &key, hub);
    }
}
