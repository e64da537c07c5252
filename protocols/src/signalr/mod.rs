//! SignalR Core.
