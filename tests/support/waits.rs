//! Waits with a time limit, so that a bug fails its test and does not hang the run.

use std::io::Read;
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use super::{PATIENCE, Process};

#[track_caller]
pub fn eventually(goal: &str, mut is_reached: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_reached() {
        assert!(start.elapsed() < PATIENCE, "still waiting until {goal}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Runs blocking `work` on a thread, which is left behind if it never ends. The limit is well above
/// [`PATIENCE`], so that a command's own timeout comes first.
#[track_caller]
pub fn in_time<T: Send + 'static>(goal: &str, work: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, receiver) = std::sync::mpsc::channel();
    std::thread::spawn(move || drop(sender.send(work())));
    match receiver.recv_timeout(5 * PATIENCE) {
        Ok(result) => result,
        Err(error) => panic!("gave up waiting until {goal}: {error}"),
    }
}

pub trait OutputInTime {
    /// As [`Command::output`], but a command that does not end is killed and fails the test.
    fn output_in_time(&mut self) -> Output;
}

impl OutputInTime for Command {
    #[track_caller]
    fn output_in_time(&mut self) -> Output {
        self.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        Process(self.spawn().unwrap()).output()
    }
}

/// As [`Read::read`], but it goes on if the end of a child process interrupts it.
pub fn read_some(stream: &mut impl Read, buffer: &mut [u8]) -> std::io::Result<usize> {
    loop {
        match stream.read(buffer) {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}
