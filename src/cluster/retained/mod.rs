//! Retained values, in a mirror. Every node keeps a value and delivers it in one step, as it follows
//! the mirror, so a new subscriber gets it either as retained or live.

pub(super) mod record;
mod replica;

use std::{sync::Arc, time::Duration};

use futures_util::future::{join_all, try_join_all};
use record::{Key, Record};
use replica::Values;
use wirehub_protocols::{Message, Refusal};

use super::{
    Nats,
    claims::{Claims, Lease},
    history::History,
    mirror::{Mirror, Mirrors},
};
use crate::{broker::Broker, clock, store::Store};

const SWEEP_EVERY: Duration = Duration::from_secs(10);
/// How many keys are deleted, or channels imported, at once.
const WAVE: usize = 512;

pub struct Retained {
    nats: Arc<Nats>,
    mirror: Arc<Mirror>,
    values: Arc<Values>,
}

impl Retained {
    pub(super) fn start(
        nats: &Arc<Nats>,
        mirrors: &Mirrors,
        claims: &Arc<Claims>,
        history: &Arc<History>,
        broker: &Arc<Broker>,
    ) -> Arc<Self> {
        let mirror = mirrors.open("retained", false);
        let values = Arc::new(Values::new(history, broker));
        mirror.follow(nats, values.clone());
        let retained = Arc::new(Self { nats: nats.clone(), mirror, values });
        tokio::spawn(retained.clone().sweep(claims.lease("retained")));
        retained
    }

    /// Has every node deliver `messages`, which are of one channel, and keep those that ask for it.
    /// Returns how many JetStream is known to have, and what went wrong.
    pub(super) async fn store(&self, messages: &[Message]) -> (usize, Result<(), Refusal>) {
        let (mut stored, mut last) = (0, None);
        let storing = async {
            for part in record::cut(messages) {
                let sequence = self.put(part, clock::unix_millis()).await?;
                (stored, last) = (stored + part.len(), Some(sequence));
                self.mirror.applied(sequence).await?;
            }
            match last {
                Some(sequence) => self.mirror.everywhere(sequence).await,
                None => Ok(()),
            }
        };
        let outcome = storing.await;
        (stored, outcome)
    }

    /// Copies a single node's values to the channels that have none yet, and returns their number.
    pub async fn import(&self, store: &Store) -> anyhow::Result<usize> {
        let values = crate::broker::stored_values(store)?.collect::<anyhow::Result<Vec<_>>>()?;
        let kinds: Vec<_> = values
            .chunk_by(|(a, _), (b, _)| {
                a.channel == b.channel && a.extras().keep_all == b.extras().keep_all
            })
            .collect();
        let import = async |values: &[(Message, u64)]| {
            let mut count = 0;
            for (message, kept_at) in values {
                let message = std::slice::from_ref(message);
                // A listed value is known again by the id that it had.
                let key = Key::of(message, message[0].id);
                if !self.values.has(&key) {
                    self.mirror.applied(self.put_as(key, message, *kept_at).await?).await?;
                    count += 1;
                }
            }
            Ok::<_, Refusal>(count)
        };
        let mut count = 0;
        for wave in kinds.chunks(WAVE) {
            count += try_join_all(wave.iter().copied().map(&import)).await?.iter().sum::<usize>();
        }
        Ok(count)
    }

    async fn put(&self, messages: &[Message], kept_at: u64) -> Result<u64, Refusal> {
        self.put_as(Key::of(messages, rand::random()), messages, kept_at).await
    }

    async fn put_as(&self, key: Key, messages: &[Message], kept_at: u64) -> Result<u64, Refusal> {
        let (body, limit) = (record::write_messages(messages), self.nats.max_payload());
        let version = self.values.version(&key) + 1;
        let mut record = Record { id: rand::random(), version, kept_at, pieces: 0, body: &body };
        let room = limit.saturating_sub(key.write().len() + limit / 16).max(1);
        if body.len() > room {
            for piece in body.chunks(room) {
                self.mirror.put(&key.piece(record.id, record.pieces), Some(piece)).await?;
                record.pieces += 1;
            }
            record.body = &[];
        }
        self.mirror.put(&key.write(), Some(&record.write())).await
    }

    /// One node deletes the keys that no longer hold a value.
    async fn sweep(self: Arc<Self>, lease: Lease) {
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            if !*lease.watch().borrow() || self.mirror.check().is_err() {
                continue;
            }
            for wave in self.values.spent_keys().chunks(WAVE) {
                let delete =
                    |(key, sequence): &(Vec<u8>, u64)| self.mirror.put_if(key, None, *sequence);
                if join_all(wave.iter().map(delete)).await.iter().any(Result::is_err) {
                    break;
                }
            }
        }
    }
}

/// Whether `message` sets or deletes a value that is stored, which state is not.
pub fn is_retained(message: &Message) -> bool {
    (message.retain || message.extras().keep_all) && message.extras().state.is_none()
}
