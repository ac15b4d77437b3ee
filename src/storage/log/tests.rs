use super::*;
use crate::storage::MemoryFolder;

const ROLE: Role = Role::Acceptor;
const OPEN: &str = "acceptor-0000000002.log";
const CLOSED: [&str; 2] = ["acceptor-0000000000.closed.log", "acceptor-0000000001.closed.log"];

/// Where each of a segment's two blocks and their marks start, and where the last mark ends.
const FIRST: u64 = SEGMENT_HEADER_BYTES as u64;
const FIRST_MARK: u64 = FIRST + BLOCK_HEADER_BYTES as u64 + 3;
const SECOND: u64 = FIRST_MARK + MARK_BYTES as u64;
const LAST_MARK: u64 = SECOND + BLOCK_HEADER_BYTES as u64 + 3;
const END: u64 = LAST_MARK + MARK_BYTES as u64;

fn owner() -> Owner {
    Owner { identity: Default::default(), incarnation: 7 }
}

fn append(log: &mut Log, number: u8, segment: u64, keep_from: u64) {
    log.block = [vec![0; MARK_BYTES + BLOCK_HEADER_BYTES], vec![number; 3]].concat();
    log.seal(Placement { segment, keep_from });
    log.write().unwrap().remove();
}

fn open(folder: &Arc<dyn Folder>) -> Result<(Log, Vec<u8>), String> {
    let mut numbers = Vec::new();
    let replay = &mut |_, records: &[u8]| {
        numbers.extend(records.first());
        Ok(())
    };
    let log =
        Log::open(Arc::clone(folder), ROLE, owner(), replay).map_err(|error| error.to_string())?;
    Ok((log, numbers))
}

/// Three segments with two blocks each, numbered 0 to 5.
fn filled() -> Arc<dyn Folder> {
    let folder: Arc<dyn Folder> = Arc::new(MemoryFolder::default());
    Log::create(&*folder, ROLE, &owner()).unwrap();
    let (mut log, _) = open(&folder).unwrap();
    (0..6).for_each(|number| append(&mut log, number, u64::from(number / 2), 0));
    folder
}

fn flip(folder: &Arc<dyn Folder>, name: &str, offset: u64) {
    let blob = folder.open(name).unwrap();
    blob.write_at(&[blob.read(offset, 1).unwrap()[0] ^ 1], offset).unwrap();
}

#[test]
fn a_tail_cut_or_zeroed_anywhere_is_trimmed_and_the_log_goes_on() {
    for (cut, zeros) in (FIRST_MARK..LAST_MARK).flat_map(|cut| [(cut, 0), (cut, 4096)]) {
        let folder = filled();
        folder.open(OPEN).unwrap().truncate(cut).unwrap();
        folder.open(OPEN).unwrap().write_at(&vec![0; zeros], cut).unwrap();
        append(&mut open(&folder).unwrap().0, 9, 2, 0);
        assert_eq!(open(&folder).unwrap().1, [0, 1, 2, 3, 4, 9]);
    }
}

#[test]
fn damage_anywhere_before_the_last_mark_names_the_file_and_offset_and_changes_nothing() {
    for (name, offset) in
        (0..LAST_MARK).map(|at| (OPEN, at)).chain((0..END).map(|at| (CLOSED[1], at)))
    {
        let folder = filled();
        flip(&folder, name, offset);
        let start = [LAST_MARK, SECOND, FIRST_MARK, FIRST, 0]
            .into_iter()
            .find(|&start| offset >= start)
            .unwrap();
        let error = open(&folder).err().unwrap();
        assert!(error.contains(&format!("{name}\" is damaged at offset {start}:")), "{error}");
        flip(&folder, name, offset);
        assert_eq!(open(&folder).unwrap().1, [0, 1, 2, 3, 4, 5]);
    }
}

#[test]
fn a_lost_last_mark_is_written_again_and_the_end_of_the_log_stays() {
    for cut in LAST_MARK..=END {
        let folder = filled();
        let end = open(&folder).unwrap().0.end();
        folder.open(OPEN).unwrap().truncate(cut).unwrap();
        open(&folder).unwrap().0.close().unwrap();
        assert_eq!(open(&folder).unwrap().0.end(), end);
        flip(&folder, OPEN, LAST_MARK - 1);
        assert!(open(&folder).err().unwrap().contains(&format!("offset {SECOND}")));
    }
}

#[test]
fn a_tear_that_spares_a_block_and_not_the_mark_before_it_is_trimmed() {
    let folder = filled();
    folder.open(OPEN).unwrap().truncate(LAST_MARK).unwrap();
    folder.open(OPEN).unwrap().write_at(&[0; MARK_BYTES], FIRST_MARK).unwrap();
    assert_eq!(open(&folder).unwrap().1, [0, 1, 2, 3, 4]);
}

#[test]
fn a_lost_segment_or_a_lost_end_of_one_is_noticed() {
    for (number, name) in [CLOSED[0], CLOSED[1], OPEN].into_iter().enumerate() {
        let folder = filled();
        folder.remove(name).unwrap();
        assert!(open(&folder).err().unwrap().contains(&format!("000{number}.log\" is missing")));
    }
    let folder = filled();
    folder.open(CLOSED[0]).unwrap().truncate(SECOND).unwrap();
    assert!(open(&folder).err().unwrap().contains("damaged or missing"));
}

#[test]
fn obsolete_segments_are_reused_and_their_old_blocks_stay_dead() {
    let folder = filled();
    let (mut log, _) = open(&folder).unwrap();
    append(&mut log, 6, 2, 2);
    (3..30).for_each(|segment| append(&mut log, segment as u8 + 4, segment, segment - 1));
    assert_eq!(folder.list().unwrap().len(), 6);
    assert_eq!(open(&folder).unwrap().1, [28, 29, 30, 31, 32, 33]);
    assert_eq!(folder.list().unwrap().len(), 2);
}
