//! The `run` command, which runs the daemon in the foreground and can enrol the node first.

use std::ffi::OsString;
use std::path::Path;

use anyhow::Context;

use super::CommandContext;
use super::examples::{HelpExample, format_examples};
use super::join::{MAX_INVITE_TEXT_BYTES, print_membership};
use super::progress::ProgressDisplay;
use super::start_options::StartOptions;
use crate::api::config::PeerAddress;
use crate::daemon::operations::join::{self, JoinOptions};
use crate::daemon::operations::progress::ProgressEvent;
use crate::daemon::store::StateStore;
use crate::daemon::store::directories::{NodeDirectories, read_text_file};
use crate::daemon::{self, log};
use crate::os::environment::INVITE_VARIABLE;
use crate::os::process;
use crate::roster::name::Name;
use crate::time::{Duration, seconds};

/// The duration of one enrolment attempt. Each attempt reads the host's addresses again.
const ENROLMENT_ATTEMPT_TIMEOUT: Duration = seconds(10);

/// Run the daemon in the foreground. On its first start, it joins with --invite-file or $HOPVINE_INVITE
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::PerShell {
        posix_command: "sudo HOPVINE_LOG=debug hopvine run",
        powershell_command: "$env:HOPVINE_LOG = 'debug'; hopvine run",
    },
    HelpExample::Privileged("hopvine run --invite-file invite.txt --name robot-7"),
]))]
#[command(next_help_heading = "Options for the first start")]
pub struct RunArgs {
    /// Join with the invite or the code in this file, retrying until a member answers
    #[arg(long, value_name = "FILE", env = "HOPVINE_INVITE_FILE")]
    invite_file: Option<OsString>,
    /// This node's name [default: the invite's, or else the host name]
    #[arg(long)]
    name: Option<Name>,
    /// Also try a member at this address. May be repeated
    #[arg(long, value_name = "HOST:PORT")]
    peer: Vec<PeerAddress>,
    #[command(flatten)]
    pub(super) options: StartOptions,
}

impl RunArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let directories = &command_context.directories;
        if StateStore::new(directories).has_identity_file() {
            // The invite file may have been deleted after the first start, or be a drained pipe.
            if self.get_invite_path().is_none_or(Path::is_file)
                && let Ok(Some(invite_text)) = self.read_invite()
            {
                join::require_same_network(directories, &invite_text)?;
            }
        } else if let Some(invite_text) = self.read_invite()? {
            self.enrol_and_restart(directories, invite_text)?;
        }
        log::init_logging(directories.log_path())?;
        daemon::run_daemon(directories)?;
        command_context.set_json_result(&serde_json::json!({ "running": false }))
    }

    /// Returns the invite file's path. An empty value, as a template leaves, counts as unset.
    fn get_invite_path(&self) -> Option<&Path> {
        self.invite_file
            .as_deref()
            .filter(|path| !path.is_empty())
            .map(Path::new)
    }

    fn read_invite(&self) -> anyhow::Result<Option<String>> {
        if let Some(invite_path) = self.get_invite_path() {
            return read_text_file(invite_path, MAX_INVITE_TEXT_BYTES).map(Some);
        }
        Ok(std::env::var_os(INVITE_VARIABLE)
            .filter(|variable_value| !variable_value.is_empty())
            .map(|variable_value| variable_value.to_string_lossy().into_owned()))
    }

    /// Enrols, and then replaces this process where the system supports that, so that the daemon
    /// inherits no thread or signal handler of the enrolment.
    fn enrol_and_restart(
        self,
        directories: &NodeDirectories,
        invite_text: String,
    ) -> anyhow::Result<()> {
        let join_options = JoinOptions {
            invite_text,
            node_name: self.name,
            peers: self.peer,
            timeout: ENROLMENT_ATTEMPT_TIMEOUT,
            retry_after_timeout: true,
            node_options: self.options.into(),
            start_daemon: false,
            use_wifi: false,
        };
        join::check_daemon_prerequisites(directories, &join_options.node_options)?;
        let program_path = std::env::current_exe()?;
        let can_exec = process::can_exec(&program_path);
        let mut progress_display = ProgressDisplay::default();
        // The signal handler lasts until the process is replaced, so it needs `can_exec`.
        if can_exec {
            progress_display.install_signal_handler();
        }
        let join_result = join::join_network(directories, join_options, &mut |progress_event| {
            if can_exec || !matches!(progress_event, ProgressEvent::OpeningFirewall(_)) {
                progress_display.handle_event(progress_event);
            }
        })?;
        print_membership(&join_result.membership);
        if can_exec {
            return Err(process::exec(&program_path))
                .with_context(|| format!("cannot execute {}", program_path.display()));
        }
        Ok(())
    }
}
