//! Grants that use the subject, such as `users.{sub}.#`.

use percent_encoding::percent_encode_byte;
use wirehub_protocols::{Pattern, Segment};

use super::{Grant, Guards, guards::Action};

const PLACEHOLDER: &str = "{sub}";

pub fn is_template(pattern: &Pattern) -> bool {
    match pattern {
        Pattern::Exact(channel) => channel.as_str().contains(PLACEHOLDER),
        Pattern::Wild(wildcard) => (wildcard.segments.iter())
            .any(|segment| matches!(segment, Segment::Literal(name) if name.contains(PLACEHOLDER))),
    }
}

/// All of `grants` together, for `subject`. A template that it cannot safely fill allows nothing.
pub fn fill(grants: [&Grant; 2], subject: Option<&str>, guards: &Guards) -> Grant {
    let list = |of: fn(&Grant) -> &[Pattern]| {
        let patterns = grants.into_iter().flat_map(of);
        patterns.filter_map(|pattern| fill_pattern(pattern, subject, guards)).collect()
    };
    Grant {
        subscribe: list(|grant| &grant.subscribe),
        publish: list(|grant| &grant.publish),
        call: list(|grant| &grant.call),
    }
}

fn fill_pattern(template: &Pattern, subject: Option<&str>, guards: &Guards) -> Option<Pattern> {
    if !is_template(template) {
        return Some(template.clone());
    }
    let name = escape(subject.filter(|subject| !subject.is_empty())?);
    let filled = Pattern::parse(&template.to_string().replace(PLACEHOLDER, &name)).ok()?;
    // Whoever wrote the template must have spelled out the guard, and not whoever chose the name.
    [Action::Subscribe, Action::Publish]
        .into_iter()
        .all(|action| {
            guards.spelled_depth(&filled, action) <= guards.spelled_depth(template, action)
        })
        .then_some(filled)
}

/// Makes `subject` part of one literal segment in every protocol. No two subjects come out alike.
fn escape(subject: &str) -> String {
    let mut escaped = String::new();
    for character in subject.chars() {
        if character.is_control() || ".*#+%".contains(character) {
            escaped.extend(character.encode_utf8(&mut [0; 4]).bytes().map(percent_encode_byte));
        } else {
            escaped.push(character);
        }
    }
    escaped
}
