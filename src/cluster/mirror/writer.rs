//! Writes a mirror's changes in waves. No wave has a key twice, so a retry cannot reorder a key's.

use std::collections::VecDeque;

use bytes::Bytes;
use foldhash::HashSet;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use wirehub_protocols::Refusal;

use crate::cluster::{
    log::{Log, Terms},
    unavailable,
};

const WAVE_WRITES: usize = 512;
const WAVE_BYTES: usize = 4 * 1024 * 1024;
const MAX_WAITING_BYTES: usize = 128 * 1024 * 1024;

#[derive(Default)]
pub struct Writer {
    waiting: Mutex<Waiting>,
    has_work: Notify,
}

#[derive(Default)]
struct Waiting {
    writes: VecDeque<Write>,
    bytes: usize,
}

struct Write {
    key: String,
    record: Bytes,
    terms: Terms,
    outcome: oneshot::Sender<Result<Option<u64>, Refusal>>,
}

impl Writer {
    pub fn push(
        &self,
        key: String,
        record: Bytes,
        terms: Terms,
    ) -> impl Future<Output = Result<Option<u64>, Refusal>> + Send + use<> {
        let (outcome, told) = oneshot::channel();
        let write = Write { key, record, terms, outcome };
        let mut waiting = self.waiting.lock();
        if waiting.bytes < MAX_WAITING_BYTES {
            waiting.bytes += write.bytes();
            waiting.writes.push_back(write);
            self.has_work.notify_one();
        }
        async { told.await.unwrap_or_else(|_| Err(unavailable("too much waits for JetStream"))) }
    }

    pub async fn run(&self, log: &Log) {
        loop {
            let wave = self.take_wave();
            if wave.is_empty() {
                self.has_work.notified().await;
                continue;
            }
            let failures = join_all(wave.into_iter().map(async |write| {
                let outcome = log.append(&write.key, write.record, write.terms).await;
                let failure = outcome.clone().err();
                _ = write.outcome.send(outcome);
                failure.filter(|failure| matches!(failure, Refusal::Unavailable(_)))
            }));
            // The rest would each wait as long again, only to fail too.
            if let Some(failure) = failures.await.into_iter().flatten().next() {
                for write in std::mem::take(&mut *self.waiting.lock()).writes {
                    _ = write.outcome.send(Err(failure.clone()));
                }
            }
        }
    }

    fn take_wave(&self) -> Vec<Write> {
        let mut waiting = self.waiting.lock();
        let (mut keys, mut bytes) = (HashSet::default(), 0);
        let fits = |write: &&Write| {
            let had_room = bytes < WAVE_BYTES && keys.insert(write.key.clone());
            bytes += write.bytes();
            had_room
        };
        let count = waiting.writes.iter().take(WAVE_WRITES).take_while(fits).count();
        let wave: Vec<_> = waiting.writes.drain(..count).collect();
        waiting.bytes -= wave.iter().map(Write::bytes).sum::<usize>();
        wave
    }
}

impl Write {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.key.len() + self.record.len()
    }
}
