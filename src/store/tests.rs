use std::fs;

use super::{
    backup::{self, Backup},
    record::Fields,
    test_disk::TestDisk,
    *,
};

fn key(number: u64) -> Vec<u8> {
    Fields::key(Space::Tables).number(number).done()
}

fn put(store: &Store, numbers: std::ops::Range<u64>) -> Ticket {
    let mut writes = store.writes();
    numbers.for_each(|number| writes.put(key(number), format!("value {number:0100}").into()));
    writes.ticket()
}

fn records(store: &Store) -> Vec<Record> {
    store.scan(&[], &[]).unwrap().map(Result::unwrap).collect()
}

fn refusal(folder: &Path) -> String {
    format!("{:#}", Store::open(Some(folder)).err().expect("the store should be refused"))
}

#[tokio::test]
async fn what_arrives_during_a_commit_shares_the_next_one_and_its_one_sync() {
    let disk = TestDisk::default();
    let store = disk.store();
    let (before, stall) = (disk.syncs(), disk.stall());
    let first = put(&store, 0..1);
    stall.reached().await;
    let last = (1..100).map(|number| put(&store, number..number + 1)).max().unwrap();
    assert!(!store.is_synced(first));
    assert_eq!(records(&disk.after_power_cut().store()).len(), 0);

    drop(stall);
    store.synced(last).await.unwrap();
    assert_eq!(disk.syncs() - before, 2);
    assert_eq!(records(&disk.after_power_cut().store()).len(), 100);
}

#[tokio::test]
async fn after_a_failure_nothing_is_called_synced() {
    let disk = TestDisk::default();
    let store = disk.store();
    let good = put(&store, 0..1);
    store.synced(good).await.unwrap();
    disk.fail();
    for number in 1..3 {
        let refused = store.synced(put(&store, number..number + 1)).await.unwrap_err();
        assert!(refused.to_string().starts_with("the hub cannot write to its disk"), "{refused}");
    }
    assert!(store.check().is_err());
    assert_eq!(store.synced(good).await, Ok(()));
    assert_eq!(records(&disk.after_power_cut().store()).len(), 1);
}

#[tokio::test]
async fn closing_commits_what_is_pending_and_refuses_the_rest() {
    let disk = TestDisk::default();
    let store = disk.store();
    put(&store, 0..1000);
    store.close();
    assert!(store.synced(put(&store, 1000..1001)).await.is_err());
    assert_eq!(records(&disk.after_power_cut().store()).len(), 1000);
    // redb opens only a cleanly closed database for reading.
    Database::builder().open_read_only_with_backend(disk.after_power_cut()).unwrap();
}

#[tokio::test]
async fn a_newer_format_is_refused_before_even_its_recovery() {
    let disk = TestDisk::default();
    let database = format::create(disk.clone()).unwrap();
    let transaction = database.begin_write().unwrap();
    transaction.open_table(format::FACTS).unwrap().insert("format", format::FORMAT + 1).unwrap();
    transaction.commit().unwrap();

    let crashed = disk.after_power_cut();
    let before = crashed.bytes();
    let error = Store::on_backend(crashed.clone()).err().unwrap().to_string();
    assert!(error.contains("format 2, which is newer"), "{error}");
    assert!(crashed.bytes() == before);
}

#[test]
fn a_damaged_file_is_refused_and_left_as_it_is() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("wirehub.redb");
    put(&Store::open(Some(folder.path())).unwrap(), 0..500);
    let whole = fs::read(&file).unwrap();
    let value = whole.windows(6).position(|bytes| bytes == b"value ").unwrap();
    let flipped = |at: usize| [&whole[..at], &[!whole[at]], &whole[at + 1..]].concat();
    let overwritten = [&whole[..4096], &vec![0xa5; whole.len() - 4096]].concat();
    let cut = [0, 5, 400, 4096, whole.len() / 2].map(|length| whole[..length].to_vec());

    for damaged in [flipped(0), flipped(value), overwritten].into_iter().chain(cut) {
        fs::write(&file, &damaged).unwrap();
        let error = refusal(folder.path());
        assert!(error.contains("it is damaged"), "{} bytes: {error}", damaged.len());
        assert!(fs::read(&file).unwrap() == damaged, "{error}");
    }
    fs::write(&file, whole).unwrap();
    assert_eq!(records(&Store::open(Some(folder.path())).unwrap()).len(), 500);
}

#[tokio::test]
async fn a_backup_is_of_one_moment() {
    let folder = tempfile::tempdir().unwrap();
    let (file, restored) = (folder.path().join("backup"), folder.path().join("restored"));
    let store = Store::open(None).unwrap();
    store.synced(put(&store, 0..3000)).await.unwrap();
    let (expected, pieces) = (records(&store), Backup::of(&store).unwrap());
    store.writes().delete_range(key(0)..key(2000));
    store.synced(put(&store, 3000..3001)).await.unwrap();

    fs::write(&file, pieces.flat_map(Result::unwrap).collect::<Vec<_>>()).unwrap();
    backup::restore(&file, &restored, false).unwrap();
    let restored = Store::open(Some(&restored)).unwrap();
    assert!(records(&restored) == expected);
    assert_ne!(restored.incarnation, store.incarnation);
}

#[tokio::test]
async fn no_part_of_a_backup_passes_for_the_whole() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("backup");
    let store = Store::open(None).unwrap();
    store.synced(put(&store, 0..10)).await.unwrap();
    let whole: Vec<_> = Backup::of(&store).unwrap().flat_map(Result::unwrap).collect();
    let verify =
        |bytes: &[u8]| fs::write(&file, bytes).map(|()| backup::verify(&file).ok()).unwrap();

    assert_eq!(verify(&whole), Some(10));
    assert_eq!(verify(&[&whole[..], b"x"].concat()), None);
    for at in 0..whole.len() {
        assert_eq!(verify(&whole[..at]), None, "cut at {at}");
    }
    // The first ten bytes are gzip's header, most of which means nothing.
    for at in 10..whole.len() {
        assert_eq!(
            verify(&[&whole[..at], &[!whole[at]], &whole[at + 1..]].concat()),
            None,
            "changed at {at}"
        );
    }
}
