//! A connection's writes to tables, and the publications that stand or fall with them.

use wirehub_protocols::{
    Authority, Hub, Message, Qos, Refusal,
    tables::{Change, Table, Tables},
};

use super::Client;
use crate::tables::LiveTable;

impl Tables for Client {
    fn may_write(&self, table: &Table) -> Result<(), Refusal> {
        self.writable(table).map(drop)
    }

    fn commit(
        &mut self,
        rows: Option<(&Table, Vec<Change>)>,
        mut messages: Vec<Message>,
    ) -> Result<(), Refusal> {
        for message in &mut messages {
            self.may_publish(message)?;
            message.origin = Some(self.outbox.id);
        }
        self.count_publications(messages.len() + usize::from(rows.is_some()), Qos::AtLeastOnce)?;
        let Some((table, changes)) = rows else {
            self.batch.append(&mut messages);
            return Ok(());
        };
        // What the client published before goes first.
        self.flush_batch();
        let mut published = self.writable(table)?.apply_with(changes, messages)?;
        self.receipts.extend(published.take_receipts());
        self.await_sync(published.ticket());
        if !published.is_clear() {
            self.congested = Some(Box::new(published));
        }
        Ok(())
    }
}

impl Client {
    fn writable(&self, table: &Table) -> Result<&LiveTable, Refusal> {
        let (core, who) = (&self.core, self.identity()?);
        let stored = core.tables.stored(&table.name).filter(|stored| !stored.read_only);
        let read_only =
            || Refusal::Forbidden(format!("write to {:?}: it is read-only", table.name));
        (core.access.check_publish(who, Authority::Grant, &table.channel))
            .and_then(|()| Ok(&stored.ok_or_else(read_only)?.rows))
            .inspect_err(|refusal| core.metrics.note_refusal(who, refusal))
    }
}
