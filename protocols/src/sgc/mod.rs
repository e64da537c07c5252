//! sgc.
