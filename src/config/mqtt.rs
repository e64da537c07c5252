//! `[mqtt]`.

use std::num::NonZeroU16;

use serde::Deserialize;
use wirehub_protocols::mqtt::{Mqtt, Settings};

use super::Address;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MqttConfig {
    pub tcp_listen: Option<Address>,
    max_keep_alive_seconds: Option<NonZeroU16>,
    hide_subscribe_reasons: bool,
    omit_control_characters: bool,
}

impl MqttConfig {
    pub fn protocol(&self) -> Mqtt {
        Mqtt::new(Settings {
            max_keep_alive_seconds: self.max_keep_alive_seconds,
            hides_subscribe_reasons: self.hide_subscribe_reasons,
            omits_control_characters: self.omit_control_characters,
        })
    }
}
