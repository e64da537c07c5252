//! Messages that a bridge could not carry, told in its status.

use std::{fmt::Display, time::Duration};

use tokio::sync::watch;

use crate::upstream::status::Status;

/// A flood of losses must not become a flood of reports.
const BETWEEN_REPORTS: Duration = Duration::from_secs(1);

/// How many there have been, and the cause of the last.
#[derive(Clone)]
pub struct Losses(watch::Sender<(u64, String)>);

impl Losses {
    pub fn start(status: Status) -> Self {
        let (sender, mut losses) = watch::channel((0, String::new()));
        tokio::spawn(async move {
            while losses.changed().await.is_ok() {
                let (count, cause) = losses.borrow_and_update().clone();
                status.remark(&format!("messages lost: {count} (the last: {cause})"));
                tokio::time::sleep(BETWEEN_REPORTS).await;
            }
        });
        Self(sender)
    }

    pub fn count(&self) -> u64 {
        self.0.borrow().0
    }

    pub fn add(&self, cause: impl Display) {
        self.0.send_modify(|losses| *losses = (losses.0 + 1, cause.to_string()));
    }
}
