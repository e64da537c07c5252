//! A publisher's way into the server.

use std::{
    pin::pin,
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use anyhow::Result;

use super::pusher_api::PusherApi;
use crate::{
    check::Batch,
    client::{Client, Target},
    dialect::Protocol,
};

/// A burst larger than this is written in parts.
const MAX_QUEUED_BYTES: usize = 16 << 20;

/// Methods that return a time return how long the server held them back.
pub enum Link {
    /// `window` limits the publications that await an acknowledgement.
    Socket {
        client: Client,
        window: usize,
    },
    Http(PusherApi),
}

impl Link {
    pub async fn open(target: &Target, index: usize, channels: &[String]) -> Result<Self> {
        let options = &target.options;
        let protocol = options.publisher_protocol();
        if protocol == Protocol::Pusher && !options.client_events {
            return Ok(Self::Http(PusherApi::new(target)?));
        }
        // Only a channel's subscribers may send client events on it.
        let channels = if protocol == Protocol::Pusher { channels } else { &[] };
        let client = Client::join(target, protocol, index, channels).await?;
        Ok(Self::Socket {
            client,
            window: options.in_flight.map_or(usize::MAX, |window| window.get().into()),
        })
    }

    pub async fn queue(&mut self, channel: &str, payload: &[u8]) -> Result<Duration> {
        let is_full = match self {
            Self::Socket { client, window } => {
                client.publish(channel, payload);
                client.unconfirmed() >= *window || client.unsent_bytes() >= MAX_QUEUED_BYTES
            }
            Self::Http(api) => {
                api.queue(channel, payload);
                api.is_full()
            }
        };
        if is_full { self.flush().await } else { Ok(Duration::ZERO) }
    }

    pub fn unsent_bytes(&self) -> usize {
        match self {
            Self::Socket { client, .. } => client.unsent_bytes(),
            Self::Http(api) => api.unsent_bytes(),
        }
    }

    /// Writes all that is queued, and waits for room in the window.
    pub async fn flush(&mut self) -> Result<Duration> {
        match self {
            Self::Socket { client, window } => time_blocked(client.confirm(*window - 1)).await,
            Self::Http(api) => time_blocked(api.flush()).await,
        }
    }

    /// Writes all that is queued, and waits for every acknowledgement.
    pub async fn finish(&mut self) -> Result<Duration> {
        match self {
            Self::Socket { client, .. } => time_blocked(client.confirm(0)).await,
            Self::Http(_) => self.flush().await,
        }
    }

    /// Keeps the connection alive until `event`, unless the server ends it or refuses something.
    pub async fn listen_until<T>(&mut self, event: impl Future<Output = T>) -> Result<T> {
        let Self::Socket { client, .. } = self else { return Ok(event.await) };
        let (mut event, mut unchecked, mut ignored) = (pin!(event), (), Batch::default());
        loop {
            tokio::select! {
                biased;
                output = &mut event => return Ok(output),
                read = client.read(&mut unchecked, &mut ignored) => read?,
            }
        }
    }
}

/// What `work` gets done at once is the harness's own time, and does not count.
async fn time_blocked(work: impl Future<Output = Result<()>>) -> Result<Duration> {
    let mut work = pin!(work);
    if let Poll::Ready(done) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        return done.map(|()| Duration::ZERO);
    }
    let blocked = Instant::now();
    work.await.map(|()| blocked.elapsed())
}
