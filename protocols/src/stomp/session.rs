//! What a connected client does: send, subscribe, acknowledge and leave.

use std::{collections::BTreeMap, mem};

use super::{
    consumers::{Consumers, QueuedId, Verdict},
    delivery::{AckMode, Delivery, EVENT, is_reserved},
    destination::{Destination, TEMP_QUEUE, invalid},
    frame::{Command, Frame},
    handshake::Terms,
    reply,
    transaction::{Step, Target, Transactions},
    version::Version,
};
use crate::{
    Channel, CloseReason, Flow, Form, Hub, Message, Pattern, Qos, Refusal, Subscription,
    queues::{Outcome, QueueEvent, Source},
};

/// An id is kept for as long as its subscription, and repeated in every MESSAGE.
const MAX_ID_BYTES: usize = 1024;

const RETAIN: &str = "retain";
const REPLY_TO: &str = "reply-to";

/// An accepted client's state.
pub struct Session {
    pub terms: Terms,
    transactions: Transactions,
    consumers: Option<Box<Consumers>>,
    /// By subscription key, where UNSUBSCRIBE needs it: under 1.0, and for a durable subscription.
    destinations: BTreeMap<Box<str>, Box<str>>,
    /// Most senders repeat their destination, which then needs no checking and no allocation.
    last_sent_to: Option<Channel>,
}

impl Session {
    pub fn new(terms: Terms) -> Self {
        Self {
            terms,
            transactions: Transactions::default(),
            consumers: None,
            destinations: BTreeMap::new(),
            last_sent_to: None,
        }
    }

    pub fn handle(&mut self, mut frame: Frame<'_>, hub: &mut dyn Hub) -> Flow {
        match frame.command {
            Command::Send => self.send(&mut frame, hub)?,
            Command::Subscribe => self.subscribe(&frame, hub)?,
            Command::Unsubscribe => self.unsubscribe(&frame, hub)?,
            Command::Ack | Command::Nack => self.acknowledge(&frame, hub)?,
            Command::Begin => self.transactions.begin(transaction(&frame)?)?,
            Command::Commit => self.commit(&frame, hub)?,
            Command::Abort => drop(self.transactions.end(transaction(&frame)?)?),
            Command::Disconnect => {}
            Command::Connect => return Err(CloseReason::violation("a second CONNECT")),
        }
        if let Some(receipt) = &frame.receipt {
            reply::receipt(receipt, self.terms.version, hub);
        }
        if frame.command == Command::Disconnect { Err(CloseReason::Goodbye) } else { Ok(()) }
    }

    pub fn handle_queue_event(&mut self, event: QueueEvent, hub: &mut dyn Hub) -> Flow {
        match event {
            QueueEvent::Ready => self.consumers.get_or_insert_default().deliver(hub),
            QueueEvent::SessionFree => {}
            QueueEvent::Overflowed { .. } => {
                let cause = "a queue has missed messages: it was full, or they grew too old";
                return Err(Refusal::OverLimit(cause.into()).into());
            }
        }
        Ok(())
    }

    pub fn end_subscription(&mut self, key: &str, hub: &mut dyn Hub) {
        self.destinations.remove(key);
        self.consumers.iter_mut().for_each(|consumers| consumers.remove(key, hub));
        hub.unsubscribe(key);
    }

    fn send(&mut self, frame: &mut Frame<'_>, hub: &mut dyn Hub) -> Flow {
        let (name, target) = match Destination::parse(destination(frame)?)? {
            Destination::Topic(name) => (name, Target::Topic),
            Destination::Queue(name) => (name, Target::Queue),
            Destination::Reply(address) => (address, Target::Reply),
        };
        let channel = match &self.last_sent_to {
            Some(last) if last.as_str() == name => last,
            _ => self.last_sent_to.insert(Channel::parse(name).map_err(Refusal::from)?),
        };
        let mut message = read_message(channel.clone(), frame, hub);
        if let Some((_, address)) = message.headers.iter_mut().find(|(name, _)| name == REPLY_TO)
            && address.trim_ascii_start().starts_with(TEMP_QUEUE)
        {
            let (name, consumers) = (address.trim_ascii(), self.consumers.get_or_insert_default());
            *address =
                consumers.reply_destination(check_id(name)?, self.terms.version, hub)?.into();
        }
        if target == Target::Queue {
            hub.declare_queue(&message)?;
        }
        match &frame.transaction {
            None => self.carry_out(Step::Send(target, message), hub),
            Some(name) => {
                if target != Target::Reply {
                    hub.may_publish(&message)?;
                }
                self.transactions.hold(name, Step::Send(target, message.detached()))
            }
        }
    }

    fn commit(&mut self, frame: &Frame<'_>, hub: &mut dyn Hub) -> Flow {
        let mut steps = self.transactions.end(transaction(frame)?)?;
        // Asked again, so that what has changed since SEND fails all of them and not the last few.
        for step in &mut steps {
            let Step::Send(target, message) = step else { continue };
            if frame.receipt.is_some() {
                message.qos = Qos::AtLeastOnce;
            }
            if *target == Target::Queue {
                hub.declare_queue(message)?;
            }
            if *target != Target::Reply {
                hub.may_publish(message)?;
            }
        }
        // Sends first: should one fail even so, nothing has been acknowledged without it.
        steps.sort_by_key(|step| matches!(step, Step::Settle(_)));
        steps.into_iter().try_for_each(|step| self.carry_out(step, hub))
    }

    fn carry_out(&mut self, step: Step, hub: &mut dyn Hub) -> Flow {
        match step {
            Step::Send(Target::Reply, message) => {
                hub.reply(message.channel.clone().as_str(), message)
            }
            Step::Send(_, message) => hub.publish(message)?,
            Step::Settle(verdict) => {
                self.consumers.iter_mut().for_each(|consumers| consumers.settle(verdict, hub));
            }
        }
        Ok(())
    }

    fn subscribe(&mut self, frame: &Frame<'_>, hub: &mut dyn Hub) -> Flow {
        let version = self.terms.version;
        let destination = destination(frame)?;
        let id = self.subscription_id(frame)?;
        let mode = AckMode::parse(frame.get("ack"), version)?;
        let key = subscription_key(id, destination);
        let is_consumer = self.consumers.as_ref().is_some_and(|them| them.contains(&key));
        if is_consumer || id.is_some() && hub.is_subscribed(&key) {
            let name = id.unwrap_or(destination);
            return Err(CloseReason::Violation(format!("subscription id {name:?} is in use")));
        }
        let delivery = Delivery::new(version, id, destination, mode);
        let since = frame.get("since").map(str::parse).transpose()?;
        let durable_name = self.durable_name(frame, &key, destination);
        let pattern = |name| Pattern::parse(name).map_err(Refusal::from);
        let source = match (Destination::parse(destination)?, &durable_name) {
            (Destination::Reply(_), _) => {
                return Err(invalid("a reply queue is its asker's alone"));
            }
            (Destination::Queue(name), _) => {
                Source::Work(Channel::parse(name).map_err(Refusal::from)?)
            }
            (Destination::Topic(topic), Some(name)) => {
                Source::Durable { name, pattern: pattern(topic)? }
            }
            (Destination::Topic(topic), None) => {
                let subscription = Subscription::new(&key, pattern(topic)?, Form::new(delivery));
                hub.subscribe(Subscription { since, ..subscription })?;
                if version == Version::V10 {
                    self.destinations.insert(key.into(), destination.into());
                }
                return Ok(());
            }
        };
        if since.is_some() {
            return Err(invalid("a queue keeps its own place, and takes no `since`"));
        }
        let prefetch = number(frame, "prefetch-count")?.or(number(frame, "activemq.prefetchSize")?);
        self.consumers.get_or_insert_default().add(
            &key,
            source,
            (delivery, mode),
            prefetch,
            hub,
        )?;
        self.destinations.insert(key.into(), destination.into());
        Ok(())
    }

    /// Ending a subscription that is not there is no error: what the client wants is already so.
    fn unsubscribe(&mut self, frame: &Frame<'_>, hub: &mut dyn Hub) -> Flow {
        let id = self.subscription_id(frame)?;
        let unwanted = if id.is_some() { "" } else { destination(frame)? };
        let key = subscription_key(id, unwanted);
        let known = self.destinations.get(&*key).map(|known| &**known);
        let named = known.or(frame.destination.as_deref()).unwrap_or_default();
        let durable_name = self.durable_name(frame, &key, named);
        let mut keys = vec![key.into_boxed_str()];
        if id.is_none() {
            let matching = self.destinations.iter().filter(|(_, known)| ***known == *unwanted);
            keys.extend(matching.map(|(key, _)| key.clone()));
        }
        keys.iter().for_each(|key| self.end_subscription(key, hub));
        Ok(durable_name.map_or(Ok(()), |name| hub.delete_durable(&name))?)
    }

    /// The `id` header, which only 1.0 may leave out.
    fn subscription_id<'a>(&self, frame: &'a Frame<'_>) -> Result<Option<&'a str>, CloseReason> {
        match frame.get("id") {
            None if self.terms.version != Version::V10 => Err(frame.lacks("id")),
            id => id.map(check_id).transpose(),
        }
    }

    /// The durable subscription that a frame means, in ActiveMQ's words or RabbitMQ's.
    fn durable_name(&self, frame: &Frame<'_>, key: &str, destination: &str) -> Option<String> {
        let is_true = |name| frame.get(name) == Some("true");
        let is_durable = (is_true("durable") || is_true("persistent")) && !is_true("auto-delete");
        let client_id = self.terms.client_id.as_deref().unwrap_or_default();
        match frame.get("activemq.subscriptionName") {
            None if !is_durable => None,
            name => Some(match name.or(frame.get("x-queue-name")) {
                Some(name) => format!("{client_id}\0{name}"),
                None => format!("{client_id}\0{key}\0{destination}"),
            }),
        }
    }

    fn acknowledge(&mut self, frame: &Frame<'_>, hub: &mut dyn Hub) -> Flow {
        let id = match self.terms.version {
            Version::V10 if frame.command == Command::Nack => {
                return Err(CloseReason::violation("STOMP 1.0 has no NACK"));
            }
            Version::V10 => frame.require("message-id")?,
            Version::V11 => frame.require("subscription").and(frame.require("message-id"))?,
            Version::V12 => frame.require("id")?,
        };
        let requeues = frame.command == Command::Nack && frame.get("requeue") != Some("false");
        let outcome = if requeues { Outcome::Requeue } else { Outcome::Done };
        // Any other id is a topic's, which keeps nothing and so has nothing to settle.
        let step = QueuedId::parse(id).map(|id| Step::Settle(Verdict { id, outcome }));
        match (&frame.transaction, step) {
            (Some(name), Some(step)) => self.transactions.hold(name, step),
            (Some(name), None) => self.transactions.check_open(name),
            (None, step) => step.map_or(Ok(()), |step| self.carry_out(step, hub)),
        }
    }
}

/// See [`Hub::must_wait`].
pub fn must_wait(frame: &Frame<'_>, hub: &mut dyn Hub) -> bool {
    let wanted = || match Destination::parse(frame.destination.as_deref()?).ok()? {
        Destination::Topic(name) => Pattern::parse(name).ok(),
        Destination::Queue(name) => Channel::parse(name).ok().map(Pattern::Exact),
        Destination::Reply(_) => None,
    };
    frame.command == Command::Subscribe && hub.must_wait(wanted().as_slice())
}

fn read_message(channel: Channel, frame: &mut Frame<'_>, hub: &dyn Hub) -> Message {
    let mut message = Message::new(channel, frame.body.clone());
    message.retain = frame.get(RETAIN) == Some("true");
    if frame.receipt.is_some() || frame.get("persistent") == Some("true") {
        message.qos = Qos::AtLeastOnce;
    }
    // RabbitMQ gives a lifetime. ActiveMQ gives a time, where 0 is never. Anything but a number
    // is the sender's own header of that name.
    let millis = |name| number::<u64>(frame, name).ok().flatten();
    let after_lifetime = millis("expiration").map(|life| life.saturating_add(hub.unix_millis()));
    let expires_at = after_lifetime.or_else(|| millis("expires").filter(|time| *time > 0));
    if expires_at.is_some() {
        message.extras_mut().expires_at = expires_at;
    }
    message.content_type = frame.content_type.take();
    message.headers = mem::take(&mut frame.headers);
    message.headers.retain(|(name, value)| {
        if name == EVENT {
            message.event.get_or_insert_with(|| value.clone());
        }
        !(name == EVENT || name == RETAIN || is_reserved(name))
    });
    message
}

/// No 1.0 header can hold a line feed, so the key for no id is never another subscription's id.
fn subscription_key(id: Option<&str>, destination: &str) -> String {
    id.map_or_else(|| format!("\n{destination}"), str::to_owned)
}

fn check_id(id: &str) -> Result<&str, CloseReason> {
    if id.len() > MAX_ID_BYTES {
        return Err(CloseReason::Violation(format!("an id is longer than {MAX_ID_BYTES} bytes")));
    }
    Ok(id)
}

fn number<T: std::str::FromStr>(frame: &Frame<'_>, name: &str) -> Result<Option<T>, CloseReason> {
    let number = frame.get(name).map(|text| text.trim().parse()).transpose();
    number.map_err(|_| invalid(format!("the header `{name}` is not a whole number")))
}

fn destination<'a>(frame: &'a Frame<'_>) -> Result<&'a str, CloseReason> {
    frame.destination.as_deref().ok_or_else(|| frame.lacks("destination"))
}

fn transaction<'a>(frame: &'a Frame<'_>) -> Result<&'a str, CloseReason> {
    frame.transaction.as_deref().ok_or_else(|| frame.lacks("transaction"))
}
