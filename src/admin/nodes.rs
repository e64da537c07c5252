//! Puts a question to the hub's nodes, and joins their answers.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use serde::Serialize;
use serde_json::Value;
use wirehub_protocols::Refusal;

use super::{Question, errands};
use crate::{
    cluster::{self, NodeId},
    core::Core,
};

const TOPIC: &str = "admin";
/// What a hub that is in no cluster calls itself.
const ONLY_NODE: &str = "local";
/// Longer than a node waits for one of its connections.
const PATIENCE: Duration = errands::PATIENCE.saturating_add(Duration::from_secs(2));
/// One whose beats have stopped is probably dead, but may only be slow to store them.
const PATIENCE_WITH_THE_SILENT: Duration = Duration::from_secs(1);

#[derive(Default, Serialize)]
pub struct Answers {
    /// Each names its `node`.
    pub items: Vec<Value>,
    /// The nodes whose part is missing.
    pub unanswered: Vec<String>,
}

/// Lets the other nodes ask this one, if there are any.
pub fn answer_others(core: &Arc<Core>) {
    let Some(cluster) = &core.cluster else { return };
    let core = Arc::downgrade(core);
    cluster.calls.answer(TOPIC, move |_, question: Question| {
        let core = core.upgrade().ok_or_else(|| cluster::unavailable("a node is shutting down"));
        async move { question.answer(&core?).await }
    });
}

pub async fn ask_all(core: &Arc<Core>, question: Question) -> Result<Answers, Refusal> {
    let (own, others) = tokio::join!(question.clone().answer(core), ask_others(core, &question));
    let mut answers = Answers::default();
    answers.add(own_id(core), own?);
    for (node, answer) in others {
        match answer {
            Ok(records) => answers.add(node.to_string(), records),
            Err(_) => answers.unanswered.push(node.to_string()),
        }
    }
    Ok(answers)
}

/// For a question that only one node has an answer to, or a refusal for.
pub async fn ask_holder(core: &Arc<Core>, question: Question) -> Result<Option<Value>, Refusal> {
    let (mut answers, mut doubt) = (Answers::default(), None);
    answers.add(own_id(core), question.clone().answer(core).await?);
    if answers.items.is_empty() {
        for (node, answer) in ask_others(core, &question).await {
            match answer {
                Ok(records) => answers.add(node.to_string(), records),
                Err(refusal @ Refusal::Unavailable(_)) => doubt = Some(refusal),
                Err(refusal) => return Err(refusal),
            }
        }
    }
    answers.items.pop().map(Ok).or(doubt.map(Err)).transpose()
}

/// For people: unlike its id, a node's name outlasts a restart, and another may have the same.
pub(super) fn own_name(core: &Core) -> String {
    let own = core
        .cluster
        .as_ref()
        .and_then(|cluster| cluster.claims.nodes().into_iter().find(|node| node.id == cluster.id));
    own.map_or_else(|| own_id(core), |node| node.name)
}

fn own_id(core: &Core) -> String {
    core.cluster.as_ref().map_or_else(|| ONLY_NODE.into(), |cluster| cluster.id.to_string())
}

async fn ask_others(
    core: &Core,
    question: &Question,
) -> Vec<(NodeId, Result<Vec<Value>, Refusal>)> {
    let Some(cluster) = &core.cluster else { return Vec::new() };
    let heard = cluster.calls.others();
    let ask = async |node| {
        let patience = if heard.contains(&node) { PATIENCE } else { PATIENCE_WITH_THE_SILENT };
        (node, cluster.calls.ask(node, TOPIC, question, patience).await)
    };
    let members = cluster.claims.nodes().into_iter().map(|node| node.id);
    join_all(members.filter(|node| *node != cluster.id).map(ask)).await
}

impl Answers {
    /// The records, unless some may be missing.
    pub fn complete(self) -> Result<Vec<Value>, Refusal> {
        if self.unanswered.is_empty() {
            return Ok(self.items);
        }
        Err(Refusal::Unavailable(format!("these nodes did not answer: {:?}", self.unanswered)))
    }

    fn add(&mut self, node: String, mut records: Vec<Value>) {
        for record in records.iter_mut().filter_map(Value::as_object_mut) {
            record.insert("node".into(), node.clone().into());
        }
        self.items.append(&mut records);
    }
}
