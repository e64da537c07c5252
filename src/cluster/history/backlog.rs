//! A resuming subscriber's backlog, which ends exactly where its live messages begin.

use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, stream};
use wirehub_protocols::{ConnectionId, Message, Position, Refusal};

use super::{ChannelHistory, Cursor, follower::Joining};
use crate::{
    broker::{Attach, Stretch},
    cluster::patiently,
};

impl ChannelHistory {
    /// Calls `attach` between two live messages, with the backlog of a subscriber who is added then.
    pub fn resume(&self, connection: ConnectionId, since: Position, attach: Attach<'_>) {
        self.join(connection, since, |joining| {
            attach(self.clone().stretch(since, joining).boxed())
        });
    }

    async fn stretch(self, since: Position, joining: Joining) -> Result<Stretch, Refusal> {
        let nats = self.shelf.nats.clone();
        // What is stored after the look at the stream must be sure to come live.
        if let Some(listening) = self.shelf.broker.listening() {
            listening.await?;
        }
        let (mut cursor, opening) = patiently(&nats, || async {
            let mut cursor = Cursor::new(self.clone(), Some(since));
            cursor.open().await.map(|opening| (cursor, opening))
        })
        .await?;
        let live_from = joining.settle(&self, opening.latest);
        // A session's queue may begin later than the live messages do.
        cursor.end = live_from.map(|live_from| match opening.latest {
            Some(latest) if latest.epoch == live_from.epoch => {
                Position { offset: live_from.offset.max(latest.offset + 1), ..live_from }
            }
            _ => live_from,
        });

        let (had, start) = (opening.had, cursor.reached());
        let covers = move |at: Position| {
            start.is_some_and(|start| {
                at.epoch == start.epoch && (at.offset <= had || at.offset > start.offset)
            })
        };
        let has_pages = opening.latest.zip(live_from).is_some_and(|(a, b)| a.epoch == b.epoch);
        let pages = stream::try_unfold(cursor, move |cursor| {
            let nats = nats.clone();
            async move {
                let turn = || async {
                    let mut cursor = cursor.clone();
                    let page = if has_pages { cursor.next_page().await? } else { Vec::new() };
                    Ok((!page.is_empty()).then_some((page, cursor)))
                };
                patiently(&nats, turn).await
            }
        });
        Ok(Stretch {
            gap: opening.gap.map(|gap| Arc::new(Message::gap(self.channel.clone(), gap))),
            covers: Box::new(covers),
            live_from: live_from.map_or(0, |position| position.offset),
            pages: pages.boxed(),
        })
    }
}
