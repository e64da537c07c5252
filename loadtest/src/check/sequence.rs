//! Checks the harness's own messages by their sequence numbers.

use std::{ops::Range, sync::Arc};

use super::{Batch, Check};
use crate::plan::Plan;

/// A message that fills a gap beyond this many counts as a duplicate. The run has failed anyway.
const MAX_GAPS: usize = 256;

pub struct Sequences {
    plan: Arc<Plan>,
    first_channel: usize,
    /// Where the payload began in the last packet.
    offset: usize,
    /// The number expected next, for each of this subscriber's channels and each publisher.
    next: Vec<u32>,
    /// Numbers that were skipped and may yet come, each with its index in `next`.
    gaps: Vec<(usize, Range<u32>)>,
}

impl Sequences {
    pub fn new(plan: Arc<Plan>, subscriber: usize) -> Self {
        let next = vec![0; plan.channels_of(subscriber).count() * plan.publishers];
        Self {
            first_channel: plan.first_channel_of(subscriber),
            plan,
            offset: 0,
            next,
            gaps: Vec::new(),
        }
    }

    /// How many messages were passed over. Those missing from the end cannot be known here.
    pub fn skipped(&self) -> u64 {
        self.gaps.iter().map(|(_, gap)| u64::from(gap.end.wrapping_sub(gap.start))).sum()
    }

    /// Whether the message is new.
    #[cold]
    fn out_of_turn(&mut self, stream: usize, sequence: u32, batch: &mut Batch) -> bool {
        let next = self.next[stream];
        if sequence.wrapping_sub(next).cast_signed() > 0 {
            self.next[stream] = sequence.wrapping_add(1);
            self.note_gap(stream, next..sequence);
            return true;
        }
        let filled =
            self.gaps.iter().position(|(of, gap)| *of == stream && gap.contains(&sequence));
        let Some(filled) = filled else {
            batch.faults.duplicated += 1;
            return false;
        };
        let (_, gap) = self.gaps.swap_remove(filled);
        self.note_gap(stream, gap.start..sequence);
        self.note_gap(stream, sequence + 1..gap.end);
        batch.faults.reordered += 1;
        true
    }

    fn note_gap(&mut self, stream: usize, gap: Range<u32>) {
        if gap.start != gap.end && self.gaps.len() < MAX_GAPS {
            self.gaps.push((stream, gap));
        }
    }
}

impl Check for Sequences {
    #[inline]
    fn claim(&mut self, packet: &[u8], batch: &mut Batch) -> bool {
        let plan = &*self.plan;
        let Some(offset) = plan.payload.find(packet, self.offset) else { return false };
        self.offset = offset;
        let known = plan.payload.read(&packet[offset..]).and_then(|stamp| {
            let slot = plan.slot(self.first_channel, stamp.channel as usize)?;
            let publisher =
                Some(stamp.publisher as usize).filter(|index| *index < plan.publishers)?;
            Some((stamp, slot * plan.publishers + publisher))
        });
        let Some((stamp, stream)) = known else {
            batch.faults.damaged += 1;
            return true;
        };
        if stamp.sequence == self.next[stream] {
            self.next[stream] = stamp.sequence.wrapping_add(1);
        } else if !self.out_of_turn(stream, stamp.sequence, batch) {
            return true;
        }
        batch.deliver(stamp.scheduled);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        check::{Faults, Stamp},
        clock::Tick,
    };

    /// Subscriber 0 has channels 0 and 2. Each message is a publisher, a channel and a number.
    fn check(messages: &[(u32, u32, u32)]) -> (Batch, u64) {
        let plan = Arc::new(Plan { publishers: 2, ..Plan::new("test", 2, 4, 50) });
        let mut sequences = Sequences::new(plan.clone(), 0);
        let (mut batch, mut packet) = (Batch { now: Tick(30), ..Batch::default() }, Vec::new());
        for &(publisher, channel, sequence) in messages {
            plan.payload
                .write(Stamp { publisher, channel, sequence, scheduled: Tick(10) }, &mut packet);
            assert!(sequences.claim(&packet, &mut batch));
        }
        assert!(!sequences.claim(b"someone else's message", &mut batch));
        (batch, sequences.skipped())
    }

    fn check_numbers(numbers: &[u32]) -> (u64, u64, Faults) {
        let messages: Vec<_> = numbers.iter().map(|number| (0, 0, *number)).collect();
        let (batch, skipped) = check(&messages);
        (batch.deliveries, skipped, batch.faults)
    }

    #[test]
    fn publishers_and_channels_may_interleave() {
        let (batch, skipped) = check(&[(0, 0, 0), (1, 0, 0), (0, 2, 0), (1, 0, 1), (0, 0, 1)]);
        assert_eq!((batch.deliveries, skipped, batch.faults), (5, 0, Faults::default()));
        assert_eq!(batch.latencies, [(20, 5)]);
    }

    #[test]
    fn loss_is_caught() {
        assert_eq!(check_numbers(&[1, 2, 5]), (3, 3, Faults::default()));
    }

    #[test]
    fn a_duplicate_is_caught_and_does_not_make_up_for_a_loss() {
        assert_eq!(
            check_numbers(&[0, 2, 2, 0]),
            (2, 1, Faults { duplicated: 2, ..Faults::default() })
        );
    }

    #[test]
    fn reordering_is_told_from_loss_and_duplicates() {
        let faults = Faults { reordered: 3, duplicated: 1, ..Faults::default() };
        assert_eq!(check_numbers(&[0, 4, 2, 2, 1, 3, 5]), (6, 0, faults));
    }

    #[test]
    fn a_message_for_someone_else_is_caught() {
        let (batch, _) = check(&[(0, 1, 0), (0, 4, 0), (2, 0, 0)]);
        assert_eq!((batch.deliveries, batch.faults.damaged), (0, 3));
    }
}
