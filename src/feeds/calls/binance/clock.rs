//! The venue's time, which a signed request must carry to within a second.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use serde::Deserialize;
use tokio::{sync::Mutex, time::Instant};

use crate::{
    clock::unix_millis,
    upstream::rest::{Request, Rest},
};

const GOOD_FOR: Duration = Duration::from_secs(600);
const AFTER_FAILURE: Duration = Duration::from_secs(60);
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Clock {
    rest: Rest,
    path: &'static str,
    is_trusted: AtomicBool,
    /// Held while the venue is asked, so that calls that come together ask once.
    offset: Mutex<Offset>,
}

struct Offset {
    millis: i64,
    good_until: Instant,
}

impl Clock {
    pub(super) fn new(rest: Rest, path: &'static str) -> Self {
        let offset = Mutex::new(Offset { millis: 0, good_until: Instant::now() });
        Self { rest, path, is_trusted: AtomicBool::new(false), offset }
    }

    /// Unix milliseconds. If the venue does not tell its time, the last offset stands.
    pub async fn now(&self, deadline: Instant) -> u64 {
        let mut offset = self.offset.lock().await;
        if !self.is_trusted.swap(true, Relaxed) || Instant::now() >= offset.good_until {
            let patience = PATIENCE.min(deadline.saturating_duration_since(Instant::now()) / 2);
            let measured = self.measure(patience).await;
            offset.millis = measured.unwrap_or(offset.millis);
            offset.good_until = Instant::now() + measured.map_or(AFTER_FAILURE, |_| GOOD_FOR);
        }
        unix_millis().saturating_add_signed(offset.millis)
    }

    /// The venue has refused a timestamp.
    pub fn distrust(&self) {
        self.is_trusted.store(false, Relaxed);
    }

    async fn measure(&self, timeout: Duration) -> Option<i64> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Time {
            server_time: u64,
        }
        let request = Request { timeout, share: 100, ..Request::get(self.path, String::new(), 1) };
        let response = self.rest.send(request).await.ok()?;
        let Time { server_time } = serde_json::from_slice(&response.body).ok()?;
        // Measured at the answer's arrival, so it errs behind: the venue allows 5 s that way, 1 s ahead.
        server_time.checked_signed_diff(unix_millis())
    }
}
