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
    let tables = Tables::open(&Config::default(), &Broker::for_tests(), None).unwrap();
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

fn stored_book(broker: &Arc<Broker>) -> LiveTable {
    let config = toml::from_str("name = 'book'\nkey = []\nfields = {}\nmax_rows = 1").unwrap();
    let storage = Storage::new(&book(), &config, &Config::default().limits);
    LiveTable::open(book(), broker.clone(), Some(storage)).unwrap()
}

#[test]
fn publications_stand_or_fall_with_their_rows() {
    let (broker, channel) = (Broker::for_tests(), Channel::parse("fills").unwrap());
    let (live, mut fill) = (stored_book(&broker), Message::new(channel.clone(), "1"));
    fill.retain = true;
    assert!(live.apply_with(levels([1, 2]), vec![fill.clone()]).is_err());
    assert!(broker.retained(&channel).is_none());

    live.apply_with(levels([1]), vec![fill]).unwrap();
    assert!(broker.retained(&channel).unwrap().extras().state.is_none());
}

#[test]
fn emptying_an_empty_table_waits_for_the_write_that_emptied_it() {
    let live = stored_book(&Broker::for_tests());
    live.apply(levels([1])).unwrap();
    let [first, second] = [(); 2].map(|()| live.replace(Vec::new()).unwrap().ticket());
    assert!(second >= first);
}
