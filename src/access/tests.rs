use wirehub_protocols::{Authority, Channel, Pattern};

use super::*;

fn access() -> Access {
    let guards = Guards {
        feeds: vec!["binance".into()],
        app_prefixes: vec!["tenant".into()],
        bridges: vec!["plant".into()],
    };
    Access::new(Settings::default(), guards, Revocations::default())
}

fn holder_of(pattern: &str) -> Identity {
    let patterns: Box<[_]> = [Pattern::parse(pattern).unwrap()].into();
    let grant = Grant { subscribe: patterns.clone(), publish: patterns, ..Grant::default() };
    Identity { grant, ..Identity::default() }
}

#[test]
fn a_grant_reaches_a_guarded_channel_only_by_spelling_it_out() {
    let access = access();
    for (grant, channel, may_subscribe, may_publish) in [
        ("#", "prices.btc", true, true),
        ("prices.*", "prices.btc.usd", false, false),
        ("#", "private-orders", false, false),
        ("*", "presence-room", false, false),
        ("private-orders", "private-orders", true, true),
        ("private-orders.#", "private-orders.eu", true, true),
        ("#", "$SYS.load", false, false),
        ("$SYS.#", "$SYS.load", true, true),
        ("#", "#server-to-user-7", false, false),
        ("#", "binance.trades.btcusdt", true, false),
        ("binance.#", "binance.trades.btcusdt", true, true),
        ("binance.#", "binance.account.orders", false, false),
        ("*.account.#", "binance.account.orders", false, false),
        ("binance.account.#", "binance.account.orders", true, true),
        ("#", "binance2.account.orders", true, true),
        ("#", "plant.in.sensors", false, false),
        ("plant.#", "plant.in.sensors", true, true),
        ("tenant.#", "tenant.news", true, true),
        ("tenant.#", "tenant.private-orders", false, false),
        ("tenant.private-orders", "tenant.private-orders", true, true),
    ] {
        let (who, channel) = (holder_of(grant), Channel::parse(channel).unwrap());
        let subscribes = access.check_subscribe(&who, Authority::Grant, &channel).is_ok();
        let publishes = access.check_publish(&who, Authority::Grant, &channel).is_ok();
        assert_eq!((subscribes, publishes), (may_subscribe, may_publish), "{grant} on {channel}");

        // A subscription to everything hears exactly the channels that could be subscribed by name.
        let depth = access.listening_depth()(&channel);
        let reaches = access.narrow(&who, &Pattern::parse("#").unwrap()).unwrap_or_default();
        let hears = reaches
            .iter()
            .any(|reach| reach.pattern.matches(&channel) && usize::from(reach.clearance) >= depth);
        assert_eq!(hears, may_subscribe, "# under {grant} on {channel}");
    }
}

#[test]
fn a_wildcard_that_could_hear_nothing_is_refused() {
    for (grant, wanted) in
        [("prices.#", "news.*"), ("#", "binance.account.#"), ("#", "private-a.*")]
    {
        let refusal =
            access().narrow(&holder_of(grant), &Pattern::parse(wanted).unwrap()).unwrap_err();
        assert_eq!(refusal.to_string(), format!("not allowed to subscribe to {wanted:?}"));
    }
}

#[test]
fn a_signature_opens_an_applications_channels_and_not_the_hubs() {
    let publishes = |name| {
        access()
            .check_publish(
                &Identity::default(),
                Authority::Signature,
                &Channel::parse(name).unwrap(),
            )
            .is_ok()
    };
    assert!(publishes("private-orders") && publishes("news") && publishes("#server-to-user-7"));
    assert!(!publishes("binance.trades.btcusdt") && !publishes("$SYS"));
}

#[test]
fn origins_are_compared_whole() {
    let listed = AllowedOrigin::try_from("https://App.example.com:443/".to_owned()).unwrap();
    let configured = Origins { allowed: Some(vec![listed]), loopback_host_only: false };
    let trying = Origins { allowed: None, loopback_host_only: true };
    for (origins, host, origin, is_allowed) in [
        (&configured, "hub.example.com", None, true),
        (&configured, "hub.example.com", Some("https://app.example.com"), true),
        (&configured, "hub.example.com", Some("https://hub.example.com"), true),
        (&configured, "hub.example.com:443", Some("https://hub.example.com"), true),
        (&configured, "hub.example.com:8443", Some("https://hub.example.com"), false),
        (&configured, "hub.example.com:443", Some("http://hub.example.com"), false),
        (&configured, "hub.example.com", Some("http://app.example.com"), false),
        (&configured, "hub.example.com", Some("https://app.example.com.evil.example"), false),
        (&configured, "hub.example.com", Some("http://localhost:3000"), false),
        (&trying, "127.0.0.1:8080", Some("http://localhost:3000"), true),
        (&trying, "[::1]:8080", Some("http://127.0.0.2"), true),
        (&trying, "localhost:8080", Some("http://localhost.evil.example"), false),
        (&trying, "localhost:8080", Some("null"), false),
        (&trying, "rebound.example:8080", Some("http://rebound.example:8080"), false),
        (&trying, "rebound.example:8080", None, false),
    ] {
        assert_eq!(origins.check(Some(host), origin).is_ok(), is_allowed, "{host} from {origin:?}");
    }
}
