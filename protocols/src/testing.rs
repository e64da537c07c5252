//! A hub in memory, with a clock that tests move by hand.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use crate::{
    Authority, CloseReason, ConnectionId, Credentials, Encoded, Event, Flow, Form, FrameKind, Hub,
    Message, Pattern, Protocol, Refusal, Retained, Subscription,
};

/// Allows everything but channels that start with `forbidden`, and any password but `wrong`.
pub struct FakeHub {
    pub now: Instant,
    pub unix_millis: u64,
    pub max_message_bytes: usize,
    pub sent: Vec<(FrameKind, Vec<u8>)>,
    pub published: Vec<Message>,
    pub subscriptions: BTreeMap<Box<str>, (Pattern, Form)>,
    pub retained: Vec<Message>,
    pub resumed_from: Vec<crate::Position>,
    pub calls: crate::rpc::FakeCalls,
    pub presence: crate::presence::FakePresence,
    pub queues: crate::queues::FakeQueues,
    pub tables: crate::tables::FakeTables,
    login: Option<Credentials>,
}

/// A protocol and its hub, driven as the server drives them.
pub struct Rig<P> {
    pub protocol: P,
    pub hub: FakeHub,
    /// The reason and the WebSocket close code, once the connection has ended.
    pub closed: Option<(CloseReason, u16)>,
}

impl<P: Protocol> Rig<P> {
    pub fn open(protocol: P) -> Self {
        let hub = FakeHub {
            now: Instant::now(),
            unix_millis: 1_700_000_000_000,
            max_message_bytes: 1 << 20,
            sent: Vec::new(),
            published: Vec::new(),
            subscriptions: BTreeMap::new(),
            retained: Vec::new(),
            resumed_from: Vec::new(),
            calls: Default::default(),
            presence: Default::default(),
            queues: Default::default(),
            tables: Default::default(),
            login: None,
        };
        let mut rig = Self { protocol, hub, closed: None };
        rig.step(|protocol, hub| protocol.open(hub));
        rig
    }

    pub fn receive(&mut self, kind: FrameKind, data: impl AsRef<[u8]>) {
        self.step(|protocol, hub| protocol.receive(kind, data.as_ref().into(), hub));
    }

    /// Fans a message out to the subscriptions that match it, as the broker would.
    pub fn deliver(&mut self, message: &Message) {
        let mut forms: Vec<Form> = Vec::new();
        for (_, form) in
            self.hub.subscriptions.values().filter(|(pattern, _)| pattern.matches(&message.channel))
        {
            match forms.iter_mut().find_map(|known| known.merge(form).map(|merged| (known, merged)))
            {
                Some((known, merged)) => *known = merged,
                None => forms.push(form.clone()),
            }
        }
        for form in forms {
            let mut frame = Vec::new();
            match form.encode(message, &mut frame) {
                Encoded::Frame(kind) => self.hub.send(kind, &frame),
                Encoded::Personal => {
                    let event = Event::Delivery { message: Arc::new(message.clone()), form };
                    self.step(|protocol, hub| protocol.handle_event(event, hub));
                }
                Encoded::Skip => {}
            }
        }
    }

    pub fn close(&mut self, reason: CloseReason) {
        self.step(|_, _| Err(reason));
    }

    /// Runs one call into the protocol, then the login or the close that it leads to.
    pub fn step(&mut self, call: impl FnOnce(&mut P, &mut FakeHub) -> Flow) {
        if self.closed.is_some() {
            return;
        }
        let mut flow = call(&mut self.protocol, &mut self.hub);
        while let Some(login) = self.hub.login.take().filter(|_| flow.is_ok()) {
            let outcome = match login.password.as_deref() {
                Some(b"wrong") => Err(Refusal::BadCredentials("the password is wrong".into())),
                _ => Ok(()),
            };
            flow = self.protocol.handle_event(Event::Authenticated(outcome), &mut self.hub);
        }
        if let Err(reason) = flow {
            let code = self.protocol.close(&reason, &mut self.hub);
            self.closed = Some((reason, code));
        }
    }

    /// The frames sent since the last look.
    pub fn take_frames(&mut self) -> Vec<Vec<u8>> {
        self.hub.sent.drain(..).map(|(_, frame)| frame).collect()
    }

    pub fn take_texts(&mut self) -> Vec<String> {
        self.take_frames().into_iter().map(|frame| String::from_utf8(frame).unwrap()).collect()
    }
}

fn check(authority: Authority, action: &str, name: &str) -> Result<(), Refusal> {
    if authority == Authority::Grant && name.starts_with("forbidden") {
        return Err(Refusal::Forbidden(format!("{action} {name:?}")));
    }
    Ok(())
}

impl Hub for FakeHub {
    fn now(&self) -> Instant {
        self.now
    }

    fn unix_millis(&self) -> u64 {
        self.unix_millis
    }

    fn connection(&self) -> ConnectionId {
        ConnectionId(12 << 32 | 34)
    }

    fn max_message_bytes(&self) -> usize {
        self.max_message_bytes
    }

    fn send(&mut self, kind: FrameKind, frame: &[u8]) {
        assert!(
            kind == FrameKind::Binary || str::from_utf8(frame).is_ok(),
            "a text frame must be UTF-8"
        );
        self.sent.push((kind, frame.to_vec()));
    }

    fn acknowledge(&mut self, kind: FrameKind, frame: &[u8]) {
        self.send(kind, frame);
    }

    fn authenticate(&mut self, credentials: Credentials) {
        self.login = Some(credentials);
    }

    fn refresh(&mut self, token: bytes::Bytes) {
        self.authenticate(Credentials { user: None, password: Some(token) });
    }

    fn must_wait(&mut self, _wanted: &[Pattern]) -> bool {
        false
    }

    fn subscribe(&mut self, subscription: Subscription<'_>) -> Result<usize, Refusal> {
        let Subscription { key, pattern, form, retained, authority, since } = subscription;
        self.resumed_from.extend(since);
        check(authority, "subscribe to", &pattern.to_string())?;
        let kept = self.retained.iter().filter(|message| pattern.matches(&message.channel)).count();
        let is_new = self.subscriptions.insert(key.into(), (pattern, form)).is_none();
        Ok(if retained == Retained::Always || retained == Retained::IfNew && is_new {
            kept
        } else {
            0
        })
    }

    fn unsubscribe(&mut self, key: &str) -> bool {
        self.subscriptions.remove(key).is_some()
    }

    fn is_subscribed(&self, key: &str) -> bool {
        self.subscriptions.contains_key(key)
    }

    fn subscription_keys(&self) -> Vec<Box<str>> {
        self.subscriptions.keys().cloned().collect()
    }

    fn active_channels(&self, pattern: &Pattern, limit: usize) -> Vec<crate::Channel> {
        let named = self.subscriptions.values().filter_map(|(subscribed, _)| match subscribed {
            Pattern::Exact(channel) if pattern.matches(channel) => Some(channel.clone()),
            _ => None,
        });
        named.take(limit).collect()
    }

    fn may_publish(&self, message: &Message) -> Result<(), Refusal> {
        check(Authority::Grant, "publish to", message.channel.as_str())
    }

    fn publish_by(&mut self, authority: Authority, mut message: Message) -> Result<(), Refusal> {
        check(authority, "publish to", message.channel.as_str())?;
        message.origin = Some(self.connection());
        self.published.push(message);
        Ok(())
    }
}
