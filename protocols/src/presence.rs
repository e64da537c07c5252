//! Who is on a channel and who is online, as a protocol sees it.

use std::sync::Arc;

use bytestring::ByteString;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::{Authority, Channel, ConnectionId, Form, Message, Pattern, Refusal, Subscription};

/// Counted subscriptions and signed-in users. The end of a connection undoes all of it.
pub trait Presence {
    /// Subscribes and takes a seat in one step, so that the notices which follow start exactly where
    /// the returned members end. Joining again changes nothing.
    fn join(&mut self, join: Join) -> Result<Joined, Refusal>;

    /// Undoes [`Self::join`], if there was one.
    fn leave(&mut self, channel: &Channel);

    /// The id of the member as whom this connection joined.
    fn member_id(&self, channel: &Channel) -> Option<ByteString>;

    /// Puts `user` online, and returns the present state of `watchlist`; changes follow as
    /// [`PresenceEvent`]s. Signing in again as the same user replaces the list.
    fn sign_in(
        &mut self,
        user: ByteString,
        watchlist: Vec<ByteString>,
    ) -> Result<Vec<UserStatus>, Refusal>;

    /// Tells the application of something that only the protocol can see.
    fn report(&mut self, activity: Activity);

    /// In a cluster, publishes on the channels under a mask that have subscribers only on other nodes.
    fn spread(&mut self, _spread: Spread) {}
}

/// A publication to a mask, which has gone to the channels that this node knows of.
#[derive(Debug)]
pub struct Spread {
    /// Its channel is the mask.
    pub message: Message,
    /// The channels that are to get no further copy.
    pub spared: Vec<Channel>,
    /// How many more may get one.
    pub limit: usize,
}

/// A request for a seat on a channel.
#[derive(Debug)]
pub struct Join {
    pub channel: Channel,
    pub form: Form,
    pub authority: Authority,
    /// Without one, the connection is only counted.
    pub member: Option<Member>,
}

impl Join {
    /// The subscription that goes with the seat. Its key is the channel's name.
    pub fn subscription(&self) -> Subscription<'_> {
        let pattern = Pattern::Exact(self.channel.clone());
        let ordinary = Subscription::new(self.channel.as_str(), pattern, self.form.clone());
        Subscription { authority: self.authority, ..ordinary }
    }
}

/// What a connection finds on joining.
#[derive(Debug)]
pub struct Joined {
    /// It had no seat there before.
    pub is_new: bool,
    /// How many retained values will follow.
    pub retained: usize,
    /// In order of arrival, the joiner included.
    pub members: Vec<Member>,
}

/// A user on a channel, however many connections they have. Cheap to clone.
#[derive(Debug, Clone, Serialize)]
pub struct Member {
    #[serde(rename = "user_id", serialize_with = "as_text")]
    pub id: ByteString,
    /// The application's own description, untouched.
    #[serde(rename = "user_info")]
    pub info: Option<Arc<RawValue>>,
}

/// How many are on a channel.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Occupancy {
    pub connections: usize,
    pub members: usize,
}

/// A user is online while any connection is signed in as them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct UserStatus {
    pub user: ByteString,
    pub online: bool,
}

/// What the hub tells a signed-in connection.
#[derive(Debug)]
pub enum PresenceEvent {
    /// A user on its watchlist has come or gone.
    Watched(UserStatus),
}

/// Something that happened on a channel.
#[derive(Debug, Clone)]
pub struct Activity {
    pub channel: Channel,
    pub change: Change,
}

#[derive(Debug, Clone)]
pub enum Change {
    Occupied,
    Vacated(Departure),
    MemberAdded(Member),
    MemberRemoved(ByteString, Departure),
    /// The number of connections is now this.
    Count(usize),
    /// A subscriber expected a retained value, and there was none.
    CacheMiss,
    /// A subscriber published to the others.
    ClientEvent {
        sender: ConnectionId,
        message: Box<Message>,
    },
}

/// How a seat was given up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Departure {
    Unsubscribed,
    /// The client may be back in a moment.
    Disconnected,
}

impl Change {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Occupied => "channel_occupied",
            Self::Vacated(_) => "channel_vacated",
            Self::MemberAdded(_) => "member_added",
            Self::MemberRemoved(..) => "member_removed",
            Self::Count(_) => "subscription_count",
            Self::CacheMiss => "cache_miss",
            Self::ClientEvent { .. } => "client_event",
        }
    }
}

impl Activity {
    /// The message that tells the channel's subscribers, if this is for them to know.
    pub fn notice(&self) -> Option<Message> {
        let payload = match &self.change {
            Change::MemberAdded(member) => {
                serde_json::to_string(member).expect("a member is always JSON")
            }
            Change::MemberRemoved(id, _) => serde_json::json!({ "user_id": **id }).to_string(),
            Change::Count(count) => serde_json::json!({ "subscription_count": count }).to_string(),
            _ => return None,
        };
        let mut notice = Message::json(self.channel.clone(), payload);
        notice.event = Some(ByteString::from_static(self.change.name()));
        notice.extras_mut().notice = true;
        Some(notice)
    }
}

fn as_text<S: serde::Serializer>(text: &ByteString, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(text)
}

#[cfg(test)]
pub use fake::FakePresence;

#[cfg(test)]
mod fake {
    use std::collections::BTreeMap;

    use super::*;
    use crate::{Hub, testing::FakeHub};

    #[derive(Default)]
    pub struct FakePresence {
        /// Who is already there: on any channel with members, and online.
        pub others: Vec<Member>,
        pub seats: BTreeMap<Channel, Option<Member>>,
        pub reported: Vec<Activity>,
    }

    impl Presence for FakeHub {
        fn join(&mut self, join: Join) -> Result<Joined, Refusal> {
            let retained = self.subscribe(join.subscription())?;
            let FakePresence { others, seats, .. } = &mut self.presence;
            let is_new = !seats.contains_key(&join.channel);
            let members = match seats.entry(join.channel).or_insert(join.member) {
                Some(member) => others.iter().chain([&*member]).cloned().collect(),
                None => Vec::new(),
            };
            Ok(Joined { is_new, retained, members })
        }

        fn leave(&mut self, channel: &Channel) {
            self.unsubscribe(channel.as_str());
            self.presence.seats.remove(channel);
        }

        fn member_id(&self, channel: &Channel) -> Option<ByteString> {
            Some(self.presence.seats.get(channel)?.as_ref()?.id.clone())
        }

        fn sign_in(
            &mut self,
            _user: ByteString,
            watchlist: Vec<ByteString>,
        ) -> Result<Vec<UserStatus>, Refusal> {
            let status = |user| {
                let online = self.presence.others.iter().any(|other| other.id == user);
                UserStatus { user, online }
            };
            Ok(watchlist.into_iter().map(status).collect())
        }

        fn report(&mut self, activity: Activity) {
            self.presence.reported.push(activity);
        }
    }
}
