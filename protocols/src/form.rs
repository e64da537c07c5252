//! Wire forms: how a subscription wants its messages spelled.

use std::{
    any::Any,
    fmt::Debug,
    hash::{Hash, Hasher},
    sync::Arc,
};

use crate::{FrameKind, Message};

/// One way of spelling messages. Subscribers whose encoders are equal share the same bytes, so an
/// encoder should hold only what changes those bytes.
pub trait Encoder: Debug + Eq + Hash + Send + Sync + Sized + 'static {
    /// Whether messages marked [`crate::Extras::notice`] are for this encoder.
    const HEARS_NOTICES: bool = false;

    /// Appends one protocol frame to the empty `out`. This is the hot path.
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded;

    /// When several subscriptions of one connection match a message, equal encoders give one copy
    /// and different ones a copy each, unless this names a single encoder that serves both.
    fn merge(&self, _other: &Self) -> Option<Self> {
        None
    }
}

/// What an [`Encoder`] made of a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoded {
    Frame(FrameKind),
    /// The bytes depend on the connection: each one gets [`crate::Event::Delivery`] instead.
    Personal,
    /// The protocol's rules keep this message from these subscribers.
    Skip,
}

/// Any [`Encoder`], so that the broker need know none of them. Cheap to clone.
#[derive(Debug, Clone)]
pub struct Form(Arc<dyn AnyEncoder>);

impl Form {
    pub fn new(encoder: impl Encoder) -> Self {
        Self(Arc::new(encoder))
    }

    pub fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        self.0.encode(message, out)
    }

    /// The one form that serves both, if there is one.
    pub fn merge(&self, other: &Self) -> Option<Self> {
        if self == other { Some(self.clone()) } else { self.0.merge(other) }
    }

    pub fn encoder<E: Encoder>(&self) -> Option<&E> {
        (&*self.0 as &dyn Any).downcast_ref()
    }
}

impl PartialEq for Form {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0.equals(other)
    }
}

impl Eq for Form {}

impl Hash for Form {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash_into(state);
    }
}

trait AnyEncoder: Any + Debug + Send + Sync {
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded;
    fn merge(&self, other: &Form) -> Option<Form>;
    fn equals(&self, other: &Form) -> bool;
    fn hash_into(&self, state: &mut dyn Hasher);
}

impl<E: Encoder> AnyEncoder for E {
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        if message.extras().notice && !E::HEARS_NOTICES {
            return Encoded::Skip;
        }
        Encoder::encode(self, message, out)
    }

    fn merge(&self, other: &Form) -> Option<Form> {
        Encoder::merge(self, other.encoder()?).map(Form::new)
    }

    fn equals(&self, other: &Form) -> bool {
        other.encoder() == Some(self)
    }

    fn hash_into(&self, mut state: &mut dyn Hasher) {
        self.hash(&mut state);
    }
}
