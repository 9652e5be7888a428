//! The `rmm` program.

fn main() -> std::process::ExitCode {
    rmm::run_command_line()
}
