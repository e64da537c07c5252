use super::*;

fn publish(rig: &mut Rig<Sgc>, channel: &str, qos: u8, id: &str) -> Vec<String> {
    let params = format!(r#""channel":"{channel}", "message":"{id}", "qos":"qosLevel{qos}""#);
    ask(rig, "publish", &params, id)
}

fn release(rig: &mut Rig<Sgc>, id: &str) -> Vec<String> {
    gist(ask(rig, "pubrel", r#""channel":"", "message":"", "qos":"qosLevel2""#, id))
}

pub fn control(rig: &mut Rig<Sgc>, method: &str, scope: &str) -> Vec<String> {
    gist(ask(rig, method, &format!(r#""channel":"{scope}", "message":"""#), ""))
}

#[test]
fn qos_1_is_acknowledged_with_both_ids() {
    let mut rig = open();
    assert_eq!(publish(&mut rig, "a", 0, "1"), NOTHING);
    assert_eq!(
        publish(&mut rig, "a", 1, "9f"),
        [r#"{"jsonrpc":"2.0","result":{"method":"sgc@acknowledgment","id":"9f"},"id":"9f"}"#]
    );
    assert_eq!(gist(publish(&mut rig, "forbidden", 1, "2")), ["-32000 2"]);
    assert_eq!(published(&mut rig), ["a 1", "a 9f"]);
}

#[test]
fn qos_2_is_delivered_once_on_release() {
    let mut rig = open();
    for _ in 0..2 {
        assert_eq!(
            publish(&mut rig, "a", 2, "9f"),
            [r#"{"jsonrpc":"2.0","result":{"method":"sgc@pubrec","id":"9f"},"id":"9f"}"#]
        );
    }
    assert_eq!(published(&mut rig), NOTHING);
    for _ in 0..2 {
        assert_eq!(release(&mut rig, "9f"), ["sgc@acknowledgment 9f"]);
    }
    assert_eq!(published(&mut rig), ["a 9f"]);

    assert_eq!(gist(publish(&mut rig, "forbidden", 2, "2")), ["-32000 2"]);
    assert_eq!(release(&mut rig, "2"), ["-32000 2"]);
}

#[test]
fn a_resend_that_crosses_its_acknowledgment_is_not_delivered_again() {
    let mut rig = open();
    for _ in 0..2 {
        assert_eq!(gist(publish(&mut rig, "a", 2, "9f")), ["sgc@pubrec 9f"]);
        assert_eq!(release(&mut rig, "9f"), ["sgc@acknowledgment 9f"]);
    }
    assert_eq!(published(&mut rig), ["a 9f"]);
}

#[test]
fn a_reused_id_gets_no_answer_that_was_anothers() {
    let mut rig = open();
    publish(&mut rig, "a", 2, "1");
    assert_eq!(gist(publish(&mut rig, "b", 2, "1")), ["-32600 1"]);
    release(&mut rig, "1");
    publish(&mut rig, "c", 2, "1");
    release(&mut rig, "1");
    assert_eq!(gist(publish(&mut rig, "forbidden", 2, "1")), ["-32000 1"]);
    assert_eq!(release(&mut rig, "1"), ["-32000 1"]);
    assert_eq!(published(&mut rig), ["a 1", "c 1"]);
}

#[test]
fn a_transaction_holds_its_scope_until_commit() {
    let mut rig = open();
    assert_eq!(control(&mut rig, "transaction", "a"), NOTHING);
    assert_eq!(publish(&mut rig, "a", 1, "1"), NOTHING);
    publish(&mut rig, "b", 0, "2");
    assert_eq!(published(&mut rig), ["b 2"]);

    control(&mut rig, "transaction", "");
    publish(&mut rig, "b", 0, "3");
    publish(&mut rig, "a", 0, "4");
    assert_eq!(control(&mut rig, "transaction", "a"), ["-32000"]);
    assert_eq!(control(&mut rig, "commit", "a"), ["sgc@acknowledgment 1"]);
    assert_eq!(published(&mut rig), ["a 1", "a 4"]);
    assert_eq!(control(&mut rig, "commit", ""), NOTHING);
    assert_eq!(published(&mut rig), ["b 3"]);
    assert_eq!(control(&mut rig, "commit", ""), ["-32000"]);
}

#[test]
fn a_rollback_drops_even_what_awaits_release() {
    let mut rig = open();
    control(&mut rig, "transaction", "");
    publish(&mut rig, "a", 2, "1");
    publish(&mut rig, "a", 2, "2");
    assert_eq!([release(&mut rig, "1"), release(&mut rig, "1")].concat(), NOTHING);
    assert_eq!(control(&mut rig, "rollback", ""), ["-32000 1", "-32000 2"]);
    assert_eq!(release(&mut rig, "2"), ["-32000 2"]);
    assert_eq!(published(&mut rig), NOTHING);
}

#[test]
fn one_refused_or_unreadable_part_fails_the_transaction() {
    for bad in [r#"{"method":"sgc@publish","params":{"channel":"forbidden","message":""}}"#, "{"] {
        let mut rig = open();
        control(&mut rig, "transaction", "");
        publish(&mut rig, "a", 1, "1");
        assert_eq!(say(&mut rig, bad).len(), 1);
        assert_eq!(control(&mut rig, "commit", ""), ["-32000 1", "-32000"]);
        assert_eq!(published(&mut rig), NOTHING);
    }
}

#[test]
fn what_is_held_is_bounded_and_the_room_comes_back() {
    let mut rig = open();
    let large = format!(r#""channel":"a", "message":"{}""#, "x".repeat(1_000_000));
    for _ in 0..2 {
        control(&mut rig, "transaction", "");
        let answers: Vec<_> = (0..9).map(|_| ask(&mut rig, "publish", &large, "").len()).collect();
        assert_eq!(answers, [0, 0, 0, 0, 0, 0, 0, 0, 1]);
        assert_eq!(control(&mut rig, "commit", ""), ["-32000"]);
    }
}
