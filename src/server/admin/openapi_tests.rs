//! Holds `docs/openapi.json` to the router, in both directions. `tests/js/admin.test.js` holds the
//! answers to its schemas.

use std::collections::{BTreeMap, BTreeSet};

use axum::{
    Router,
    body::Body,
    http::{Request, header},
};
use serde_json::Value;
use tower::ServiceExt;

use super::OPENAPI;
use crate::{config::Config, core::Core, server::http};

/// Turns on every route that is optional.
const CONFIG: &str = r#"
server.echo = true
auth.anonymous = {}
apprtc = {}
pusher.apps = [{ id = "id", key = "key", secret = "secret" }]
"#;

/// Takes any method, and refuses those that Pusher does not have in Pusher's own way.
const PUSHER_API: &str = "/apps/{id}/{route}";

#[tokio::test]
async fn the_document_has_every_route_and_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("wirehub.toml");
    std::fs::write(&file, CONFIG).unwrap();
    let mut config = Config::load(Some(&file), Vec::new()).unwrap();
    config.server.data_dir = None;
    let router = http::router(&Core::new(config).unwrap()).unwrap();

    let mut routed = BTreeMap::new();
    for path in paths(&router) {
        routed.insert(canonical(&path), methods(&router, &path).await);
    }
    let document: Value = serde_json::from_str(OPENAPI).unwrap();
    assert_eq!(document["info"]["version"], env!("CARGO_PKG_VERSION"));
    let documented = document["paths"].as_object().unwrap();
    let (ours, theirs): (BTreeSet<_>, BTreeSet<_>) =
        (routed.keys().collect(), documented.keys().collect());
    assert_eq!(ours.symmetric_difference(&theirs).collect::<Vec<_>>(), Vec::<&&String>::new());
    for (path, methods) in routed.iter().filter(|(path, _)| *path != PUSHER_API) {
        let operations = documented[path].as_object().unwrap().keys().cloned().collect();
        assert_eq!(*methods, operations, "{path}");
    }
}

/// axum lists its routes only in its `Debug` text, as `RouteId(7): "/path"`.
fn paths(router: &Router) -> Vec<String> {
    let text = format!("{router:?}");
    let quoted = text.split("): \"").skip(1).filter_map(|rest| rest.split('"').next());
    quoted.filter(|path| !path.contains("__private__axum")).map(String::from).collect()
}

/// The document has one spelling of a route that has several.
fn canonical(path: &str) -> String {
    let login = ["/sgc/auth/", "/sgc/req/"].into_iter().find_map(|start| path.find(start));
    match &path[login.unwrap_or(0)..] {
        "/signalr/" => "/signalr".into(),
        "/app/" => "/app/{key}".into(),
        path => path.replace("{*", "{"),
    }
}

/// What the answer to a method that no route has says is allowed.
async fn methods(router: &Router, path: &str) -> BTreeSet<String> {
    let request = Request::trace(path.replace(['{', '*', '}'], "")).body(Body::empty()).unwrap();
    let response = router.clone().oneshot(request).await.unwrap();
    let allowed = response.headers().get(header::ALLOW).map_or("", |names| names.to_str().unwrap());
    allowed.split(',').filter(|method| *method != "HEAD").map(str::to_lowercase).collect()
}
