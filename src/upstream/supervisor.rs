//! Keeps a link to another server up for as long as it is needed, and says how that is going.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::{
    breaker::{Breaker, Fault, Permit},
    status::{State, Status},
};

const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

/// A connection that lasts this long has worked, and the back-off starts over.
const STEADY: Duration = Duration::from_secs(10);

/// Whatever subscribers or the other side do, attempts stay under Binance's 300 in five minutes.
pub const BETWEEN_ATTEMPTS: Duration = Duration::from_millis(1100);

/// Binance's longest ban. No server is waited for longer.
pub const LONGEST_WAIT: Duration = Duration::from_hours(72);

/// Something that connects to another server. The supervisor knows no more of it than this.
pub trait Link {
    type Connection;

    fn is_needed(&self) -> bool;

    async fn needed(&mut self);

    /// What guards the attempts to connect.
    fn breaker(&self) -> Option<Breaker> {
        None
    }

    async fn connect(&mut self) -> Result<Self::Connection, Failure>;

    /// Runs a connection until it fails or is no longer needed, and reports when it is live.
    async fn serve(
        &mut self,
        connection: Self::Connection,
        status: &mut Status,
    ) -> Result<(), Failure>;
}

#[derive(Debug, PartialEq, Eq)]
pub struct Failure {
    pub state: State,
    pub reason: String,
    pub retry: Retry,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Retry {
    AtOnce,
    BackingOff,
    NotBefore(Duration),
    /// Likewise, for a rate limit that holds for the hub's whole address.
    Limited(Duration),
}

impl Retry {
    /// The least that must pass.
    pub fn asked(self) -> Duration {
        match self {
            Self::AtOnce | Self::BackingOff => Duration::ZERO,
            Self::NotBefore(asked) | Self::Limited(asked) => asked,
        }
    }
}

impl Failure {
    pub fn new(reason: impl Into<String>) -> Self {
        Self { state: State::Down, reason: reason.into(), retry: Retry::BackingOff }
    }
}

pub async fn supervise(mut link: impl Link, mut status: Status) {
    let mut backoff = Backoff::default();
    let mut next_attempt = Instant::now();
    let mut last_failure: Option<String> = None;
    loop {
        // A wait that the other side asked for holds even if subscribers leave and come back.
        sleep_until(next_attempt).await;
        if !link.is_needed() {
            status.idle();
            last_failure = None;
            link.needed().await;
        }
        let permit = match link.breaker() {
            Some(breaker) => Some(admission(&breaker, &mut status, last_failure.as_deref()).await),
            None => None,
        };
        match last_failure.take() {
            Some(reason) => status.report(State::Connecting, &format!("trying again: {reason}")),
            None => status.report(State::Connecting, "opening the connection"),
        }

        next_attempt = Instant::now() + BETWEEN_ATTEMPTS;
        let connected = link.connect().await;
        match (permit, &connected) {
            (Some(permit), Ok(_)) => permit.succeeded(),
            (Some(permit), Err(_)) => permit.failed(Fault::Connect),
            (None, _) => {}
        }
        let outcome = match connected {
            Ok(connection) => {
                let connected = Instant::now();
                let outcome = link.serve(connection, &mut status).await;
                if connected.elapsed() >= STEADY {
                    backoff = Backoff::default();
                }
                outcome
            }
            Err(failure) => Err(failure),
        };
        if let Err(Failure { state, reason, retry }) = outcome {
            let now = Instant::now();
            next_attempt = next_attempt.max(now + backoff.delay(retry));
            let seconds = (next_attempt - now).as_secs_f64();
            status.warn(state, &format!("{reason}; next attempt in {seconds:.1} s"));
            last_failure = Some(reason);
        } else {
            status.idle();
        }
    }
}

async fn admission(breaker: &Breaker, status: &mut Status, cause: Option<&str>) -> Permit {
    match breaker.permit() {
        Ok(permit) => return permit,
        Err(open) if let Some(cause) = cause => {
            status.warn(State::Down, &format!("{cause}; {open}"))
        }
        Err(open) => status.warn(State::Down, &open.to_string()),
    }
    breaker.admitted().await
}

#[derive(Default)]
pub struct Backoff {
    ceiling: Duration,
}

impl Backoff {
    pub fn delay(&mut self, retry: Retry) -> Duration {
        if retry == Retry::AtOnce {
            return Duration::ZERO;
        }
        self.ceiling = (self.ceiling * 2).clamp(FIRST_RETRY, LONGEST_RETRY);
        // Jitter, so that hubs that were cut off together do not return together.
        retry.asked() + self.ceiling.mul_f64(rand::random_range(0.5..=1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_up_to_a_ceiling_and_add_to_what_was_asked() {
        let mut backoff = Backoff::default();
        for ceiling in [500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000] {
            let delay = backoff.delay(Retry::BackingOff).as_millis();
            assert!((ceiling / 2..=ceiling).contains(&delay), "{delay} of {ceiling}");
        }
        assert_ne!(backoff.delay(Retry::BackingOff), backoff.delay(Retry::BackingOff));
        assert_eq!(backoff.delay(Retry::AtOnce), Duration::ZERO);
        let asked = Duration::from_secs(120);
        assert!(backoff.delay(Retry::NotBefore(asked)) > asked);
    }
}
