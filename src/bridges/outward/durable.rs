//! Fills a buffer from the history of durable channels, a page at a time.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::Buffer;

/// In a cluster, word of a new message may be lost, and reading may fail for a while.
const LOOK_EVERY: Duration = Duration::from_secs(5);

impl Buffer {
    /// Keeps a page ready, starting from what is confirmed.
    pub(super) async fn read_durable(&self) {
        self.line.lock().give_back(|_| true);
        let Some(mut pages) = self.cursors.pages().await else { return };
        loop {
            let channels = pages.channels().await.into_iter().filter(|channel| self.hears(channel));
            let channels: Vec<_> = channels.collect();
            self.line.lock().behind.extend(channels);
            let next_look = Instant::now() + LOOK_EVERY;
            while !self.is_shared || Instant::now() < next_look {
                let Some(channel) = self.line.lock().next_behind() else {
                    let next_look =
                        if self.is_shared { next_look } else { Instant::now() + LOOK_EVERY };
                    _ = timeout_at(next_look, self.wants_page.notified()).await;
                    continue;
                };
                let (mut page, has_more) = pages.next(&channel, &self.losses).await;
                for gap in page
                    .extract_if(.., |it| it.extras().gap.is_some())
                    .flat_map(|it| it.extras().gap)
                {
                    self.losses.add(format_args!("{channel:?} has a gap: {}", gap.as_str()));
                }
                let mut line = self.line.lock();
                line.page = page.into();
                line.behind.extend(has_more.then_some(channel));
                self.changed.notify_one();
            }
        }
    }
}
