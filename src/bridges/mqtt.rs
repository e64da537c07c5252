//! MQTT 3.1.1.
//!
//! The packets are rumqttc's. Its event loop is not used: it does not say which message an
//! acknowledgement is for, and its TLS brings a second cryptography library.

use std::{convert::Infallible, num::NonZeroU16, time::Duration};

use bytes::BytesMut;
use foldhash::{HashMap, HashSet};
use rumqttc::{
    ConnAck, Connect, ConnectReturnCode, Login, Packet, PubAck, PubComp, PubRec, PubRel, Publish,
    QoS, Subscribe, SubscribeFilter, SubscribeReasonCode, mqttbytes::Error,
};
use serde::Deserialize;
use tokio::time::{MissedTickBehavior, interval};
use wirehub_protocols::{Channel, Message, Pattern, Qos};

use super::{
    Bridge, Kind, Outgoing,
    wire::{MAX_FRAME_BYTES, Ports, Wire, broken},
};
use crate::{
    config::{
        Problem,
        bridges::{BridgeConfig, Endpoint},
    },
    upstream::supervisor::Failure,
};

const PORTS: Ports = Ports { plain: 1883, tls: 8883 };
const KEEP_ALIVE_SECONDS: u16 = 30;
/// No publication has this packet id.
const SUBSCRIPTION_ID: u16 = u16::MAX;

pub struct Mqtt {
    endpoint: Endpoint,
    filters: Vec<String>,
    hello: Connect,
    qos: Option<QoS>,
    /// Random, so that a session's unfinished ids are unlikely to recur after the hub restarts.
    first_packet_id: u16,
    /// The [`Outgoing::id`] of each packet id that is unacknowledged.
    sent: HashMap<u16, u64>,
    /// Our QoS 2 packet ids that await their PUBCOMP.
    releasing: HashSet<u16>,
    /// Their QoS 2 packet ids that the hub has accepted, and that await their PUBREL.
    received: HashSet<u16>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    client_id: Option<String>,
    qos: Option<u8>,
    keep_alive_seconds: Option<NonZeroU16>,
}

pub struct Session {
    wire: Wire,
    is_welcomed: bool,
    is_subscribed: bool,
}

impl Kind for Mqtt {
    const ECHOES: bool = true;

    type Connection = Session;

    fn new(config: &BridgeConfig) -> Result<Self, Problem> {
        let endpoint = config.endpoint(&["mqtt", "mqtts", "tcp", "tls", "ws", "wss"], None)?;
        let Settings { client_id, qos, keep_alive_seconds } = config.settings()?;
        for (index, filter) in config.subscribe.iter().enumerate() {
            Pattern::from_topic_filter(filter)
                .map_err(|cause| Problem::new(format!("subscribe[{index}]"), cause.to_string()))?;
        }
        let qos = qos.map(rumqttc::qos).transpose();
        let random_id = || format!("wirehub{:016x}", rand::random::<u64>());
        let hello = Connect {
            keep_alive: keep_alive_seconds.map_or(KEEP_ALIVE_SECONDS, NonZeroU16::get),
            clean_session: client_id.is_none(),
            login: endpoint
                .login
                .as_ref()
                .map(|login| Login::new(&login.username, &login.password)),
            ..Connect::new(client_id.unwrap_or_else(random_id))
        };
        Ok(Self {
            endpoint,
            filters: config.subscribe.clone(),
            hello,
            qos: qos.map_err(|_| Problem::new("qos", "expected 0, 1 or 2"))?,
            first_packet_id: rand::random(),
            sent: HashMap::default(),
            releasing: HashSet::default(),
            received: HashSet::default(),
        })
    }

    async fn connect(&mut self, bridge: &Bridge) -> Result<Session, Failure> {
        let wire = Wire::open(&self.endpoint, PORTS, "mqtt").await?;
        let mut session =
            Session { wire, is_welcomed: false, is_subscribed: self.filters.is_empty() };
        session.write(&Packet::Connect(self.hello.clone()))?;
        while !(session.is_welcomed && session.is_subscribed) {
            session.wire.flush().await?;
            // Some brokers refuse a login by hanging up.
            session.wire.read().await.map_err(|mut failure| {
                if !session.is_welcomed {
                    failure.reason +=
                        " instead of answering the login: check the user name and password";
                }
                failure
            })?;
            self.digest(&mut session, bridge).await?;
        }
        Ok(session)
    }

    async fn serve(
        &mut self,
        mut session: Session,
        bridge: &Bridge,
    ) -> Result<Infallible, Failure> {
        let keep_alive = Duration::from_secs(self.hello.keep_alive.into());
        session.wire.hear_within = Some(keep_alive * 2);
        let mut pings = interval(keep_alive / 2);
        pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            session.wire.flush().await?;
            tokio::select! {
                read = session.wire.read() => {
                    read?;
                    self.digest(&mut session, bridge).await?;
                }
                outgoing = bridge.next_outgoing() => self.send(&outgoing, &mut session, bridge).await?,
                _ = pings.tick() => session.write(&Packet::PingReq)?,
            }
        }
    }
}

impl Mqtt {
    /// Handles the packets that have arrived. Their answers are written once the hub has accepted.
    async fn digest(&mut self, session: &mut Session, bridge: &Bridge) -> Result<(), Failure> {
        let (mut heard, mut exact) = (Vec::new(), Vec::new());
        loop {
            let packet = match Packet::read(&mut session.wire.input, MAX_FRAME_BYTES) {
                Ok(packet) => packet,
                Err(Error::InsufficientBytes(_)) => break,
                Err(cause) => return Err(broken(cause)),
            };
            match packet {
                Packet::ConnAck(answer) => self.begin(&answer, session)?,
                Packet::SubAck(answer) => {
                    let is_refused = |(code, _): &(_, _)| *code == SubscribeReasonCode::Failure;
                    let mut answers = answer.return_codes.into_iter().zip(&self.filters);
                    if let Some((_, filter)) = answers.find(is_refused) {
                        return Err(Failure::new(format!(
                            "the broker refused the filter {filter:?}"
                        )));
                    }
                    session.is_subscribed = true;
                }
                Packet::Publish(_) if bridge.is_closing() => {}
                Packet::Publish(publish) => {
                    let id = publish.pkid;
                    match publish.qos {
                        QoS::AtMostOnce => {}
                        QoS::AtLeastOnce => session.write(&Packet::PubAck(PubAck::new(id)))?,
                        QoS::ExactlyOnce => {
                            session.write(&Packet::PubRec(PubRec::new(id)))?;
                            if self.received.contains(&id) || exact.contains(&id) {
                                continue;
                            }
                            exact.push(id);
                        }
                    }
                    heard.extend(message(publish, bridge));
                }
                Packet::PubRel(PubRel { pkid }) => {
                    self.received.remove(&pkid);
                    session.write(&Packet::PubComp(PubComp::new(pkid)))?;
                }
                Packet::PubAck(PubAck { pkid }) => self.confirm(pkid, bridge),
                Packet::PubRec(PubRec { pkid }) => {
                    self.confirm(pkid, bridge);
                    self.releasing.insert(pkid);
                    session.write(&Packet::PubRel(PubRel::new(pkid)))?;
                }
                Packet::PubComp(PubComp { pkid }) => _ = self.releasing.remove(&pkid),
                _ => {}
            }
        }
        bridge.accept(heard).await?;
        self.received.extend(exact);
        Ok(())
    }

    fn begin(&mut self, answer: &ConnAck, session: &mut Session) -> Result<(), Failure> {
        let refusal = match answer.code {
            ConnectReturnCode::Success => None,
            ConnectReturnCode::RefusedProtocolVersion => Some("it does not speak MQTT 3.1.1"),
            ConnectReturnCode::BadClientId => Some("it does not accept the client id"),
            ConnectReturnCode::ServiceUnavailable => Some("it is unavailable"),
            ConnectReturnCode::BadUserNamePassword => Some("wrong user name or password"),
            ConnectReturnCode::NotAuthorized => {
                Some("not authorized by this user name and password")
            }
        };
        if let Some(cause) = refusal {
            return Err(Failure::new(format!("the broker refused the login: {cause}")));
        }
        session.is_welcomed = true;
        if !answer.session_present {
            self.releasing.clear();
            self.received.clear();
        }
        for id in &self.releasing {
            session.write(&Packet::PubRel(PubRel::new(*id)))?;
        }
        if self.filters.is_empty() {
            return Ok(());
        }
        let qos = self.qos.unwrap_or(QoS::AtLeastOnce);
        let filters = self.filters.iter().map(|path| SubscribeFilter::new(path.clone(), qos));
        let filters = filters.collect();
        session.write(&Packet::Subscribe(Subscribe { pkid: SUBSCRIPTION_ID, filters }))
    }

    async fn send(
        &mut self,
        Outgoing { id, name, message, .. }: &Outgoing,
        session: &mut Session,
        bridge: &Bridge,
    ) -> Result<(), Failure> {
        let topic = Channel::literal(name).map(|channel| channel.to_topic());
        let Some(topic) = topic.ok().filter(|topic| !topic.contains(['+', '#'])) else {
            bridge.abandon(*id, format_args!("{name:?} cannot be an MQTT topic"));
            return Ok(());
        };
        let is_exact = message.qos == Qos::ExactlyOnce;
        let qos = self.qos.unwrap_or(if is_exact { QoS::ExactlyOnce } else { QoS::AtLeastOnce });
        let mut publish = Publish::from_bytes(topic, qos, message.payload.clone());
        publish.retain = message.retain;
        if qos != QoS::AtMostOnce {
            // The same on each connection, so that the broker knows a repeat.
            let turn = (id + u64::from(self.first_packet_id)) % u64::from(SUBSCRIPTION_ID - 1);
            publish.pkid = turn as u16 + 1;
            publish.dup = self.sent.insert(publish.pkid, *id).is_some();
        }
        session.write(&Packet::Publish(publish))?;
        session.wire.flush().await?;
        if qos == QoS::AtMostOnce {
            bridge.confirm(*id);
        }
        Ok(())
    }

    fn confirm(&mut self, packet_id: u16, bridge: &Bridge) {
        self.sent.remove(&packet_id).into_iter().for_each(|id| bridge.confirm(id));
    }
}

impl Session {
    fn write(&mut self, packet: &Packet) -> Result<(), Failure> {
        let mut bytes = BytesMut::new();
        packet.write(&mut bytes, usize::MAX).map_err(broken)?;
        self.wire.output.push(bytes.into());
        Ok(())
    }
}

fn message(publish: Publish, bridge: &Bridge) -> Option<Message> {
    let name = Channel::from_topic(&publish.topic);
    let name = name.inspect_err(|cause| bridge.lose(format_args!("a topic was refused: {cause}")));
    let mut message = bridge.inward(name.ok()?.as_str(), publish.payload)?;
    // 3.1.1 marks a retained value only at the subscription, so what follows one replaces it.
    message.retain = publish.retain || bridge.core().broker.retained(&message.channel).is_some();
    message.qos = match publish.qos {
        QoS::AtMostOnce => Qos::AtMostOnce,
        QoS::AtLeastOnce => Qos::AtLeastOnce,
        QoS::ExactlyOnce => Qos::ExactlyOnce,
    };
    Some(message)
}
