//! What has been heard from one other node, and from that, what has not.

use std::time::Instant;

use foldhash::HashMap;
use wirehub_protocols::{Channel, Qos};

use super::frame::{Last, Pulse};

/// Only a node whose audits never come reaches this. Forgetting can only add to the gaps told.
const MAX_CHANNELS: usize = 1_000_000;

/// A channel that lacks messages, and the QoS of the notice: see [`Last::gap_after`].
pub type Hole = (Channel, Qos);

pub struct Trail {
    /// `None` before the first beat.
    sound: Option<Sound>,
    /// The last run heard on each channel since then.
    heard: HashMap<Channel, u64>,
    /// Where a run did not follow the last one heard. A new subscription does that too.
    jumps: Vec<Hole>,
    needs_audit: bool,
}

/// The last point up to which nothing is unaccounted for.
#[derive(Clone, Copy)]
struct Sound {
    number: u64,
    pulse: Pulse,
    own_losses: u64,
    at: Instant,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Finding {
    /// Nothing has gone wrong. These channels jumped all the same, at some time after this.
    Sound(Vec<Hole>, Instant),
    /// These channels have lost messages, and others may have: ask for an audit since this number.
    Doubtful(Vec<Hole>, u64),
}

impl Trail {
    pub fn new() -> Self {
        Self { sound: None, heard: HashMap::default(), jumps: Vec::new(), needs_audit: false }
    }

    /// Returns the hole, if messages are known to be missing before this run.
    pub fn hear_run(
        &mut self,
        channel: &Channel,
        number: u64,
        previous: Last,
        own_losses: u64,
    ) -> Option<Hole> {
        if self.heard.len() >= MAX_CHANNELS {
            self.heard.clear();
        }
        let last = self.heard.insert(channel.clone(), number);
        let sound = self.sound?;
        let qos = previous.gap_after(last.unwrap_or(sound.number))?;
        if self.needs_audit || sound.own_losses != own_losses {
            return Some((channel.clone(), qos));
        }
        if self.jumps.len() < MAX_CHANNELS {
            self.jumps.push((channel.clone(), qos));
        }
        None
    }

    /// While `is_deaf`, this node has no subscriber who could have missed anything.
    pub fn hear_beat(
        &mut self,
        number: u64,
        pulse: Pulse,
        own_losses: u64,
        is_deaf: bool,
    ) -> Finding {
        let now = Sound { number, pulse, own_losses, at: Instant::now() };
        let sound = *self.sound.get_or_insert(Sound { number: 0, pulse: Pulse::default(), ..now });
        self.needs_audit |= pulse.beats != sound.pulse.beats + 1
            || pulse.losses != sound.pulse.losses
            || own_losses != sound.own_losses;
        self.needs_audit &= !is_deaf;
        let jumps = std::mem::take(&mut self.jumps);
        if self.needs_audit {
            return Finding::Doubtful(jumps, sound.number);
        }
        self.settle(now);
        Finding::Sound(jumps, sound.at)
    }

    /// Returns those of the audit's `channels` whose last run has not come.
    pub fn hear_audit(
        &mut self,
        number: u64,
        pulse: Pulse,
        own_losses: u64,
        channels: Vec<(Channel, Last)>,
    ) -> Vec<Hole> {
        let floor = self.sound.map_or(0, |sound| sound.number);
        let hole = |(channel, last): (Channel, Last)| {
            let qos = last.gap_after(self.heard.get(&channel).copied().unwrap_or(floor))?;
            Some((channel, qos))
        };
        let missing = channels.into_iter().filter_map(hole).collect();
        self.settle(Sound { number, pulse, own_losses, at: Instant::now() });
        missing
    }

    pub fn needs_audit(&self) -> bool {
        self.needs_audit
    }

    fn settle(&mut self, sound: Sound) {
        (self.sound, self.needs_audit) = (Some(sound), false);
        self.heard = HashMap::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pulse(beats: u64) -> Pulse {
        Pulse { beats, losses: 0 }
    }

    fn plain(run: u64) -> Last {
        Last { run, unqueued: run }
    }

    fn channels<const N: usize>(names: [&str; N]) -> [Channel; N] {
        names.map(|name| Channel::parse(name).unwrap())
    }

    #[test]
    fn a_missed_beat_leads_to_just_the_channels_that_lost_something() {
        let ([whole, middle, tail], mut trail) = (channels(["a", "b", "c"]), Trail::new());
        assert!(matches!(trail.hear_beat(100, pulse(7), 0, true), Finding::Sound(..)));
        assert_eq!(trail.hear_run(&whole, 101, plain(90), 0), None);
        // 102 was on `middle`, 103 on `tail`, and 104 was a beat.
        assert_eq!(trail.hear_run(&middle, 105, plain(102), 0), None);
        assert_eq!(
            trail.hear_beat(106, pulse(9), 0, false),
            Finding::Doubtful(vec![(middle.clone(), Qos::AtMostOnce)], 100)
        );

        let audit = vec![(whole, plain(101)), (middle, plain(105)), (tail.clone(), plain(103))];
        assert_eq!(trail.hear_audit(107, pulse(9), 0, audit), [(tail, Qos::AtMostOnce)]);
        assert!(matches!(trail.hear_beat(108, pulse(10), 0, false), Finding::Sound(..)));
    }

    #[test]
    fn after_its_own_link_broke_a_node_tells_of_a_jump_at_once() {
        let ([channel], mut trail) = (channels(["a"]), Trail::new());
        trail.hear_beat(100, pulse(7), 0, true);
        assert!(trail.hear_run(&channel, 102, plain(101), 1).is_some());
    }

    #[test]
    fn a_node_whose_first_beats_were_missed_is_audited_from_its_start() {
        let finding = Trail::new().hear_beat(50, pulse(3), 0, false);
        assert_eq!(finding, Finding::Doubtful(Vec::new(), 0));
    }
}
