//! Keeps a feed's market and screens in step with what is wanted.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::sleep;

use super::{demand::Wanted, intake::Intake, screens::Screens, topic::Topic, venue::Stream};

/// Changes of demand within one tick are dealt with together.
const TICK: Duration = Duration::from_millis(50);

pub struct Tender {
    wanted: Wanted,
    intake: Intake,
    screens: Screens,
    is_idle: bool,
}

impl Tender {
    pub fn new(wanted: Wanted, intake: Intake) -> Self {
        Self { wanted, screens: Screens::new(intake.clone()), intake, is_idle: true }
    }

    pub async fn run(mut self) {
        loop {
            self.tick().await;
        }
    }

    /// Waits for the next tick, of which there are none while nothing is wanted. Returns each
    /// topic with its streams, if they may have changed.
    pub async fn tick(&mut self) -> Option<BTreeMap<Topic, Vec<Stream>>> {
        if self.is_idle {
            self.wanted.topics().await;
        }
        sleep(TICK).await;
        let news = self.wanted.news();
        if let Some(topics) = &news {
            self.is_idle = topics.is_empty();
            if let Err(cause) = self.follow(topics) {
                tracing::warn!(?cause, "a feed cannot keep up all that is wanted");
            }
        }
        self.screens.refresh();
        news
    }

    fn follow(&mut self, topics: &BTreeMap<Topic, Vec<Stream>>) -> anyhow::Result<()> {
        let wanted = topics.keys().cloned().collect();
        for channel in self.intake.with(|desk| desk.market.want(wanted))? {
            self.intake.core.broker.end_state(&channel);
        }
        self.screens.want(topics)
    }
}
