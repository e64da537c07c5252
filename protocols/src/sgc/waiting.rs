//! What an sgc connection waits for: a decision on a subscription, or on a fresh token.

use bytes::Bytes;
use serde_json::value::RawValue;

use super::{Fault, Feed, Request, Sgc, reply};
use crate::{Flow, FrameKind, Hub, Pattern, Protocol, Refusal};

pub enum Waiting {
    /// The snapshot that a Dataset client gets unasked.
    Table,
    Frame(Box<[u8]>),
    Refresh {
        id: Option<Box<RawValue>>,
    },
}

impl Sgc {
    pub(super) fn open_table(&mut self, hub: &mut dyn Hub) {
        let Some(dataset) = &mut self.dataset else { return };
        let follower = dataset.follower().ok().filter(|follower| follower.syncs_unasked());
        if hub.must_wait(follower.map(|follower| follower.pattern()).as_slice()) {
            self.waiting = Some(Box::new(Waiting::Table));
        } else if let Err(fault) = dataset.open(hub) {
            reply::error(&fault, None, hub);
        }
    }

    /// Returns whether `request` has been put aside. See [`Hub::must_wait`].
    pub(super) fn postpone(&mut self, request: &Request<'_>, hub: &mut dyn Hub) -> bool {
        let must_wait = self.wanted(request).is_some_and(|pattern| hub.must_wait(&[pattern]));
        if must_wait {
            self.waiting = Some(Box::new(Waiting::Frame(request.frame[..].into())));
        }
        must_wait
    }

    pub(super) fn go_on(&mut self, hub: &mut dyn Hub) -> Flow {
        match self.waiting.take().as_deref() {
            Some(Waiting::Table) => self.open_table(hub),
            Some(Waiting::Frame(frame)) => self.receive(FrameKind::Text, frame[..].into(), hub)?,
            Some(Waiting::Refresh { .. }) | None => {}
        }
        Ok(())
    }

    pub(super) fn refresh(
        &mut self,
        request: &Request<'_>,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        hub.refresh(Bytes::copy_from_slice(request.params()?.token()?.as_bytes()));
        self.waiting = Some(Box::new(Waiting::Refresh { id: request.id.map(RawValue::to_owned) }));
        Ok(())
    }

    pub(super) fn finish_refresh(
        &mut self,
        outcome: Result<(), Refusal>,
        hub: &mut dyn Hub,
    ) -> Flow {
        let Some(Waiting::Refresh { id }) = self.waiting.take().map(|it| *it) else {
            return Ok(());
        };
        match outcome {
            Ok(()) => reply::result(&r#"{"method":"sgc@refresh"}"#, id.as_deref(), hub),
            Err(refusal @ Refusal::Forbidden(_)) => return Err(refusal.into()),
            Err(refusal) => reply::error(&refusal.into(), id.as_deref(), hub),
        }
        Ok(())
    }

    fn wanted(&mut self, request: &Request<'_>) -> Option<Pattern> {
        match request.method()? {
            "sgc@subscribe" => {
                let mask = request.params().ok()?.channel().ok()?;
                if self.dataset.is_none() || Feed::named(mask).is_none() {
                    return Pattern::from_mask(mask).ok();
                }
            }
            "sgc@dataset@req@metadata" | "sgc@dataset@req@records" => {}
            _ => return None,
        }
        Some(self.follower().ok()?.pattern())
    }
}
