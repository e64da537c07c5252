//! Fuzzing what a cluster keeps of a table. See [`crate::fuzzing`].

use std::sync::{Arc, LazyLock};

use wirehub_protocols::{
    Channel,
    tables::{Field, FieldType, Schema, Style, Table},
};

use super::{
    Version,
    shared::record::{self, Head},
};

static TABLE: LazyLock<Arc<Table>> = LazyLock::new(|| {
    let fields = [
        Field::new("id", FieldType::Integer),
        Field::new("name", FieldType::String),
        Field::new("price", FieldType::Decimal),
        Field::new("open", FieldType::Boolean),
        Field::new("at", FieldType::DateTime),
        Field::new("logo", FieldType::Blob),
    ];
    Arc::new(Table {
        name: "quotes".into(),
        channel: Channel::literal("dataset.quotes").expect("the name is plain"),
        schema: Schema::new(fields.into(), &["id"]).expect("the key is a field"),
        style: Style::PLAIN,
    })
});

/// A node that starts and one that follows read a link differently. A checkpoint keeps all its rows.
pub fn link(head: &[u8], body: &[u8]) {
    let empty = || Version::empty(TABLE.clone());
    let (mut started, mut followed, mut again) = (empty(), empty(), empty());
    started.seq = Head::read(head, &TABLE).map_or(0, |head| head.seq);
    _ = record::apply(body, &mut followed, Some(&mut Vec::new()));
    if record::apply(body, &mut started, None).is_ok() {
        let checkpoint = record::write_rows(Arc::new(started));
        record::apply(&checkpoint, &mut again, None).expect("a checkpoint can be read");
        assert_eq!(record::write_rows(Arc::new(again)), checkpoint);
    }
}
