//! A capture: a venue's traffic as one JSON object a line, plain or in gzip.

mod reader;
mod recorder;

pub use self::{
    reader::{Capture, Event, Recorded},
    recorder::Recorder,
};
