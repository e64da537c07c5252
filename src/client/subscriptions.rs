//! A connection's subscriptions, and the interests in the broker that each stands for.

use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use smallvec::{SmallVec, smallvec};
use wirehub_protocols::{
    Authority, Channel, Form, Message, Pattern, Refusal, Retained, Subscription,
};

use super::Client;
use crate::broker::{Interest, Resumption, Voice, Want};

/// With more ended subscriptions than this to remember, any delivery may be a stray.
const MAX_ENDED: usize = 64;
/// Each segment of a wildcard is a node in the index, of several hundred bytes. A connection may
/// have this many for each subscription that it is allowed, and always the minimum.
const SEGMENTS_A_SUBSCRIPTION: usize = 16;
const MIN_SEGMENTS: usize = 4096;

#[derive(Default)]
pub struct Subscriptions {
    by_key: HashMap<Box<str>, Box<Entry>>,
    /// Subscriptions whose personal deliveries may still be in the outbox.
    ended: Vec<Pattern>,
    wild_segments: usize,
    /// For the subscription that is being made. See [`Resumption::queued_from`].
    pub(super) queued_from: Option<Arc<OnceLock<u64>>>,
}

struct Entry {
    /// As the client spelled it.
    pattern: Pattern,
    authority: Authority,
    /// Never empty.
    interests: Interests,
    want: Option<Want>,
}

type Interests = SmallVec<[Interest; 1]>;

impl Subscriptions {
    pub fn contains(&self, key: &str) -> bool {
        self.by_key.contains_key(key)
    }

    pub fn keys(&self) -> Vec<Box<str>> {
        self.by_key.keys().cloned().collect()
    }

    /// Those that rest on the grant.
    pub fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        let granted = self.by_key.values().filter(|entry| entry.authority == Authority::Grant);
        granted.map(|entry| &entry.pattern)
    }

    pub fn key_hearing(&self, channel: &Channel, form: &Form) -> Option<&str> {
        let hears =
            |entry: &Entry| entry.pattern.matches(channel) && entry.form().merge(form).is_some();
        self.by_key.iter().find(|(_, entry)| hears(entry)).map(|(key, _)| &**key)
    }

    pub fn is_stray(&self, message: &Message, form: &Form) -> bool {
        let is_suspect = self.ended.len() > MAX_ENDED
            || self.ended.iter().any(|pattern| pattern.matches(&message.channel));
        is_suspect && self.key_hearing(&message.channel, form).is_none()
    }

    pub fn note_outbox_empty(&mut self) {
        self.ended = Vec::new();
    }
}

impl Entry {
    fn form(&self) -> &Form {
        &self.interests[0].voice.form
    }
}

impl Client {
    /// The key and the pattern of each subscription, but for one that its protocol makes unasked.
    pub fn subscribed(&self) -> impl Iterator<Item = (&str, &Pattern)> {
        let all = self.subscriptions.by_key.iter().map(|(key, entry)| (&**key, &entry.pattern));
        all.filter(|(key, _)| *key != Subscription::FREE_KEY)
    }

    pub(super) fn add_subscription(
        &mut self,
        subscription: Subscription<'_>,
    ) -> Result<usize, Refusal> {
        let Subscription { key, pattern, form, retained, authority, since } = subscription;
        let queued_from = self.subscriptions.queued_from.take();
        let old = self.subscriptions.by_key.get(key);
        let limit = self.core.limits().subscriptions.get();
        let free = usize::from(self.subscriptions.contains(Subscription::FREE_KEY));
        if old.is_none() && self.subscriptions.by_key.len() - free >= limit {
            return Err(Refusal::OverLimit(format!(
                "a connection may have at most {limit} subscriptions"
            )));
        }
        if since.is_some() && !matches!(pattern, Pattern::Exact(_)) {
            return Err(Refusal::Invalid(
                "a wildcard cannot resume from a position: each channel has its own".into(),
            ));
        }
        let (resolved, interests) = self.plan(&pattern, form, authority)?;
        if authority == Authority::Grant {
            self.check_consent(&pattern)?;
        }
        let held = self.subscriptions.by_key.values().filter_map(|entry| entry.want.as_ref());
        self.core.broker.admit_want(&resolved, held)?;
        let replays = retained == Retained::Always || retained == Retained::IfNew && old.is_none();
        let old_interests = old.map_or(&[][..], |old| &old.interests);

        let segments = self.subscriptions.wild_segments - wild_segments(old_interests)
            + wild_segments(&interests);
        let max_segments = limit.saturating_mul(SEGMENTS_A_SUBSCRIPTION).max(MIN_SEGMENTS);
        if segments > max_segments {
            return Err(Refusal::OverLimit(format!(
                "a connection's wildcards may have at most {max_segments} segments in all"
            )));
        }

        let broker = &self.core.broker;
        let replayed = match since {
            Some(since) => {
                let resumption = Resumption { key, since, wants_retained: replays, queued_from };
                broker.resume(&self.outbox, old_interests, &interests, resumption)?
            }
            None => {
                broker.subscribe(&self.outbox, old_interests, &interests, replays.then_some(key))
            }
        };
        self.subscriptions.wild_segments = segments;
        // Only now, so that the subscriber hears the source's first message.
        let (want, outcome) = match broker.want(&resolved) {
            Ok(want) => (want, Ok(replayed)),
            Err(refusal) => (None, Err(refusal)),
        };
        self.subscriptions
            .by_key
            .insert(key.into(), Box::new(Entry { pattern, authority, interests, want }));
        if outcome.is_err() {
            self.remove_subscription(key);
        }
        outcome
    }

    pub(super) fn remove_subscription(&mut self, key: &str) -> bool {
        let Some(entry) = self.subscriptions.by_key.remove(key) else { return false };
        self.core.broker.unsubscribe(&self.outbox, &entry.interests);
        self.subscriptions.wild_segments -= wild_segments(&entry.interests);
        if self.subscriptions.ended.len() <= MAX_ENDED {
            self.subscriptions.ended.push(entry.pattern);
        }
        if self.outbox.cut_off(key) {
            self.wire.hold_replies();
        }
        true
    }

    pub(super) fn remove_all_subscriptions(&mut self) {
        for entry in std::mem::take(&mut self.subscriptions).by_key.into_values() {
            self.core.broker.unsubscribe(&self.outbox, &entry.interests);
        }
    }

    /// Whether the guards still allow each subscription by name. A wildcard meets them at each message.
    pub(super) fn check_subscriptions(&self) -> Result<(), Refusal> {
        for entry in self.subscriptions.by_key.values() {
            if let (Pattern::Exact(spelled), Pattern::Exact(resolved)) =
                (&entry.pattern, &entry.interests[0].pattern)
            {
                let who = self.identity()?;
                let check =
                    |channel| self.core.access.check_subscribe(who, entry.authority, channel);
                check(resolved).or_else(|_| check(spelled))?;
            }
        }
        Ok(())
    }

    /// Fits each subscription to a changed grant.
    pub(super) fn regrant_subscriptions(&mut self) -> Result<(), Refusal> {
        self.subscriptions.keys().iter().try_for_each(|key| self.renew_subscription(key))
    }

    /// Makes each subscription again that is older than its source, unless that has no such channel.
    pub(super) fn join_new_sources(&mut self) -> Result<(), Refusal> {
        let broker = &self.core.broker;
        let is_older = |Entry { pattern, interests, want, .. }: &Entry| match pattern {
            _ if !broker.has_source(pattern) => false,
            Pattern::Wild(_) => want.is_none(),
            Pattern::Exact(spelled) => (broker.resolve(spelled))
                .is_ok_and(|it| want.is_none() || interests[0].pattern != Pattern::Exact(it)),
        };
        let older = self.subscriptions.by_key.iter().filter(|(_, entry)| is_older(entry));
        let keys: Vec<_> = older.map(|(key, _)| key.clone()).collect();
        keys.iter().try_for_each(|key| self.renew_subscription(key))
    }

    fn renew_subscription(&mut self, key: &str) -> Result<(), Refusal> {
        let entry = &self.subscriptions.by_key[key];
        let (pattern, form, authority) =
            (entry.pattern.clone(), entry.form().clone(), entry.authority);
        let retained = Retained::Never;
        self.add_subscription(Subscription { key, pattern, form, retained, authority, since: None })
            .map(drop)
    }

    /// The pattern as its source spells it, and the interests that access allows for it.
    fn plan(
        &self,
        pattern: &Pattern,
        form: Form,
        authority: Authority,
    ) -> Result<(Pattern, Interests), Refusal> {
        let (access, who) = (&self.core.access, self.identity()?);
        let voice = Voice { form, framing: self.wire.framing, alias: None };
        let Pattern::Exact(spelled) = pattern else {
            let interests = access.narrow(who, pattern)?.into_iter().map(|reach| Interest {
                pattern: reach.pattern,
                voice: voice.clone(),
                clearance: reach.clearance,
            });
            return Ok((pattern.clone(), interests.collect()));
        };

        let channel = self.core.hearable(who, authority, spelled)?;
        let voice = Voice { alias: (channel != *spelled).then(|| spelled.clone()), ..voice };
        let pattern = Pattern::Exact(channel);
        Ok((pattern.clone(), smallvec![Interest { pattern, voice, clearance: 0 }]))
    }
}

fn wild_segments(interests: &[Interest]) -> usize {
    let segments = |interest: &Interest| match &interest.pattern {
        Pattern::Exact(_) => 0,
        Pattern::Wild(wildcard) => wildcard.segments.len(),
    };
    interests.iter().map(segments).sum()
}
