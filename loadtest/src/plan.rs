//! Who subscribes to what.

use crate::check::Payload;

/// Subscribers take turns at the channels. With more channels than subscribers, each has several.
pub struct Plan {
    pub prefix: String,
    pub subscribers: usize,
    pub channels: usize,
    pub publishers: usize,
    /// Subscribe to `PREFIX.N.*` and publish on `PREFIX.N.x`.
    pub wildcards: bool,
    pub payload: Payload,
}

impl Plan {
    pub fn new(prefix: &str, subscribers: usize, channels: usize, size: usize) -> Self {
        let (prefix, payload) = (prefix.into(), Payload::new(size));
        Self { prefix, subscribers, channels, publishers: 1, wildcards: false, payload }
    }

    pub fn name(&self, channel: usize) -> String {
        format!("{}.{channel}{}", self.prefix, if self.wildcards { ".x" } else { "" })
    }

    pub fn subscriptions_of(&self, subscriber: usize) -> Vec<String> {
        let end = if self.wildcards { ".*" } else { "" };
        self.channels_of(subscriber)
            .map(|channel| format!("{}.{channel}{end}", self.prefix))
            .collect()
    }

    pub fn first_channel_of(&self, subscriber: usize) -> usize {
        subscriber % self.channels
    }

    pub fn channels_of(&self, subscriber: usize) -> impl Iterator<Item = usize> + use<> {
        (self.first_channel_of(subscriber)..self.channels).step_by(self.subscribers)
    }

    /// The place of `channel` among those of the subscriber who has `first_channel`.
    #[inline]
    pub fn slot(&self, first_channel: usize, channel: usize) -> Option<usize> {
        if channel == first_channel {
            return Some(0);
        }
        let is_own = channel < self.channels && channel % self.subscribers == first_channel;
        is_own.then(|| channel / self.subscribers)
    }

    pub fn audience_of(&self, channel: usize) -> u64 {
        self.subscribers.saturating_sub(channel).div_ceil(self.channels).max(1) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_view_of_a_plan_agrees() {
        for (subscribers, channels) in [(1, 1), (7, 1), (7, 3), (3, 7), (4, 4), (1, 5)] {
            let plan = Plan::new("test", subscribers, channels, 40);
            for channel in 0..channels {
                let mut audience = 0;
                for subscriber in 0..subscribers {
                    let slot = plan.channels_of(subscriber).position(|own| own == channel);
                    assert_eq!(plan.slot(plan.first_channel_of(subscriber), channel), slot);
                    audience += u64::from(slot.is_some());
                }
                assert_eq!(plan.audience_of(channel), audience);
            }
        }
    }
}
