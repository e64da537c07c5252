use std::{fs, path::Path};

use super::*;

type Target = fn(&[u8]);

const TARGETS: &[(&str, Target)] = &[
    ("account", account),
    #[cfg(feature = "amqp1")]
    ("amqp1", amqp1),
    ("apprtc", apprtc),
    ("bridges", bridges),
    ("calls", calls),
    ("capture", capture),
    ("cluster", cluster),
    ("dataset", dataset),
    ("files", files),
    ("mqtt", mqtt),
    ("proxy", proxy),
    ("pusher", pusher),
    ("pusher_api", pusher_api),
    ("sgc", sgc),
    ("signalr", signalr),
    ("stomp", stomp),
    ("store", store),
    ("venues", venues),
    ("websocket", websocket),
];

#[test]
fn every_target_takes_its_seeds() {
    for (name, target) in TARGETS {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds").join(name);
        for seed in fs::read_dir(folder).unwrap() {
            let path = seed.unwrap().path();
            println!("{}", path.display());
            target(&fs::read(path).unwrap());
        }
    }
}
