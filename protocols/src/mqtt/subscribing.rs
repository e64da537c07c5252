//! SUBSCRIBE and UNSUBSCRIBE, and making a session's subscriptions again.
//!
//! In a lasting session a subscription has two halves. The session's queue collects its QoS 1 and 2
//! messages, connected or not; an ordinary subscription brings the rest, and the retained values.

use rmqtt_codec::v5::{QoS, RetainHandling};

use super::{
    delivery::{Delivery, Options},
    fault::{Code, Fault},
    packet::{Filter, Subscribe},
    peer::Peer,
    wire,
};
use crate::{
    Authority, Form, Hub, Pattern, Position, Qos, Refusal, Retained, Subscription,
    channel::swap_separators,
    queues::{Consumer, KeptSubscription, Source, Tag},
};

const SHARED_PREFIX: &str = "$share/";
/// How many of a group's messages one member may have unacknowledged.
const MAX_SHARED_PREFETCH: u16 = 256;

pub fn handle_subscribe(request: &Subscribe, peer: &Peer, hub: &mut dyn Hub) -> Result<(), Fault> {
    let filters = &request.filters;
    if filters.iter().any(|(text, wish)| wish.no_local && text.starts_with(SHARED_PREFIX)) {
        return Err(Fault::protocol("a shared subscription cannot be No Local"));
    }
    let mut first_fault = None;
    let outcomes = filters.iter().map(|filter| {
        grant(filter, request, peer, hub).map_err(|fault| {
            let code = fault.code;
            first_fault.get_or_insert(fault);
            code
        })
    });
    let outcomes: Vec<_> = outcomes.collect();
    hub.defer_queues();
    peer.subscribed(request.packet_id, &outcomes, first_fault.as_ref(), hub)
}

/// See [`Hub::must_wait`].
pub fn must_wait<'a>(filters: impl Iterator<Item = &'a str>, hub: &mut dyn Hub) -> bool {
    let pattern =
        |filter| Pattern::from_topic_filter(split_shared(filter).ok()?.unwrap_or(filter)).ok();
    hub.must_wait(&Vec::from_iter(filters.filter_map(pattern)))
}

/// Returns whether there was such a subscription.
pub fn unsubscribe(filter: &str, hub: &mut dyn Hub) -> bool {
    hub.cancel(filter) | hub.unsubscribe(filter)
}

/// A subscription that the client has not asked for. It is of QoS 0, and no session keeps it.
pub fn assign(
    pattern: Pattern,
    authority: Authority,
    peer: &Peer,
    hub: &mut dyn Hub,
) -> Result<(), Refusal> {
    let topic = swap_separators(&pattern.to_string());
    let levels = topic.split('/').map(|level| if level == "*" { "+" } else { level });
    let filter = levels.collect::<Vec<_>>().join("/");
    if Pattern::from_topic_filter(&filter)? != pattern || filter.starts_with(SHARED_PREFIX) {
        return Err(Refusal::Invalid(format!("{filter:?} would mean something else in MQTT")));
    }
    let options = Options {
        id: None,
        qos: Qos::AtMostOnce,
        no_local: false,
        retain_as_published: false,
        starts_with_wildcard: filter.starts_with(['+', '#']),
        is_shared: false,
    };
    let form = Form::new(Delivery::new(peer, [options]));
    hub.subscribe(Subscription { authority, ..Subscription::new(&filter, pattern, form) }).map(drop)
}

/// Makes a kept subscription again, under the connection's present grant.
pub fn renew(filter: &str, tag: Tag, peer: &Peer, hub: &mut dyn Hub) -> Result<(), Fault> {
    subscribe(filter, Options::from_tag(tag), Retained::Never, None, peer, hub)
}

fn grant(
    (filter, wish): &Filter,
    request: &Subscribe,
    peer: &Peer,
    hub: &mut dyn Hub,
) -> Result<QoS, Fault> {
    let options = Options {
        id: request.id,
        qos: wire::qos(wish.qos.value())?,
        no_local: wish.no_local,
        retain_as_published: wish.retain_as_published,
        starts_with_wildcard: split_shared(filter)?.unwrap_or(filter).starts_with(['+', '#']),
        is_shared: filter.starts_with(SHARED_PREFIX),
    };
    let retained = match wish.retain_handling {
        RetainHandling::AtSubscribe => Retained::Always,
        RetainHandling::AtSubscribeNew => Retained::IfNew,
        RetainHandling::NoAtSubscribe => Retained::Never,
    };
    let since = request.since.as_deref().map(str::parse).transpose()?;
    subscribe(filter, options, retained, since, peer, hub)?;
    Ok(wish.qos)
}

fn subscribe(
    key: &str,
    options: Options,
    retained: Retained,
    since: Option<Position>,
    peer: &Peer,
    hub: &mut dyn Hub,
) -> Result<(), Fault> {
    let shared = split_shared(key)?;
    let pattern = Pattern::from_topic_filter(shared.unwrap_or(key));
    let pattern = pattern.map_err(|error| Fault::new(Code::BadFilter, error))?;
    let tag = options.to_tag();
    if shared.is_some() {
        if since.is_some() {
            return Err(Fault::new(Code::ImplementationSpecific, "a group has no `since`"));
        }
        let source = Source::Group { name: &key[SHARED_PREFIX.len()..], pattern };
        let prefetch = peer.receive_maximum.min(MAX_SHARED_PREFETCH).into();
        return Ok(hub.consume(Consumer { key, source, tag, prefetch })?);
    }
    // The queue first, so that a value which is retained meanwhile is not missed by both halves.
    if peer.is_lasting {
        let (pattern, Options { qos, no_local, .. }) = (pattern.clone(), options);
        let has_backlog = since.is_some();
        hub.keep_subscription(KeptSubscription { key, pattern, qos, no_local, tag, has_backlog })?;
    }
    let form = Form::new(Delivery::new(peer, [options]));
    let subscription = Subscription { retained, since, ..Subscription::new(key, pattern, form) };
    let outcome = hub.subscribe(subscription);
    if outcome.is_err() && !hub.is_subscribed(key) {
        hub.cancel(key);
    }
    Ok(outcome.map(drop)?)
}

/// The filter of `$share/GROUP/filter`.
fn split_shared(filter: &str) -> Result<Option<&str>, Fault> {
    let Some(rest) = filter.strip_prefix(SHARED_PREFIX) else { return Ok(None) };
    match rest.split_once('/') {
        Some((group, filter)) if !group.is_empty() && !group.contains(['+', '#']) => {
            Ok(Some(filter))
        }
        _ => Err(Fault::new(Code::BadFilter, "a shared filter is written $share/GROUP/filter")),
    }
}
