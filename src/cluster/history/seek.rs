//! Finding a place in a channel's chain. The rules' limits are applied here, by each reader, so they
//! hold exactly however late the runs beyond them are dropped.

use wirehub_protocols::Refusal;

use super::{
    ChannelHistory,
    run::{Head, Run},
};
use crate::config::channels::Policy;

/// The least that a message must have of each, to be wanted.
#[derive(Clone, Copy)]
pub struct Bounds {
    pub offset: u64,
    /// Of the bytes that the channel had before it.
    pub bytes: u64,
    pub kept_at: u64,
}

impl Bounds {
    /// What `policy` keeps of a channel whose last run is `last`.
    pub fn kept(policy: &Policy, last: &Head, now: u64) -> Self {
        Self {
            offset: last.offsets.end.saturating_sub(policy.count),
            bytes: last.bytes.end.saturating_sub(policy.bytes),
            kept_at: now.saturating_sub(u64::from(policy.seconds) * 1000),
        }
    }

    fn reach_into(&self, run: &Head) -> bool {
        run.offsets.end > self.offset && run.bytes.end > self.bytes && run.kept_at >= self.kept_at
    }
}

impl ChannelHistory {
    /// The first run that reaches `bounds`, if even the `last` does.
    pub(super) async fn seek(&self, last: &Run, bounds: Bounds) -> Result<Option<Run>, Refusal> {
        if !bounds.reach_into(&last.head) {
            return Ok(None);
        }
        // Any earlier run that does is at `low` or after, where the offsets start at `low_offset`.
        let (mut best, mut low, mut low_offset) = (last.clone(), 1, 0);
        for step in 0.. {
            let (Head { offsets, bytes, .. }, high) = (&best.head, best.link.previous);
            if high < low || offsets.start <= bounds.offset || bytes.start <= bounds.bytes {
                break;
            }
            // The oldest, and then by turns a guess from the offsets and the middle.
            let share = match step {
                0 => 0.0,
                _ if step % 2 == 0 => 0.5,
                _ => {
                    bounds.offset.saturating_sub(low_offset) as f64
                        / (offsets.start - low_offset).max(1) as f64
                }
            };
            let probe = (low + ((high - low) as f64 * share) as u64).min(high);
            match self.shelf.next(&self.key, probe).await? {
                Some(run) if run.head.epoch != best.head.epoch || run.link.sequence > high => break,
                Some(run) if !bounds.reach_into(&run.head) => {
                    (low, low_offset) =
                        (run.link.sequence + 1, run.head.offsets.end.min(offsets.start));
                }
                Some(run) if probe == low => return Ok(Some(run)),
                Some(run) => best = run,
                None => break,
            }
        }
        Ok(Some(best))
    }

    /// The offset of the first message within `bounds`, from the `run` that [`Self::seek`] gave.
    pub(super) async fn first_offset(&self, run: &Run, bounds: Bounds) -> Result<u64, Refusal> {
        let Head { offsets, bytes, .. } = &run.head;
        let (mut offset, mut before) = (offsets.start, bytes.start);
        if before < bounds.bytes {
            let Some(body) = self.shelf.chain.body(&self.key, &run.link).await? else {
                return Ok(offsets.end);
            };
            for record in run.records(&body)? {
                offset += u64::from(before < bounds.bytes);
                before += record.len() as u64;
            }
        }
        Ok(offset.max(bounds.offset))
    }
}
