//! All that one feed or bridge adds to the hub. Making a plan has no effect, so a bad one costs nothing.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use wirehub_protocols::rpc::Outcome;

use super::{status::Status, tasks::Tasks};
use crate::broker::{
    Source,
    rpc::{Method, Request},
};

/// It runs at most once.
pub struct Plan {
    /// By the name of each.
    pub sources: Vec<(String, Arc<dyn Source>)>,
    pub methods: Vec<(String, Arc<dyn Method>)>,
    pub escort: Option<Arc<dyn Escort>>,
    /// `NAME.status`.
    pub status: Status,
    /// Such as `NAME.account.status`.
    pub further_statuses: Vec<Status>,
    pub tasks: Tasks,
}

/// Sees to a call of a plan's method that another node of a cluster is to answer.
pub trait Escort: Send + Sync {
    fn escort(
        self: Arc<Self>,
        request: Request,
        forward: Forward<'_>,
    ) -> BoxFuture<'static, Outcome>;
}

/// Sends a call on, at most once.
pub type Forward<'a> = &'a dyn Fn(Request) -> BoxFuture<'static, Outcome>;

impl Plan {
    pub fn new(status: Status) -> Self {
        Self {
            sources: Vec::new(),
            methods: Vec::new(),
            escort: None,
            status,
            further_statuses: Vec::new(),
            tasks: Tasks::default(),
        }
    }

    pub fn offer(&mut self, name: String, method: impl Method + 'static) {
        self.methods.push((name, Arc::new(method)));
    }

    pub fn statuses(&self) -> impl Iterator<Item = &Status> {
        std::iter::once(&self.status).chain(&self.further_statuses)
    }
}

impl Drop for Plan {
    fn drop(&mut self) {
        self.tasks.abort();
    }
}
