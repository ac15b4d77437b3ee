use super::*;
use crate::storage::MemoryFolder;

const ROLE: Role = Role::Acceptor;
const OPEN: &str = "acceptor-0000000002.log";
const CLOSED: [&str; 2] = ["acceptor-0000000000.closed.log", "acceptor-0000000001.closed.log"];

/// Where the second of a segment's two blocks starts, and where it ends.
const SECOND: u64 = (SEGMENT_HEADER_BYTES + BLOCK_HEADER_BYTES + 3) as u64;
const END: u64 = SECOND + BLOCK_HEADER_BYTES as u64 + 3;

fn owner() -> Owner {
    Owner { identity: Default::default(), incarnation: 7 }
}

fn append(log: &mut Log, number: u8, segment: u64, keep_from: u64) {
    log.block = [vec![0; BLOCK_HEADER_BYTES], vec![number; 3]].concat();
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
    for (cut, zeros) in (SECOND..END).flat_map(|cut| [(cut, 0), (cut, 4096)]) {
        let folder = filled();
        folder.open(OPEN).unwrap().truncate(cut).unwrap();
        folder.open(OPEN).unwrap().write_at(&vec![0; zeros], cut).unwrap();
        append(&mut open(&folder).unwrap().0, 9, 2, 0);
        assert_eq!(open(&folder).unwrap().1, [0, 1, 2, 3, 4, 9]);
    }
}

#[test]
fn damage_anywhere_before_the_tail_names_the_file_and_offset_and_changes_nothing() {
    for (name, offset) in (0..SECOND).map(|at| (OPEN, at)).chain((0..END).map(|at| (CLOSED[1], at)))
    {
        let folder = filled();
        flip(&folder, name, offset);
        let start = [SECOND, SEGMENT_HEADER_BYTES as u64, 0]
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
fn after_a_clean_stop_damage_to_the_last_block_is_not_taken_for_a_tear() {
    let folder = filled();
    open(&folder).unwrap().0.close().unwrap();
    flip(&folder, OPEN, END - 1);
    assert!(open(&folder).err().unwrap().contains(&format!("offset {SECOND}")));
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
