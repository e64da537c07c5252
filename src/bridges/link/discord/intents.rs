//! The groups of events that a bot asks for.

use serde::Deserialize;
use serde_json::Value;

/// By bit; `-` is one that is not in use.
const NAMES: &str = "GUILDS GUILD_MEMBERS GUILD_MODERATION GUILD_EXPRESSIONS GUILD_INTEGRATIONS \
    GUILD_WEBHOOKS GUILD_INVITES GUILD_VOICE_STATES GUILD_PRESENCES GUILD_MESSAGES \
    GUILD_MESSAGE_REACTIONS GUILD_MESSAGE_TYPING DIRECT_MESSAGES DIRECT_MESSAGE_REACTIONS \
    DIRECT_MESSAGE_TYPING MESSAGE_CONTENT GUILD_SCHEDULED_EVENTS - - - \
    AUTO_MODERATION_CONFIGURATION AUTO_MODERATION_EXECUTION - - GUILD_MESSAGE_POLLS \
    DIRECT_MESSAGE_POLLS";

/// Written as a mask, or as a list of names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Value")]
pub struct Intents(pub u64);

impl Default for Intents {
    /// `GUILDS` and `GUILD_MESSAGES`.
    fn default() -> Self {
        Self(513)
    }
}

impl TryFrom<Value> for Intents {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let Value::Array(names) = value else {
            return value.as_u64().map(Self).ok_or("expected a mask, or a list of names".into());
        };
        names.iter().try_fold(Self(0), |Self(mask), name| {
            let bit = NAMES.split(' ').position(|known| known != "-" && name == known);
            Ok(Self(mask | 1 << bit.ok_or_else(|| format!("{name} is not an intent"))?))
        })
    }
}

#[test]
fn all_the_names_make_discords_mask() {
    let all: Value = NAMES.split(' ').filter(|name| *name != "-").collect();
    assert_eq!(Intents::try_from(all), Ok(Intents(53_608_447)));
    assert!(Intents::try_from(serde_json::json!(["-"])).is_err());
}
