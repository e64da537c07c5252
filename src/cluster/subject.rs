//! Channels and patterns as NATS subjects.
//!
//! A subject only routes: the channel's own name travels in the message. So a part that is too long
//! for NATS can be replaced by its digest.

use std::fmt::Write;

use aws_lc_rs::digest::{SHA256, digest};
use wirehub_protocols::{Channel, Pattern, Segment};

const MAX_TOKENS: usize = 24;
const MAX_SEGMENT_BYTES: usize = 40;
/// Follows a channel's last segment, since NATS's `>` needs a token where `#` needs none.
const END: &str = "=";

pub fn of_channel(channel: &Channel) -> String {
    let mut subject = String::with_capacity(channel.as_str().len() + 2);
    let mut segments = channel.segments();
    segments.by_ref().take(MAX_TOKENS).for_each(|segment| push_token(segment, &mut subject));
    match segments.next() {
        Some(_) => subject + END + &token_for(channel.as_str().as_bytes()),
        None => subject + END,
    }
}

/// Matches the subject of every channel that `pattern` matches, and for an sgc mask or a very deep
/// pattern a few more.
pub fn of_pattern(pattern: &Pattern) -> String {
    let wildcard = match pattern {
        Pattern::Exact(channel) => return of_channel(channel),
        Pattern::Wild(wildcard) => wildcard,
    };
    let mut subject = String::new();
    for segment in wildcard.segments.iter().take(MAX_TOKENS) {
        match segment {
            Segment::Literal(segment) => push_token(segment, &mut subject),
            Segment::StartsWith(_) => subject.push_str("*."),
        }
    }
    subject + if wildcard.open || wildcard.segments.len() > MAX_TOKENS { ">" } else { END }
}

/// One token that stands for any bytes, and for no others.
pub fn token_for(bytes: &[u8]) -> String {
    digest(&SHA256, bytes).as_ref()[..16].iter().fold(String::new(), |mut token, byte| {
        _ = write!(token, "{byte:02x}");
        token
    })
}

fn push_token(segment: &str, subject: &mut String) {
    if segment.is_empty() {
        subject.push('%');
    } else if segment.len() > MAX_SEGMENT_BYTES {
        _ = write!(subject, "~{}", token_for(segment.as_bytes()));
    } else {
        for byte in segment.bytes() {
            if byte.is_ascii_alphanumeric() || b"-_@/:".contains(&byte) {
                subject.push(byte.into());
            } else {
                _ = write!(subject, "%{byte:02X}");
            }
        }
    }
    subject.push('.');
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn nats_matches(filter: &str, subject: &str) -> bool {
        let mut tokens = subject.split('.');
        filter.split('.').all(|wanted| match (wanted, tokens.next()) {
            (">", Some(_)) => tokens.by_ref().count() < usize::MAX,
            (wanted, Some(token)) => wanted == "*" || wanted == token,
            (_, None) => false,
        }) && tokens.next().is_none()
    }

    fn name(segment: &'static str) -> impl Strategy<Value = String> {
        let segments = prop_oneof![4 => 1..4_usize, 1 => 22..28_usize]
            .prop_flat_map(move |count| prop::collection::vec(segment, count));
        segments.prop_map(|segments| segments.join("."))
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_subject_is_legal_and_stands_for_one_channel(
            one in name("[a*>% =~é]{0,2}|x{39,42}"),
            other in name("[a*>% =~é]{0,2}|x{39,42}"),
        ) {
            let (Ok(one), Ok(other)) = (Channel::literal(&one), Channel::literal(&other)) else {
                return Ok(());
            };
            let subject = of_channel(&one);
            prop_assert!(subject.split('.').all(|token| !token.is_empty()));
            prop_assert!(!subject.contains([' ', '*', '>']) && subject.len() < 3000);
            prop_assert_eq!(subject == of_channel(&other), one == other);
        }

        #[test]
        fn a_filter_matches_what_its_pattern_does(
            channel in name("a|a|a|a|a|a|a|a|=|"),
            pattern in name("a|\\*|\\*|\\*|\\*|\\*|="),
            is_open: bool,
        ) {
            let Ok(channel) = Channel::literal(&channel) else { return Ok(()) };
            let pattern = Pattern::parse(&(pattern + if is_open { ".#" } else { "" })).unwrap();
            let is_routed = nats_matches(&of_pattern(&pattern), &of_channel(&channel));
            prop_assert!(is_routed || !pattern.matches(&channel));
        }
    }
}
