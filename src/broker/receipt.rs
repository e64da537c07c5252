//! What an acknowledgement waits for.

use futures_util::future::BoxFuture;
use wirehub_protocols::Refusal;

/// Resolves when the cluster has done something, or cannot. Dropping it cancels nothing.
pub type Receipt = BoxFuture<'static, Result<(), Refusal>>;

/// One that awaits each in turn, and ends at the first refusal. `None` if there are none.
pub fn join_receipts(receipts: impl IntoIterator<Item = Receipt>) -> Option<Receipt> {
    let mut receipts = Vec::from_iter(receipts);
    if receipts.len() < 2 {
        return receipts.pop();
    }
    Some(Box::pin(async move {
        for receipt in receipts {
            receipt.await?;
        }
        Ok(())
    }))
}
