//! sgc's logins in the URL's path: by password, and by a ticket that a password has bought.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Extension, Router,
    extract::{Path, State},
    http::header,
    response::IntoResponse,
    routing::get,
};
use parking_lot::Mutex;
use wirehub_protocols::Refusal;

use super::{ApiError, Approach, BY_SUBPROTOCOL, SGC_PATHS, Visitor, unguessable};
use crate::{access::Identity, clock, core::Core};

const TICKET_LIFETIME: Duration = Duration::from_secs(60);
/// For each user, so that none can use up the others' share.
const MAX_TICKETS_A_USER: usize = 1024;
const MAX_TICKETS: usize = 65_536;

#[derive(Default)]
struct Tickets {
    unused: HashMap<String, (Arc<Identity>, Instant)>,
    counts: HashMap<Option<Box<str>>, usize>,
    swept_at: Option<Instant>,
}

type SharedTickets = Extension<Arc<Mutex<Tickets>>>;
type Login = Path<(String, String)>;

/// A client appends its login to whatever URL it was given, and encodes nothing, not even a `/`.
pub fn routes() -> Router<Arc<Core>> {
    let mut router = Router::new();
    for (base, protocols) in
        [("", BY_SUBPROTOCOL), ("/", BY_SUBPROTOCOL)].into_iter().chain(SGC_PATHS)
    {
        let by_password = async move |login, mut approach: Approach| {
            approach.visitor.identity = Ok(log_in(&approach.core, &approach.visitor, login).await?);
            approach.serve(protocols)
        };
        let by_ticket =
            async move |tickets: SharedTickets, ticket: Path<String>, mut approach: Approach| {
                approach.visitor.identity = Ok(approach
                    .core
                    .access
                    .review(&*tickets.lock().redeem(&ticket, Instant::now())?)?);
                approach.serve(protocols)
            };
        router = router
            .route(&format!("{base}/sgc/auth/url/{{user}}/{{*password}}"), get(by_password))
            .route(&format!("{base}/sgc/auth/session/{{ticket}}"), get(by_ticket))
            .route(
                &format!("{base}/sgc/req/auth/session/{{user}}/{{*password}}"),
                get(sell_ticket),
            );
    }
    router.layer(SharedTickets::default())
}

async fn sell_ticket(
    State(core): State<Arc<Core>>,
    tickets: SharedTickets,
    visitor: Visitor,
    login: Login,
) -> Result<impl IntoResponse, ApiError> {
    let identity = log_in(&core, &visitor, login).await?;
    let ticket = tickets.lock().issue(identity, Instant::now())?;
    Ok(([(header::CACHE_CONTROL, "no-store")], ticket))
}

async fn log_in(
    core: &Core,
    visitor: &Visitor,
    Path((user, password)): Login,
) -> Result<Arc<Identity>, Refusal> {
    core.access.log_in(Some(&user), Some(password.as_bytes()), None, &visitor.caller()).await
}

impl Tickets {
    fn issue(&mut self, identity: Arc<Identity>, now: Instant) -> Result<String, Refusal> {
        if self.swept_at.is_none_or(|then| now - then >= Duration::from_secs(1)) {
            self.swept_at = Some(now);
            let expired: Vec<_> = self.unused.extract_if(|_, (_, expiry)| *expiry <= now).collect();
            expired.iter().for_each(|(_, (identity, _))| self.uncount(identity));
        }
        let held = self.counts.get(&identity.subject).copied().unwrap_or(0);
        if held >= MAX_TICKETS_A_USER || self.unused.len() >= MAX_TICKETS {
            return Err(Refusal::OverLimit("too many tickets are waiting to be used".into()));
        }
        let ticket = unguessable();
        self.counts.insert(identity.subject.clone(), held + 1);
        self.unused.insert(ticket.clone(), (identity, now + TICKET_LIFETIME));
        Ok(ticket)
    }

    fn redeem(&mut self, ticket: &str, now: Instant) -> Result<Arc<Identity>, Refusal> {
        let found = self.unused.remove(ticket).inspect(|(identity, _)| self.uncount(identity));
        let live = found.filter(|(identity, expiry)| {
            now < *expiry && identity.expires_at.is_none_or(|end| clock::unix_millis() < end)
        });
        let cause = "the ticket is unknown, used or expired (in a cluster, it is good only on the node that gave it)";
        live.map(|(identity, _)| identity).ok_or_else(|| Refusal::BadCredentials(cause.into()))
    }

    fn uncount(&mut self, identity: &Identity) {
        match self.counts.get_mut(&identity.subject) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.counts.remove(&identity.subject)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tickets_expire_and_one_user_cannot_take_them_all() {
        let (mut tickets, now) = (Tickets::default(), Instant::now());
        let user =
            |name: &str| Arc::new(Identity { subject: Some(name.into()), ..Identity::default() });
        let sold: Vec<_> =
            (0..MAX_TICKETS_A_USER).map(|_| tickets.issue(user("a"), now).unwrap()).collect();
        assert!(matches!(tickets.issue(user("a"), now), Err(Refusal::OverLimit(_))));
        assert!(tickets.issue(user("b"), now).is_ok());

        assert_eq!(tickets.redeem(&sold[0], now), Ok(user("a")));
        assert!(tickets.redeem(&sold[1], now + TICKET_LIFETIME).is_err());
        tickets.issue(user("a"), now + TICKET_LIFETIME).unwrap();
        assert_eq!((tickets.unused.len(), tickets.counts.len()), (1, 1));
    }
}
