use serde_json::Value;

use super::*;

fn bid(price: u64, size: u64) -> Sides {
    serde_json::from_str(&format!(r#"{{"bids":[[{price},{size}]]}}"#)).unwrap()
}

/// The batch, as the first letter of each message's type.
fn told(market: &mut Market) -> String {
    let letter = |message: Message| {
        let payload: Value = serde_json::from_slice(&message.payload).unwrap();
        if payload["type"] == "stale" { '!' } else { payload["type"].to_string().remove(1) }
    };
    market.finish_batch().drain(..).map(letter).collect()
}

#[test]
fn each_way_of_numbering_joins_a_snapshot_and_notices_a_gap() {
    let span = |first, last| Place::Span { first, last };
    let chain = |previous, first, last| Place::Chain { first, last, previous };
    // The snapshot is at 10, and comes after the first list.
    for (before, after, expected) in [
        (vec![span(5, 10), span(11, 12)], vec![span(13, 13), span(13, 13)], "sdd"),
        (vec![span(9, 11)], vec![span(13, 14), span(15, 16)], "sd!"),
        (vec![span(12, 13)], vec![span(14, 14)], ""),
        (vec![], vec![span(12, 13)], "s!"),
        (vec![chain(2, 4, 6), chain(6, 8, 10)], vec![chain(10, 20, 30)], "sdd"),
        (vec![chain(10, 15, 16)], vec![chain(17, 18, 19)], "sd!"),
        (vec![chain(8, 11, 12)], vec![], ""),
        (vec![Place::Time(10), Place::Time(90)], vec![Place::Time(50)], "sd"),
        (vec![Place::Count(11)], vec![Place::Count(11), Place::Count(11)], "sd!"),
    ] {
        let mut market = Market::new("f", true);
        before.iter().for_each(|place| market.change_book("A", *place, bid(2, 2)).unwrap());
        market.join_book("A", 10, &bid(1, 1)).unwrap();
        after.iter().for_each(|place| market.change_book("A", *place, bid(3, 3)).unwrap());
        assert_eq!(told(&mut market), expected, "{before:?} {after:?}");
    }
}

#[test]
fn a_book_without_numbers_is_given_up_when_it_stays_crossed() {
    let mut market = Market::new("f", true);
    market.join_book("a", 1, &serde_json::from_str(r#"{"asks":[[5,1]]}"#).unwrap()).unwrap();
    for (time, size) in [(2, 1), (3, 0), (4, 1), (5, 2), (6, 3)] {
        market.change_book("a", Place::Time(time), bid(6, size)).unwrap();
    }
    assert_eq!(told(&mut market), "sdddd!");
}

#[test]
fn a_live_feed_keeps_a_book_only_while_some_view_of_it_is_wanted() {
    let mut market = Market::new("f", false);
    let mut step = |channels: &[&str]| {
        let wanted = channels.iter().map(|channel| Topic::parse(channel).unwrap()).collect();
        let forgotten = market.want(wanted).unwrap();
        market.restart_book("A", 0, &bid(1, 1)).unwrap();
        (told(&mut market), forgotten.iter().map(Channel::to_string).collect::<String>())
    };
    assert_eq!(step(&["trades.a"]), (String::new(), String::new()));
    assert_eq!(step(&["book.a", "top.a.5"]), ("s".into(), String::new()));
    assert_eq!(step(&["top.a.5"]), ("s".into(), String::new()));
    assert_eq!(step(&[]), ("!".into(), "f.book.a".into()));
}

#[test]
fn only_a_later_snapshot_with_other_levels_shows_that_a_book_is_behind() {
    let mut market = Market::new("f", true);
    market.join_book("a", 10, &bid(1, 1)).unwrap();
    let respelled = serde_json::from_str(r#"{"bids":[["1.0","1.00"]]}"#).unwrap();
    let book = market.book("a").unwrap();
    assert!(book.is_behind(11, &bid(1, 2)));
    assert!(!book.is_behind(10, &bid(1, 2)) && !book.is_behind(11, &respelled));
}
