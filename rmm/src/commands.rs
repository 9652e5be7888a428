//! Dispatches each subcommand, and turns its result into the exit code.

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use tracing::level_filters::LevelFilter;

use crate::cli::{Cli, Command, ConfigCommand};
use crate::output::{self, Verdict};
use crate::platform::{self, doctor, setup};
use crate::{
    audit, config, desktop, devices, health, image, inspect, log, qualify, recordings, review, sanitize, sealed, serve,
    verify,
};

/// Runs the `rmm` program. It parses the process's arguments, and installs the global logger and signal handlers.
pub fn run_command_line() -> ExitCode {
    rmm_os::process::sharpen_timers();
    let desktop_start = desktop::command_line();
    let mut cli = desktop_start.as_ref().map_or_else(Cli::parse, Cli::parse_from);
    if let Some(paths) = cli.command.path_list() {
        rmm_os::names::expand_wildcards(paths);
    }
    if let Command::Serve(arguments) = &mut cli.command {
        arguments.opens_panel = desktop_start.is_some();
    }
    let is_server = matches!(cli.command, Command::Serve(_) | Command::Bench { .. });
    let default_level = match cli.command {
        _ if is_server => LevelFilter::INFO,
        // The modules of its scenarios misbehave on purpose, and their errors are in the report.
        Command::Qualify(_) => LevelFilter::OFF,
        _ => LevelFilter::WARN,
    };
    let log = log::Log::start(if cli.verbose { LevelFilter::DEBUG } else { default_level }, is_server);
    let result = run(cli.command);
    log.end();
    match result {
        Ok(Verdict::Good) => ExitCode::SUCCESS,
        Ok(Verdict::Bad) => ExitCode::FAILURE,
        Err(error) => {
            // A broken pipe is not reported: a reader such as `head` has just stopped reading.
            if error.downcast_ref::<io::Error>().is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe) {
                output::note(format_args!("error: {error:#}"));
                if let Some(remedy) = platform::explain_holder(&error) {
                    output::note(remedy);
                }
            }
            if desktop_start.is_some() {
                desktop::wait_for_reader();
            }
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> anyhow::Result<Verdict> {
    // The other commands that create files handle Ctrl-C themselves.
    if matches!(
        command,
        Command::Image { .. }
            | Command::Cut(_)
            | Command::Generate(_)
            | Command::Play(_)
            | Command::Download(_)
            | Command::Verify(_)
            | Command::Audit(_)
    ) {
        rmm_os::interrupt::remove_temporaries_when_interrupted()?;
    }
    if let Some(socket) = std::env::var_os("RMM_DRIVE_SOCKET")
        && matches!(command, Command::Serve(_))
    {
        rmm_media::drive_helper::use_helper_at(socket.into());
    }
    match command {
        Command::Serve(arguments) => serve::run(*arguments)?,
        Command::Bench { file, ready_file } => serve::bench::run(&file, ready_file.as_deref())?,
        Command::Qualify(arguments) => return qualify::run(&arguments),
        Command::Health { at } => health::run(&at)?,
        Command::Discover(arguments) => return arguments.run(),
        Command::Send(arguments) => return arguments.run(),
        Command::Download(arguments) => return arguments.run(),
        Command::Probe(arguments) => return arguments.run(),
        Command::Subscribe(arguments) => return arguments.run(),
        Command::Image { state, command } => return image::run(command, state.as_deref()),
        Command::Inspect(arguments) => return inspect::run(&arguments),
        Command::Cut(arguments) => return recordings::cut::run(&arguments),
        Command::Play(arguments) => return recordings::play::run(&arguments),
        Command::Capture(arguments) => return recordings::capture::run(&arguments),
        Command::Generate(arguments) => recordings::generate::run(arguments)?,
        Command::Sanitize(arguments) if has_module(&arguments.media) => return sealed::sanitize(*arguments),
        Command::Sanitize(arguments) => return sanitize::run(*arguments),
        Command::Verify(arguments) if has_module(&arguments.media) => return sealed::verify(&arguments),
        Command::Verify(arguments) => return verify::run(&arguments),
        Command::Review(arguments) => return review::run(arguments),
        Command::Audit(arguments) => return audit::run(&arguments),
        Command::Devices { json } => devices::run(json)?,
        Command::Doctor(arguments) => return doctor::run(&arguments),
        Command::Setup(arguments) => return setup::run(&arguments),
        Command::Kernel(command) => platform::run_kernel_command(command)?,
        Command::DriveHelper => platform::run_drive_helper()?,
        Command::ManPages { folder } => clap_mangen::generate_to(Cli::command(), folder)?,
        Command::Config(ConfigCommand::Check { file, kind }) => config::check_file(&file, kind)?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "rmm", &mut script);
            output::print(String::from_utf8_lossy(&script))?;
        }
    }
    Ok(Verdict::Good)
}

/// Whether any of the `media` that the user has named is a module's address.
fn has_module(media: &[PathBuf]) -> bool {
    media.iter().any(|name| sealed::names_a_module(name))
}
