//! Keeps a replica up to date: from the stream's live copies, and from the stream wherever one is
//! missing. The copies come first, since the stream keeps only a key's last change.

use std::{
    future::ready,
    pin::Pin,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use futures_util::{
    FutureExt, StreamExt,
    stream::{BoxStream, Peekable},
};
use wirehub_protocols::Refusal;

use super::{Change, Health, Mirror, Progress, Replica, TOMBSTONE_LIFETIME};
use crate::{
    cluster::{
        Nats,
        log::{Log, Record, Terms, check_format},
        unavailable,
    },
    store::record::{Fields, Reader, RecordError},
};

const CHECK_EVERY: Duration = Duration::from_secs(1);
const RETRY_EVERY: Duration = Duration::from_millis(200);
const PAGE_RECORDS: usize = 1024;
/// See [`Replica::awaits`]. It is longer than a dead node goes unnoticed.
const AWAIT_FOR: Duration = Duration::from_secs(15);
/// The key whose value is [`Progress::epoch`]. Every other is a digest.
const EPOCH: &str = "epoch";

struct Follower {
    mirror: Arc<Mirror>,
    replica: Arc<dyn Replica>,
    copies: Peekable<BoxStream<'static, Record>>,
    progress: Progress,
    /// The replica's keys, each with the reading of the whole map that last found it.
    keys: HashMap<Box<[u8]>, u32>,
    reading: u32,
    is_reading: bool,
    /// Whether this reading is of another stream than the last.
    was_lost: bool,
    /// Since when keys that the last reading did not find have been awaited.
    awaiting: Option<Instant>,
    is_live: bool,
    checked_at: Instant,
}

pub async fn run(mirror: Arc<Mirror>, nats: Arc<Nats>, replica: Arc<dyn Replica>) {
    let Ok(live) = nats.client.subscribe(mirror.log.live_subject(">")).await else { return };
    let own = mirror.clone();
    let copies = live.filter_map(move |message| ready(own.log.record_in(&message)));
    let mut follower = Follower {
        copies: copies.boxed().peekable(),
        mirror: mirror.clone(),
        replica,
        progress: Progress::default(),
        keys: HashMap::default(),
        reading: 0,
        is_reading: false,
        was_lost: false,
        awaiting: None,
        is_live: false,
        checked_at: Instant::now(),
    };
    let (mut link, mut due) = (nats.watch(), Instant::now());
    let mut is_sound = false;
    loop {
        let heard = tokio::select! {
            Some(record) = follower.copies.next() => Some(record),
            () = tokio::time::sleep_until(due.into()) => None,
            () = mirror.nudge.notified() => None,
            _ = link.changed() => None,
        };
        let losses = nats.losses();
        let outcome = match heard {
            Some(record) => match follower.hear(&record, is_sound).await {
                Ok(()) => continue,
                failure => failure,
            },
            None => follower.check().await,
        };
        is_sound = outcome.is_ok();
        due = Instant::now() + if is_sound { CHECK_EVERY } else { RETRY_EVERY };
        let mut health = mirror.health.lock();
        match outcome {
            Ok(()) => *health = Health { checked_at: Some(Instant::now()), losses, trouble: None },
            Err(trouble) => health.trouble = Some(trouble),
        }
    }
}

impl Follower {
    /// Unless the last check went well, what is missing before `copy` is left to the next.
    async fn hear(&mut self, copy: &Record, is_sound: bool) -> Result<(), Refusal> {
        if is_sound && copy.sequence > self.progress.sequence + 1 {
            return self.read_to(copy.sequence).await;
        }
        if copy.sequence == self.progress.sequence + 1 {
            self.apply(copy);
        }
        Ok(())
    }

    /// Catches up with the stream, which may have been lost and made again.
    async fn check(&mut self) -> Result<(), Refusal> {
        let log = &self.mirror.log;
        let (epoch, stream) = (epoch_record(log).await?, log.info().await?);
        self.mirror.note_format(check_format(&stream.config))?;
        let epoch = Reader::value(&epoch.payload).and_then(|mut fields| fields.number());
        let (epoch, end) = (epoch.map_err(unavailable)?, stream.state.last_sequence);
        if epoch != self.progress.epoch
            || end < self.progress.sequence
            || self.checked_at.elapsed() > TOMBSTONE_LIFETIME / 2
        {
            self.was_lost |= epoch != self.progress.epoch;
            (self.progress, self.is_reading) = (Progress { epoch, sequence: 0 }, true);
            self.reading += 1;
            // They may be of the stream that was lost.
            while self.take_copy(u64::MAX).is_some() {}
            self.mirror.progress.send_replace(self.progress);
        }
        self.checked_at = Instant::now();
        self.read_to(end).await?;
        if std::mem::take(&mut self.is_reading) {
            let may_await = std::mem::take(&mut self.was_lost);
            self.delete_missing(may_await);
            (self.is_live, self.awaiting) = (true, may_await.then(Instant::now));
        } else if self.awaiting.take_if(|since| since.elapsed() > AWAIT_FOR).is_some() {
            self.delete_missing(false);
        }
        Ok(())
    }

    fn delete_missing(&mut self, may_await: bool) {
        let Self { keys, replica, reading, progress: Progress { sequence, .. }, .. } = self;
        let is_gone =
            |key: &[u8], found_in| found_in != *reading && !(may_await && replica.awaits(key));
        for (key, _) in keys.extract_if(|key, found_in| is_gone(key, *found_in)) {
            replica.apply(Change {
                key: &key,
                value: None,
                sequence: *sequence,
                by: None,
                is_live: true,
            });
        }
    }

    async fn read_to(&mut self, end: u64) -> Result<(), Refusal> {
        self.apply_copies(0);
        while self.progress.sequence < end {
            let (log, from) = (&self.mirror.log, self.progress.sequence + 1);
            let mut records = log.read(">", from, PAGE_RECORDS).await.unwrap_or_default();
            if records.is_empty() {
                records.extend(log.next(">", from).await?);
            }
            for record in &records {
                self.apply_copies(record.sequence);
                self.apply(record);
            }
            if records.is_empty() {
                self.apply_copies(end);
                self.reach(end.max(self.progress.sequence));
            }
        }
        Ok(())
    }

    /// Applies those that have come, up to the sequence `through`, and on while none is missing.
    fn apply_copies(&mut self, through: u64) {
        while let Some(copy) = self.take_copy(through.max(self.progress.sequence + 1)) {
            self.apply(&copy);
        }
    }

    fn take_copy(&mut self, through: u64) -> Option<Record> {
        let next = Pin::new(&mut self.copies).next_if(|copy| copy.sequence <= through);
        tokio::task::unconstrained(next).now_or_never().flatten()
    }

    fn apply(&mut self, record: &Record) {
        if record.sequence <= self.progress.sequence {
            return;
        }
        if record.key != EPOCH
            && let Err(error) = self.decode(record)
        {
            let (kind, sequence) = (self.mirror.kind, record.sequence);
            tracing::error!(%error, kind, sequence, "skipped a record in JetStream");
        }
        self.reach(record.sequence);
    }

    fn decode(&mut self, record: &Record) -> Result<(), RecordError> {
        let change = Change::read(record, self.is_live)?;
        if change.value.is_some() {
            self.keys.insert(change.key.into(), self.reading);
        } else if self.keys.remove(change.key).is_none() {
            return Ok(());
        }
        self.replica.apply(change);
        Ok(())
    }

    fn reach(&mut self, sequence: u64) {
        self.progress.sequence = sequence;
        self.mirror.progress.send_replace(self.progress);
    }
}

async fn epoch_record(log: &Log) -> Result<Record, Refusal> {
    loop {
        if let Some(record) = log.last(EPOCH).await? {
            return Ok(record);
        }
        let drawn = Fields::value().number(rand::random_range(1..u64::MAX)).done();
        let if_first = Terms { after: Some(0), lifetime: None };
        log.append(EPOCH, drawn.into(), if_first).await?;
    }
}
