//! How queues and sessions are stored.
//!
//! A queue's keys start with its number: its listing, then its bindings, its progress and its
//! entries. A session's exchanges are under the same number in a space of their own.

use std::{collections::BTreeMap, sync::Arc};

use wirehub_protocols::{
    Message, Pattern, Segment, Wildcard,
    queues::{Exchange, ExchangeId, Tag},
};

use super::{
    Binding, Kind, Name, QueueName,
    backlog::Entry,
    queue::{Loss, Restored},
    registry::Life,
};
use crate::store::{
    Space, Store, Ticket, Writes,
    record::{Fields, Reader, RecordError},
};

const LISTING: u64 = 0;
const BINDING: u64 = 1;
const PROGRESS: u64 = 2;
const ENTRY: u64 = 3;

pub type Exchanges = Vec<(ExchangeId, Exchange)>;

/// All that the disk holds under one number.
pub struct StoredQueue {
    /// Absent for a queue that was never meant to last, and only spilled.
    pub listing: Option<(Name, Life)>,
    pub bindings: Vec<(Box<str>, Binding)>,
    pub contents: Restored,
    pub last_queued_at: u64,
}

/// Reads every record once, keeping none of the messages.
pub fn load(store: &Store) -> anyhow::Result<BTreeMap<u64, StoredQueue>> {
    let mut queues = BTreeMap::new();
    for record in store.scan(&Fields::key(Space::Queues).done(), &[])? {
        let (key, value) = record?;
        let (mut key, mut value) = (Reader::key(&key), Reader::value(&value)?);
        let id = key.number()?;
        let queue = queues.entry(id).or_insert_with(|| StoredQueue {
            listing: None,
            bindings: Vec::new(),
            contents: Restored::empty(id),
            last_queued_at: 0,
        });
        match key.number()? {
            LISTING => queue.listing = Some((read_name(&mut value)?, read_life(&mut value)?)),
            BINDING => queue.bindings.push((key.text()?.into(), read_binding(&mut value)?)),
            PROGRESS => {
                queue.contents.backlog.handed_out = value.amount()?;
                queue.contents.loss = read_loss(&mut value)?;
            }
            ENTRY => {
                queue.contents.backlog.restore(key.amount()?, value.amount()?);
                queue.last_queued_at = value.amount()?;
            }
            _ => return Err(RecordError::Damaged.into()),
        }
    }
    Ok(queues)
}

pub fn put_listing(queue: u64, name: &QueueName, life: &Life, writes: &mut Writes<'_>) {
    let value = add_life(add_name(Fields::value(), name), life);
    writes.put(key(queue, LISTING).done(), value.done());
}

pub fn put_binding(queue: u64, name: &str, binding: Option<&Binding>, writes: &mut Writes<'_>) {
    let key = key(queue, BINDING).bytes(name).done();
    let Some(binding) = binding else { return writes.delete(key) };
    writes.put(key, add_binding(Fields::value(), binding).done());
}

pub fn put_progress(queue: u64, handed_out: u64, loss: Loss, writes: &mut Writes<'_>) {
    let value = Fields::value().number(handed_out).number(loss as u64);
    writes.put(key(queue, PROGRESS).done(), value.done());
}

pub fn delete_queue(queue: u64, writes: &mut Writes<'_>) {
    for space in [Space::Queues, Space::Sessions] {
        writes.delete_range(Fields::key(space).number(queue).range());
    }
}

pub fn entry_key(queue: u64, sequence: u64) -> Vec<u8> {
    key(queue, ENTRY).number(sequence).done()
}

pub fn entry_value(entry: &Entry) -> Vec<u8> {
    let fields = Fields::value().number(entry.bytes).number(entry.queued_at);
    fields.optional(entry.tags.as_deref(), add_tags).message(&entry.message).done()
}

/// The synced entries of a queue, from the sequence `from` on.
pub fn entries(
    store: &Store,
    queue: u64,
    from: u64,
) -> anyhow::Result<impl Iterator<Item = anyhow::Result<Entry>>> {
    Ok(store.scan(&key(queue, ENTRY).done(), &entry_key(queue, from))?.map(|record| {
        let (key, value) = record?;
        let mut key = Reader::key(&key);
        let (_queue, _part, sequence) = (key.number()?, key.number()?, key.number()?);
        Ok(read_entry(sequence, &value)?)
    }))
}

pub fn read_entry(sequence: u64, value: &[u8]) -> Result<Entry, RecordError> {
    let mut value = Reader::value(value)?;
    Ok(Entry {
        sequence,
        bytes: value.amount()?,
        queued_at: value.amount()?,
        tags: value.optional(|value| value.list(Reader::number))?.map(Arc::from),
        message: Arc::new(value.message()?),
        is_stored: true,
        is_redelivery: false,
        not_before: Ticket::default(),
    })
}

/// Stores one of a session's exchanges, given as [`exchange_value`], or deletes it.
pub fn put_exchange(session: u64, id: ExchangeId, value: Option<Vec<u8>>, writes: &mut Writes<'_>) {
    let key = add_exchange_id(Fields::key(Space::Sessions).number(session), id).done();
    match value {
        Some(value) => writes.put(key, value),
        None => writes.delete(key),
    }
}

pub fn exchange_value(exchange: &Exchange) -> Vec<u8> {
    match exchange {
        Exchange::Sent { message, tags } => {
            add_tags(Fields::value().flag(true), tags).message(message).done()
        }
        Exchange::Arrived => Fields::value().flag(false).done(),
    }
}

pub fn read_exchange(value: &[u8]) -> Result<Exchange, RecordError> {
    let sent = Reader::value(value)?.optional(|value| {
        let tags = value.list(Reader::number)?;
        Ok(Exchange::Sent { tags, message: value.message()? })
    })?;
    Ok(sent.unwrap_or(Exchange::Arrived))
}

pub fn exchanges(store: &Store, session: u64) -> anyhow::Result<Exchanges> {
    let records = store.scan(&Fields::key(Space::Sessions).number(session).done(), &[])?;
    let exchanges = records.map(|record| {
        let (key, value) = record?;
        let mut key = Reader::key(&key);
        let _session = key.number()?;
        Ok((read_exchange_id(&mut key)?, read_exchange(&value)?))
    });
    exchanges.collect()
}

pub fn add_exchange_id(fields: Fields, id: ExchangeId) -> Fields {
    let (ExchangeId::Incoming(number) | ExchangeId::Outgoing(number)) = id;
    fields.flag(matches!(id, ExchangeId::Outgoing(_))).number(number)
}

pub fn read_exchange_id(fields: &mut Reader<'_>) -> Result<ExchangeId, RecordError> {
    let id = if fields.flag()? { ExchangeId::Outgoing } else { ExchangeId::Incoming };
    Ok(id(fields.number()?))
}

pub fn read_loss(value: &mut Reader<'_>) -> Result<Loss, RecordError> {
    let losses = [Loss::None, Loss::Oldest, Loss::Newest];
    losses.get(value.number()? as usize).copied().ok_or(RecordError::Damaged)
}

fn key(queue: u64, part: u64) -> Fields {
    Fields::key(Space::Queues).number(queue).number(part)
}

fn add_tags(fields: Fields, tags: &[Tag]) -> Fields {
    fields.list(tags, |fields, tag| fields.number(*tag))
}

pub fn add_name(fields: Fields, name: &QueueName) -> Fields {
    let fields = fields.number(name.kind as u64).optional(name.owner.as_deref(), Fields::bytes);
    fields.bytes(&*name.text).list(&*name.reaches, add_pattern)
}

pub fn read_name(value: &mut Reader<'_>) -> Result<Name, RecordError> {
    let kinds = [Kind::Work, Kind::Group, Kind::Durable, Kind::Session];
    Ok(Arc::new(QueueName {
        kind: *kinds.get(value.number()? as usize).ok_or(RecordError::Damaged)?,
        owner: value.optional(Reader::text)?.map(Box::from),
        text: value.text()?.into(),
        reaches: value.list(read_pattern)?.into(),
    }))
}

pub fn add_life(fields: Fields, life: &Life) -> Fields {
    fields
        .number(life.expiry_seconds.into())
        .optional(life.left_at, Fields::number)
        .optional(life.will.as_deref(), |fields, (due, will)| fields.number(*due).message(will))
}

pub fn read_life(value: &mut Reader<'_>) -> Result<Life, RecordError> {
    let will = |value: &mut Reader<'_>| -> Result<Box<(u64, Message)>, _> {
        Ok(Box::new((value.number()?, value.message()?)))
    };
    Ok(Life {
        expiry_seconds: value.number()?.try_into().map_err(|_| RecordError::Damaged)?,
        left_at: value.optional(Reader::amount)?,
        will: value.optional(will)?,
    })
}

pub fn add_binding(fields: Fields, binding: &Binding) -> Fields {
    fields
        .list(&*binding.reaches, add_pattern)
        .optional(binding.alias.as_ref(), |fields, alias| fields.bytes(alias.as_str()))
        .number(binding.qos as u64)
        .flag(binding.no_local)
        .number(binding.tag)
        .optional(binding.group.as_deref(), add_name)
        .optional(binding.first_offset, Fields::number)
}

pub fn read_binding(value: &mut Reader<'_>) -> Result<Binding, RecordError> {
    Ok(Binding {
        reaches: value.list(read_pattern)?.into(),
        alias: value.optional(Reader::channel)?,
        qos: value.qos()?,
        no_local: value.flag()?,
        tag: value.number()?,
        group: value.optional(read_name)?,
        first_offset: value.optional(Reader::number)?,
    })
}

/// By segment, since a pattern's text cannot tell a wildcard from a level that is literally `*`.
fn add_pattern(fields: Fields, pattern: &Pattern) -> Fields {
    let wildcard = match pattern {
        Pattern::Exact(channel) => return fields.flag(true).bytes(channel.as_str()),
        Pattern::Wild(wildcard) => wildcard,
    };
    let segment = |fields: Fields, segment: &Segment| match segment {
        Segment::Literal(name) => fields.flag(true).bytes(&**name),
        Segment::StartsWith(prefix) => fields.flag(false).bytes(&**prefix),
    };
    fields.flag(false).list(&*wildcard.segments, segment).flag(wildcard.open)
}

fn read_pattern(value: &mut Reader<'_>) -> Result<Pattern, RecordError> {
    if value.flag()? {
        return value.channel().map(Pattern::Exact);
    }
    let segments = value.list(|value| {
        let segment = if value.flag()? { Segment::Literal } else { Segment::StartsWith };
        Ok(segment(value.text()?.into()))
    })?;
    Ok(Pattern::Wild(Arc::new(Wildcard { segments: segments.into(), open: value.flag()? })))
}
