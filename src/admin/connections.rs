//! Finding connections, and acting on one.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Instant,
};

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use wirehub_protocols::{Authority, Channel, CloseReason, ConnectionId, Flow, Pattern, Refusal};

use super::{Marks, errands::Loan, ranking::Ranking, scan};
use crate::{broker::Outbox, client::Client, clock, core::Core};

/// How many subscriptions, and how many queues, a connection's record names: in a list, and alone.
const NAMED_IN_LIST: usize = 3;
const NAMED_ALONE: usize = 250;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Filter {
    pub protocol: Option<String>,
    pub address: Option<IpAddr>,
    pub subject: Option<String>,
    /// A channel that it hears.
    pub channel: Option<String>,
    /// Only greater ids.
    pub after: Option<u64>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Order {
    #[default]
    Id,
    /// The furthest behind first.
    Backlog,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Action {
    Describe,
    /// `is_vouched`: the administrator's grant allows it, so the connection's need not.
    Subscribe {
        pattern: String,
        is_vouched: bool,
    },
    Unsubscribe {
        pattern: String,
    },
    Disconnect {
        invites_reconnect: bool,
    },
}

/// What the records of open and of closed connections have in common.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Who {
    id: String,
    protocol: &'static str,
    address: SocketAddr,
    subject: Option<Box<str>>,
    /// Unix milliseconds.
    opened_at: u64,
}

/// A connection's place in an [`Order`].
type Rank = (usize, u64);

pub async fn list(
    core: &Arc<Core>,
    filter: Filter,
    order: Order,
    limit: usize,
) -> Result<Vec<Value>, Refusal> {
    let (filter, mut records) = (Arc::new(filter), Vec::new());
    let mut after = filter.after.map(|id| (0, id));
    // Again if some have ended meanwhile, since a short page would be taken for the last.
    loop {
        let (wanted, asked) = (limit - records.len(), filter.clone());
        let found =
            scan(core, move |core| candidates(core, &asked, order, after, wanted)).await??;
        let descriptions = found.iter().map(|(_, outbox)| {
            let filter = filter.clone();
            core.admin.errands.send(outbox, move |loan| {
                let is_match = filter.marks().are_among(Marks::of(&loan.client.arrival));
                is_match.then(|| describe(loan, NAMED_IN_LIST))
            })
        });
        records.extend(try_join_all(descriptions).await?.into_iter().flatten().flatten());
        if found.len() < wanted || records.len() == limit || order == Order::Backlog {
            return Ok(records);
        }
        after = found.last().map(|(rank, _)| *rank);
    }
}

/// Returns the connection as it is afterwards, if this node has it.
pub async fn act(core: &Core, id: u64, action: Action) -> Result<Vec<Value>, Refusal> {
    let Some(outbox) = core.connections.get(&ConnectionId(id)).map(|outbox| outbox.clone()) else {
        return Ok(Vec::new());
    };
    let is_subscription = matches!(action, Action::Subscribe { .. });
    let outcome = core.admin.errands.send(&outbox, move |loan| {
        match action.carry_out(loan) {
            Ok(()) => {}
            Err(CloseReason::Refused(refusal)) => return Err(refusal),
            Err(reason) => {
                loan.client.outbox.close(reason.clone());
                return Err(Refusal::Unavailable(format!("the connection has ended: {reason}")));
            }
        }
        Ok(describe(loan, NAMED_ALONE))
    });
    let record = outcome.await?.transpose()?;
    // What is published after the answer must reach a new subscription, whichever node it enters by.
    if is_subscription && let Some(listening) = core.broker.listening() {
        listening.await?;
    }
    Ok(record.into_iter().collect())
}

impl Who {
    pub(super) fn of(Client { outbox, arrival, .. }: &Client, opened: Instant) -> Self {
        Self {
            id: outbox.id.to_string(),
            protocol: arrival.protocol.name(),
            address: arrival.peer,
            subject: Marks::of(arrival).subject.map(Into::into),
            opened_at: clock::unix_millis().saturating_sub(opened.elapsed().as_millis() as u64),
        }
    }
}

impl Filter {
    fn marks(&self) -> Marks<'_> {
        Marks {
            protocol: self.protocol.as_deref(),
            address: self.address.map(|address| address.to_canonical()),
            subject: self.subject.as_deref(),
        }
    }
}

impl Action {
    fn carry_out(self, Loan { client, protocol, .. }: &mut Loan<'_>) -> Flow {
        match self {
            Self::Describe => {}
            // One that it has already keeps its own terms, such as its QoS.
            Self::Subscribe { pattern, .. } if !keys_of(client, &pattern).is_empty() => {}
            Self::Subscribe { pattern, is_vouched } => {
                let authority = if is_vouched { Authority::Signature } else { Authority::Grant };
                let pattern = Pattern::parse(&pattern).map_err(Refusal::from)?;
                client.with_consent(pattern.clone(), |client| {
                    protocol.assign(pattern, authority, client)
                })?;
            }
            Self::Unsubscribe { pattern } => {
                let keys = keys_of(client, &pattern);
                if keys.is_empty() {
                    let cause = format!("the connection has no subscription to {pattern:?}");
                    return Err(Refusal::Invalid(cause).into());
                }
                keys.iter().try_for_each(|key| protocol.withdraw(key, *client))?;
            }
            Self::Disconnect { invites_reconnect: false } => {
                client.outbox.close(CloseReason::Terminated);
            }
            Self::Disconnect { invites_reconnect: true } => {
                let cause = "an administrator asks the client to connect again";
                client.outbox.close(Refusal::Unavailable(cause.into()).into());
            }
        }
        Ok(())
    }
}

fn keys_of(client: &Client, pattern: &str) -> Vec<Box<str>> {
    let same = client.subscribed().filter(|(_, known)| known.to_string() == pattern);
    same.map(|(key, _)| key.into()).collect()
}

fn candidates(
    core: &Core,
    filter: &Filter,
    order: Order,
    after: Option<Rank>,
    limit: usize,
) -> Result<Vec<(Rank, Arc<Outbox>)>, Refusal> {
    let (may_match, mut ranking) = (filter.marks().sieve(), Ranking::new(limit));
    let mut consider = |outbox: &Arc<Outbox>| {
        if !may_match(outbox.marks()) {
            return;
        }
        let lead = if order == Order::Backlog { usize::MAX - outbox.waiting_bytes() } else { 0 };
        let rank = (lead, outbox.id.0);
        if Some(rank) > after {
            ranking.offer(&rank, || outbox.clone());
        }
    };
    match &filter.channel {
        Some(name) => core.broker.each_listener(&Channel::literal(name)?, &mut consider),
        None => core.connections.iter().for_each(|outbox| consider(&outbox)),
    }
    Ok(ranking.into_entries().collect())
}

fn describe(Loan { client, opened, .. }: &Loan<'_>, named: usize) -> Value {
    let first = |names: &mut dyn Iterator<Item = String>| {
        let mut ranking = Ranking::new(named);
        let count = names.inspect(|name| _ = ranking.offer(name, || ())).count();
        (ranking.into_entries().map(|(name, ())| name).collect::<Vec<_>>(), count)
    };
    let (subscriptions, subscription_count) =
        first(&mut client.subscribed().map(|(_, pattern)| pattern.to_string()));
    let (queues, queue_count) = first(&mut client.consumed().map(ToString::to_string));
    let blocked_since = client.outbox.backlog().and_then(|backlog| backlog.blocked_since);

    let mut record = json!(Who::of(client, *opened));
    record["expiresAt"] = json!(client.arrival.identity.as_ref().and_then(|who| who.expires_at));
    record["backlogBytes"] = json!(client.outbox.waiting_bytes() + client.wire.total_len());
    record["isBlocked"] = json!(blocked_since.is_some());
    record["subscriptions"] = json!(subscriptions);
    record["subscriptionCount"] = json!(subscription_count);
    record["queues"] = json!(queues);
    record["queueCount"] = json!(queue_count);
    record
}
