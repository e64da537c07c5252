//! The channels under an sgc mask that the other nodes' clients have subscribed to by name.

use std::{collections::BTreeSet, sync::Arc};

use wirehub_protocols::{Channel, Pattern, Refusal};

use super::{Calls, Cluster};
use crate::broker::Broker;

const TOPIC: &str = "mask";

pub(super) fn answer(calls: &Calls, broker: &Arc<Broker>) {
    let broker = broker.clone();
    calls.answer(TOPIC, move |_, (mask, limit): (String, usize)| {
        let broker = broker.clone();
        async move {
            let channels = broker.active_channels(&Pattern::from_mask(&mask)?, limit);
            Ok::<_, Refusal>(Vec::from_iter(channels.iter().map(Channel::to_string)))
        }
    });
}

impl Cluster {
    /// Up to `limit` from each node that answers.
    pub async fn channels_elsewhere(&self, mask: &Channel, limit: usize) -> BTreeSet<Channel> {
        let answers = self.calls.ask_others::<Vec<String>>(TOPIC, &(mask.as_str(), limit)).await;
        let names = answers.into_iter().flat_map(|(_, names)| names.unwrap_or_default());
        names.filter_map(|name| Channel::literal(&name).ok()).collect()
    }
}
