//! A connection's presence.

use bytestring::ByteString;
use wirehub_protocols::{Channel, Refusal, presence::*};

use super::Client;

#[derive(Default)]
pub struct State {}

impl Client {
    pub(super) fn leave_presence(&mut self) {}
}

impl Presence for Client {
    fn join(&mut self, _: Join) -> Result<Joined, Refusal> {
        Err(Refusal::Unavailable("no presence".into()))
    }
    fn leave(&mut self, _: &Channel) {}
    fn member_id(&self, _: &Channel) -> Option<ByteString> {
        None
    }
    fn sign_in(&mut self, _: ByteString, _: Vec<ByteString>) -> Result<Vec<UserStatus>, Refusal> {
        Err(Refusal::Unavailable("no presence".into()))
    }
    fn report(&mut self, _: Activity) {}
}
