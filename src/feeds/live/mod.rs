//! A venue over the network.

mod pacer;
mod session;
mod socket;
mod streams;

use self::{session::Session, socket::Socket};
use super::{
    demand::{Wanted, Wants},
    intake::Intake,
    status::Status,
    supervisor::{Failure, Link},
    venue::Venue,
};
use crate::config::feeds::Network;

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
        let address = self.venue.address(self.network.url.as_ref());
        socket::connect(&address, self.network.connect_timeout).await
    }

    async fn serve(&mut self, socket: Socket, status: &mut Status) -> Result<(), Failure> {
        Session::new(self, socket, status).run().await
    }
}
