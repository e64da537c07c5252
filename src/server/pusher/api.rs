//! Carries out the requests of Pusher's HTTP API.

use std::sync::Arc;

use axum::{
    Extension, Json,
    extract::{Path, Query, State},
    http::{Method, StatusCode, Uri},
};
use bytes::Bytes;
use serde_json::{Map, Value, json};
use wirehub_protocols::{
    Authority, Channel,
    pusher::api::{Command, Failure, Info, Request, Trigger},
};

use super::{Parameters, Tenant, Tenants};
use crate::{
    access::Identity,
    clock,
    core::Core,
    server::{ApiError, traced},
};

pub(super) async fn handle(
    State(core): State<Arc<Core>>,
    Extension(tenants): Extension<Arc<Tenants>>,
    Path((id, route)): Path<(String, String)>,
    Query(query): Parameters,
    method: Method,
    uri: Uri,
    body: Bytes,
) -> Result<(StatusCode, Json<Value>), ApiError> {
    let tenant = (tenants.by_id.get(&id))
        .ok_or_else(|| ApiError::new(StatusCode::NOT_FOUND, "no app has this id"))?;
    if core.access.app_client(&tenant.app).is_none() {
        return Err(ApiError::new(StatusCode::FORBIDDEN, "the app is disabled"));
    }
    let (method, path) = (method.as_str(), uri.path());
    let request = Request { method, path, route: &route, query: &query, body: &body };
    let command = request.command(&tenant.app, clock::unix_millis())?;
    let status = match command {
        Command::TriggerOnChannel(_) => StatusCode::ACCEPTED,
        _ => StatusCode::OK,
    };
    Ok((status, Json(tenant.execute(command, &core).await?)))
}

impl Tenant {
    async fn execute(&self, command: Command, core: &Core) -> Result<Value, Failure> {
        let needs_counts = match &command {
            Command::Trigger(triggers) | Command::Batch(triggers) => {
                triggers.iter().any(|trigger| trigger.info.is_some())
            }
            Command::TriggerOnChannel(_) | Command::Terminate { .. } => false,
            Command::ListChannels { .. }
            | Command::DescribeChannel { .. }
            | Command::ListUsers(_) => true,
        };
        if needs_counts {
            self.realm.check()?;
        }
        Ok(match command {
            Command::Trigger(triggers) if needs_counts => {
                let channels = triggers.iter().map(|trigger| {
                    (self.name_of(&trigger.message.channel), self.attributes(trigger))
                });
                let answer = json!({ "channels": Map::from_iter(channels) });
                self.publish(triggers, answer, core).await?
            }
            Command::Batch(triggers) if needs_counts => {
                let batch = Vec::from_iter(triggers.iter().map(|trigger| self.attributes(trigger)));
                self.publish(triggers, json!({ "batch": batch }), core).await?
            }
            Command::Trigger(triggers) | Command::Batch(triggers) => {
                self.publish(triggers, json!({}), core).await?
            }
            Command::TriggerOnChannel(trigger) => {
                self.publish(vec![trigger], json!({}), core).await?
            }
            Command::ListChannels { name_prefix, info } => self.list_channels(&name_prefix, info),
            Command::DescribeChannel { channel, info } => {
                core.access.check_subscribe(
                    &Identity::default(),
                    Authority::Signature,
                    &channel,
                )?;
                let cached = core.broker.retained(&channel);
                let occupancy = self.realm.occupancy(&channel);
                info.describe(occupancy, cached.as_deref(), clock::unix_millis())
            }
            Command::ListUsers(channel) => {
                let members = self.realm.members(&channel);
                let users = members.iter().map(|member| json!({ "id": *member.id }));
                json!({ "users": Vec::from_iter(users) })
            }
            Command::Terminate { user } => {
                if let Some(elsewhere) = self.realm.terminate(&user) {
                    elsewhere.await?;
                }
                json!({})
            }
        })
    }

    /// Publishes all of `triggers` and returns `answer`, or publishes none.
    async fn publish(
        &self,
        triggers: Vec<Trigger>,
        answer: Value,
        core: &Core,
    ) -> Result<Value, Failure> {
        let mut messages = Vec::from_iter(triggers.into_iter().map(|trigger| trigger.message));
        for message in &mut messages {
            traced::stamp(message);
            core.admit(&Identity::default(), Authority::Signature, message)?;
        }
        core.broker.publish(&mut messages).accepted().await?;
        Ok(answer)
    }

    fn attributes(&self, Trigger { message, info }: &Trigger) -> Value {
        info.unwrap_or_default().counts(self.realm.occupancy(&message.channel)).into()
    }

    fn list_channels(&self, name_prefix: &str, info: Info) -> Value {
        let channels = self.realm.channels(&[&self.app.settings().prefix, name_prefix].concat());
        let described = (channels.iter())
            .map(|(channel, occupancy)| (self.name_of(channel), info.counts(*occupancy).into()));
        json!({ "channels": Map::from_iter(described) })
    }

    fn name_of(&self, channel: &Channel) -> String {
        self.app.name_of(channel).into()
    }
}

impl From<Failure> for ApiError {
    fn from(Failure { status, cause }: Failure) -> Self {
        Self::new(StatusCode::from_u16(status).expect("a failure has a real status"), cause)
    }
}
