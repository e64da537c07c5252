//! Routes.

use std::sync::Arc;

use axum::Router;

use crate::core::Core;

pub fn routes(_core: &Arc<Core>) -> anyhow::Result<Router<Arc<Core>>> {
    Ok(Router::new())
}
