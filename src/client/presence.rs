//! A connection's seats and its sign-in, which it holds in its application's realm.

use std::sync::Arc;

use bytestring::ByteString;
use smallvec::SmallVec;
use wirehub_protocols::{
    Authority, Channel, Hub, Refusal,
    presence::{Activity, Departure, Join, Joined, Presence, Spread, UserStatus},
};

use super::Client;
use crate::broker::presence::{Realm, Seat, Step};

/// Empty for a connection that has entered no realm.
#[derive(Default)]
pub struct State(Option<Box<Attendance>>);

struct Attendance {
    realm: Arc<dyn Realm>,
    /// Sorted by channel. No more than the connection's subscriptions, and most often one.
    seats: SmallVec<[Seat; 1]>,
    user: Option<ByteString>,
}

impl Client {
    /// Returns whether the realm has room for this connection.
    pub fn enter(&mut self, realm: Arc<dyn Realm>) -> bool {
        let has_room = realm.connect();
        if has_room {
            self.await_realm(&*realm, Step::Connected);
            self.presence.0 =
                Some(Box::new(Attendance { realm, seats: SmallVec::new(), user: None }));
        }
        has_room
    }

    pub(super) fn leave_presence(&mut self) {
        let Some(attendance) = self.presence.0.take() else { return };
        let Attendance { realm, seats, user } = *attendance;
        for seat in &seats {
            realm.leave(seat, Departure::Disconnected);
        }
        if let Some(user) = user {
            realm.sign_out(self.outbox.id, &user);
        }
        realm.disconnect();
    }

    fn await_realm(&mut self, realm: &dyn Realm, step: Step) {
        if let Some(receipt) = realm.settled(step) {
            self.await_receipt(receipt);
        }
    }
}

impl Presence for Client {
    fn join(&mut self, mut join: Join) -> Result<Joined, Refusal> {
        let attendance = self.presence.attendance()?;
        let realm = attendance.realm.clone();
        let Err(place) = attendance.find(&join.channel) else {
            let members = realm.members(&join.channel);
            return Ok(Joined { is_new: false, retained: 0, members });
        };
        let step = if join.member.is_some() { Step::BecameMember } else { Step::Counted };
        if step == Step::BecameMember {
            realm.check()?;
        }
        let seat = Seat { channel: join.channel.clone(), member: join.member.take().map(Box::new) };
        let mut retained = 0;
        let members = realm.join(self.outbox.id, &seat, &mut || {
            self.subscribe(join.subscription()).map(|count| retained = count)
        })?;
        self.presence.attendance()?.seats.insert(place, seat);
        self.await_realm(&*realm, step);
        Ok(Joined { is_new: true, retained, members })
    }

    fn leave(&mut self, channel: &Channel) {
        self.unsubscribe(channel.as_str());
        if let Ok(attendance) = self.presence.attendance()
            && let Ok(index) = attendance.find(channel)
        {
            attendance.realm.leave(&attendance.seats.remove(index), Departure::Unsubscribed);
        }
    }

    fn member_id(&self, channel: &Channel) -> Option<ByteString> {
        let attendance = self.presence.0.as_ref()?;
        Some(attendance.seats[attendance.find(channel).ok()?].member.as_ref()?.id.clone())
    }

    fn sign_in(
        &mut self,
        user: ByteString,
        watchlist: Vec<ByteString>,
    ) -> Result<Vec<UserStatus>, Refusal> {
        let attendance = self.presence.attendance()?;
        let realm = attendance.realm.clone();
        if !watchlist.is_empty() {
            realm.check()?;
        }
        if let Some(other) = attendance.user.replace(user.clone()).filter(|old| *old != user) {
            realm.sign_out(self.outbox.id, &other);
        }
        let statuses = realm.sign_in(&self.outbox, &user, watchlist);
        self.await_realm(&*realm, Step::Counted);
        Ok(statuses)
    }

    fn report(&mut self, activity: Activity) {
        if let Ok(attendance) = self.presence.attendance() {
            attendance.realm.report(&activity);
        }
    }

    fn spread(&mut self, Spread { mut message, spared, limit }: Spread) {
        let (Some(cluster), Ok(who)) = (self.core.cluster.clone(), self.identity().cloned()) else {
            return;
        };
        let core = self.core.clone();
        message.origin = Some(self.outbox.id);
        self.await_receipt(Box::pin(async move {
            let most = spared.len() + limit + 1;
            let mut channels = cluster.channels_elsewhere(&message.channel, most).await;
            spared.iter().for_each(|channel| _ = channels.remove(channel));
            if channels.len() > limit {
                let cause = "the mask matches too many channels on the cluster's other nodes";
                return Err(Refusal::OverLimit(cause.into()));
            }
            let copies = channels.into_iter().filter_map(|channel| {
                let mut copy = message.clone();
                copy.channel = channel;
                core.admit(&who, Authority::Grant, &copy).is_ok().then_some(copy)
            });
            let published = core.broker.publish(&mut copies.collect());
            published.accepted().await
        }));
    }
}

impl State {
    fn attendance(&mut self) -> Result<&mut Attendance, Refusal> {
        self.0
            .as_deref_mut()
            .ok_or_else(|| Refusal::Forbidden("use presence without an app".into()))
    }
}

impl Attendance {
    /// Where the seat on `channel` is, or would be.
    fn find(&self, channel: &Channel) -> Result<usize, usize> {
        self.seats.binary_search_by(|seat| seat.channel.cmp(channel))
    }
}
