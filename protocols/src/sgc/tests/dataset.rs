use std::sync::Arc;

use super::{holding::control, *};
use crate::{
    Message, Refusal,
    tables::{
        Row, Style, Table, Update, UpdateKind, UpdateMode,
        tests::{german, quotes},
    },
};

const ACME: &str = r#"{"id":7,"name":"ACME","price":"12.25"}"#;
const START: &str = "sgc@dataset@req@records@start";
const END: &str = "sgc@dataset@req@records@end";

fn table() -> Table {
    quotes("dataset.quotes", Style::PLAIN)
}

fn connect(table: Result<Table, Refusal>, is_named: bool) -> Rig<Sgc> {
    Rig::open(Sgc::dataset(Choice { table: table.map(Arc::new), is_named, is_plain: false }))
}

/// A client that has had its snapshot, on a hub that has one for each request.
fn open_with(style: Style) -> Rig<Sgc> {
    let mut rig = connect(Ok(quotes("dataset.quotes", style)), false);
    rig.hub.retained.push(Update::ready(&table(), 0));
    snapshot(&mut rig);
    rig
}

pub fn open_plain() -> Rig<Sgc> {
    open_with(Style::PLAIN)
}

fn row(json: &str) -> Row {
    Row::restore(&table().schema, json).unwrap().1
}

fn snapshot(rig: &mut Rig<Sgc>) -> Vec<String> {
    let table = table();
    let messages: [Message; 3] =
        [Update::snapshot(&table, 0, 1), Update::row(&table, &row(ACME)), Update::ready(&table, 0)];
    messages.iter().for_each(|message| rig.deliver(message));
    rig.take_texts()
}

/// An update is to the price.
fn change(rig: &mut Rig<Sgc>, kind: UpdateKind, json: &str) -> Vec<String> {
    rig.deliver(&Update::change(&table(), kind, 1, &row(json), &[2]));
    rig.take_texts()
}

/// What follows the confirmation.
fn join(rig: &mut Rig<Sgc>, feed: &str) -> Vec<String> {
    let params = format!(r#""channel":"sgc@dataset@{feed}", "message":"""#);
    let mut frames = ask(rig, "subscribe", &params, "1");
    assert_eq!(gist(vec![frames.remove(0)]), ["sgc@subscribe"]);
    frames
}

fn frame(feed: &str, row: &str) -> String {
    let head = r#"{"jsonrpc":"2.0","result":{"method":"sgc@dataset","channel":"sgc@dataset@"#;
    format!(r#"{head}{feed}","dataset":{row}}}}}"#)
}

#[test]
fn metadata_and_a_snapshot_come_unasked() {
    let mut rig = connect(Ok(table()), false);
    let metadata = concat!(
        r#"{"jsonrpc":"2.0","result":{"method":"sgc@metadata","metadata":["#,
        r#"{"fieldname":"id","datatype":"integer","datasize":0,"keyfield":true},"#,
        r#"{"fieldname":"name","datatype":"string","datasize":20,"keyfield":false},"#,
        r#"{"fieldname":"price","datatype":"decimal","datasize":0,"keyfield":false}]}}"#
    );
    assert_eq!(rig.take_texts()[1..], [metadata]);
    let marker = |members| format!(r#"{{"jsonrpc":"2.0","result":{{"method":{members}}}}}"#);
    assert_eq!(
        snapshot(&mut rig),
        [
            marker(format!(r#""{START}","dataset_name":"quotes","dataset_recordcount":1"#)),
            frame("update", ACME),
            marker(format!(r#""{END}","dataset_name":"quotes""#)),
        ]
    );
    assert_eq!(
        say(&mut rig, r#"{"jsonrpc":"2.0", "method":"sgc@dataset@req@metadata"}"#),
        [metadata]
    );
}

#[test]
fn a_missing_or_forbidden_table_is_told_to_those_who_ask_for_it() {
    let missing = || Err(Refusal::Invalid("there is no table".into()));
    let forbidden = || Ok(quotes("forbidden", Style::PLAIN));
    assert_eq!(gist(connect(missing(), true).take_texts()), ["sgc@session", "-32602"]);
    assert_eq!(gist(connect(forbidden(), true).take_texts()), ["sgc@session", "-32000"]);
    for mut rig in [connect(missing(), false), connect(forbidden(), false)] {
        assert_eq!(gist(rig.take_texts()), ["sgc@session"]);
        for request in [
            r#"{"method":"sgc@dataset@req@metadata"}"#,
            r#"{"method":"sgc@dataset@req@records"}"#,
            r#"{"method":"sgc@subscribe","params":{"channel":"sgc@dataset@update"}}"#,
            &frame("update", ACME),
        ] {
            assert!(matches!(&say(&mut rig, request)[..], [only] if only.contains("error")));
        }
    }
}

#[test]
fn each_change_goes_to_one_joined_feed() {
    let mut rig = open_plain();
    join(&mut rig, "new");
    assert_eq!(change(&mut rig, UpdateKind::Insert, ACME), [frame("new", ACME)]);
    join(&mut rig, "update");
    join(&mut rig, "delete");
    assert_eq!(change(&mut rig, UpdateKind::Insert, ACME), [frame("update", ACME)]);
    assert_eq!(change(&mut rig, UpdateKind::Update, ACME), [frame("update", ACME)]);
    assert_eq!(change(&mut rig, UpdateKind::Delete, ACME), [frame("delete", ACME)]);
    assert_eq!(gist(say(&mut rig, r#"{"method":"sgc@unsubscribe_all"}"#)), ["sgc@unsubscribe"; 3]);
    assert_eq!(change(&mut rig, UpdateKind::Update, ACME), NOTHING);
}

#[test]
fn changes_between_the_snapshot_and_the_joining_are_not_lost() {
    const OTHER: &str = r#"{"id":8,"name":null,"price":null}"#;
    let mut rig = open_plain();
    assert_eq!(change(&mut rig, UpdateKind::Delete, ACME), NOTHING);
    assert_eq!(change(&mut rig, UpdateKind::Insert, ACME), NOTHING);
    assert_eq!(change(&mut rig, UpdateKind::Delete, OTHER), NOTHING);
    assert_eq!(join(&mut rig, "update"), [frame("update", ACME)]);
    assert_eq!(join(&mut rig, "delete"), [frame("delete", OTHER)]);
}

#[test]
fn a_style_decides_the_fields_and_their_spelling() {
    let style = Style { format: german(), update_mode: UpdateMode::ChangedFields, auto_sync: true };
    let mut rig = open_with(style);
    join(&mut rig, "update");
    let whole = r#"{"id":7,"name":"ACME","price":"12,25"}"#;
    assert_eq!(change(&mut rig, UpdateKind::Insert, ACME), [frame("update", whole)]);
    assert_eq!(
        change(&mut rig, UpdateKind::Update, ACME),
        [frame("update", r#"{"id":7,"price":"12,25"}"#)]
    );
    say(&mut rig, &frame("update", whole));
    assert_eq!(rig.hub.tables.written, [[Some(ACME.into())]]);
}

#[test]
fn a_transaction_is_one_write_or_none() {
    let mut rig = open_plain();
    control(&mut rig, "transaction", "");
    say(&mut rig, &frame("new", ACME));
    say(&mut rig, &frame("delete", r#"{"id":8,"price":"whatever"}"#));
    assert!(rig.hub.tables.written.is_empty());
    assert_eq!(gist(ask(&mut rig, "commit", "", "1")), ["sgc@acknowledgment 1"]);
    assert_eq!(std::mem::take(&mut rig.hub.tables.written), [[Some(ACME.into()), None]]);

    control(&mut rig, "transaction", "");
    say(&mut rig, &frame("update", ACME));
    ask(&mut rig, "publish", r#""channel":"a", "message":"x""#, "");
    assert_eq!(gist(say(&mut rig, &frame("update", r#"{"id":"x"}"#))), ["-32602"]);
    assert_eq!(control(&mut rig, "commit", ""), ["-32000"]);
    assert!(rig.hub.tables.written.is_empty() && rig.hub.published.is_empty());
}

#[test]
fn a_row_may_carry_the_vendors_members_but_no_other_unknown() {
    let mut rig = open_plain();
    let with = |member| frame("update", &ACME.replace('}', &format!(r#","{member}":1}}"#)));
    assert_eq!(say(&mut rig, &with("dataset_recno")), NOTHING);
    assert_eq!(gist(say(&mut rig, &with("cost"))), ["-32602"]);
    assert_eq!(rig.hub.tables.written, [[Some(ACME.into())]]);
}
