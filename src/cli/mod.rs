//! The command-line interface. Results go to stdout and diagnostics to stderr. The exit status is 0
//! for success, 1 for a failure, or 2 for a usage error.

mod approve;
mod backup;
mod capture;
#[cfg(target_os = "linux")]
mod demo;
mod doctor;
mod doctor_member;
mod down;
mod examples;
mod find;
mod generate;
mod groups;
mod history;
mod init;
mod invite;
mod join;
mod json_output;
mod lan;
mod leave;
mod link_figures;
mod lookup;
mod map;
mod member_update;
mod members;
mod metrics;
mod networks;
mod output;
mod ping;
mod policy;
mod policy_change;
mod progress;
mod readmit;
mod reload;
mod require;
mod restart;
mod revoke;
mod roles;
mod routes;
mod run;
mod seal;
mod selftest;
mod service;
mod set;
mod sim;
mod speedtest;
mod start_options;
mod status;
mod up;
mod wait;
mod watch;
mod wifi;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use serde::Serialize;

use crate::api::error::{ApiError, ErrorCode};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::CommandFormatter;
use crate::api::remedy::RemedyAction;
use crate::api::request::Request;
use crate::daemon;
use crate::daemon::control::client;
use crate::daemon::control::stored_state::{self, StoredStateQuery};
use crate::daemon::store::StateStore;
use crate::daemon::store::directories::NodeDirectories;
use crate::roster::name::Name;
use examples::{HelpExample, format_examples};
use json_output::JsonOutput;

/// A serverless mesh VPN: a private network over Wi-Fi with no internet, or across the internet.
#[derive(Parser)]
#[command(
    version,
    after_help = format_examples(&[
        HelpExample::Privileged("hopvine init home       on one machine: creates a network"),
        HelpExample::Privileged("hopvine invite --code   prints a short code"),
        HelpExample::Privileged("hopvine join CODE       on another machine on the same LAN"),
        HelpExample::Unprivileged("ping ana.home.internal"),
    ])
)]
struct Cli {
    /// Keep the config, the state and the control socket in this one directory
    #[arg(
        long,
        global = true,
        env = "HOPVINE_DIR",
        help_heading = "Global options"
    )]
    dir: Option<PathBuf>,
    /// Which network, on a machine that is in several [default: the first]
    #[arg(
        long = "network",
        id = "chosen_network",
        value_name = "NAME",
        global = true,
        conflicts_with = "dir",
        help_heading = "Global options"
    )]
    network: Option<Name>,
    /// This user's own node, on a machine that also has root's
    #[arg(long, global = true, conflicts_with_all = ["dir", "chosen_network"], help_heading = "Global options")]
    user: bool,
    /// Print the result as JSON
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
    #[command(subcommand)]
    command: Option<CliCommand>,
}

#[derive(Subcommand)]
enum CliCommand {
    Init(init::InitArgs),
    Invite(invite::InviteArgs),
    Join(join::JoinArgs),
    Run(run::RunArgs),
    /// Start the daemon in the background
    #[command(after_help = format_examples(&[HelpExample::Privileged("hopvine up")]))]
    Up,
    /// Stop the daemon, and keep the membership
    #[command(after_help = format_examples(&[HelpExample::Privileged("hopvine down")]))]
    Down,
    Restart(restart::RestartArgs),
    Leave(leave::LeaveArgs),
    Status(status::StatusArgs),
    Ping(ping::PingArgs),
    Speedtest(speedtest::SpeedtestArgs),
    Watch(watch::WatchArgs),
    Wait(wait::WaitArgs),
    /// Show the route table
    #[command(after_help = format_examples(&[HelpExample::Unprivileged("hopvine routes --json")]))]
    Routes,
    Groups(groups::GroupsArgs),
    /// Show the roster
    #[command(after_help = format_examples(&[HelpExample::Unprivileged("hopvine members")]))]
    Members,
    /// List the networks that this machine is in
    #[command(after_help = format_examples(&[HelpExample::Unprivileged("hopvine networks")]))]
    Networks,
    History(history::HistoryArgs),
    Ip(lookup::IpArgs),
    Whois(lookup::WhoisArgs),
    Find(find::FindServiceArgs),
    Get(lookup::GetArgs),
    Set(set::SetArgs),
    /// Apply config.toml without dropping traffic
    #[command(after_help = format_examples(&[HelpExample::Privileged("hopvine reload")]))]
    Reload,
    Revoke(revoke::RevokeArgs),
    Readmit(readmit::ReadmitArgs),
    Rename(member_update::RenameArgs),
    Tag(member_update::TagArgs),
    Promote(roles::PromoteArgs),
    Demote(roles::DemoteArgs),
    Extend(roles::ExtendArgs),
    Approve(approve::ApproveRoutesArgs),
    Lan(lan::LanArgs),
    Wifi(wifi::WifiArgs),
    Policy(policy::PolicyArgs),
    Seal(seal::SealArgs),
    Require(require::RequireArgs),
    Backup(backup::BackupArgs),
    Restore(backup::RestoreArgs),
    Doctor(doctor::DoctorArgs),
    /// Check that Hopvine works on this machine, with no network, and print a report
    #[command(after_help = format_examples(&[HelpExample::Privileged("hopvine selftest")]))]
    Selftest,
    Capture(capture::CaptureArgs),
    /// Print counters as Prometheus text
    #[command(after_help = format_examples(&[
        HelpExample::PerShell {
            posix_command: "hopvine metrics | grep drops",
            powershell_command: "hopvine metrics | Select-String drops",
        },
    ]))]
    Metrics,
    Map(map::MapArgs),
    #[cfg(target_os = "linux")]
    Demo(demo::DemoArgs),
    Sim(sim::SimArgs),
    Generate(generate::GenerateArgs),
    Service(service::ServiceArgs),
}

/// The global options that every command receives.
struct CommandContext {
    directories: NodeDirectories,
    /// Whether the user selected a network explicitly, with `--network`, `--dir` or `--user`.
    is_network_explicit: bool,
    is_json_output: bool,
    json_output: JsonOutput,
}

impl CommandContext {
    fn from_cli(cli_args: &Cli, json_output: JsonOutput) -> anyhow::Result<Self> {
        let is_rootless_node = match &cli_args.command {
            Some(
                CliCommand::Init(init::InitArgs { options, .. })
                | CliCommand::Join(join::JoinArgs { options, .. })
                | CliCommand::Restore(backup::RestoreArgs { options, .. }),
            ) => options.no_root,
            Some(CliCommand::Run(args)) => args.options.no_root,
            Some(CliCommand::Set(args)) => args.starts_personal_node(),
            _ => false,
        };
        Ok(Self {
            directories: match &cli_args.dir {
                Some(directory) => NodeDirectories::from_single_directory(directory)?,
                None if is_rootless_node || cli_args.user => NodeDirectories::for_current_user()?,
                // `wait` selects the network itself, which may not exist yet.
                None if matches!(cli_args.command, Some(CliCommand::Wait(_))) => {
                    networks::select_network(cli_args.network.as_ref())
                        .unwrap_or_else(|_| NodeDirectories::for_system(None))
                }
                None => networks::select_network(cli_args.network.as_ref())?,
            },
            is_network_explicit: cli_args.dir.is_some()
                || cli_args.user
                || cli_args.network.is_some(),
            is_json_output: cli_args.json,
            json_output,
        })
    }

    /// Returns the formatter for commands that the current user types to control the selected node.
    fn get_command_formatter(&self) -> CommandFormatter {
        let mut formatter = self.directories.get_command_formatter();
        let is_unprivileged_owner = !self.directories.is_system
            && crate::os::privileges::check_privileges().is_err()
            && StateStore::new(&self.directories)
                .load_enrolled_membership()
                .is_ok();
        formatter.needs_elevation &= !is_unprivileged_owner;
        formatter
    }

    fn with_directories(&self, directories: NodeDirectories) -> Self {
        Self {
            directories,
            is_network_explicit: true,
            is_json_output: self.is_json_output,
            json_output: self.json_output.clone(),
        }
    }

    /// Returns the directories of every network that this machine belongs to, or with `--dir` only
    /// that directory.
    fn list_network_directories(&self) -> Vec<NodeDirectories> {
        daemon::operations::new_node::list_network_directories(&self.directories)
    }

    /// Returns a context for the selected network, or for every network if none was selected.
    fn list_selected_networks(&self) -> Vec<Self> {
        let network_directories =
            Some(self.list_network_directories()).filter(|network_directories| {
                !self.is_network_explicit && !network_directories.is_empty()
            });
        let network_directories =
            network_directories.unwrap_or_else(|| vec![self.directories.clone()]);
        network_directories
            .into_iter()
            .map(|directories| self.with_directories(directories))
            .collect()
    }

    fn quote_command(&self, remedy_action: &RemedyAction) -> String {
        self.get_command_formatter()
            .format_backquoted_command(remedy_action)
    }

    /// Appends the suggested commands of `error` to its message. The commands are formatted for
    /// this context's node, which may differ from the node that the command line selects.
    fn render_error(&self, error: anyhow::Error) -> anyhow::Error {
        let error_report = ErrorReport::from_error(&error);
        if error_report.remedies.is_empty() || self.is_json_output {
            return error;
        }
        error_report
            .into_rendered(&self.get_command_formatter())
            .into()
    }

    /// Runs `run_network_command` for each selected network. A failure in one network does not skip
    /// the others, and the first error is returned. The JSON result lists the successful results.
    fn run_for_each_network(
        &self,
        run_network_command: impl Fn(&Self) -> anyhow::Result<serde_json::Value>,
    ) -> anyhow::Result<()> {
        let network_results: Vec<_> = self
            .list_selected_networks()
            .iter()
            .map(|command_context| {
                run_network_command(command_context)
                    .map_err(|error| command_context.render_error(error))
            })
            .collect();
        let successful_results: Vec<_> = network_results.iter().flatten().collect();
        self.set_json_result(&serde_json::json!({ "networks": successful_results }))?;
        network_results
            .into_iter()
            .try_for_each(|result| result.map(drop))
    }

    fn send_request<R: Request>(&self, api_request: &R) -> anyhow::Result<R::Response> {
        client::send_request(&self.directories, api_request)
    }

    /// Sends `request` to the daemon if it is running, and otherwise executes it on the stored state.
    fn query_daemon_or_state<R: StoredStateQuery>(
        &self,
        request: R,
    ) -> anyhow::Result<R::Response> {
        match self.send_request(&request) {
            Err(error) if client::get_error_code(&error) == ErrorCode::DaemonNotRunning => {
                let response = stored_state::query_stored_state(&self.directories, request)?;
                output::print_notice(
                    "The daemon is not running, so this is from its stored state.",
                );
                Ok(response)
            }
            result => result,
        }
    }

    /// Prints `result` as JSON with `--json`, and otherwise as `render_text` formats it. The
    /// JSON is printed when the command ends, or by [`JsonOutput::flush`].
    fn print_result<T: Serialize>(
        &self,
        result: &T,
        render_text: impl FnOnce(&T) -> String,
    ) -> anyhow::Result<()> {
        if self.is_json_output {
            self.json_output.buffer_result(result)
        } else {
            output::print_text(&render_text(result))
        }
    }

    /// Sets the result of a command that prints nothing on stdout without `--json`.
    fn set_json_result(&self, result: &impl Serialize) -> anyhow::Result<()> {
        self.print_result(result, |_| String::new())
    }
}

/// The error of a command that has already printed why it failed. Its code is `check_failed`.
#[derive(Debug, thiserror::Error)]
#[error("a check failed")]
struct AlreadyReportedError;

/// Removes clap's suggestions that are not close to the input, because clap suggests anything that
/// has a few letters in common.
fn remove_distant_suggestions(mut error: clap::Error) -> clap::Error {
    for (input_kind, suggestion_kind) in [
        (
            ContextKind::InvalidSubcommand,
            ContextKind::SuggestedSubcommand,
        ),
        (ContextKind::InvalidArg, ContextKind::SuggestedArg),
        (ContextKind::InvalidValue, ContextKind::SuggestedValue),
    ] {
        let clap_suggestions = match error.remove(suggestion_kind) {
            Some(ContextValue::String(suggestion)) => vec![suggestion],
            Some(ContextValue::Strings(suggestions)) => suggestions,
            _ => continue,
        };
        let invalid_input = error
            .get(input_kind)
            .map(ToString::to_string)
            .unwrap_or_default();
        if let Some(closest_suggestion) =
            crate::text::find_closest_match(&invalid_input, clap_suggestions)
        {
            error.insert(suggestion_kind, ContextValue::String(closest_suggestion));
        }
    }
    error
}

/// Prints a usage error and exits. Passwords are redacted, because clap quotes the offending
/// argument.
fn exit_with_usage_error(error: clap::Error) -> ! {
    let error_message = error.to_string();
    let has_json_flag = std::env::args_os()
        .take_while(|cli_argument| cli_argument != "--")
        .any(|cli_argument| cli_argument == "--json");
    if error.use_stderr() && has_json_flag {
        let first_paragraph = error_message.split("\n\n").next().unwrap_or_default();
        let api_error = ApiError::new(
            ErrorCode::InvalidUsage,
            first_paragraph.trim_start_matches("error: ").trim_end(),
        );
        JsonOutput::default().finish_with_error(api_error).ok();
    }
    if error.use_stderr() && output::redact_arguments(&error_message) != error_message {
        output::print_notice(error_message.trim_end());
        std::process::exit(error.exit_code());
    }
    error.exit()
}

pub fn main() -> ExitCode {
    crate::panics::install_abort_hook();
    crate::os::prepare_console();
    let parse_result = Cli::command()
        .try_get_matches()
        .and_then(|arg_matches| Cli::from_arg_matches(&arg_matches));
    let cli_args = parse_result
        .unwrap_or_else(|error| exit_with_usage_error(remove_distant_suggestions(error)));
    let mut formatter = CommandFormatter::default();
    let is_json_output = cli_args.json;
    let json_output = JsonOutput::default();
    let result =
        CommandContext::from_cli(&cli_args, json_output.clone()).and_then(|command_context| {
            formatter = command_context.get_command_formatter();
            run_cli_subcommand(cli_args, &command_context)?;
            if is_json_output {
                json_output.finish_with_success()?;
            }
            Ok(())
        });
    let error = match result {
        Err(error) if !error.is::<output::StdoutClosedError>() => error,
        _ => return ExitCode::SUCCESS,
    };
    let default_code = if error.is::<AlreadyReportedError>() {
        ErrorCode::CheckFailed
    } else {
        let error_message = ErrorReport::from_error(&error).render(&formatter);
        output::print_notice(&format!("hopvine: {error_message}"));
        ErrorCode::Failed
    };
    let api_error = ApiError::from_error(&error, default_code);
    let exit_code = match api_error.code {
        ErrorCode::InvalidUsage => ExitCode::from(2),
        _ => ExitCode::FAILURE,
    };
    if is_json_output {
        json_output.finish_with_error(api_error).ok();
    }
    exit_code
}

fn run_cli_subcommand(cli_args: Cli, command_context: &CommandContext) -> anyhow::Result<()> {
    let cli_command = cli_args
        .command
        .unwrap_or(CliCommand::Status(status::StatusArgs::default()));
    match cli_command {
        CliCommand::Leave(_) => networks::require_explicit_network(command_context)?,
        CliCommand::Invite(_)
        | CliCommand::Set(_)
        | CliCommand::Revoke(_)
        | CliCommand::Readmit(_)
        | CliCommand::Rename(_)
        | CliCommand::Tag(_)
        | CliCommand::Promote(_)
        | CliCommand::Demote(_)
        | CliCommand::Extend(_)
        | CliCommand::Approve(_)
        | CliCommand::Policy(_)
        | CliCommand::Lan(_)
        | CliCommand::Wifi(_)
        | CliCommand::Seal(_)
        | CliCommand::Backup(_) => networks::print_default_network_notice(command_context),
        _ => {}
    }
    let is_roster_changing_command = match &cli_command {
        CliCommand::Policy(args) => args.is_roster_change(),
        CliCommand::Invite(args) => args.is_cancellation(),
        CliCommand::Revoke(_)
        | CliCommand::Readmit(_)
        | CliCommand::Rename(_)
        | CliCommand::Tag(_)
        | CliCommand::Promote(_)
        | CliCommand::Demote(_)
        | CliCommand::Extend(_)
        | CliCommand::Approve(_)
        | CliCommand::Seal(_)
        | CliCommand::Require(_) => true,
        _ => false,
    };
    dispatch_command(cli_command, command_context)?;
    if is_roster_changing_command {
        let pending_members = history::report_pending_members(command_context);
        (command_context.json_output).set_field("pending_members", pending_members.into());
    }
    Ok(())
}

fn dispatch_command(
    cli_command: CliCommand,
    command_context: &CommandContext,
) -> anyhow::Result<()> {
    match cli_command {
        CliCommand::History(args) => args.run(command_context),
        CliCommand::Networks => networks::run(command_context),
        CliCommand::Ip(args) => args.run(command_context),
        CliCommand::Whois(args) => args.run(command_context),
        CliCommand::Get(args) => args.run(command_context),
        CliCommand::Readmit(args) => args.run(command_context),
        CliCommand::Rename(args) => args.run(command_context),
        CliCommand::Tag(args) => args.run(command_context),
        CliCommand::Promote(args) => args.run(command_context),
        CliCommand::Demote(args) => args.run(command_context),
        CliCommand::Extend(args) => args.run(command_context),
        CliCommand::Backup(args) => args.run(command_context),
        CliCommand::Restore(args) => args.run(command_context),
        CliCommand::Init(args) => args.run(command_context),
        CliCommand::Invite(args) => args.run(command_context),
        CliCommand::Join(args) => args.run(command_context),
        CliCommand::Run(args) => args.run(command_context),
        CliCommand::Up => command_context.run_for_each_network(up::run),
        CliCommand::Down => command_context.run_for_each_network(down::run),
        CliCommand::Restart(args) => {
            command_context.run_for_each_network(|command_context| args.run(command_context))
        }
        CliCommand::Leave(args) => args.run(command_context),
        CliCommand::Status(args) => args.run(command_context),
        CliCommand::Ping(args) => args.run(command_context),
        CliCommand::Watch(args) => args.run(command_context),
        CliCommand::Wait(args) => args.run(command_context),
        CliCommand::Routes => routes::run(command_context),
        CliCommand::Groups(args) => args.run(command_context),
        CliCommand::Speedtest(args) => args.run(command_context),
        CliCommand::Members => members::run(command_context),
        CliCommand::Find(args) => args.run(command_context),
        CliCommand::Set(args) => args.run(command_context),
        CliCommand::Reload => reload::run(command_context),
        CliCommand::Revoke(args) => args.run(command_context),
        CliCommand::Approve(args) => args.run(command_context),
        CliCommand::Policy(args) => args.run(command_context),
        CliCommand::Lan(args) => args.run(command_context),
        CliCommand::Wifi(args) => args.run(command_context),
        CliCommand::Seal(args) => args.run(command_context),
        CliCommand::Require(args) => args.run(command_context),
        CliCommand::Doctor(args) => args.run(command_context),
        CliCommand::Service(args) => args.run(command_context),
        CliCommand::Selftest => selftest::run(command_context),
        CliCommand::Capture(args) => args.run(command_context),
        CliCommand::Metrics => metrics::run(command_context),
        CliCommand::Map(args) => args.run(command_context),
        #[cfg(target_os = "linux")]
        CliCommand::Demo(args) => args.run(command_context),
        CliCommand::Sim(args) => args.run(command_context),
        CliCommand::Generate(args) => args.run(command_context),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::Cli;

    #[test]
    fn every_command_help_has_example() {
        fn assert_has_example(clap_command: &clap::Command) {
            let help_text = clap_command
                .get_after_help()
                .map(ToString::to_string)
                .unwrap_or_default();
            assert!(
                help_text.contains("Example") && help_text.contains("hopvine "),
                "{}",
                clap_command.get_name()
            );
            clap_command.get_subcommands().for_each(assert_has_example);
        }
        Cli::command().debug_assert();
        assert_has_example(&Cli::command());
    }
}
