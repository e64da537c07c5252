//! A WebSocket echo, for checking proxies and the WebSocket layer itself.

use bytes::BytesMut;

use crate::{Flow, FrameKind, Hub, Protocol};

#[derive(Debug)]
pub struct Echo;

impl Protocol for Echo {
    fn receive(&mut self, kind: FrameKind, data: BytesMut, hub: &mut dyn Hub) -> Flow {
        hub.send(kind, &data);
        Ok(())
    }
}
