//! A call and its outcome, as they cross between nodes.

use std::{borrow::Cow, sync::Arc};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use wirehub_protocols::{Channel, Refusal, rpc::CallError, trace::TraceContext};

use crate::{access::Identity, broker::rpc::Request, cluster::calls::RefusalAsJson};

/// Each has the number that the caller's node gave the call.
#[derive(Serialize, Deserialize)]
pub enum Letter<'a> {
    Call(u64, Callee, Call<'a>),
    Result(u64, Box<RawValue>),
    Error(u64, #[serde(with = "CallErrorAsJson")] CallError),
    /// Nothing on that node answers the method, so it was not started.
    Absent(u64),
}

/// What on the other node is to answer.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Callee {
    Hub,
    Provider,
}

/// The caller's grant stays behind: its node has checked it.
#[derive(Serialize, Deserialize)]
pub struct Call<'a> {
    method: Cow<'a, str>,
    params: Cow<'a, RawValue>,
    subject: Option<Box<str>>,
    is_admin: bool,
    trace: Vec<(Cow<'a, str>, Cow<'a, str>)>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "CallError")]
enum CallErrorAsJson {
    UnknownMethod(String),
    InvalidParams(String),
    Refused(#[serde(with = "RefusalAsJson")] Refusal),
    TimedOut { millis: u128 },
    OutcomeUnknown(String),
    Failed(String),
    Answered { code: i32, message: String, data: Option<String> },
}

impl Letter<'_> {
    pub fn write(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a letter is always JSON")
    }
}

impl<'a> Call<'a> {
    pub fn of(Request { method, params, caller, trace }: &'a Request) -> Self {
        let headers = trace.iter().flat_map(TraceContext::headers);
        Self {
            method: method.as_str().into(),
            params: Cow::Borrowed(params),
            subject: caller.subject.clone(),
            is_admin: caller.is_admin,
            trace: headers.map(|(name, value)| (name.into(), value.into())).collect(),
        }
    }

    pub fn into_request(self) -> Result<Request, Refusal> {
        let Self { method, params, subject, is_admin, trace } = self;
        Ok(Request {
            method: Channel::parse(&method)?,
            params: params.into_owned(),
            caller: Arc::new(Identity { subject, is_admin, ..Identity::default() }),
            trace: TraceContext::from_headers(
                trace.iter().map(|(name, value)| (&**name, &**value)),
            ),
        })
    }
}
