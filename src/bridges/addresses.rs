//! STOMP destinations and AMQP 1.0 addresses, spelled as channels.

/// The name of `address`: what follows `prefix`, or else its path with dots for slashes.
pub fn name_of(address: &str, prefix: &str) -> String {
    match address.strip_prefix(prefix).filter(|_| !prefix.is_empty()) {
        Some(name) => name.to_owned(),
        None => address.trim_start_matches('/').replace('/', "."),
    }
}

pub fn address_of(name: &str, prefix: &str) -> String {
    match name.split_once('.') {
        Some((family @ ("queue" | "topic"), rest)) => format!("/{family}/{rest}"),
        _ => format!("{prefix}{name}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_addresses_agree() {
        for (prefix, address, name) in [
            ("/topic/", "/topic/a.b", "a.b"),
            ("/topic/", "/queue/a.b", "queue.a.b"),
            ("", "/topic/a.b", "topic.a.b"),
            ("", "jobs", "jobs"),
        ] {
            assert_eq!(name_of(address, prefix), name);
            assert_eq!(address_of(name, prefix), address);
        }
    }
}
