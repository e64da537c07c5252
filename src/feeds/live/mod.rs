//! A venue over the network.

mod pacer;
mod session;
mod streams;

use self::session::Session;
use super::{
    demand::{Wanted, Wants},
    intake::Intake,
    venue::Venue,
};
use crate::{
    config::feeds::Network,
    upstream::{
        socket::{self, Socket},
        status::Status,
        supervisor::{Failure, Link},
    },
};

/// What outlasts a connection.
pub struct Live {
    venue: &'static dyn Venue,
    network: Network,
    wanted: Wanted,
    intake: Intake,
}

impl Live {
    pub fn new(
        venue: &'static dyn Venue,
        network: Network,
        wanted: Wanted,
        intake: Intake,
    ) -> Self {
        Self { venue, network, wanted, intake }
    }
}

impl Link for Live {
    type Connection = Socket;

    fn is_needed(&self) -> bool {
        self.wanted.now().has_streams()
    }

    async fn needed(&mut self) {
        self.wanted.until(Wants::has_streams).await;
    }

    async fn connect(&mut self) -> Result<Socket, Failure> {
        let address = self.venue.address(Some(&self.network.url));
        socket::connect(&address, &self.network.dial).await
    }

    async fn serve(&mut self, socket: Socket, status: &mut Status) -> Result<(), Failure> {
        Session::new(self, socket, status).run().await
    }
}
