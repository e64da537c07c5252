use wirehub_protocols::{
    Channel, State,
    tables::{Change, Field, FieldType, Format, Schema, Style},
};

use super::*;

fn book() -> Arc<Table> {
    let fields = ["price", "size"].map(|name| Field::new(name, FieldType::Decimal));
    let schema = Schema::new(fields.into(), &["price"]).unwrap();
    let channel = Channel::parse("venue.table.book").unwrap();
    Arc::new(Table { name: "venue.table.book".into(), channel, schema, style: Style::PLAIN })
}

fn levels(prices: impl IntoIterator<Item = u32>) -> Vec<Change> {
    let schema = &book().schema;
    let level = |price| Change::upsert(schema, &Format::PLAIN, &format!(r#"{{"price":{price}}}"#));
    prices.into_iter().map(|price| level(price).unwrap()).collect()
}

#[test]
fn a_catalog_offers_tables_beyond_the_configuration() {
    let tables = Tables::open(&Config::default(), &Broker::for_tests()).unwrap();
    tables.add_catalog(Box::new(|name| name.starts_with("venue.").then(book)));
    assert_eq!(tables.find(Some("venue.table.book")), Ok(book()));
    assert!(tables.find(Some("other")).is_err() && tables.find(None).is_err());
}

#[test]
fn a_snapshot_is_one_version_and_a_dropped_table_leaves_none() {
    let (broker, table) = (Broker::for_tests(), book());
    let live = LiveTable::open(table.clone(), broker.clone(), None).unwrap();
    live.apply(levels((0..600).rev())).unwrap();
    let Some(State::Snapshot(version)) =
        broker.retained(&table.channel).unwrap().extras().state.clone()
    else {
        panic!("the channel has no snapshot");
    };
    let mut messages = version
        .messages()
        .map(|message| serde_json::from_slice::<serde_json::Value>(&message.payload).unwrap());
    assert_eq!(messages.next().unwrap()["count"], 600);

    live.replace(levels(1..=600)).unwrap();
    assert_eq!((live.current().count(), live.current().seq), (600, 602));
    for price in 0..600 {
        assert_eq!(messages.next().unwrap()["row"]["price"], price.to_string());
    }
    assert_eq!(messages.collect::<Vec<_>>(), [serde_json::json!({ "type": "ready", "seq": 600 })]);

    drop(live);
    assert!(broker.retained(&table.channel).is_none());
}
