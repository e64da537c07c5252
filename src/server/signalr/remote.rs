//! A stateful connection, which spans several sockets, and the way from a new one to its task.

use std::time::Duration;

use tokio::sync::mpsc;
use wirehub_protocols::CloseReason;

use super::sessions::Registration;
use crate::server::{Connection, Link, Socket, link::Transport, pipe};

#[derive(Clone)]
pub struct Remote(mpsc::Sender<Box<Link<Socket>>>);

/// The task's end of a [`Remote`].
pub struct Orders(mpsc::Receiver<Box<Link<Socket>>>);

impl Remote {
    pub fn new() -> (Self, Orders) {
        let (sender, receiver) = mpsc::channel(1);
        (Self(sender), Orders(receiver))
    }

    pub async fn reconnect(self, link: Link<Socket>) {
        _ = self.0.send(Box::new(link)).await;
    }
}

impl Orders {
    /// Serves a connection over one socket after another.
    pub fn spawn_stateful(
        mut self,
        mut connection: Connection,
        link: Link<Socket>,
        registration: Registration,
    ) {
        let mut link = Box::new(link);
        tokio::spawn(async move {
            let reason = loop {
                link = match self.until_new_socket(&mut connection, &mut link).await {
                    // The old socket may still look alive. A client that cannot resume keeps it.
                    Ok(new) if connection.suspend().is_some() => new,
                    Ok(_) => continue,
                    Err(CloseReason::Lost) if let Some(window) = connection.suspend() => {
                        drop(link);
                        match Box::pin(self.without_socket(&mut connection, window)).await {
                            Ok(new) => new,
                            Err(reason) => return connection.close(&reason),
                        }
                    }
                    Err(reason) => break reason,
                };
                if let Err(reason) = connection.resume() {
                    break reason;
                }
            };
            drop((self, registration));
            Box::pin(connection.finish(*link, reason)).await;
        });
    }

    /// The connection goes on running, so that it still ends with its token, its buffer or the hub.
    async fn without_socket(
        &mut self,
        connection: &mut Connection,
        window: Duration,
    ) -> Result<Box<Link<Socket>>, CloseReason> {
        let (silence, _kept_open) = pipe::pipe();
        let mut nowhere = Link::bare(tokio::io::join(silence, tokio::io::sink()));
        let reconnected = self.until_new_socket(connection, &mut nowhere);
        tokio::time::timeout(window, reconnected).await.unwrap_or(Err(CloseReason::Lost))
    }

    async fn until_new_socket(
        &mut self,
        connection: &mut Connection,
        link: &mut Link<impl Transport>,
    ) -> Result<Box<Link<Socket>>, CloseReason> {
        tokio::select! {
            biased;
            Some(new) = self.0.recv() => Ok(new),
            reason = connection.attach(link) => Err(reason),
        }
    }
}
