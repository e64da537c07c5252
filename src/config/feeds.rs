//! `[[feeds]]`.

#[derive(Debug, serde::Deserialize)]
pub struct FeedConfig {
    pub name: String,
}

pub fn defaults() -> Vec<FeedConfig> {
    Vec::new()
}
