//! Durable history in the store: for each channel a head, and after it a record for each offset.

use std::ops::Range;

use wirehub_protocols::{Channel, Message, Position};

use super::{
    log::{EPOCH_LIMIT, Entry, Epochs, Log},
    rules::Rules,
};
use crate::{
    config::channels::Policy,
    store::{
        Space, Store, Writes,
        record::{Fields, Reader, RecordError},
    },
};

/// A channel's history in a store that no hub is using.
pub struct StoredChannel {
    pub channel: Channel,
    pub epoch: u64,
    pub first: u64,
}

impl StoredChannel {
    /// From the offset `from` on, each with when it was kept, in Unix milliseconds.
    pub fn messages(
        &self,
        store: &Store,
        from: u64,
    ) -> anyhow::Result<impl Iterator<Item = anyhow::Result<(Message, u64)>> + use<>> {
        let records = read(store, &self.channel, from)?;
        Ok(records.map(|record| record.map(|(_, kept_at, message)| (message, kept_at * 1000))))
    }
}

pub fn stored_channels(store: &Store) -> anyhow::Result<Vec<StoredChannel>> {
    let describe = |Log { channel, epochs, first, .. }| {
        // A restored backup gives offsets out again, so it goes on in another epoch.
        let epoch = (epochs.current ^ epochs.incarnation ^ store.incarnation) % EPOCH_LIMIT;
        StoredChannel { channel, epoch, first }
    };
    Ok(read_logs(store)?.into_iter().map(describe).collect())
}

/// The logs of the channels that are durable under `rules`.
pub fn load(store: &Store, rules: &Rules) -> anyhow::Result<Vec<Log>> {
    let mut logs = read_logs(store)?;
    let (mut writes, count) = (store.writes(), logs.len());
    logs.retain_mut(|log| {
        let Some(policy) = rules.find(&log.channel).filter(|policy| policy.is_durable) else {
            set_aside(log, store, &mut writes);
            return false;
        };
        log.policy = policy;
        if log.epochs.incarnation != store.incarnation {
            log.epochs.branch(log.readable(), store.incarnation);
            put_head(log, &mut writes);
        }
        true
    });
    if logs.len() < count {
        let channels = count - logs.len();
        tracing::warn!(channels, "the store has history for channels that no rule makes durable");
    }
    Ok(logs)
}

/// The messages of `channel` from the offset `from` on, each after its offset and its time.
pub fn read(
    store: &Store,
    channel: &Channel,
    from: u64,
) -> anyhow::Result<impl Iterator<Item = anyhow::Result<(u64, u64, Message)>> + use<>> {
    Ok(store.scan(head_key(channel).as_bytes(), &key(channel, from))?.map(|record| {
        let (key, value) = record?;
        let (mut key, mut fields) = (Reader::key(&key), Reader::value(&value)?);
        let (_channel, kept_at) = (key.text()?, fields.number()?);
        Ok((key.number()?, kept_at, fields.message()?))
    }))
}

pub fn record(message: &Message, kept_at: u32) -> Vec<u8> {
    Fields::value().number(kept_at.into()).message(message).done()
}

pub fn key(channel: &Channel, offset: u64) -> Vec<u8> {
    head_key(channel).number(offset).done()
}

pub fn head_key(channel: &Channel) -> Fields {
    Fields::key(Space::History).bytes(channel.as_str())
}

pub fn delete(channel: &Channel, offsets: Range<u64>, writes: &mut Writes<'_>) {
    if offsets.start + 1 == offsets.end {
        writes.delete(key(channel, offsets.start));
    } else {
        writes.delete_range(key(channel, offsets.start)..key(channel, offsets.end));
    }
}

pub fn put_head(log: &Log, writes: &mut Writes<'_>) {
    let Epochs { current, ended, incarnation } = &log.epochs;
    let fields = Fields::value().number(log.first).number(*current).number(*incarnation);
    let fields = ended.iter().copied().fold(fields.number(ended.len() as u64), Fields::position);
    writes.put(head_key(&log.channel).done(), fields.done());
}

fn read_logs(store: &Store) -> anyhow::Result<Vec<Log>> {
    let mut logs = Vec::<Log>::new();
    for record in store.scan(Fields::key(Space::History).as_bytes(), &[])? {
        let (key, value) = record?;
        let (mut key, mut fields) = (Reader::key(&key), Reader::value(&value)?);
        let name = key.text()?;
        match logs.last_mut().filter(|log| log.channel.as_str() == name) {
            Some(log) => {
                let entry = Entry { bytes: value.len() as u32, kept_at: fields.number()? as u32 };
                log.load(key.offset()?, entry);
            }
            None => logs.push(read_head(Channel::literal(name)?, fields)?),
        }
    }

    Ok(logs)
}

fn read_head(channel: Channel, mut fields: Reader<'_>) -> Result<Log, RecordError> {
    let (first, current, incarnation) = (fields.offset()?, fields.number()?, fields.number()?);
    let ended =
        fields.list(|fields| Ok(Position { epoch: fields.number()?, offset: fields.amount()? }))?;

    Ok(Log::starting_at(
        first,
        channel,
        Policy::AGEING_ONLY,
        Epochs { current, ended, incarnation },
    ))
}

/// A slip in the configuration must not cost acknowledged messages, so they stay until they are old.
/// What is published meanwhile is not among them, so no old position may be taken to be complete.
fn set_aside(log: &mut Log, store: &Store, writes: &mut Writes<'_>) {
    log.epochs = Epochs::new(store.incarnation);
    put_head(log, writes);
    log.trim(super::now(), writes);
    if log.is_empty() {
        log.erase(writes);
    }
}
