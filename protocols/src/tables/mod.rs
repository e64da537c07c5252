//! Tables, as a protocol sees them: typed rows that are found by their key.

mod format;
mod row;
mod schema;
#[cfg(test)]
pub(crate) mod tests;
mod update;
mod value;

pub use format::{DateFormat, Format};
pub use row::{Change, Key, Row, RowError};
pub use schema::{Field, FieldType, Schema};
pub use update::{Update, UpdateKind};

use crate::{Channel, Message, Refusal};

/// Writing to tables. Reading one is subscribing to its channel.
pub trait Tables {
    /// Whether the table may be changed, for changes that are held until later.
    fn may_write(&self, table: &Table) -> Result<(), Refusal>;

    /// Changes `rows` in order and then publishes `messages`: all of it or none, on the disk too.
    /// [`crate::Hub::acknowledge`] then waits for it.
    fn commit(
        &mut self,
        rows: Option<(&Table, Vec<Change>)>,
        messages: Vec<Message>,
    ) -> Result<(), Refusal>;
}

/// All about a table but its rows.
#[derive(Debug, PartialEq, Eq)]
pub struct Table {
    pub name: Box<str>,
    /// Carries its [`Update`]s. The grants on it decide who reads and writes.
    pub channel: Channel,
    pub schema: Schema,
    pub style: Style,
}

/// How Dataset clients are served.
#[derive(Debug, PartialEq, Eq)]
pub struct Style {
    pub format: Format,
    pub update_mode: UpdateMode,
    /// A new connection gets the metadata and a snapshot without asking.
    pub auto_sync: bool,
}

/// What Dataset clients are sent when a row changes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Deserialize)]
pub enum UpdateMode {
    #[default]
    #[serde(rename = "upWhereAll")]
    WholeRow,
    #[serde(rename = "upWhereChanged")]
    ChangedFields,
    #[serde(rename = "upRefreshAll")]
    WholeTable,
}

impl Style {
    pub const PLAIN: Self =
        Self { format: Format::PLAIN, update_mode: UpdateMode::WholeRow, auto_sync: true };
}

/// Each write, as the rows that it would leave in an empty table; `None` for a deletion.
#[cfg(test)]
#[derive(Default)]
pub struct FakeTables {
    pub written: Vec<Vec<Option<String>>>,
}

#[cfg(test)]
impl Tables for crate::testing::FakeHub {
    fn may_write(&self, table: &Table) -> Result<(), Refusal> {
        crate::Hub::may_publish(self, &Message::new(table.channel.clone(), ""))
    }

    fn commit(
        &mut self,
        rows: Option<(&Table, Vec<Change>)>,
        messages: Vec<Message>,
    ) -> Result<(), Refusal> {
        self.published.extend(messages);
        let Some((table, changes)) = rows else { return Ok(()) };
        let rows = changes.iter().map(|change| {
            Ok(change.apply(&table.schema, None)?.map(|(row, _)| row.as_str().to_owned()))
        });
        self.tables.written.push(rows.collect::<Result<_, RowError>>()?);
        Ok(())
    }
}
