//! Fuzzing the parameters of exchange calls. See [`crate::fuzzing`].

use serde_json::value::RawValue;

use super::{params::Params, table};
use crate::{feeds::fuzzing::venue_named, fuzzing::pieces};

/// A feed's `kind`, a method and its parameters. What is taken must be the same when read again.
pub fn calls(input: &[u8]) {
    let mut pieces = pieces(input);
    let [kind, name, json] = [(); 3].map(|()| pieces.next().unwrap_or_default());
    let methods = venue_named(kind).map_or(&[][..], table::methods);
    let Some(spec) = methods.iter().find(|spec| spec.name.as_bytes() == name) else { return };
    let Ok(json) = serde_json::from_slice(json) else { return };
    let Ok(params) = Params::read(json, spec, methods) else { return };
    assert!(spec.weight.of(&params) <= spec.weight.most);
    params.order_ids();
    let written = RawValue::from_string(params.to_string()).expect("parameters are shown as JSON");
    if let Ok(again) = Params::read(&written, spec, methods) {
        assert_eq!(again.to_string(), written.get());
    }
}
