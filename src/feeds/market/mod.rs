//! What a feed knows of its venue's symbols. Decoders tell it what happened, and it makes the
//! messages. It touches no socket, file or clock.

mod book;
mod keeping;
mod levels;
mod number;
mod shapes;
#[cfg(test)]
mod tests;

use std::{collections::BTreeSet, sync::Arc};

use anyhow::{Result, ensure};
use bytes::{Bytes, BytesMut};
use foldhash::{HashMap, fast::RandomState};
use indexmap::IndexMap;
use wirehub_protocols::{Channel, Message, State};

pub use self::{
    book::{Book, Hunger, Place, Shown},
    levels::{Levels, Version, spell_stale},
    number::Number,
    shapes::{Candle, Level, Sides, Ticker, Trade},
};
use super::topic::{self, Topic, View};

/// Symbols and streams are named from outside, so they need a bound.
const MAX_NAMES: usize = 50_000;

/// Payloads are cut from buffers of this size.
const SPACE_BYTES: usize = 16 << 10;

pub struct Market {
    feed: String,
    /// Whether all that is heard is kept up, as in a replay, or only what is wanted.
    keeps_all: bool,
    wanted: BTreeSet<Topic>,
    /// By key.
    listings: IndexMap<Box<str>, Listing, RandomState>,
    /// The streams that have been heard.
    streams: HashMap<Box<str>, Channel>,
    /// The listings whose book or ticker the batch may have changed.
    touched: Vec<usize>,
    batch: Batch,
    key: String,
    /// When the frame that is being decoded came, in Unix milliseconds.
    pub now: u64,
    /// Rises with each change to any ticker.
    pub ticker_changes: u64,
}

/// The messages that have yet to be published.
#[derive(Default)]
struct Batch {
    messages: Vec<Message>,
    space: BytesMut,
    last_ticket: u64,
}

struct Listing {
    /// As the venue spells it.
    symbol: Arc<str>,
    trades: Channel,
    last_trade_id: Option<u64>,
    ticker: Ticker,
    ticker_outlet: Outlet,
    last_ticker_in_batch: Option<usize>,
    /// By interval, with how many have closed.
    candles: Vec<(&'static str, Outlet, u64)>,
    book: Option<Book>,
}

/// A channel whose messages are last values.
struct Outlet {
    channel: Channel,
    /// Whether the broker keeps them. It must not where nobody would tell it when they stop.
    is_kept: bool,
}

impl Market {
    pub fn new(feed: &str, keeps_all: bool) -> Self {
        Self {
            feed: feed.to_owned(),
            keeps_all,
            wanted: BTreeSet::new(),
            listings: IndexMap::default(),
            streams: HashMap::default(),
            touched: Vec::new(),
            batch: Batch::default(),
            key: String::new(),
            now: 0,
            ticker_changes: 0,
        }
    }

    pub fn raw(&mut self, stream: &str, payload: Bytes) -> Result<()> {
        if let Some(channel) = self.streams.get(stream) {
            self.batch.push(channel, payload, false);
            return Ok(());
        }
        if self.streams.len() == MAX_NAMES {
            self.streams.clear();
        }
        self.streams.insert(stream.into(), self.channel(&Topic::Raw(stream.to_owned()))?);
        self.raw(stream, payload)
    }

    pub fn trade(&mut self, symbol: &str, trade: &Trade<'_>) -> Result<()> {
        let index = self.list(symbol)?;
        let payload = trade.spell(symbol, self.batch.space());
        self.batch.push(&self.listings[index].trades, payload, false);
        Ok(())
    }

    /// For a venue whose trade ids rise, and which repeats the last trade to a new connection.
    pub fn is_new_trade(&mut self, symbol: &str, id: u64) -> Result<bool> {
        let index = self.list(symbol)?;
        let last = &mut self.listings[index].last_trade_id;
        let is_new = Some(id) > *last;
        *last = Some(id).max(*last);
        Ok(is_new)
    }

    pub fn ticker(&mut self, symbol: &str, news: Ticker) -> Result<()> {
        let index = self.list(symbol)?;
        let Listing { ticker, ticker_outlet: outlet, last_ticker_in_batch, .. } =
            &mut self.listings[index];
        ticker.merge(Ticker { time: news.time.or(Some(self.now)), ..news });
        self.ticker_changes += 1;
        let payload = ticker.spell(symbol, self.batch.space());
        if outlet.is_kept && last_ticker_in_batch.replace(self.batch.messages.len()).is_none() {
            self.touched.push(index);
        }
        self.batch.push(&outlet.channel, payload, false);
        Ok(())
    }

    pub fn candle(&mut self, symbol: &str, candle: &Candle) -> Result<()> {
        let index = self.list(symbol)?;
        let candles = &mut self.listings[index].candles;
        let Some((_, outlet, closed)) = candles.iter_mut().find(|it| it.0 == candle.interval)
        else {
            let outlet = self.outlet(View::Candles(candle.interval))?;
            self.listings[index].candles.push((candle.interval, outlet, 0));
            return self.candle(symbol, candle);
        };
        *closed += u64::from(candle.is_closed);
        let payload = candle.spell(symbol, *closed, self.batch.space());
        self.batch.push(&outlet.channel, payload, outlet.is_kept);
        Ok(())
    }

    pub fn change_book(&mut self, symbol: &str, place: Place, changes: Sides) -> Result<()> {
        self.with_book(symbol, |book, batch| book.change(place, changes, batch))
    }

    /// See [`Book::join`].
    pub fn join_book(&mut self, symbol: &str, position: u64, sides: &Sides) -> Result<()> {
        self.with_book(symbol, |book, batch| book.join(position, sides, batch))
    }

    /// See [`Book::restart`].
    pub fn restart_book(&mut self, symbol: &str, position: u64, sides: &Sides) -> Result<()> {
        self.with_book(symbol, |book, batch| book.restart(position, sides, batch))
    }

    /// See [`Book::replace`].
    pub fn replace_book(&mut self, symbol: &str, sides: &Sides) -> Result<()> {
        self.with_book(symbol, |book, batch| book.replace(sides, batch))
    }

    pub fn give_up_book(&mut self, symbol: &str, reason: &str) -> Result<()> {
        self.with_book(symbol, |book, batch| book.give_up(reason, batch))
    }

    /// Does something to the book with this key, if it is kept.
    pub fn tell_book(&mut self, key: &str, news: News<'_>) {
        let book = self.listings.get_mut(key).and_then(|listing| listing.book.as_mut());
        match (book, news) {
            (None, _) => {}
            (Some(book), News::Opened) => book.open(&mut self.batch),
            (Some(book), News::Doubtful(reason)) => book.give_up(reason, &mut self.batch),
            (Some(book), News::Closed(reason)) => book.close(reason, &mut self.batch),
            (Some(book), News::Refused(reason)) => book.excuse(reason, &mut self.batch),
        }
    }

    pub fn book(&self, key: &str) -> Option<&Book> {
        self.listings.get(key)?.book.as_ref()
    }

    pub fn tickers(&self) -> impl Iterator<Item = (&str, Ticker)> {
        let tickers = self.listings.values().map(|listing| (&*listing.symbol, listing.ticker));
        tickers.filter(|(_, ticker)| ticker.time.is_some())
    }

    pub fn has_heard(&self, stream: &str) -> bool {
        self.streams.contains_key(stream)
    }

    pub fn wants(&self, topic: &Topic) -> bool {
        self.wanted.contains(topic)
    }

    /// Tells every book the same.
    pub fn tell_books(&mut self, news: News<'_>) {
        for key in self.listings.keys().cloned().collect::<Vec<_>>() {
            self.tell_book(&key, news);
        }
    }

    /// For a capture that plays once more.
    pub fn rewind(&mut self) {
        self.tell_books(News::Closed("the capture starts again"));
        self.listings.values_mut().for_each(|listing| listing.last_trade_id = None);
    }

    /// The messages since the last call, which the caller takes away. No subscriber starts in the
    /// middle of a batch, so only a channel's last message needs the state.
    pub fn finish_batch(&mut self) -> &mut Vec<Message> {
        for index in self.touched.drain(..) {
            let listing = &mut self.listings[index];
            if let Some(last) = listing.last_ticker_in_batch.take() {
                self.batch.messages[last].extras_mut().state = Some(State::Itself);
            }
            if let Some(book) = &mut listing.book {
                book.attach_state(&mut self.batch.messages);
            }
        }
        &mut self.batch.messages
    }

    pub fn channel(&self, topic: &Topic) -> Result<Channel> {
        Ok(Channel::parse(&format!("{}.{topic}", self.feed))?)
    }

    fn with_book(&mut self, symbol: &str, act: impl FnOnce(&mut Book, &mut Batch)) -> Result<()> {
        let index = self.list(symbol)?;
        if let Some(book) = &mut self.listings[index].book {
            act(book, &mut self.batch);
            self.touched.push(index);
        }
        Ok(())
    }

    /// The index of a symbol's listing, whose key is left in `self.key`.
    fn list(&mut self, symbol: &str) -> Result<usize> {
        self.key.clear();
        topic::write_key(symbol, &mut self.key);
        if let Some((index, _, listing)) = self.listings.get_full_mut(&*self.key) {
            if *listing.symbol != *symbol {
                listing.symbol = symbol.into();
                listing.book.iter_mut().for_each(|book| book.symbol = symbol.into());
            }
            return Ok(index);
        }
        ensure!(self.listings.len() < MAX_NAMES, "the venue has more than {MAX_NAMES} symbols");
        let book = self.outlet(View::Book)?.channel;
        let listing = Listing {
            symbol: symbol.into(),
            trades: self.outlet(View::Trades)?.channel,
            last_trade_id: None,
            ticker: Ticker::default(),
            ticker_outlet: self.outlet(View::Ticker)?,
            last_ticker_in_batch: None,
            candles: Vec::new(),
            book: self.keeps_all.then(|| Book::new(symbol.into(), book)),
        };
        Ok(self.listings.insert_full(self.key.as_str().into(), listing).0)
    }

    /// Of the symbol that was listed last.
    fn outlet(&self, view: View) -> Result<Outlet> {
        let topic = Topic::Symbol(self.key.clone(), view);
        Ok(Outlet { channel: self.channel(&topic)?, is_kept: self.keeps_all || self.wants(&topic) })
    }
}

/// What has become of a book's stream.
#[derive(Clone, Copy)]
pub enum News<'a> {
    Opened,
    /// It may have lost a change.
    Doubtful(&'a str),
    Closed(&'a str),
    Refused(&'a str),
}

impl News<'_> {
    pub const LINK_LOST: Self = Self::Closed("the connection to the venue was lost");
}

impl Batch {
    /// An empty buffer, with room for most payloads.
    fn space(&mut self) -> &mut BytesMut {
        if self.space.capacity() < SPACE_BYTES / 16 {
            self.space = BytesMut::with_capacity(SPACE_BYTES);
        }
        &mut self.space
    }

    fn push(&mut self, channel: &Channel, payload: Bytes, is_state: bool) {
        let mut message = Message::json(channel.clone(), payload);
        if is_state {
            message.extras_mut().state = Some(State::Itself);
        }
        self.messages.push(message);
    }

    fn ticket(&mut self) -> u64 {
        self.last_ticket += 1;
        self.last_ticket
    }
}
