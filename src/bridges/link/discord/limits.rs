//! Discord's rate limits, as its answers tell them.

use std::{collections::HashMap, sync::Arc, time::Duration};

use serde_json::Value;
use tokio::{sync::Mutex, time::Instant};

use crate::upstream::rest::Response;

/// A bot may make 50 requests a second.
const BETWEEN_REQUESTS: Duration = Duration::from_millis(21);
/// Discord bans an address for 10,000 answers of 401, 403 or 429 in ten minutes.
const MAX_REFUSALS: u32 = 5000;
const REFUSALS_WINDOW: Duration = Duration::from_mins(10);
const LONGEST_WAIT: Duration = Duration::from_hours(24);
/// Past this many, idle lanes and a lane's routes are forgotten.
const MAX_REMEMBERED: usize = 256;

pub struct Limits {
    /// By resource. Each has one request in flight, so none is sent on a stale count.
    lanes: HashMap<String, Arc<Mutex<Lane>>>,
    next_request: Instant,
    refusals: u32,
    refusals_since: Instant,
}

/// The buckets of one resource.
#[derive(Default)]
pub struct Lane {
    /// By route.
    buckets: HashMap<String, String>,
    /// When each empty bucket is refilled.
    refills: HashMap<String, Instant>,
}

impl Limits {
    pub fn new(now: Instant) -> Self {
        Self { lanes: HashMap::new(), next_request: now, refusals: 0, refusals_since: now }
    }

    pub fn lane(&mut self, resource: String, now: Instant) -> Arc<Mutex<Lane>> {
        if self.lanes.len() >= MAX_REMEMBERED {
            self.lanes.retain(|_, lane| {
                let is_waiting = |lane: &mut Mutex<Lane>| lane.get_mut().is_waiting(now);
                Arc::get_mut(lane).is_none_or(is_waiting)
            });
        }
        self.lanes.entry(resource).or_default().clone()
    }

    /// Takes the turn to send, or says when to ask again.
    pub fn take_turn(&mut self, lane: &Lane, route: &str, now: Instant) -> Result<(), Instant> {
        let refill = lane.refills.get(lane.bucket(route)).copied();
        let turn = self.next_request.max(refill.unwrap_or(now));
        if turn > now {
            return Err(turn);
        }
        self.next_request = now + BETWEEN_REQUESTS;
        Ok(())
    }

    pub fn observe(&mut self, lane: &mut Lane, route: &str, response: &Response, now: Instant) {
        let header = |name| response.headers.get(name).and_then(|value| value.to_str().ok());
        let seconds = |name| header(name)?.parse::<f64>().ok();
        let after = |seconds: Option<f64>| {
            let wait = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
            now + wait.unwrap_or(Duration::from_secs(1)).min(LONGEST_WAIT)
        };
        lane.refills.retain(|_, refill| *refill > now);
        if let Some(bucket) = header("x-ratelimit-bucket") {
            if lane.buckets.len() >= MAX_REMEMBERED {
                lane.buckets.retain(|_, bucket| lane.refills.contains_key(bucket));
            }
            lane.buckets.insert(route.into(), bucket.into());
        }
        let bucket = lane.bucket(route).to_owned();
        if response.status == 429 {
            // What is not JSON comes from Cloudflare, and is about the whole address.
            let body: Value = serde_json::from_slice(&response.body).unwrap_or_default();
            let until = after(body["retry_after"].as_f64().or(seconds("retry-after")));
            if body["global"] != false || header("x-ratelimit-global").is_some() {
                self.next_request = self.next_request.max(until);
            }
            lane.refills.insert(bucket, until);
        } else if header("x-ratelimit-remaining") == Some("0") {
            lane.refills.insert(bucket, after(seconds("x-ratelimit-reset-after")));
        }
        if matches!(response.status, 401 | 403 | 429) {
            self.count_refusal(now);
        }
    }

    fn count_refusal(&mut self, now: Instant) {
        if now >= self.refusals_since + REFUSALS_WINDOW {
            (self.refusals, self.refusals_since) = (0, now);
        }
        self.refusals += 1;
        if self.refusals >= MAX_REFUSALS {
            self.next_request = self.next_request.max(self.refusals_since + REFUSALS_WINDOW);
        }
    }
}

impl Lane {
    fn bucket<'a>(&'a self, route: &'a str) -> &'a str {
        self.buckets.get(route).map_or(route, String::as_str)
    }

    fn is_waiting(&self, now: Instant) -> bool {
        self.refills.values().any(|refill| *refill > now)
    }
}

#[test]
fn a_429_holds_back_its_route_or_if_global_all_of_them() {
    for is_global in [false, true] {
        let now = Instant::now();
        let (mut limits, mut lane) = (Limits::new(now), Lane::default());
        let body = format!(r#"{{"retry_after":2.5,"global":{is_global}}}"#).into();
        let response = Response { status: 429, headers: Default::default(), body };
        limits.observe(&mut lane, "a", &response, now);
        assert_eq!(limits.take_turn(&lane, "a", now), Err(now + Duration::from_millis(2500)));
        assert_eq!(limits.take_turn(&lane, "b", now).is_err(), is_global);
    }
}
