//! One shard's link to the venue, and its renewal with no hole.

use std::{sync::Arc, time::Duration};

use tokio::{sync::watch, time::sleep};

use super::{
    Live,
    overlap::Role,
    session::{Pause, Session},
    streams::Orders,
};
use crate::{
    clock,
    feeds::market::News,
    upstream::{
        breaker::Breaker,
        socket::{self, Socket},
        status::Status,
        supervisor::{Failure, Link},
    },
};

/// Before connecting, so that subscriptions that were made together go out together.
const LEAD_IN: Duration = Duration::from_millis(200);

const RENEWAL_RETRY: Duration = Duration::from_secs(10);

pub struct Connection {
    pub live: Arc<Live>,
    pub lane: String,
    pub orders: watch::Receiver<Orders>,
}

impl Connection {
    pub fn new(live: Arc<Live>, lane: String, orders: watch::Receiver<Orders>) -> Self {
        Self { live, lane, orders }
    }

    async fn open(&self) -> Result<Socket, Failure> {
        let Live { venue, network, rest, intake, pace, .. } = &*self.live;
        pace.turn().await?;

        // A server that needs these two will say so, by refusing the socket or its requests.
        let negotiated = match venue.negotiation() {
            Some(request) => rest.send(request).await.map(|it| it.body).unwrap_or_default(),
            None => Default::default(),
        };
        let address = venue.address(network, &self.lane, &negotiated);
        let socket = socket::connect(&address, &network.dial).await;
        let socket = socket.inspect_err(|failure| pace.heed(failure))?;
        if let Some(request) = venue.confirmation(&negotiated) {
            _ = rest.send(request).await;
        }

        // Neither the query nor the base's own path: either may hold a secret.
        let base = network.url.path().trim_end_matches('/');
        let path = address.path().strip_prefix(base).filter(|path| !path.is_empty()).unwrap_or("/");
        intake.with(|desk| desk.record(|recorder, _| recorder.opened(clock::unix_millis(), path)));
        Ok(socket)
    }

    /// Runs `session` and its successors.
    async fn run(&self, mut session: Session<'_>, status: &Status) -> Result<(), Failure> {
        loop {
            let outcome = match session.run().await {
                Ok(Pause::Renew) => {
                    session.role = Role::retiring();
                    let mut understudy = None;
                    let outcome = tokio::select! {
                        outcome = session.run() => outcome,
                        () = self.rehearse(&mut understudy, status) => Ok(Pause::Ready),
                    };
                    // A venue that has given notice may not wait for the overlap to end.
                    if let Some(mut successor) = understudy.filter(Session::has_every_stream)
                        && !matches!(outcome, Ok(Pause::Unneeded))
                    {
                        successor.take_over(session).await;
                        session = successor;
                        continue;
                    }
                    outcome
                }
                outcome => outcome,
            };
            if outcome.is_err() {
                self.lose_books();
            }
            session.hang_up().await;
            return outcome.map(drop);
        }
    }

    /// Runs a second connection until it is ready to take over, however many attempts that takes.
    async fn rehearse<'a>(&'a self, understudy: &mut Option<Session<'a>>, status: &Status) {
        loop {
            let attempt = async {
                let session =
                    understudy.insert(Session::new(self, self.open().await?, status.clone()));
                session.role = Role::understudy(&self.live.name);
                session.run().await
            };
            let Err(Failure { reason, retry, .. }) = attempt.await else { return };
            *understudy = None;
            tracing::warn!(feed = self.live.name, reason, "cannot renew a connection yet");
            sleep(retry.asked().max(RENEWAL_RETRY)).await;
        }
    }

    fn lose_books(&self) {
        let orders = self.orders.borrow().clone();
        self.live.intake.with(|desk| {
            for key in orders.values().filter_map(|order| order.book.as_ref()) {
                desk.market.tell_book(key, News::LINK_LOST);
                desk.record(|recorder, _| recorder.lost(key));
            }
        });
    }
}

impl Link for Connection {
    type Connection = Socket;

    fn is_needed(&self) -> bool {
        !self.orders.borrow().is_empty()
    }

    async fn needed(&mut self) {
        if self.orders.wait_for(|orders| !orders.is_empty()).await.is_err() {
            // The hub is stopping.
            std::future::pending().await
        }
    }

    fn breaker(&self) -> Option<Breaker> {
        Some(self.live.breaker.clone())
    }

    async fn connect(&mut self) -> Result<Socket, Failure> {
        sleep(LEAD_IN).await;
        self.open().await
    }

    async fn serve(&mut self, socket: Socket, status: &mut Status) -> Result<(), Failure> {
        self.run(Session::new(self, socket, status.clone()), status).await
    }
}
