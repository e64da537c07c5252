//! The signals that stop the hub, and the one that reloads it.

pub use platform::Signals;

pub enum Order {
    Stop,
    #[cfg_attr(not(unix), expect(dead_code))]
    Reload,
}

#[cfg(unix)]
mod platform {
    use tokio::signal::unix::{Signal, SignalKind, signal};

    use super::Order;

    const SIGXFSZ: i32 = 25;

    pub struct Signals {
        interrupt: Signal,
        terminate: Signal,
        hangup: Signal,
    }

    impl Signals {
        pub fn catch() -> std::io::Result<Self> {
            // Caught, so that a limit on file size fails a write instead of ending the process.
            drop(signal(SignalKind::from_raw(SIGXFSZ))?);
            Ok(Self {
                interrupt: signal(SignalKind::interrupt())?,
                terminate: signal(SignalKind::terminate())?,
                hangup: signal(SignalKind::hangup())?,
            })
        }

        pub async fn next(&mut self) -> Order {
            tokio::select! {
                _ = self.interrupt.recv() => Order::Stop,
                _ = self.terminate.recv() => Order::Stop,
                _ = self.hangup.recv() => Order::Reload,
            }
        }
    }
}

#[cfg(not(unix))]
mod platform {
    use super::Order;

    pub struct Signals;

    impl Signals {
        pub fn catch() -> std::io::Result<Self> {
            Ok(Self)
        }

        pub async fn next(&mut self) -> Order {
            _ = tokio::signal::ctrl_c().await;
            Order::Stop
        }
    }
}
