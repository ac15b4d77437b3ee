//! Data directories as each format wrote them. They must open for ever, so they are never remade.

use std::fs;
use std::path::Path;

use crate::support::*;

#[test]
fn format_1_opens_whole() {
    let mut cluster = TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 3]);
    for node in 0..3 {
        let golden =
            Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/golden/format-1/n{node}"));
        for file in fs::read_dir(golden).unwrap().map(Result::unwrap) {
            fs::write(cluster.data(node).join(file.file_name()), fs::read(file.path()).unwrap())
                .unwrap();
        }
    }
    cluster.start_all();
    let client = &mut cluster.client();
    assert_eq!(get(client, b"in the checkpoint").unwrap(), b"one");
    assert_eq!(get(client, b"long").unwrap(), b"a value that is too long to be stored inline");
    assert_eq!(get(client, b"in the log").unwrap(), b"two");
    assert_eq!(get(client, b"deleted"), None);
    assert!(
        (0..3)
            .all(|node| !cluster.log(node).contains("damaged")
                && !cluster.log(node).contains("torn"))
    );
}
