use std::time::{Duration, Instant};

use super::{
    circuit::{Circuit, State, Ticket, Verdict, Verdict::*},
    *,
};

struct Bench {
    circuit: Circuit,
    policy: Policy,
    now: Instant,
}

impl Bench {
    fn new(settings: &str) -> Self {
        let policy = toml::from_str::<BreakerConfig>(settings).unwrap().policy("key");
        Self { circuit: Circuit::new(), policy, now: Instant::now() }
    }

    fn admit(&mut self) -> Result<Ticket, Duration> {
        self.circuit.admit(&self.policy, self.now)
    }

    fn record(&mut self, ticket: Ticket, verdict: Verdict) -> State {
        self.circuit.record(&self.policy, ticket, verdict, self.now);
        self.circuit.state(self.now)
    }

    fn call(&mut self, verdict: Verdict, seconds: u64) -> State {
        let ticket = self.admit().unwrap();
        self.wait(seconds);
        self.record(ticket, verdict)
    }

    fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
    }
}

#[test]
fn failures_open_it_while_they_are_in_the_window() {
    let mut bench = Bench::new("failures = 3");
    for _ in 0..6 {
        assert_eq!(bench.call(Failure, 31), State::Closed);
    }
    assert_eq!(bench.call(Success, 0), State::Closed);
    assert_eq!(bench.call(Failure, 0), State::Open);
    bench.wait(10);
    assert_eq!(bench.admit().unwrap_err(), Duration::from_secs(20));
}

#[test]
fn rates_apply_from_the_least_number_of_calls() {
    let mut bench = Bench::new("failures = 0\nmin_calls = 4");
    let states = [Failure, Failure, Success, Ignored, Success].map(|it| bench.call(it, 0));
    assert_eq!(states[3..], [State::Closed, State::Open]);

    let mut bench = Bench::new("slow_percent = 75\nmin_calls = 2");
    let states = [3, 4, 4, 4].map(|seconds| bench.call(Success, seconds));
    assert_eq!(states[2..], [State::Closed, State::Open]);
    bench.wait(30);
    assert_eq!(bench.call(Success, 4), State::Open);
}

#[test]
fn trials_are_few_and_all_must_pass() {
    let mut bench = Bench::new("failures = 1\ntrial_calls = 2");
    bench.call(Failure, 0);
    bench.wait(30);
    assert_eq!([Success, Failure].map(|it| bench.call(it, 0)), [State::HalfOpen, State::Open]);
    bench.wait(30);
    let [first, second] = [(); 2].map(|()| bench.admit().unwrap());
    assert!(bench.admit().is_err());
    assert_eq!(bench.record(first, Ignored), State::HalfOpen);
    assert_eq!(bench.record(second, Success), State::HalfOpen);
    assert_eq!(bench.call(Success, 0), State::Closed);
}

#[test]
fn a_call_from_before_a_change_decides_nothing() {
    let mut bench = Bench::new("failures = 1");
    let [early, earlier] = [(); 2].map(|()| bench.admit().unwrap());
    bench.call(Failure, 0);
    bench.wait(30);
    let trial = bench.admit().unwrap();
    assert_eq!(bench.record(early, Success), State::HalfOpen);
    assert_eq!(bench.record(trial, Success), State::Closed);
    assert_eq!(bench.record(earlier, Failure), State::Closed);
}

#[tokio::test(start_paused = true)]
async fn one_that_is_held_open_outlasts_the_cooldown_and_wakes_its_waiters_at_a_reset() {
    let breaker = Breakers::new(BreakerConfig::default()).get("key");
    breaker.hold_open();
    let waiter = tokio::spawn({
        let breaker = breaker.clone();
        async move { breaker.admitted().await.succeeded() }
    });
    tokio::time::sleep(Duration::from_secs(100)).await;
    assert!(!waiter.is_finished());
    breaker.reset();
    tokio::time::timeout(Duration::from_secs(1), waiter).await.unwrap().unwrap();
}
