//! What a connected client does: send, subscribe, acknowledge and leave.

use std::{collections::BTreeMap, mem};

use super::{
    delivery::{Delivery, EVENT, TOPIC, is_reserved},
    frame::{Command, Frame},
    handshake::Terms,
    reply,
    transaction::Transactions,
    version::Version,
};
use crate::{Channel, CloseReason, Flow, Form, Hub, Message, Pattern, Qos, Refusal, Subscription};

/// An id is kept for as long as its subscription, and repeated in every MESSAGE.
const MAX_ID_BYTES: usize = 1024;

const RETAIN: &str = "retain";

/// An accepted client's state.
pub struct Session {
    pub terms: Terms,
    transactions: Transactions,
    /// Under 1.0, which unsubscribes by destination too: that of each subscription key.
    destinations: BTreeMap<Box<str>, Box<str>>,
    /// Most senders repeat their destination, which then needs no checking and no allocation.
    last_sent_to: Option<Channel>,
}

impl Session {
    pub fn new(terms: Terms) -> Self {
        Self {
            terms,
            transactions: Transactions::default(),
            destinations: BTreeMap::new(),
            last_sent_to: None,
        }
    }

    pub fn handle(&mut self, mut frame: Frame<'_>, hub: &mut dyn Hub) -> Flow {
        match frame.command {
            Command::Send => self.send(&mut frame, hub)?,
            Command::Subscribe => self.subscribe(&frame, hub)?,
            Command::Unsubscribe => self.unsubscribe(&frame, hub)?,
            Command::Ack | Command::Nack => self.check_ack(&frame)?,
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

    fn send(&mut self, frame: &mut Frame<'_>, hub: &mut dyn Hub) -> Flow {
        let name = topic_name(destination(frame)?)?;
        let channel = match &self.last_sent_to {
            Some(last) if last.as_str() == name => last,
            _ => self.last_sent_to.insert(Channel::parse(name).map_err(Refusal::from)?),
        };
        if frame.get("reply-to").is_some_and(|address| address.starts_with("/temp-queue/")) {
            return Err(unsupported("temporary queues"));
        }
        let mut message = Message::new(channel.clone(), frame.body.clone());
        message.retain = frame.get(RETAIN) == Some("true");
        message.content_type = frame.content_type.take();
        message.headers = mem::take(&mut frame.headers);
        message.headers.retain(|(name, value)| {
            if name == EVENT {
                message.event.get_or_insert_with(|| value.clone());
            }
            !(name == EVENT || name == RETAIN || is_reserved(name))
        });
        if frame.receipt.is_some() {
            message.qos = Qos::AtLeastOnce;
        }
        match &frame.transaction {
            None => Ok(hub.publish(message)?),
            Some(name) => {
                hub.may_publish(&message)?;
                self.transactions.hold(name, &message)
            }
        }
    }

    fn commit(&mut self, frame: &Frame<'_>, hub: &mut dyn Hub) -> Flow {
        let messages = self.transactions.end(transaction(frame)?)?;
        // Asked again, so that what has changed since SEND fails all of them and not the last few.
        messages.iter().try_for_each(|message| hub.may_publish(message))?;
        for mut message in messages {
            if frame.receipt.is_some() {
                message.qos = Qos::AtLeastOnce;
            }
            hub.publish(message)?;
        }
        Ok(())
    }

    fn subscribe(&mut self, frame: &Frame<'_>, hub: &mut dyn Hub) -> Flow {
        let version = self.terms.version;
        let destination = destination(frame)?;
        let pattern = Pattern::parse(topic_name(destination)?).map_err(Refusal::from)?;
        let id = self.subscription_id(frame)?;
        if frame.get("durable") == Some("true") || frame.get("activemq.subscriptionName").is_some()
        {
            return Err(unsupported("durable subscriptions"));
        }
        let expects_ack = match frame.get("ack") {
            None | Some("auto") => false,
            Some("client") => true,
            Some("client-individual") if version != Version::V10 => true,
            Some(mode) => {
                let cause = format!("STOMP {} has no ack mode {mode:?}", version.name());
                return Err(CloseReason::Violation(cause));
            }
        };
        if let Some(id) = id.filter(|id| hub.is_subscribed(id)) {
            return Err(CloseReason::Violation(format!("subscription id {id:?} is in use")));
        }
        // No 1.0 header can hold a line feed, so this is never another subscription's id.
        let key = id.map_or_else(|| format!("\n{destination}"), str::to_owned);
        let form = Form::new(Delivery::new(version, id, destination, expects_ack));
        let since = frame.get("since").map(str::parse).transpose()?;
        hub.subscribe(Subscription { since, ..Subscription::new(&key, pattern, form) })?;
        if version == Version::V10 {
            self.destinations.insert(key.into(), destination.into());
        }
        Ok(())
    }

    /// Ending a subscription that is not there is no error: what the client wants is already so.
    fn unsubscribe(&mut self, frame: &Frame<'_>, hub: &mut dyn Hub) -> Flow {
        if let Some(id) = self.subscription_id(frame)? {
            self.destinations.remove(id);
            hub.unsubscribe(id);
            return Ok(());
        }
        let unwanted = destination(frame)?;
        for (key, _) in
            self.destinations.extract_if(.., |_, destination| **destination == *unwanted)
        {
            hub.unsubscribe(&key);
        }
        Ok(())
    }

    /// The `id` header, which only 1.0 may leave out.
    fn subscription_id<'a>(&self, frame: &'a Frame<'_>) -> Result<Option<&'a str>, CloseReason> {
        match frame.get("id") {
            None if self.terms.version != Version::V10 => Err(frame.lacks("id")),
            Some(id) if id.len() > MAX_ID_BYTES => {
                Err(CloseReason::Violation(format!("an id is longer than {MAX_ID_BYTES} bytes")))
            }
            id => Ok(id),
        }
    }

    /// A topic keeps nothing, so a well-formed ACK or NACK has nothing to settle.
    fn check_ack(&self, frame: &Frame<'_>) -> Flow {
        let required: &[&str] = match self.terms.version {
            Version::V10 if frame.command == Command::Nack => {
                return Err(CloseReason::violation("STOMP 1.0 has no NACK"));
            }
            Version::V10 => &["message-id"],
            Version::V11 => &["message-id", "subscription"],
            Version::V12 => &["id"],
        };
        required.iter().try_for_each(|name| frame.require(name).map(drop))?;
        frame.transaction.as_ref().map_or(Ok(()), |name| self.transactions.check_open(name))
    }
}

fn destination<'a>(frame: &'a Frame<'_>) -> Result<&'a str, CloseReason> {
    frame.destination.as_deref().ok_or_else(|| frame.lacks("destination"))
}

fn transaction<'a>(frame: &'a Frame<'_>) -> Result<&'a str, CloseReason> {
    frame.transaction.as_deref().ok_or_else(|| frame.lacks("transaction"))
}

fn topic_name(destination: &str) -> Result<&str, CloseReason> {
    destination.strip_prefix(TOPIC).ok_or_else(|| {
        if destination.starts_with("/queue/") || destination.starts_with("/temp-queue/") {
            return unsupported("queues");
        }
        Refusal::Invalid(format!("destination {destination:?} does not start with {TOPIC}")).into()
    })
}

fn unsupported(feature: &str) -> CloseReason {
    Refusal::Invalid(format!("{feature} are not supported")).into()
}
