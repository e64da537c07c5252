//! Asks an application, over HTTP, who may connect and who may subscribe. Only a clear yes allows.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use anyhow::{Context, ensure};
use reqwest::{StatusCode, header};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};
use url::Url;
use wirehub_protocols::{Pattern, Refusal};

use super::{
    Fingerprint, Grant, Identity,
    identity::OwnGrant,
    remote::{self, Remote},
};
use crate::clock;

const MAX_ANSWER_BYTES: usize = 64 * 1024;
const MAX_REASON_CHARS: usize = 200;
/// Further questions wait their turn, within their timeout.
const REQUESTS_AT_ONCE: usize = 256;

pub struct Hook {
    connect: Option<Remote>,
    subscribe: Option<Remote>,
    token: Option<String>,
    timeout: Duration,
    turns: Semaphore,
    /// The Unix second in which a failure was last logged.
    logged_at: parking_lot::Mutex<u64>,
}

/// How a client has come, as far as the hook is told.
#[derive(Clone, Default, Serialize)]
pub struct Caller {
    pub protocol: &'static str,
    pub address: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connection: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub query: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
}

#[derive(Deserialize)]
struct Answer {
    allow: bool,
    reason: Option<String>,
    sub: Option<String>,
    exp: Option<f64>,
    subscribe: Option<Box<[Pattern]>>,
    publish: Option<Box<[Pattern]>>,
    call: Option<Box<[Pattern]>>,
}

impl Hook {
    pub fn new(
        connect_url: Option<Url>,
        subscribe_url: Option<Url>,
        token: Option<String>,
        timeout: Duration,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            connect: connect_url.map(Remote::new).transpose()?,
            subscribe: subscribe_url.map(Remote::new).transpose()?,
            token,
            timeout,
            turns: Semaphore::new(REQUESTS_AT_ONCE),
            logged_at: Default::default(),
        })
    }

    pub(super) fn decides_connections(&self) -> bool {
        self.connect.is_some()
    }

    pub(super) fn decides_subscriptions(&self) -> bool {
        self.subscribe.is_some()
    }

    pub(super) fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of([&self.connect, &self.subscribe].map(|it| it.as_ref().map(|it| &it.url)))
    }

    /// Lets the application admit `who`, and fill in what the hub does not know of it. `secret` is
    /// one that the hub cannot check itself.
    pub(super) async fn admit(
        &self,
        who: &mut Identity,
        (user, secret): (Option<&str>, Option<&[u8]>),
        caller: &Caller,
    ) -> Result<(), Refusal> {
        let Some(remote) = &self.connect else { return Ok(()) };
        let secret = secret.map(str::from_utf8).transpose();
        let secret =
            secret.map_err(|_| Refusal::BadCredentials("the password is not UTF-8".into()))?;
        let mut question = question("connect", who, caller);
        (question["user"], question["secret"]) = (json!(user), json!(secret));
        let answer = self.ask(remote, &question, Instant::now()).await?;
        if !answer.allow {
            return Err(match secret {
                Some(_) => Refusal::BadCredentials(answer.reason()),
                None => Refusal::Forbidden(format!("connect: {}", answer.reason())),
            });
        }

        let Answer { sub, exp, subscribe, publish, call, .. } = answer;
        if who.subject.is_none() {
            who.basis.issued_at = clock::unix_millis() / 1000;
        }
        if let Some(sub) = sub.filter(|sub| !sub.is_empty() && who.name().is_none()) {
            who.subject = Some(sub.into());
        }
        let expires_at = exp.map(|seconds| (seconds * 1000.0) as u64);
        if expires_at.is_some_and(|end| end <= clock::unix_millis()) {
            return Err(Refusal::BadCredentials("the application's `exp` has passed".into()));
        }
        who.expires_at = who.expires_at.into_iter().chain(expires_at).min();
        if subscribe.is_some() || publish.is_some() || call.is_some() {
            let [subscribe, publish, call] =
                [subscribe, publish, call].map(Option::unwrap_or_default);
            who.basis.own_grant = OwnGrant::Given(Box::new(Grant { subscribe, publish, call }));
        }
        Ok(())
    }

    /// The timeout runs from `since`, so that the many questions of one request share it.
    pub(super) async fn consent(
        &self,
        who: &Identity,
        pattern: &Pattern,
        caller: &Caller,
        since: Instant,
    ) -> Result<(), Refusal> {
        let Some(remote) = &self.subscribe else { return Ok(()) };
        let (name, mut question) = (pattern.to_string(), question("subscribe", who, caller));
        question["channel"] = json!(name);
        question["wildcard"] = json!(matches!(pattern, Pattern::Wild(_)));
        match self.ask(remote, &question, since).await? {
            Answer { allow: true, .. } => Ok(()),
            answer => {
                Err(Refusal::Forbidden(format!("subscribe to {name:?}: {}", answer.reason())))
            }
        }
    }

    async fn ask(
        &self,
        remote: &Remote,
        question: &Value,
        since: Instant,
    ) -> Result<Answer, Refusal> {
        let outcome = timeout_at(since + self.timeout, self.exchange(remote, question)).await;
        outcome.context("it did not answer in time").flatten().map_err(|error| {
            let second = clock::unix_millis() / 1000;
            if std::mem::replace(&mut *self.logged_at.lock(), second) != second {
                tracing::warn!(cause = ?format!("{error:#}"), "auth.hook has failed, so the client is refused");
            }
            Refusal::Unavailable("the application that decides access has not answered".into())
        })
    }

    async fn exchange(&self, remote: &Remote, question: &Value) -> anyhow::Result<Answer> {
        let _turn = self.turns.acquire().await?;
        let mut request = remote.http.post(remote.url.clone()).body(question.to_string());
        request = request.header(header::CONTENT_TYPE, "application/json");
        if let Some(token) = &self.token {
            request = request.bearer_auth(token);
        }
        let (status, body) = remote::exchange(request, MAX_ANSWER_BYTES).await?;
        if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            let said: Value = serde_json::from_slice(&body).unwrap_or_default();
            return Ok(serde_json::from_value(
                json!({ "allow": false, "reason": said["reason"].as_str() }),
            )?);
        }
        ensure!(status.is_success(), "the answer has the status {status}");
        // serde would read an array by position.
        ensure!(body.trim_ascii_start().starts_with(b"{"), "the answer is not a JSON object");
        serde_json::from_slice(&body).context("the answer is malformed")
    }
}

impl Caller {
    pub fn new(protocol: &'static str, peer: SocketAddr) -> Self {
        Self { protocol, address: Some(peer.ip().to_canonical()), ..Self::default() }
    }
}

impl Answer {
    fn reason(&self) -> String {
        let reason = self.reason.as_deref().unwrap_or("the application has refused");
        // Some protocols put it in a header that cannot escape everything.
        reason.chars().filter(|character| !character.is_control()).take(MAX_REASON_CHARS).collect()
    }
}

fn question(action: &str, who: &Identity, caller: &Caller) -> Value {
    let mut question = json!(caller);
    (question["action"], question["sub"]) = (json!(action), json!(who.name()));
    question
}
