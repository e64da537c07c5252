//! Keeps one client's copy of a table in step.

use std::sync::Arc;

use super::{Feed, Joined, encoder::RowEncoder};
use crate::{
    Form, FrameKind, Hub, Message, Pattern, Refusal, Retained, Subscription,
    sgc::{Fault, channels::TABLE_KEY, reply, request::RowFrame},
    tables::{Change, Format, Key, Table, Update, UpdateKind, UpdateMode},
};

/// How many changes, or bytes of them, a client may take to join the feeds after its snapshot.
const PATIENCE_CHANGES: usize = 1024;
const PATIENCE_BYTES: usize = 256 * 1024;
/// The vendor names these without saying where they go, so they may be among a row's fields.
const VENDORS_MEMBERS: &[&str] = &[
    "dataset_name",
    "dataset_recno",
    "dataset_recordcount",
    "dataset_encode_base64",
    "updatemode",
    "field",
];

pub struct Follower {
    encoder: RowEncoder,
    gap: Gap,
    /// A snapshot is on its way. It holds a version of the table, so there is one at a time.
    is_syncing: bool,
    /// How many more have been asked for meanwhile.
    owed: u32,
}

/// The snapshot comes unasked and the client joins the feeds afterwards, one frame each. This is
/// what becomes of the changes in between.
enum Gap {
    /// There is none, or the client has chosen it.
    Closed,
    /// Each waits for its feed to be joined.
    Held { changes: Vec<(Key, Message)>, seen: usize, seen_bytes: usize },
    /// There were too many, so joining takes a new snapshot.
    Lost,
}

impl Follower {
    pub(super) fn new(table: Arc<Table>, is_plain: bool) -> Self {
        let encoder = RowEncoder { table, is_plain, joined: Joined::default(), is_personal: false };
        Self { encoder, gap: Gap::Closed, is_syncing: false, owed: 0 }
    }

    pub fn table(&self) -> &Table {
        &self.encoder.table
    }

    pub fn syncs_unasked(&self) -> bool {
        self.encoder.style().auto_sync
    }

    pub fn pattern(&self) -> Pattern {
        Pattern::Exact(self.table().channel.clone())
    }

    pub(super) fn open(&mut self, hub: &mut dyn Hub) -> Result<(), Refusal> {
        if self.syncs_unasked() {
            self.synchronize(hub)?;
            self.send_metadata(hub)?;
        }
        Ok(())
    }

    pub fn send_metadata(&mut self, hub: &mut dyn Hub) -> Result<(), Refusal> {
        // Which shows that the grant allows reading.
        if !hub.is_subscribed(TABLE_KEY) {
            self.listen(Retained::Never, hub)?;
        }
        reply::result(&self.encoder.metadata(), None, hub);
        Ok(())
    }

    pub fn synchronize(&mut self, hub: &mut dyn Hub) -> Result<(), Refusal> {
        if self.is_syncing {
            self.owed = self.owed.saturating_add(1);
            return Ok(());
        }
        self.gap = if self.encoder.joined.is_complete() { Gap::Closed } else { Gap::empty() };
        self.is_syncing = self.listen(Retained::Always, hub)? > 0;
        Ok(())
    }

    /// Joins or leaves `feed`.
    pub fn set(&mut self, feed: Feed, joins: bool, hub: &mut dyn Hub) -> Result<(), Refusal> {
        let before = self.encoder.joined;
        self.encoder.joined.0[feed as usize] = joins;
        let held = match &mut self.gap {
            Gap::Held { changes, .. } => std::mem::take(changes),
            _ => Vec::new(),
        };
        let needs_snapshot = matches!(self.gap, Gap::Lost) && joins && !before.has(feed);
        if self.encoder.joined.is_complete() || !joins {
            self.gap = Gap::Closed;
        }
        if joins || before.has(feed) {
            self.listen(Retained::Never, hub).inspect_err(|_| self.encoder.joined = before)?;
        }
        reply::confirm(if joins { "sgc@subscribe" } else { "sgc@unsubscribe" }, feed.name(), hub);

        if needs_snapshot && self.owed == 0 {
            self.synchronize(hub)?;
        }
        held.iter().try_for_each(|(_, change)| self.deliver(change, hub))
    }

    pub fn leave_all(&mut self, hub: &mut dyn Hub) -> Result<(), Refusal> {
        let joined = self.encoder.joined;
        let mut feeds = Feed::ALL.into_iter().filter(|feed| joined.has(*feed));
        feeds.try_for_each(|feed| self.set(feed, false, hub))
    }

    /// The change that a client's frame asks for, if it is allowed and fits the schema.
    pub fn read_change(&self, frame: &RowFrame<'_>, hub: &dyn Hub) -> Result<Change, Fault> {
        hub.may_write(self.table())?;
        let (schema, format) = (&self.table().schema, &self.encoder.style().format);
        let row = frame.dataset.get();
        let feed = Feed::named(&frame.channel.0).ok_or_else(|| {
            Fault::invalid_params("a row's `channel` is sgc@dataset@new, @update or @delete")
        })?;
        Ok(match feed {
            Feed::New | Feed::Update => {
                Change::upsert_ignoring(VENDORS_MEMBERS, schema, format, row)?
            }
            Feed::Delete => Change::delete(schema, format, row)?,
        })
    }

    pub(super) fn deliver(&mut self, message: &Message, hub: &mut dyn Hub) -> Result<(), Refusal> {
        let Some(update) = Update::of(message) else { return Ok(()) };
        match update.kind {
            UpdateKind::Snapshot => {
                reply::result(&self.encoder.marker(&update), None, hub);
                if matches!(self.gap, Gap::Held { .. }) {
                    self.gap = Gap::empty();
                }
            }
            UpdateKind::Ready => {
                reply::result(&self.encoder.marker(&update), None, hub);
                self.is_syncing = false;
                if self.owed > 0 {
                    self.owed -= 1;
                    self.synchronize(hub)?;
                }
            }
            _ => self.pass_on(&update, message, hub)?,
        }
        Ok(())
    }

    fn pass_on(
        &mut self,
        update: &Update<'_>,
        message: &Message,
        hub: &mut dyn Hub,
    ) -> Result<(), Refusal> {
        let is_heard = self.encoder.joined.feed_for(update.kind).is_some();
        if let (Gap::Held { changes, seen, seen_bytes }, Some(row)) = (&mut self.gap, update.row) {
            let schema = &self.encoder.table.schema;
            let key = Change::delete(schema, &Format::PLAIN, row.get())?.key().clone();
            (*seen, *seen_bytes) = (*seen + 1, *seen_bytes + message.payload.len());
            if is_heard {
                // Sent later, an earlier change to this row would undo this one.
                changes.retain(|(held, _)| *held != key);
            } else {
                changes.push((key, message.clone()));
            }
            if *seen > PATIENCE_CHANGES || *seen_bytes > PATIENCE_BYTES {
                self.gap = Gap::Lost;
                self.listen(Retained::Never, hub)?;
            }
        }

        let mut frame = Vec::new();
        if self.reloads() {
            // A snapshot that has yet to start is later than this change.
            if is_heard && !self.is_syncing {
                self.synchronize(hub)?;
            }
        } else if self.encoder.write_row(update, &mut frame) {
            hub.send(FrameKind::Text, &frame);
        }
        Ok(())
    }

    /// Starts or replaces the subscription. Returns how many snapshots will follow.
    fn listen(&mut self, retained: Retained, hub: &mut dyn Hub) -> Result<usize, Refusal> {
        self.encoder.is_personal = self.reloads() || matches!(self.gap, Gap::Held { .. });
        let subscription =
            Subscription::new(TABLE_KEY, self.pattern(), Form::new(self.encoder.clone()));
        hub.subscribe(Subscription { retained, ..subscription })
    }

    fn reloads(&self) -> bool {
        self.encoder.style().update_mode == UpdateMode::WholeTable
    }
}

impl Gap {
    fn empty() -> Self {
        Self::Held { changes: Vec::new(), seen: 0, seen_bytes: 0 }
    }
}
