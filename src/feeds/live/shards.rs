//! Spreads streams over as many connections as the venue's limits call for.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::{
    FutureExt,
    future::{AbortHandle, abortable},
};
use tokio::sync::watch;

use super::{
    Live,
    connection::Connection,
    streams::{Order, Orders},
};
use crate::{
    feeds::{
        topic::{Data, Topic},
        venue::Stream,
    },
    upstream::{status::Status, supervisor::supervise},
};

const MAX_CONNECTIONS: usize = 50;

pub struct Shards {
    live: Arc<Live>,
    status: Status,
    shards: Vec<Shard>,
    /// A wanted stream that no connection has room for.
    homeless: Option<Stream>,
    last_generation: u64,
}

struct Shard {
    lane: String,
    orders: watch::Sender<Orders>,
    status: Status,
    task: AbortHandle,
}

impl Shards {
    pub fn new(live: Arc<Live>, status: Status) -> Self {
        Self { live, status, shards: Vec::new(), homeless: None, last_generation: 0 }
    }

    /// A stream stays where it is, since moving it would leave a hole.
    pub fn place(&mut self, topics: &BTreeMap<Topic, Vec<Stream>>) {
        let mut books: BTreeMap<&Stream, Option<&String>> = BTreeMap::new();
        for (topic, stream) in
            topics.iter().flat_map(|(topic, all)| all.iter().map(move |it| (topic, it)))
        {
            let book = books.entry(stream).or_default();
            if let Topic::Symbol(key, view) = topic
                && view.data() == Data::Book
            {
                *book = Some(key);
            }
        }
        self.last_generation += 1;
        let generation = self.last_generation;
        let order = |book: Option<&String>| Order { book: book.cloned(), generation, opening: 0 };

        let mut plans: Vec<Orders> =
            self.shards.iter().map(|it| it.orders.borrow().clone()).collect();
        for plan in &mut plans {
            plan.retain(|stream, placed| {
                let wanted = books.remove(stream);
                if let Some(book) = wanted.filter(|book| *book != placed.book.as_ref()) {
                    *placed = Order { opening: placed.opening, ..order(book) };
                }
                wanted.is_some()
            });
        }
        self.homeless = None;
        for (stream, book) in books {
            match self.room_for(stream, &mut plans) {
                Some(index) => drop(plans[index].insert(stream.clone(), order(book))),
                None => self.homeless = Some(stream.clone()),
            }
        }
        for (shard, plan) in self.shards.iter().zip(plans) {
            if *shard.orders.borrow() != plan {
                shard.orders.send_replace(plan);
            }
        }
    }

    pub fn placed(&self) -> Orders {
        self.shards.iter().flat_map(|shard| shard.orders.borrow().clone()).collect()
    }

    /// Has the stream's connection ask for its book again.
    pub fn resubscribe(&mut self, stream: &str) {
        self.last_generation += 1;
        self.amend(stream, |order| order.generation = self.last_generation);
    }

    /// Has the stream's connection close it and open it again.
    pub fn reopen(&mut self, stream: &str) {
        self.amend(stream, |order| order.opening += 1);
    }

    pub fn complaint(&self) -> Option<String> {
        let stream = self.homeless.as_ref()?;
        Some(format!("{stream} would need more than the limit of {MAX_CONNECTIONS} connections"))
    }

    fn amend(&self, stream: &str, change: impl Fn(&mut Order)) {
        for shard in &self.shards {
            shard.orders.send_if_modified(|orders| orders.get_mut(stream).map(&change).is_some());
        }
    }

    fn room_for(&mut self, stream: &str, plans: &mut Vec<Orders>) -> Option<usize> {
        let venue = self.live.venue;
        let (lane, capacity) = (venue.lane(stream), venue.rules().streams_a_connection);
        let has_room =
            |(shard, plan): (&Shard, &Orders)| shard.lane == lane && plan.len() < capacity;
        if let Some(index) = self.shards.iter().zip(&*plans).position(has_room) {
            return Some(index);
        }
        let unused =
            plans.iter().position(Orders::is_empty).filter(|_| plans.len() == MAX_CONNECTIONS);
        let index = unused.or((plans.len() < MAX_CONNECTIONS).then_some(plans.len()))?;
        let (orders, ordered) = watch::channel(Orders::new());
        let connection = Connection::new(self.live.clone(), lane.to_owned(), ordered);
        let status = self
            .shards
            .get(index)
            .map_or_else(|| self.status.another_part(), |it| it.status.clone());
        let (supervised, task) = abortable(supervise(connection, status.clone()));
        self.live.tasks.spawn(supervised.map(drop));
        let shard = Shard { lane: lane.to_owned(), orders, status, task };
        match self.shards.get_mut(index) {
            Some(unused) => std::mem::replace(unused, shard).task.abort(),
            None => {
                self.shards.push(shard);
                plans.push(Orders::new());
            }
        }
        Some(index)
    }
}
