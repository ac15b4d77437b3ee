//! The way from a log line to standard error.
//!
//! After [`detach`], only one thread writes to standard error, and all others hand it their lines
//! through a bounded queue. So a pipe that nobody reads stops that thread alone. The descriptor is
//! shared with other processes, which is why it is not simply made non-blocking.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use crate::util::locked;

/// Beyond this the oldest lines are dropped, so that the last words of a process are kept.
const QUEUE_BYTES: usize = 256 << 10;
const MAX_LINE_BYTES: usize = 64 << 10;
const EXIT_WAIT: Duration = Duration::from_secs(1);

/// A panic may turn into an abort, which would take the message with it.
const PANIC_WAIT: Duration = Duration::from_millis(100);

struct Queue {
    lines: VecDeque<Vec<u8>>,
    bytes: usize,
    is_writing: bool,
}

static QUEUE: Mutex<Queue> =
    Mutex::new(Queue { lines: VecDeque::new(), bytes: 0, is_writing: false });
static CHANGED: Condvar = Condvar::new();
static DROPPED: AtomicU64 = AtomicU64::new(0);
static IS_DETACHED: AtomicBool = AtomicBool::new(false);

/// How many lines have not reached standard error since the process started.
pub(crate) fn dropped_lines() -> u64 {
    DROPPED.load(Relaxed)
}

/// Standard error, where each `write` is one whole line. It never fails.
pub(crate) struct Log;

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        write(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes a line with its newline, or queues it after [`detach`].
pub(crate) fn write(line: &[u8]) {
    if !IS_DETACHED.load(Relaxed) {
        DROPPED.fetch_add(write_through(line).is_err().into(), Relaxed);
        return;
    }
    let line = match line.len() > MAX_LINE_BYTES {
        true => [&line[..MAX_LINE_BYTES - 1], b"\n"].concat(),
        false => line.to_vec(),
    };
    let mut queue = locked(&QUEUE);
    queue.bytes += line.len();
    queue.lines.push_back(line);
    while queue.bytes > QUEUE_BYTES
        && let Some(oldest) = queue.lines.pop_front()
    {
        queue.bytes -= oldest.len();
        DROPPED.fetch_add(1, Relaxed);
    }
    CHANGED.notify_all();
}

/// Gives the queued lines a moment to get out when it is dropped.
pub(crate) struct Detached(());

impl Drop for Detached {
    fn drop(&mut self) {
        flush(EXIT_WAIT);
    }
}

/// From now on neither a log line nor the message of a panic waits for standard error.
#[cfg(feature = "cli")]
pub(crate) fn detach() -> io::Result<Detached> {
    std::thread::Builder::new().name("stderr".to_owned()).spawn(write_queued)?;
    IS_DETACHED.store(true, Relaxed);
    std::panic::set_hook(Box::new(|panic| {
        let (thread, backtrace) = (std::thread::current(), Backtrace::capture());
        let mut text = format!("thread '{}' {panic}\n", thread.name().unwrap_or("<unnamed>"));
        if backtrace.status() == BacktraceStatus::Captured {
            text += &backtrace.to_string();
        }
        write(text.as_bytes());
        flush(PANIC_WAIT);
    }));
    Ok(Detached(()))
}

/// Waits until the queued lines are written, or `timeout` has passed.
pub(crate) fn flush(timeout: Duration) {
    let is_busy = |queue: &mut Queue| queue.is_writing || !queue.lines.is_empty();
    drop(CHANGED.wait_timeout_while(locked(&QUEUE), timeout, is_busy));
}

fn next_line() -> Vec<u8> {
    let mut queue = locked(&QUEUE);
    queue.is_writing = false;
    CHANGED.notify_all();
    loop {
        if let Some(line) = queue.lines.pop_front() {
            (queue.bytes, queue.is_writing) = (queue.bytes - line.len(), true);
            return line;
        }
        queue = CHANGED.wait(queue).unwrap_or_else(PoisonError::into_inner);
    }
}

#[cfg(feature = "cli")]
fn write_queued() {
    let mut reported = 0;
    loop {
        let (line, total) = (next_line(), dropped_lines());
        if total > reported && write_through(notice(total - reported, total).as_bytes()).is_ok() {
            reported = total;
        }
        DROPPED.fetch_add(write_through(&line).is_err().into(), Relaxed);
    }
}

/// It looks like any other line, but goes past the queue, to stand where the gap is.
#[cfg(feature = "cli")]
fn notice(count: u64, total: u64) -> String {
    use tracing_subscriber::fmt::format::Writer;
    use tracing_subscriber::fmt::time::{FormatTime, SystemTime};

    let mut time = String::new();
    // Without the time the line is still of use.
    let _ = SystemTime.format_time(&mut Writer::new(&mut time));
    format!(
        "{time}  WARN dropped log lines that standard error did not take count={count} total={total}\n"
    )
}

fn write_through(mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match io::stderr().write(bytes) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(count) => bytes = &bytes[count..],
            // Another process may have made the descriptor non-blocking.
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                std::thread::sleep(Duration::from_millis(10));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// The queue and the panic hook belong to the whole process, so the test runs itself as a child.
#[test]
#[cfg(feature = "cli")]
fn a_full_pipe_stops_neither_lines_nor_panics_and_every_line_is_written_or_counted() {
    use std::io::{BufRead, BufReader};
    use std::process::{Command, Stdio};

    const LINES: u64 = 20_000;
    if std::env::var_os("BPAXOS_LOGS_CHILD").is_some() {
        // If a write blocks after all, this ends the child, and with it the parent's waits.
        std::thread::spawn(|| {
            std::thread::sleep(Duration::from_secs(120));
            std::process::exit(1);
        });
        let _detached = detach().unwrap();
        (0..LINES).for_each(|number| write(format!("line {number:0100}\n").as_bytes()));
        std::thread::spawn(|| panic!("on purpose")).join().unwrap_err();
        write(b"last\n");
        println!("\nthrough");
        return flush(Duration::from_secs(60));
    }
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args(["logs::a_full_pipe", "--nocapture"])
        .envs([("BPAXOS_LOGS_CHILD", "1"), ("RUST_BACKTRACE", "0")])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(output.any(|line| line.unwrap() == "through"));
    let log = io::read_to_string(child.stderr.take().unwrap()).unwrap();
    assert!(child.wait().unwrap().success());
    let numbers: Vec<u64> =
        log.lines().filter_map(|line| line.strip_prefix("line ")?.parse().ok()).collect();
    let dropped = log.rsplit_once("total=").unwrap().1.lines().next().unwrap();
    assert_eq!(numbers.len() as u64 + dropped.parse::<u64>().unwrap(), LINES);
    assert!(numbers.is_sorted() && log.ends_with("on purpose\nlast\n"));
}
