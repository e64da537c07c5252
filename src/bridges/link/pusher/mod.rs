//! The kind `pusher`: a client of Pusher Channels, or of any server with its protocol.

mod api;
mod cipher;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};
use tokio_tungstenite::tungstenite::Message as Frame;
use wirehub_protocols::{json::Data, pusher::Secret as Signer};

use self::{api::Api, cipher::MasterKey};
use super::{Bridge, Dialect, End, Outgoing, Target, Wire, target::rest_url};
use crate::config::{Problem, Secret, bridges::BridgeConfig};

/// Pusher allows ten a second.
const BETWEEN_CLIENT_EVENTS: Duration = Duration::from_millis(110);
const MAX_CLIENT_EVENT_BYTES: usize = 10_240;

pub struct Pusher {
    target: Target,
    channels: BTreeSet<String>,
    key: String,
    signer: Option<Signer>,
    master_key: Option<MasterKey>,
    /// Who the bridge is on presence channels, as JSON.
    member: String,
    api: Option<Arc<Api>>,
    socket_id: String,
    unconfirmed: BTreeSet<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    app_id: Option<String>,
    key: Option<String>,
    secret: Option<Secret>,
    rest_url: Option<Secret>,
    encryption_master_key: Option<Secret>,
    user_id: Option<String>,
    user_info: serde_json::Map<String, Value>,
}

#[derive(Deserialize)]
struct Event<'a> {
    event: String,
    channel: Option<String>,
    #[serde(borrow)]
    data: Option<&'a RawValue>,
    user_id: Option<Value>,
}

impl Dialect for Pusher {
    fn new(config: &BridgeConfig) -> Result<Self, Problem> {
        let settings: Settings = config.settings()?;
        let mut target = Target::new(config, None)?;
        let key = match (target.url.path().rsplit_once("/app/"), settings.key) {
            (Some((_, key)), _) => key.to_owned(),
            (None, Some(key)) => {
                ["app", &key].into_iter().for_each(|segment| target.descend(segment));
                key
            }
            (None, None) => return Err(Problem::new("url", "end it with /app/KEY, or give `key`")),
        };
        let version = env!("CARGO_PKG_VERSION");
        target.add_query(&[("protocol", "7"), ("client", "wirehub"), ("version", version)]);

        let secret = settings.secret.map(|it| it.expose().to_owned()).or(target.password.clone());
        secret.iter().for_each(|secret| target.keep_secret(secret));
        let master_key = settings.encryption_master_key.map(|key| {
            MasterKey::from_base64(key.expose())
                .ok_or_else(|| Problem::new("encryption_master_key", "expected 32 bytes in base64"))
        });
        if secret.is_none() && config.subscribe.iter().any(|channel| is_signed(channel)) {
            return Err(Problem::new("subscribe", "private and presence channels need `secret`"));
        }
        let base = settings.rest_url.map(|url| rest_url(url.expose())).transpose()?;
        let api = (settings.app_id.zip(secret.as_ref()))
            .map(|(id, secret)| Arc::new(Api::new(&target, base, &id, &key, secret)));
        let user_id = settings.user_id.unwrap_or_else(|| config.name.clone());
        Ok(Self {
            target,
            channels: config.subscribe.iter().cloned().collect(),
            key,
            signer: secret.as_deref().map(Signer::new),
            master_key: master_key.transpose()?,
            member: json!({ "user_id": user_id, "user_info": settings.user_info }).to_string(),
            api,
            socket_id: String::new(),
            unconfirmed: BTreeSet::new(),
        })
    }

    fn target(&self) -> &Target {
        &self.target
    }

    fn start(&mut self, _wire: &mut Wire) {
        self.socket_id.clear();
        self.unconfirmed = self.channels.clone();
    }

    fn receive(&mut self, frame: Bytes, wire: &mut Wire) -> Result<(), End> {
        let event: Event<'_> = serde_json::from_slice(&frame)?;
        let data = event.data.map_or("", RawValue::get);
        // Most of the protocol's data is a string that holds JSON.
        let data = serde_json::from_str(data).unwrap_or_else(|_| data.to_owned());
        let details = || serde_json::from_str::<Value>(&data).unwrap_or_default();
        match (event.event.as_str(), event.channel.as_deref()) {
            ("pusher:connection_established", _) => {
                self.socket_id = details()["socket_id"].as_str().unwrap_or_default().into();
                self.channels.iter().for_each(|channel| wire.say(self.subscription(channel)));
            }
            ("pusher:ping", _) => wire.say(r#"{"event":"pusher:pong","data":{}}"#),
            ("pusher:error" | "pusher:subscription_error", _) => {
                let cause = self.target.wipe(&format!("the server said {data}"));
                if !wire.is_ready() || matches!(details()["code"].as_u64(), Some(4000..4300)) {
                    return Err(End::failed(cause));
                }
                // All that is left to refuse is a client event.
                wire.bridge.lose(cause);
            }
            ("pusher_internal:subscription_succeeded", Some(channel)) => {
                self.unconfirmed.remove(channel);
                if channel.starts_with("presence-") {
                    self.hear(&event, channel, data, wire);
                }
            }
            (_, Some(channel)) => self.hear(&event, channel, data, wire),
            (_, None) => {}
        }
        if !self.socket_id.is_empty() && self.unconfirmed.is_empty() {
            wire.ready();
        }
        Ok(())
    }

    fn send(&mut self, outgoing: &Outgoing, wire: &mut Wire) -> Result<(), String> {
        let (channel, message) = (outgoing.name.as_str(), &*outgoing.message);
        let event = message.event.as_deref().unwrap_or("message");
        let data = if channel.starts_with(cipher::PREFIX) {
            let sealed = self.master_key.as_ref().and_then(|it| it.seal(channel, &message.payload));
            sealed.ok_or("an encrypted channel needs `encryption_master_key`")?
        } else {
            String::from_utf8(message.payload.to_vec()).map_err(|_| "Pusher carries only text")?
        };
        if event.starts_with("client-") {
            return self.send_client_event(outgoing, event, data, wire);
        }
        let api =
            self.api.clone().ok_or("only `client-` events go without `app_id` and `secret`")?;
        // The socket's id keeps the event from coming back.
        let body =
            json!({ "name": event, "channel": channel, "data": data, "socket_id": self.socket_id });
        let (outgoing, bridge) = (outgoing.clone(), wire.bridge.clone());
        wire.post(&self.target, move || {
            api.clone().trigger(body.to_string(), outgoing.clone(), bridge.clone())
        });
        Ok(())
    }
}

impl Pusher {
    fn subscription(&self, channel: &str) -> Value {
        let mut data = json!({ "channel": channel });
        let mut signed = vec![self.socket_id.as_str(), ":", channel];
        if channel.starts_with("presence-") {
            data["channel_data"] = self.member.as_str().into();
            signed.extend([":", &self.member]);
        }
        if let Some(signer) = self.signer.as_ref().filter(|_| is_signed(channel)) {
            data["auth"] = format!("{}:{}", self.key, signer.sign(&signed)).into();
        }
        json!({ "event": "pusher:subscribe", "data": data })
    }

    fn hear(&self, event: &Event<'_>, channel: &str, data: String, wire: &mut Wire) {
        // The name that Pusher's clients show.
        let name = event.event.replacen("pusher_internal:", "pusher:", 1);
        let is_the_apps = !name.starts_with("pusher:");
        let key = self.master_key.as_ref();
        let payload = match key.filter(|_| is_the_apps && channel.starts_with(cipher::PREFIX)) {
            Some(key) => key.open(channel, data.as_bytes()),
            None => Some(data.into_bytes()),
        };
        let Some(payload) = payload else {
            return wire.bridge.lose(format_args!("an event on {channel:?} does not decrypt"));
        };
        let Some(message) = wire.hear(channel, payload) else { return };
        let kinds = ["", "private-", "presence-", cipher::PREFIX];
        let is_cache = |kind| channel.strip_prefix(kind).is_some_and(|it| it.starts_with("cache-"));
        message.retain =
            is_the_apps && !name.starts_with("client-") && kinds.into_iter().any(is_cache);
        message.event = Some(name.into());
        if let Some(user) = &event.user_id {
            let user = user.as_str().map_or_else(|| user.to_string(), str::to_owned);
            message.headers.push(("user_id".into(), user.into()));
        }
    }

    fn send_client_event(
        &self,
        outgoing: &Outgoing,
        event: &str,
        data: String,
        wire: &mut Wire,
    ) -> Result<(), String> {
        let channel = outgoing.name.as_str();
        if !is_signed(channel) || !self.channels.contains(channel) {
            return Err(format!("{channel:?} is no private or presence channel in `subscribe`"));
        } else if data.len() > MAX_CLIENT_EVENT_BYTES {
            return Err(format!("a client event may have {MAX_CLIENT_EVENT_BYTES} bytes at most"));
        }
        let is_json = matches!(Data::of(&outgoing.message), Data::Json(plain) if plain == data);
        let data = if is_json { data } else { json!(data).to_string() };
        let (event, channel) = (json!(event), json!(channel));
        let frame = format!(r#"{{"event":{event},"channel":{channel},"data":{data}}}"#);
        wire.forward(outgoing, Frame::text(frame));
        wire.run(async {
            tokio::time::sleep(BETWEEN_CLIENT_EVENTS).await;
            Ok(())
        });
        Ok(())
    }
}

fn is_signed(channel: &str) -> bool {
    channel.starts_with("private-") || channel.starts_with("presence-")
}
