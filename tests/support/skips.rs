//! Tests that this machine cannot run, and their count.

use std::process::Command;

static SKIPPED: std::sync::Mutex<std::collections::BTreeSet<String>> =
    std::sync::Mutex::new(std::collections::BTreeSet::new());

/// The harness counts a skipped test as passed, so this prints a correction after its total.
extern "C" fn correct_the_total() {
    let count = SKIPPED.lock().map_or(0, |skipped| skipped.len());
    println!(
        "test result, corrected: {count} of the tests that count as passed were SKIPPED; `.ci/run` as root runs them\n"
    );
}

/// Says so past the test harness, which hides the output of tests that pass.
pub fn skip(reason: &str) {
    assert!(std::env::var_os("BPAXOS_NO_SKIPS").is_none(), "cannot run here: {reason}");
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    let mut skipped = SKIPPED.lock().unwrap();
    if skipped.is_empty() {
        // SAFETY: the function takes nothing, and uses only a static.
        #[allow(unsafe_code)]
        unsafe {
            libc::atexit(correct_the_total)
        };
    }
    skipped.insert(test.clone());
    std::io::Write::write_all(
        &mut std::io::stderr(),
        format!("SKIPPED {test}: {reason}\n").as_bytes(),
    )
    .unwrap();
}

pub fn has_uring() -> bool {
    let ring = io_uring::IoUring::<io_uring::squeue::Entry>::builder()
        .setup_single_issuer()
        .setup_defer_taskrun()
        .build(2);
    ring.inspect_err(|_| skip("io_uring is not available")).is_ok()
}

/// Whether `command` works here.
pub fn can_run(command: &[&str]) -> bool {
    let works = Command::new(command[0])
        .args(&command[1..])
        .output()
        .is_ok_and(|output| output.status.success());
    if !works {
        skip(&format!("`{}` does not work; it may need root", command.join(" ")));
    }
    works
}
