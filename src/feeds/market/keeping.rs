//! Which books and last values a live feed keeps up: those that somebody wants.

use std::collections::BTreeSet;

use anyhow::Result;
use foldhash::HashMap;
use wirehub_protocols::Channel;

use super::{Batch, Book, Listing, Market, Ticker};
use crate::feeds::topic::{Data, Topic, View};

impl Market {
    /// Starts and stops keeping things up. Returns the channels whose state is to be forgotten,
    /// once the batch is published. The batch must be empty.
    pub fn want(&mut self, wanted: BTreeSet<Topic>) -> Result<Vec<Channel>> {
        let before = std::mem::replace(&mut self.wanted, wanted);
        if self.keeps_all {
            return Ok(Vec::new());
        }
        let mut views: HashMap<String, Vec<View>> = HashMap::default();
        for topic in &self.wanted {
            if let Topic::Symbol(key, view) = topic {
                views.entry(key.clone()).or_default().push(*view);
            }
        }
        let mut forgotten = Vec::new();
        for topic in before.difference(&self.wanted) {
            let Topic::Symbol(key, view) = topic else { continue };
            let is_still_needed = |other: &View| other.data() == view.data();
            if *view != View::Trades
                && !views.get(key).is_some_and(|views| views.iter().any(is_still_needed))
            {
                let view = if view.data() == Data::Book { View::Book } else { *view };
                forgotten.push(self.channel(&Topic::Symbol(key.clone(), view))?);
            }
        }
        for key in views.keys() {
            if !self.listings.contains_key(&**key) {
                self.list(key)?;
            }
        }
        for (key, listing) in &mut self.listings {
            let views = views.get(&**key).map_or(&[][..], Vec::as_slice);
            listing.keep(&self.feed, key, views, &mut self.batch)?;
        }
        if !self.wants(&Topic::TickerTable) {
            self.listings.retain(|key, _| views.contains_key(&**key));
        }
        Ok(forgotten)
    }
}

impl Listing {
    fn keep(&mut self, feed: &str, key: &str, views: &[View], batch: &mut Batch) -> Result<()> {
        let was_kept = self.ticker_outlet.is_kept;
        self.ticker_outlet.is_kept = views.contains(&View::Ticker);
        if was_kept && !self.ticker_outlet.is_kept {
            self.ticker = Ticker::default();
        }
        for (interval, outlet, _) in &mut self.candles {
            outlet.is_kept = views.contains(&View::Candles(interval));
        }
        if !views.iter().any(|view| view.data() == Data::Book) {
            // For a subscriber that has come at this very moment.
            self.book.take().iter_mut().for_each(|book| book.close("it was closed", batch));
        } else if self.book.is_none() {
            let topic = Topic::Symbol(key.to_owned(), View::Book);
            let channel = Channel::parse(&format!("{feed}.{topic}"))?;
            self.book = Some(Book::new(self.symbol.clone(), channel));
        }
        Ok(())
    }
}
