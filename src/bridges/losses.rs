//! Messages that a bridge could not carry, told in its status.

use std::{fmt::Display, time::Duration};

use tokio::sync::watch;

use crate::upstream::status::Status;

/// A flood of losses must not become a flood of reports.
const BETWEEN_REPORTS: Duration = Duration::from_secs(1);

/// How many there have been, and the cause of the last.
#[derive(Default)]
pub struct Losses(watch::Sender<(u64, String)>);

impl Losses {
    pub fn report(&self, status: Status) -> impl Future<Output = ()> + use<> {
        let mut losses = self.0.subscribe();
        async move {
            let mut told = 0;
            while let Ok(news) =
                losses.wait_for(|(count, _)| *count > told).await.map(|it| it.clone())
            {
                let (count, cause) = news;
                status.remark(&format!("messages lost: {count} (the last: {cause})"));
                told = count;
                tokio::time::sleep(BETWEEN_REPORTS).await;
            }
        }
    }

    pub fn count(&self) -> u64 {
        self.0.borrow().0
    }

    /// How many more than `known` there are, and the cause of the last.
    pub fn since(&self, known: u64) -> Option<(u64, String)> {
        let (count, cause) = &*self.0.borrow();
        (*count > known).then(|| (count - known, cause.clone()))
    }

    pub fn add(&self, cause: impl Display) {
        self.add_many(1, cause.to_string());
    }

    pub fn add_many(&self, count: u64, cause: String) {
        self.0.send_modify(|losses| *losses = (losses.0 + count, cause));
    }
}
