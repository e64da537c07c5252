//! A table's rows at one moment.

use std::{iter, ops::Bound, sync::Arc};

use imbl::OrdMap;
use wirehub_protocols::{
    Message, Snapshot,
    tables::{Key, Row, Table, Update},
};

/// About what a row costs beyond its text and key, in memory and in a frame.
const ROW_OVERHEAD: usize = 96;
/// How many rows a reader takes out of the map at a time.
const PAGE_ROWS: usize = 256;

/// A clone shares all that neither goes on to change, so a slow reader costs only the differences.
#[derive(Debug, Clone)]
pub struct Version {
    pub table: Arc<Table>,
    /// How many changes have been made since the table was opened.
    pub seq: u64,
    rows: OrdMap<Key, Row>,
    bytes: usize,
}

impl Version {
    pub fn empty(table: Arc<Table>) -> Self {
        Self { table, seq: 0, rows: OrdMap::new(), bytes: 0 }
    }

    pub fn count(&self) -> usize {
        self.rows.len()
    }

    pub fn get(&self, key: &Key) -> Option<&Row> {
        self.rows.get(key)
    }

    /// In the order of their keys.
    pub fn rows(self: Arc<Self>) -> impl Iterator<Item = Row> + Send {
        let mut from = Bound::Unbounded;
        let next_page = move || {
            let entries = self.rows.range((from.clone(), Bound::Unbounded)).take(PAGE_ROWS);
            let (keys, page): (Vec<&Key>, Vec<_>) =
                entries.map(|(key, row)| (key, row.clone())).unzip();
            from = Bound::Excluded(Key::clone(keys.last()?));
            Some(page)
        };
        iter::from_fn(next_page).flatten()
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.rows.keys()
    }

    /// Puts or removes a row, and returns the one that was there.
    pub fn set(&mut self, key: &Key, row: Option<Row>) -> Option<Row> {
        let size = |row: &Row| ROW_OVERHEAD + key.as_bytes().len() + row.as_str().len();
        self.bytes += row.as_ref().map_or(0, size);
        let old = match row {
            Some(row) => self.rows.insert(key.clone(), row),
            None => self.rows.remove(key),
        };
        self.bytes -= old.as_ref().map_or(0, size);
        old
    }
}

impl Snapshot for Version {
    fn messages(self: Arc<Self>) -> Box<dyn Iterator<Item = Arc<Message>> + Send> {
        let table = self.table.clone();
        let first = Update::snapshot(&table, self.seq, self.count());
        let last = Update::ready(&table, self.seq);
        let rows = self.rows().map(move |row| Update::row(&table, &row));
        Box::new(iter::once(first).chain(rows).chain([last]).map(|mut message| {
            message.replayed = true;
            Arc::new(message)
        }))
    }

    fn bytes(&self) -> usize {
        self.bytes
    }
}
