//! Pusher Channels.
