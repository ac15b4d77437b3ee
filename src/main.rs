//! The `bpaxos` program.

fn main() -> std::process::ExitCode {
    bpaxos::cli::main()
}
