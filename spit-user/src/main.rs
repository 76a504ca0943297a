//! Runs one command, and reports its failure.

use std::io;
use std::process::ExitCode;

fn main() -> ExitCode {
    let Err(error) = spit_user::cli::run() else {
        return ExitCode::SUCCESS;
    };
    // A reader such as `head` has seen all that it wants.
    if error
        .downcast_ref()
        .is_some_and(|cause: &io::Error| cause.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}
