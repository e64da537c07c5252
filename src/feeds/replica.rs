//! A channel's state, built from its messages on a node that does not run the feed.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::value::RawValue;
use wirehub_protocols::{
    Channel, Message, State,
    tables::{Row, Table, UpdateKind},
};

use super::{
    market::{self, Level, Levels, Sides},
    screens,
    topic::{Topic, View},
};
use crate::tables;

/// A book or a table is `None` while it waits for a snapshot.
pub enum Replica {
    /// Each message is the whole of it.
    Value,
    Book(Option<Book>),
    Table(Arc<Table>, Option<tables::Version>),
}

pub struct Book {
    levels: Levels,
    seq: u64,
    symbol: Arc<str>,
}

/// How a message stands to those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fit {
    Next,
    /// The snapshot had it.
    Old,
    /// A change with nothing to apply it to.
    Gap,
    /// Not a feed's message: a client that may has published it.
    Foreign,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum BookKind {
    Snapshot,
    Delta,
    Stale,
}

#[derive(Deserialize)]
struct BookMessage {
    r#type: BookKind,
    symbol: Arc<str>,
    #[serde(default)]
    seq: u64,
    #[serde(default)]
    bids: Vec<Level>,
    #[serde(default)]
    asks: Vec<Level>,
}

#[derive(Deserialize)]
struct TableMessage<'a> {
    r#type: UpdateKind,
    #[serde(default)]
    seq: u64,
    #[serde(borrow)]
    row: Option<&'a RawValue>,
}

impl Replica {
    /// `None` for a channel of a feed that has no state.
    pub fn of(channel: &Channel) -> Option<Self> {
        // Spares the busiest channels the parsing.
        if matches!(channel.segments().nth(1), Some("trades" | "raw")) {
            return None;
        }
        Some(match Topic::of(channel)? {
            Topic::Symbol(_, View::Book) => Self::Book(None),
            topic => screens::table(&topic, channel.clone())
                .map_or(Self::Value, |table| Self::Table(table, None)),
        })
    }

    /// After [`Fit::Gap`] it waits for a snapshot.
    pub fn apply(&mut self, message: &Message) -> Fit {
        let fit = match self {
            _ if message.origin.is_some() => None,
            Self::Value => message.extras().state.is_some().then_some(Fit::Next),
            Self::Book(book) => apply_to_book(book, message),
            Self::Table(table, version) => apply_to_table(table, version, message),
        };
        fit.unwrap_or(Fit::Foreign)
    }

    /// What it is after a message that was [`Fit::Next`].
    pub fn state(&self, channel: &Channel) -> State {
        match self {
            Self::Book(Some(Book { levels, seq, symbol })) => {
                let version =
                    market::Version::new(levels.clone(), *seq, symbol.clone(), channel.clone());
                State::Snapshot(Arc::new(version))
            }
            Self::Table(_, Some(version)) => State::Snapshot(Arc::new(version.clone())),
            Self::Value | Self::Book(None) | Self::Table(_, None) => State::Itself,
        }
    }
}

fn apply_to_book(book: &mut Option<Book>, message: &Message) -> Option<Fit> {
    let BookMessage { r#type, symbol, seq, bids, asks } =
        serde_json::from_slice(&message.payload).ok()?;
    let sides = Sides { bids, asks };
    match (r#type, &mut *book) {
        (BookKind::Snapshot, _) => *book = Some(Book { levels: Levels::new(&sides), seq, symbol }),
        (BookKind::Stale, _) => *book = None,
        (BookKind::Delta, Some(book)) if seq <= book.seq => return Some(Fit::Old),
        (BookKind::Delta, Some(book)) if seq - 1 == book.seq => {
            book.levels.apply(&sides);
            (book.seq, book.symbol) = (seq, symbol);
        }
        (BookKind::Delta, _) => {
            *book = None;
            return Some(Fit::Gap);
        }
    }
    Some(Fit::Next)
}

fn apply_to_table(
    table: &Arc<Table>,
    kept: &mut Option<tables::Version>,
    message: &Message,
) -> Option<Fit> {
    let TableMessage { r#type: kind, seq, row } = serde_json::from_slice(&message.payload).ok()?;
    let row = row.map(|json| Row::restore(&table.schema, json.get())).transpose().ok()?;
    let version = match (kind, &mut *kept) {
        (UpdateKind::Snapshot, kept) => kept.insert(tables::Version::empty(table.clone())),
        (UpdateKind::Row | UpdateKind::Ready, Some(version)) => version,
        (_, Some(version)) if seq <= version.seq => return Some(Fit::Old),
        (_, Some(version)) if seq - 1 == version.seq => version,
        _ => {
            *kept = None;
            return Some(Fit::Gap);
        }
    };
    version.seq = version.seq.max(seq);
    if let Some((key, row)) = row {
        version.set(&key, (kind != UpdateKind::Delete).then_some(row));
    }
    Some(Fit::Next)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::broker::spelled_out;

    #[test]
    fn a_book_is_joined_by_its_numbers() {
        let channel = Channel::parse("x.book.a").unwrap();
        let mut replica = Replica::of(&channel).unwrap();
        let message = |kind, seq, bids| {
            let json =
                format!(r#"{{"type":"{kind}","symbol":"A","seq":{seq},"bids":{bids},"asks":[]}}"#);
            Message::json(channel.clone(), json)
        };
        for (kind, seq, bids, fit) in [
            ("delta", 4, "[]", Fit::Gap),
            ("snapshot", 5, r#"[["2.0","1"],["1.50","1"]]"#, Fit::Next),
            ("delta", 5, r#"[["9","9"]]"#, Fit::Old),
            ("gossip", 6, "[]", Fit::Foreign),
            ("delta", 6, r#"[["2.0","0"],["1.25","0.10"]]"#, Fit::Next),
        ] {
            assert_eq!(replica.apply(&message(kind, seq, bids)), fit, "{kind} {seq}");
        }
        let mut last = message("delta", 6, "[]");
        last.extras_mut().state = Some(replica.state(&channel));
        let expected = message("snapshot", 6, r#"[["1.50","1"],["1.25","0.10"]]"#);
        assert_eq!(spelled_out(Arc::new(last)).next().unwrap().payload, expected.payload);

        assert_eq!(replica.apply(&message("delta", 8, "[]")), Fit::Gap);
        assert_eq!(replica.apply(&message("delta", 7, "[]")), Fit::Gap);
    }
}
