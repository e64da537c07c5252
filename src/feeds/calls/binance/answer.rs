//! What an answer of Binance's means: a result, a refusal, or doubt.

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::{
    feeds::calls::Failure,
    upstream::rest::{Error, Response},
};

const TOO_MANY_ORDERS: i32 = -1015;
/// One half of a cancel-replace has failed, or both. Past the order limit they come with a 429.
const REPLACING_FAILED: [i32; 2] = [-2021, -2022];
/// These leave it open whether the matching engine has acted.
const DOUBTFUL: [i32; 4] = [-1000, DISCONNECTED, -1006, -1007];
const DISCONNECTED: i32 = -1001;
const THROTTLED: i32 = -1008;
/// What futures say in a 503 that has had no effect. Spot promises that of no 5xx.
const TURNED_AWAY: [&str; 2] =
    ["Service Unavailable.", "Internal error; unable to process your request. Please try again."];
/// A longer body is no error, and is not searched for one.
const LONGEST_ERROR: usize = 16 * 1024;

#[derive(Deserialize)]
struct VenueError {
    code: i32,
    #[serde(default)]
    msg: String,
}

impl VenueError {
    fn is_turned_away(&self) -> bool {
        let is_in_doubt = self.code != DISCONNECTED && DOUBTFUL.contains(&self.code);
        self.code == THROTTLED || TURNED_AWAY.contains(&self.msg.as_str()) && !is_in_doubt
    }
}

/// `wipe` takes the request's signature out of what the venue says.
pub fn read(
    answer: Result<Response, Error>,
    is_futures: bool,
    wipe: impl Fn(&str) -> String,
) -> Result<Box<RawValue>, Failure> {
    let quote = |error: &VenueError| format!("{} (code {})", wipe(&error.msg), error.code);
    let Response { status, body, .. } = answer.or_else(|error| match &error {
        Error::Limited(response, _) if let Some(own) = error_in(&response.body) => {
            if DOUBTFUL.contains(&own.code) || REPLACING_FAILED.contains(&own.code) {
                Ok(Response::clone(response))
            } else {
                Err(Failure::Limited(format!("{error}: {}", quote(&own))))
            }
        }
        _ => Err(error.into()),
    })?;
    let is_refusal = (400..500).contains(&status) && status != 408;
    let is_success = (200..300).contains(&status);
    let is_certain = |error: &VenueError| match status {
        503 => is_futures && error.is_turned_away(),
        _ => (is_refusal || is_success) && !DOUBTFUL.contains(&error.code),
    };
    match error_in(&body) {
        Some(error) if is_certain(&error) => {
            let body = Some(wipe(String::from_utf8_lossy(&body).trim()));
            Err(Failure::Refused { code: error.code, message: quote(&error), body })
        }
        Some(error) => {
            Err(Failure::InDoubt(format!("the venue answered {status}: {}", quote(&error))))
        }
        None if is_success => serde_json::from_slice(&body)
            .map_err(|_| Failure::InDoubt("the venue's answer is not JSON".into())),
        // After a 409 something has happened, and only the body could say what.
        None if is_refusal && status != 409 => {
            let message = format!("the venue answered {status}");
            Err(Failure::Refused { code: Failure::NO_CODE, message, body: None })
        }
        None => Err(Failure::InDoubt(format!("the venue answered {status}"))),
    }
}

pub fn is_about_orders(body: &[u8]) -> bool {
    error_in(body)
        .is_some_and(|it| it.code == TOO_MANY_ORDERS || REPLACING_FAILED.contains(&it.code))
}

/// Some futures calls report success as `{"code": 200}`.
fn error_in(body: &[u8]) -> Option<VenueError> {
    let is_likely = body.len() <= LONGEST_ERROR && body.trim_ascii_start().starts_with(b"{");
    let error: VenueError = is_likely.then(|| serde_json::from_slice(body).ok())??;
    (error.code < 0).then_some(error)
}
