//! Sends an application's webhooks. Connections only add to a queue, so no receiver can slow them.

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use parking_lot::Mutex;
use reqwest::header;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, sleep_until},
};
use url::Url;
use wirehub_protocols::{
    presence::Activity,
    pusher::{
        App,
        webhook::{Batch, Queue},
    },
};

use crate::{
    broker::presence::Observer,
    clock,
    core::Core,
    fetch,
    server::traced,
    telemetry::{Metric, Span, SpanKind, Tally},
    upstream::breaker::{Breaker, Fault, Permit},
};

const QUEUE_BYTES: usize = 8 * 1024 * 1024;
/// How long an idle sender lets events gather into one request.
const LINGER: Duration = Duration::from_millis(50);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const RETRY_FOR: Duration = Duration::from_secs(300);
/// Less than a stopping hub waits, so that a loss can still be logged.
const LAST_CALL_PATIENCE: Duration = Duration::from_secs(4);

/// Starts the sender, and returns what feeds it.
pub fn start(core: &Core, app: &Arc<App>, url: &Url) -> anyhow::Result<Arc<dyn Observer>> {
    let http = fetch::client(url).context("cannot send webhooks")?;
    let queue = Mutex::new(Queue::new(app.clone(), QUEUE_BYTES));
    let backlog = Arc::new(Backlog { queue, grown: Notify::new() });
    let outcomes = Metric::new("webhook_events_total", "Events for Pusher webhooks.")
        .label("app", &app.settings().id)
        .tally("outcome", &["delivered", "retried", "lost"]);
    let sender = Sender {
        app: app.clone(),
        url: url.clone(),
        http,
        outcomes,
        breaker: core.breakers.get(&format!("webhook.{}", app.settings().id)),
        backlog: backlog.clone(),
        last_call: core.last_call.subscribe(),
    };
    tokio::spawn(sender.run());
    Ok(backlog)
}

struct Backlog {
    queue: Mutex<Queue>,
    grown: Notify,
}

/// It has one request under way at a time, which keeps the events in order.
struct Sender {
    app: Arc<App>,
    url: Url,
    http: reqwest::Client,
    outcomes: Tally,
    breaker: Breaker,
    backlog: Arc<Backlog>,
    last_call: watch::Receiver<bool>,
}

impl Observer for Backlog {
    fn observe(&self, activity: &Activity) {
        self.queue.lock().push(activity, Instant::now().into());
        self.grown.notify_one();
    }
}

impl Sender {
    async fn run(self) {
        let out_of_time = async {
            self.stopping().await;
            sleep(LAST_CALL_PATIENCE).await;
        };
        tokio::select! {
            () = self.send_all() => {}
            () = out_of_time => tracing::warn!(app = self.id(), "stopping with webhooks unsent"),
        }
    }

    async fn send_all(&self) {
        loop {
            let is_stopping = *self.last_call.borrow();
            let (batch, wake_at) = {
                let mut queue = self.backlog.queue.lock();
                if is_stopping {
                    queue.release_all();
                }
                (queue.next_batch(Instant::now().into(), clock::unix_millis()), queue.wake_at())
            };
            match batch {
                Some(batch) => self.deliver(&batch).await,
                None if is_stopping => return,
                None => tokio::select! {
                    () = self.backlog.grown.notified() => sleep(LINGER).await,
                    () = sleep_until(wake_at.map_or_else(Instant::now, Into::into)),
                        if wake_at.is_some() => {}
                    () = self.stopping() => {}
                },
            }
        }
    }

    async fn deliver(&self, batch: &Batch) {
        let (app, events) = (self.id(), batch.events);
        let (deadline, mut pause) = (Instant::now() + RETRY_FOR, FIRST_PAUSE);
        loop {
            let dropped = self.backlog.queue.lock().take_dropped();
            if dropped > 0 {
                self.outcomes.add("lost", dropped);
                tracing::warn!(
                    app,
                    dropped,
                    "the webhook queue is full: its oldest events are lost"
                );
            }
            let permit = tokio::select! {
                permit = self.breaker.admitted() => Ok(permit),
                () = sleep_until(deadline) => self.breaker.permit(),
                () = self.stopping() => self.breaker.permit(),
            };
            let is_last_try = *self.last_call.borrow() || Instant::now() >= deadline;
            let mut span = Span::start("webhook", SpanKind::Client, batch.traces.first().cloned());
            batch.traces.iter().skip(1).for_each(|trace| span.link(trace));
            span.set("wirehub.app", || app.to_owned());
            let Err(error) = async { self.post(batch, permit?, &span).await }.await else {
                return self.outcomes.add("delivered", events);
            };
            span.fail("undelivered");
            drop(span);
            self.outcomes.add(if is_last_try { "lost" } else { "retried" }, events);
            let cause = format!("{error:#}");
            if is_last_try {
                return tracing::warn!(app, events, ?cause, "a webhook failed, and is given up");
            }
            tracing::warn!(app, events, ?cause, "a webhook failed, and will be retried");
            tokio::select! {
                () = sleep(pause.mul_f64(rand::random_range(0.75..1.25))) => {}
                () = self.stopping() => {}
            }
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn post(&self, batch: &Batch, permit: Permit, span: &Span) -> anyhow::Result<()> {
        let request = traced::pass_on(self.http.post(self.url.clone()), span.context())
            .timeout(REQUEST_TIMEOUT)
            // The Node SDK refuses a `charset`.
            .header(header::CONTENT_TYPE, "application/json")
            .header("X-Pusher-Key", &self.app.settings().key)
            .header("X-Pusher-Signature", &batch.signature)
            .body(batch.body.clone());
        let status = match request.send().await {
            Ok(response) => response.status(),
            Err(error) => {
                permit.failed(Fault::of(&error));
                return Err(error.without_url().into());
            }
        };
        permit.answered(status.as_u16());
        anyhow::ensure!(status.is_success(), "the receiver answered {status}");
        Ok(())
    }

    async fn stopping(&self) {
        _ = self.last_call.clone().wait_for(|is_stopping| *is_stopping).await;
    }

    fn id(&self) -> &str {
        &self.app.settings().id
    }
}

#[cfg(test)]
mod tests {
    use tokio::{io::AsyncReadExt, net::TcpSocket};
    use wirehub_protocols::{Channel, presence::Change, pusher::Settings};

    use super::*;
    use crate::config::Config;

    #[tokio::test(start_paused = true)]
    async fn a_batch_that_keeps_failing_is_given_up_for_the_next() {
        // Until it listens, this refuses every connection.
        let receiver = TcpSocket::new_v4().unwrap();
        receiver.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let url = Url::parse(&format!("http://{}", receiver.local_addr().unwrap())).unwrap();
        let core = Core::new(Config::default()).unwrap();
        let app = Arc::new(App::new(Settings { id: "a".into(), ..Settings::default() }));
        let webhooks = start(&core, &app, &url).unwrap();
        let occupy = |name| {
            let channel = Channel::parse(name).unwrap();
            webhooks.observe(&Activity { channel, change: Change::Occupied });
        };

        occupy("first");
        sleep(RETRY_FOR + 2 * (LONGEST_PAUSE + REQUEST_TIMEOUT)).await;
        tokio::time::resume();
        let receiver = receiver.listen(1).unwrap();
        core.breakers.find("webhook.a").unwrap().reset();
        occupy("second");

        let (mut socket, mut request) = (receiver.accept().await.unwrap().0, Vec::new());
        while !request.ends_with(b"]}") {
            assert!(socket.read_buf(&mut request).await.unwrap() > 0);
        }
        let request = String::from_utf8(request).unwrap();
        assert!(request.contains("second") && !request.contains("first"), "{request}");
    }
}
