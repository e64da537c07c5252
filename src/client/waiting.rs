//! What a connection must wait for before it reads on: a login, or an application's word on what
//! it may listen to.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::{StreamExt, future::BoxFuture, stream};
use tokio::time::Instant;
use wirehub_protocols::{Authority, Channel, Credentials, Event, Flow, Pattern, Protocol, Refusal};

use super::Client;
use crate::access::{Caller, Identity};

/// For one request, such as an MQTT SUBSCRIBE with many filters.
const QUESTIONS_AT_ONCE: usize = 32;

/// Empty except from a question until its answer has been acted on.
#[derive(Default)]
pub struct State(Option<Box<Waiting>>);

#[derive(Default)]
struct Waiting {
    question: Option<Question>,
    verdicts: Verdicts,
}

pub enum Question {
    Login(Credentials),
    Refresh(Bytes),
    /// Each as the client spelled it, and as its source does.
    Listen(Vec<(Pattern, Pattern)>),
}

pub enum Answer {
    Identity(Result<Arc<Identity>, Refusal>),
    Verdicts(Verdicts),
}

type Verdicts = HashMap<Pattern, Result<(), Refusal>>;

impl Client {
    /// Starts on what the protocol has asked, if it has.
    pub fn take_question(&mut self) -> Option<BoxFuture<'static, Answer>> {
        let question = self.waiting.0.take()?.question?;
        let (core, who) = (self.core.clone(), self.arrival.identity.clone());
        let caller = Caller {
            connection: Some(self.outbox.id.to_string()),
            ..Caller::new(self.arrival.protocol.name(), self.arrival.peer)
        };
        Some(match question {
            Question::Login(Credentials { user, password }) => {
                // A copy, since a slice would pin the read buffer while it waits.
                let password = password.filter(|it| !it.is_empty()).map(|it| it.to_vec());
                Box::pin(async move {
                    let (user, password) = (user.as_deref(), password.as_deref());
                    Answer::Identity(
                        core.access.log_in(user, password, who.as_deref(), &caller).await,
                    )
                })
            }
            Question::Refresh(token) => Box::pin(async move {
                let fresh = core.access.log_in(None, Some(&token), None, &caller).await;
                Answer::Identity(fresh.and_then(|fresh| {
                    if who.is_some_and(|old| old.subject == fresh.subject) {
                        return Ok(fresh);
                    }
                    Err(Refusal::BadCredentials("the token is for another subject".into()))
                }))
            }),
            Question::Listen(wanted) => Box::pin(async move {
                let (access, caller, who) = (&core.access, &caller, &who.unwrap_or_default());
                let (limit, since) = (core.limits().subscriptions.get(), Instant::now());
                let verdicts =
                    wanted.into_iter().enumerate().map(|(index, (spelled, resolved))| async move {
                        if index >= limit {
                            let cause = format!("a request may have at most {limit} subscriptions");
                            return (spelled, Err(Refusal::OverLimit(cause)));
                        }
                        (spelled, access.consent(who, &resolved, caller, since).await)
                    });
                Answer::Verdicts(
                    stream::iter(verdicts).buffer_unordered(QUESTIONS_AT_ONCE).collect().await,
                )
            }),
        })
    }

    pub fn give_answer(&mut self, answer: Answer, protocol: &mut dyn Protocol) -> Flow {
        match answer {
            Answer::Identity(identity) => {
                let outcome = identity.and_then(|identity| self.renew(identity));
                protocol.handle_event(Event::Authenticated(outcome), self)
            }
            Answer::Verdicts(verdicts) => {
                self.under(verdicts, |client| protocol.handle_event(Event::Decided, client))
            }
        }
    }

    /// Runs `act` as if the application had allowed `pattern`.
    pub fn with_consent<T>(&mut self, pattern: Pattern, act: impl FnOnce(&mut Self) -> T) -> T {
        self.under([(pattern, Ok(()))].into_iter().collect(), act)
    }

    pub(super) fn ask(&mut self, question: Question) {
        self.waiting.0.get_or_insert_default().question = Some(question);
    }

    pub(super) fn ask_to_listen(&mut self, wanted: &[Pattern]) -> bool {
        if !self.core.access.asks_to_subscribe() {
            return false;
        }
        // What the grant refuses is no question for the application.
        let open = wanted.iter().filter(|pattern| !self.holds(pattern));
        let open: Vec<_> =
            open.filter_map(|it| Some((it.clone(), self.granted(it).ok()?))).collect();
        if open.iter().all(|(pattern, _)| self.verdict(pattern).is_some()) {
            return false;
        }
        self.ask(Question::Listen(open));
        // An event may have led here, in a turn that reads nothing.
        self.outbox.stir();
        true
    }

    /// Every way to listen under a grant ends here, so one that has not asked is refused.
    pub(super) fn check_consent(&self, pattern: &Pattern) -> Result<(), Refusal> {
        match self.verdict(pattern) {
            Some(verdict) => verdict.clone(),
            None if !self.core.access.asks_to_subscribe() || self.holds(pattern) => Ok(()),
            None => Err(Refusal::Unavailable("the application has not been asked".into())),
        }
    }

    /// For a message that was queued under an earlier decision.
    pub(super) fn has_consent_for(&self, channel: &Channel) -> bool {
        !self.core.access.asks_to_subscribe()
            || self.patterns().any(|pattern| pattern.matches(channel))
    }

    fn under<T>(&mut self, verdicts: Verdicts, act: impl FnOnce(&mut Self) -> T) -> T {
        self.waiting.0.get_or_insert_default().verdicts = verdicts;
        let outcome = act(self);
        let question = self.waiting.0.take().and_then(|waiting| waiting.question);
        question.into_iter().for_each(|question| self.ask(question));
        outcome
    }

    fn verdict(&self, pattern: &Pattern) -> Option<&Result<(), Refusal>> {
        self.waiting.0.as_ref()?.verdicts.get(pattern)
    }

    /// A decision stands for as long as the connection listens to what it was about.
    fn holds(&self, pattern: &Pattern) -> bool {
        self.patterns().any(|held| held == pattern)
    }

    fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        self.subscriptions.patterns().chain(self.queues.patterns())
    }

    /// `pattern` as its source spells it, if the grant allows any of it.
    fn granted(&self, pattern: &Pattern) -> Result<Pattern, Refusal> {
        let who = self.identity()?;
        match pattern {
            Pattern::Exact(spelled) => {
                self.core.hearable(who, Authority::Grant, spelled).map(Pattern::Exact)
            }
            Pattern::Wild(_) => self.core.access.narrow(who, pattern).map(|_| pattern.clone()),
        }
    }
}
