//! Publications and changes to rows, under each QoS, at once or in a transaction.

use std::mem::take;

use bytes::Bytes;
use serde_json::value::RawValue;

use super::{
    Fault, Request, Sgc,
    channels::{APPLICATION, EVERYONE, is_prefix_mask},
    holding::{Bundle, Digest, Holding},
    reply,
};
use crate::{Channel, Hub, Message, Pattern, Qos, presence::Spread};

const MAX_MASK_CHANNELS: usize = 1024;
const ROLLED_BACK: &str = "the transaction was rolled back";

impl Sgc {
    pub(super) fn publish(
        &mut self,
        method: &str,
        request: &Request<'_>,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        let params = request.params().inspect_err(|fault| self.spoil_transactions(None, fault))?;
        let name = match (method, params.scope()) {
            ("sgc@message", _) => APPLICATION,
            ("sgc@broadcast", "") => EVERYONE,
            (_, name) => name,
        };
        let message = Channel::parse(name).map_err(Fault::from);
        let message = message.and_then(|channel| params.message(channel, request.frame));
        message
            .and_then(|message| self.accept(message, request.id, hub))
            .inspect_err(|fault| self.spoil_transactions(Some(name), fault))
    }

    /// A binary frame has no envelope, and is for the server application.
    pub(super) fn publish_binary(&mut self, frame: Bytes, hub: &mut dyn Hub) -> Result<(), Fault> {
        self.accept(Message::new(Channel::parse(APPLICATION)?, frame), None, hub)
    }

    pub(super) fn change_row(
        &mut self,
        request: &Request<'_>,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        let row = request.row().inspect_err(|fault| self.spoil_transactions(None, fault))?;
        let change = self.follower().and_then(|follower| follower.read_change(&row, hub));
        change
            .and_then(|change| {
                let bundle = Bundle {
                    bytes: change.overhead() + request.frame.len(),
                    changes: vec![change],
                    ids: request.id.map(RawValue::to_owned).into_iter().collect(),
                    ..Bundle::default()
                };
                self.submit(&row.channel.0, bundle, hub)
            })
            .inspect_err(|fault| self.spoil_transactions(Some(&row.channel.0), fault))
    }

    pub(super) fn release(
        &mut self,
        request: &Request<'_>,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        let id = request.id.ok_or_else(|| Fault::invalid_request("sgc@pubrel needs an `id`"))?;
        let holding = self.holding();
        match holding.release(id) {
            Some((channel, bundle)) => return self.submit(&channel, bundle, hub),
            None if holding.awaiting_commit(id).is_some() => {}
            None if holding.was_delivered(id) => reply::acknowledgment(id, hub),
            None => return Err(Fault::server("no publication with this `id` is being held")),
        }
        Ok(())
    }

    pub(super) fn commit(&mut self, request: &Request<'_>, hub: &mut dyn Hub) -> Result<(), Fault> {
        let mut ended = self.holding().end(request.params()?.scope(), true)?;
        let outcome = match ended.failure {
            Some(cause) => Err(Fault::server(cause)),
            None => self.carry_out(&mut ended.bundle, hub),
        };
        if let Err(mut fault) = outcome {
            refuse_parts(&ended.bundle, hub);
            fault.message = format!("{ROLLED_BACK}: {}", fault.message);
            return Err(fault);
        }
        request.id.into_iter().for_each(|id| reply::acknowledgment(id, hub));
        Ok(())
    }

    pub(super) fn roll_back(
        &mut self,
        request: &Request<'_>,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        refuse_parts(&self.holding().end(request.params()?.scope(), false)?.bundle, hub);
        request.id.into_iter().for_each(|id| reply::acknowledgment(id, hub));
        Ok(())
    }

    pub(super) fn spoil_transactions(&mut self, channel: Option<&str>, fault: &Fault) {
        if let Some(holding) = &mut self.holding {
            holding.spoil(channel, fault);
        }
    }

    fn accept(
        &mut self,
        message: Message,
        id: Option<&RawValue>,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        let id = id.filter(|_| message.qos != Qos::AtMostOnce);
        let held =
            id.filter(|_| message.qos == Qos::ExactlyOnce).map(|id| (id, Digest::of(&message)));
        if let Some((id, digest)) = held
            && self.holding().is_resend(id, digest)?
        {
            reply::received(id, hub);
            return Ok(());
        }
        let is_mask = is_prefix_mask(message.channel.as_str());
        if held.is_none()
            && !is_mask
            && !self.holding.as_deref().is_some_and(Holding::has_transactions)
        {
            hub.publish(message)?;
            id.into_iter().for_each(|id| reply::acknowledgment(id, hub));
            return Ok(());
        }

        hub.may_publish(&message)?;
        let (channel, message) = (message.channel.clone(), message.detached());
        let (messages, spread) =
            if is_mask { self.expand(message, hub)? } else { (vec![message], None) };
        let kept = messages.iter().chain(spread.as_ref().map(|spread| &spread.message));
        let id_bytes = id.map_or(0, |id| size_of::<Bundle>() + id.get().len());
        let bundle = Bundle {
            bytes: kept.map(Message::size).sum::<usize>() + id_bytes,
            messages,
            spreads: spread.into_iter().collect(),
            ids: id.map(RawValue::to_owned).into_iter().collect(),
            ..Bundle::default()
        };
        let Some((id, digest)) = held else { return self.submit(channel.as_str(), bundle, hub) };
        self.holding().hold((id, digest), channel.as_str(), bundle, hub.max_message_bytes())?;
        reply::received(id, hub);
        Ok(())
    }

    /// A copy of `message` for each channel under its mask that has a subscriber, where allowed.
    fn expand(
        &mut self,
        message: Message,
        hub: &dyn Hub,
    ) -> Result<(Vec<Message>, Option<Spread>), Fault> {
        self.holding().spend_mask(hub.now())?;
        let mask = Pattern::from_mask(message.channel.as_str())?;
        // All the copies are fanned out as one batch.
        let limit = MAX_MASK_CHANNELS.min(4 * hub.max_message_bytes() / message.size());
        let channels = hub.active_channels(&mask, limit + 1);
        if channels.len() > limit {
            let cause = format!("a message of this size may go to at most {limit} channels");
            return Err(Fault::server(cause));
        }
        let limit = limit - channels.len();
        let copies = channels.into_iter().map(|channel| {
            let mut copy = message.clone();
            copy.channel = channel;
            copy
        });
        let is_reached =
            |copy: &Message| copy.channel.as_str() != EVERYONE && hub.may_publish(copy).is_ok();
        let copies = Vec::from_iter(copies.filter(is_reached));
        let reached = copies.iter().map(|copy| copy.channel.clone());
        let spared = reached.chain(Channel::parse(EVERYONE)).collect();
        Ok((copies, Some(Spread { message, spared, limit })))
    }

    fn submit(&mut self, channel: &str, bundle: Bundle, hub: &mut dyn Hub) -> Result<(), Fault> {
        let due = match &mut self.holding {
            Some(holding) => holding.defer(channel, bundle, hub.max_message_bytes())?,
            None => Some(bundle),
        };
        due.map_or(Ok(()), |mut bundle| self.carry_out(&mut bundle, hub))
    }

    /// Leaves the bundle's `ids`, which a failure must answer.
    fn carry_out(&mut self, bundle: &mut Bundle, hub: &mut dyn Hub) -> Result<(), Fault> {
        let rows = match take(&mut bundle.changes) {
            changes if changes.is_empty() => None,
            changes => Some((self.follower()?.table(), changes)),
        };
        hub.commit(rows, take(&mut bundle.messages))?;
        bundle.spreads.drain(..).for_each(|spread| hub.spread(spread));
        bundle.ids.iter().for_each(|id| reply::acknowledgment(id, hub));
        if let Some(holding) = &mut self.holding {
            holding.note_delivered(take(&mut bundle.released));
        }
        Ok(())
    }
}

/// A native client would otherwise send them again, outside the transaction.
fn refuse_parts(bundle: &Bundle, hub: &mut dyn Hub) {
    let fault = Fault::server(ROLLED_BACK);
    bundle.ids.iter().for_each(|id| reply::error(&fault, Some(id), hub));
}
