//! What may still be sent to a venue. It is told the time, and does no I/O.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use reqwest::header::HeaderMap;

/// A request reaches the venue later than it is counted here, so it is remembered for longer.
const TRANSIT: Duration = Duration::from_secs(1);

/// The limits of one pool, which every feed that names it shares.
pub struct Limits {
    pub pool: &'static str,
    pub rates: &'static [Rate],
}

pub struct Rate {
    pub limit: u32,
    pub seconds: u64,
    /// The header in which the venue says how much is used, by this hub and by others.
    pub header: Option<&'static str>,
}

pub struct Budget {
    meters: Vec<Meter>,
    paused_until: Option<Instant>,
}

/// A sliding window, which keeps within the limit wherever the venue's own windows begin.
struct Meter {
    rate: &'static Rate,
    /// Amounts, by when they leave the window.
    spent: VecDeque<(Instant, u32)>,
    /// The venue's last count, with what was spent since, and when that has surely lapsed.
    reported: Option<(Instant, u32)>,
    last_spent: Option<Instant>,
}

impl Budget {
    pub fn new(limits: &'static Limits) -> Self {
        let meter = |rate| Meter { rate, spent: VecDeque::new(), reported: None, last_spent: None };
        Self { meters: limits.rates.iter().map(meter).collect(), paused_until: None }
    }

    /// How long until `cost` fits in `percent` of each limit, if it does not now.
    pub fn wait(&self, cost: u32, percent: u32, now: Instant) -> Option<Duration> {
        let ends = self.meters.iter().filter_map(|meter| meter.full_until(cost, percent));
        ends.chain(self.paused_until).max().filter(|end| *end > now).map(|end| end - now)
    }

    pub fn spend(&mut self, cost: u32, now: Instant) {
        self.meters.iter_mut().for_each(|meter| meter.spend(cost, now));
    }

    /// Takes in the counts of an answer to a request that was sent at `sent`.
    pub fn observe(&mut self, headers: &HeaderMap, sent: Instant, now: Instant) {
        for meter in &mut self.meters {
            let count = |name| headers.get(name)?.to_str().ok()?.parse::<u32>().ok();
            let Some(used) = meter.rate.header.and_then(count) else { continue };
            // Answers overtake each other, and a count lacks the requests behind its own: only the
            // latest request, if it was sent after the last count, can lower it.
            let span = meter.span();
            let is_latest = meter.last_spent <= Some(sent);
            let is_newer = |(lapses, last): (Instant, u32)| {
                used > last || now >= lapses || is_latest && sent + span >= lapses
            };
            if meter.reported.is_none_or(is_newer) {
                meter.reported = Some((now + span, used));
            }
        }
    }

    pub fn pause(&mut self, until: Instant) {
        self.paused_until = self.paused_until.max(Some(until));
    }
}

impl Meter {
    fn span(&self) -> Duration {
        Duration::from_secs(self.rate.seconds)
    }

    /// The answer may lie in the past.
    fn full_until(&self, cost: u32, percent: u32) -> Option<Instant> {
        let room = (self.rate.limit * percent / 100).saturating_sub(cost);
        let mut newer = 0;
        let own = self.spent.iter().rev().find(|(_, amount)| {
            newer += amount;
            newer > room
        });
        let reported = self.reported.filter(|(_, used)| *used > room);
        own.copied().into_iter().chain(reported).map(|(end, _)| end).max()
    }

    fn spend(&mut self, cost: u32, now: Instant) {
        self.last_spent = self.last_spent.max(Some(now));
        self.spent.retain(|(leaves, _)| *leaves > now);
        let (leaves, grain) = (now + self.span() + TRANSIT, self.span() / 100);
        match self.spent.back_mut() {
            Some((last, amount)) if *last >= leaves => *amount += cost,
            _ => self.spent.push_back((leaves + grain, cost)),
        }
        if let Some((_, used)) = &mut self.reported {
            *used = used.saturating_add(cost);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: Limits =
        Limits { pool: "test", rates: &[Rate { limit: 100, seconds: 60, header: Some("used") }] };

    fn clock() -> impl Fn(u64) -> Instant {
        let start = Instant::now();
        move |seconds| start + Duration::from_secs(seconds)
    }

    fn used(count: u32) -> HeaderMap {
        HeaderMap::from_iter([("used".parse().unwrap(), count.into())])
    }

    #[test]
    fn no_minute_holds_more_than_the_limit() {
        let (mut budget, at, mut sent) = (Budget::new(&LIMITS), clock(), Vec::new());
        for second in 0..600 {
            while budget.wait(7, 100, at(second)).is_none() {
                budget.spend(7, at(second));
                sent.push(second);
            }
        }
        assert!(sent.windows(15).all(|run| run[14] - run[0] > 60));
        assert_eq!(sent.len(), 14 * 10);
    }

    #[test]
    fn a_share_leaves_the_rest_to_others() {
        let (mut budget, at) = (Budget::new(&LIMITS), clock());
        budget.spend(50, at(0));
        budget.spend(30, at(20));
        assert_eq!(budget.wait(1, 80, at(30)).unwrap().as_secs(), 31);
        assert_eq!(budget.wait(20, 100, at(30)), None);
    }

    #[test]
    fn the_venues_count_holds_until_a_newer_one_or_its_end() {
        let (mut budget, at) = (Budget::new(&LIMITS), clock());
        budget.observe(&used(95), at(0), at(1));
        budget.observe(&used(10), at(0), at(2));
        assert_eq!(budget.wait(6, 100, at(2)), Some(Duration::from_secs(59)));
        assert_eq!(budget.wait(6, 100, at(61)), None);
        budget.observe(&used(10), at(3), at(4));
        assert_eq!(budget.wait(6, 100, at(4)), None);
    }

    #[test]
    fn a_count_does_not_forget_the_requests_behind_its_own() {
        let (mut budget, at) = (Budget::new(&LIMITS), clock());
        budget.observe(&used(50), at(0), at(1));
        budget.spend(10, at(2));
        budget.spend(40, at(3));
        budget.observe(&used(60), at(2), at(4));
        assert!(budget.wait(1, 100, at(4)).is_some());
        budget.observe(&used(40), at(3), at(5));
        assert_eq!(budget.wait(1, 100, at(5)), None);
    }

    #[test]
    fn a_pause_is_never_shortened() {
        let (mut budget, at) = (Budget::new(&LIMITS), clock());
        budget.pause(at(120));
        budget.pause(at(5));
        assert_eq!(budget.wait(0, 100, at(20)), Some(Duration::from_secs(100)));
    }
}
