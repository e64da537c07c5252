//! A connection's deadlines: handshake, silence, heart-beats and token expiry.

use std::time::{Duration, Instant};

use wirehub_protocols::{CloseReason, Framing, KeepAlive};

use crate::{access::Identity, clock, config::Limits};

/// The wall clock can be set, so a distant expiry is looked at again this often.
const LONGEST_WAIT: Duration = Duration::from_secs(600);

pub struct Liveness {
    pub opened: Instant,
    /// The hub is waiting for the rest of a frame.
    pub is_mid_frame: bool,
    heard: Instant,
    /// Kept only while the protocol wants heart-beats, which spares the others a clock read a write.
    spoke: Instant,
    pinged: Instant,
    wanted: KeepAlive,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Due {
    Close(CloseReason),
    Wake,
    Heartbeat,
    Ping,
}

impl Liveness {
    pub fn new(now: Instant) -> Self {
        Self {
            opened: now,
            is_mid_frame: false,
            heard: now,
            spoke: now,
            pinged: now,
            wanted: KeepAlive::default(),
        }
    }

    pub fn want(&mut self, wanted: KeepAlive) {
        if self.wanted.speak_every.is_none() && wanted.speak_every.is_some() {
            self.spoke = self.heard;
        }
        self.wanted = wanted;
    }

    pub fn hear(&mut self, now: Instant) {
        self.heard = now;
    }

    pub fn speak(&mut self) {
        if self.wanted.speak_every.is_some() {
            self.spoke = Instant::now();
        }
    }

    pub fn ping(&mut self, now: Instant) {
        self.pinged = now;
    }

    /// The earliest deadline, and what to do then.
    pub fn next_due(
        &self,
        limits: &Limits,
        framing: Framing,
        identity: Option<&Identity>,
    ) -> (Instant, Due) {
        let KeepAlive { handshaking, speak_every, hear_within, wake_at } = self.wanted;
        // Only a WebSocket's ping is answered. Other transports find a dead peer by themselves.
        let silence = hear_within.or(framing.is_websocket().then(|| limits.silence_timeout()));
        let expiry = identity.and_then(|identity| identity.expires_at).map(|expires_at| {
            let left = Duration::from_millis(expires_at.saturating_sub(clock::unix_millis()));
            if left.is_zero() { self.opened } else { Instant::now() + left.min(LONGEST_WAIT) }
        });
        let after = |start: Instant, wait: Option<Duration>| start.checked_add(wait?);
        let ping = hear_within.is_none().then(|| limits.ping_interval());
        let deadlines = [
            (expiry, Due::Close(CloseReason::TokenExpired)),
            (
                after(self.opened, handshaking.then(|| limits.handshake_timeout())),
                Due::Close(CloseReason::HandshakeTimeout),
            ),
            (after(self.heard, silence), Due::Close(CloseReason::Silent)),
            (
                after(self.heard, self.is_mid_frame.then(|| limits.handshake_timeout())),
                Due::Close(CloseReason::Silent),
            ),
            (wake_at, Due::Wake),
            (after(self.spoke, speak_every), Due::Heartbeat),
            (after(self.heard.max(self.pinged), ping), Due::Ping),
        ];
        let set = deadlines.into_iter().filter_map(|(deadline, due)| Some((deadline?, due)));
        set.min_by_key(|(deadline, _)| *deadline)
            .unwrap_or((Instant::now() + LONGEST_WAIT, Due::Ping))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn next(liveness: &Liveness, framing: Framing) -> (u64, Due) {
        let (deadline, due) = liveness.next_due(&Limits::default(), framing, None);
        ((deadline - liveness.opened).as_secs(), due)
    }

    #[test]
    fn a_silent_websocket_is_pinged_and_then_closed() {
        let mut liveness = Liveness::new(Instant::now());
        for second in [30, 60, 90] {
            assert_eq!(next(&liveness, Framing::WebSocket), (second, Due::Ping));
            liveness.ping(liveness.opened + Duration::from_secs(second));
        }
        assert_eq!(next(&liveness, Framing::WebSocket), (120, Due::Close(CloseReason::Silent)));
        assert_eq!(next(&liveness, Framing::EventStream), (120, Due::Ping));
        liveness.hear(liveness.opened + Duration::from_secs(100));
        assert_eq!(next(&liveness, Framing::WebSocket), (130, Due::Ping));
    }

    #[test]
    fn input_does_not_put_off_a_handshake_or_a_heartbeat() {
        let mut liveness = Liveness::new(Instant::now());
        liveness.want(KeepAlive {
            handshaking: true,
            speak_every: Some(Duration::from_secs(20)),
            ..KeepAlive::default()
        });
        liveness.hear(liveness.opened + Duration::from_secs(14));
        assert_eq!(next(&liveness, Framing::Bare), (15, Due::Close(CloseReason::HandshakeTimeout)));
        liveness.want(KeepAlive { handshaking: false, ..liveness.wanted });
        assert_eq!(next(&liveness, Framing::Bare), (20, Due::Heartbeat));
    }
}
