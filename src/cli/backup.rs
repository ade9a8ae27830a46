//! The `backup` and `restore` commands, and the `--root-key` option of commands that need the root
//! key.

use std::io::{BufRead, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use zeroize::Zeroizing;

use super::examples::{HelpExample, format_examples};
use super::progress::ProgressDisplay;
use super::start_options::{self, StartOptions};
use super::{CommandContext, output};
use crate::api::remedy::RemedyAction;
use crate::api::request::Request;
use crate::daemon::control::client;
use crate::daemon::operations::backup::{self, BackupOptions, RootKeyStatus};
use crate::daemon::operations::new_node::NewMembership;
use crate::daemon::operations::progress::ProgressEvent;
use crate::daemon::operations::restore::{self, EncryptedBackup, RestoreOptions};
use crate::daemon::store::backup::NodeBackup;

const MAX_PASSPHRASE_BYTES: usize = 64 << 10;

/// Save this node's keys to a file, under a passphrase
#[derive(clap::Args)]
#[command(
    after_help = format_examples(&[
        HelpExample::Privileged("hopvine backup /media/usb/home.age"),
        HelpExample::Privileged("hopvine backup /media/usb/home.age --remove-root-key"),
    ])
)]
pub struct BackupArgs {
    file: PathBuf,
    /// Then take the root key off this machine, so that a thief cannot take the network with it
    #[arg(long)]
    remove_root_key: bool,
}

/// Become the node that a backup holds, and start
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Privileged("hopvine restore /media/usb/home.age"),
]))]
pub struct RestoreArgs {
    file: PathBuf,
    /// Put the root key on this machine, even if it was taken off the last
    #[arg(long)]
    with_root_key: bool,
    /// Let members in at once. Give this only if nobody was revoked and the policy has not changed since the backup
    #[arg(long)]
    trust_roster: bool,
    /// Do not start the daemon
    #[arg(long)]
    no_up: bool,
    #[command(flatten)]
    pub(super) options: StartOptions,
}

#[derive(clap::Args)]
pub struct RootKeyArgs {
    /// Sign with the root key in this backup, as a change to an admin needs
    #[arg(long, value_name = "FILE")]
    root_key: Option<PathBuf>,
}

/// Reads a passphrase from the terminal, or else from the first line of standard input.
fn read_passphrase(prompt_text: &str) -> anyhow::Result<Zeroizing<String>> {
    if std::io::stdin().is_terminal() {
        return Ok(rpassword::prompt_password(prompt_text)
            .context("cannot read the passphrase")?
            .into());
    }
    // The limit allows two extra bytes for a CR and an LF.
    let limited_stdin = std::io::stdin()
        .lock()
        .take(MAX_PASSPHRASE_BYTES as u64 + 2);
    let passphrase_line: Zeroizing<String> = limited_stdin
        .lines()
        .next()
        .context(
            "no passphrase was given. Run the command in a terminal, or give it on standard input",
        )?
        .context("cannot read the passphrase from standard input")?
        .into();
    ensure!(
        passphrase_line.len() <= MAX_PASSPHRASE_BYTES,
        "the passphrase on standard input exceeds the limit of {} KiB",
        MAX_PASSPHRASE_BYTES >> 10
    );
    Ok(passphrase_line)
}

fn open_backup(backup_path: &Path) -> anyhow::Result<NodeBackup> {
    EncryptedBackup::read_from_file(backup_path)?
        .decrypt_with_passphrase(&read_passphrase("Passphrase: ")?)
}

impl BackupArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let backup_options = BackupOptions {
            backup_path: self.file,
            remove_root_key: self.remove_root_key,
        };
        backup::check_backup_preconditions(&command_context.directories, &backup_options)?;
        let passphrase = read_passphrase("Choose a passphrase: ")?;
        backup::validate_passphrase(&passphrase)?;
        ensure!(
            !std::io::stdin().is_terminal() || read_passphrase("Type it again: ")? == passphrase,
            "the two passphrases differ. Run the command again"
        );
        let backup_root_key_status =
            backup::create_backup(&command_context.directories, &backup_options, &passphrase)?;
        output::print_notice(&format!(
            "Saved to {}. Keep it away from this machine, and do not forget the passphrase.",
            backup_options.backup_path.display()
        ));
        match backup_root_key_status {
            RootKeyStatus::Copied | RootKeyStatus::NotFounder => {}
            RootKeyStatus::Moved => output::print_notice(
                "The root key is off this machine, though a snapshot or an unencrypted SSD may keep a copy. This machine is an admin like any other; to appoint or revoke an admin, add `--root-key FILE` to the command.",
            ),
            RootKeyStatus::Absent => output::print_notice(
                "The root key is not on this machine, so it is not in this file. Keep the backup that has it.",
            ),
        }
        command_context.set_json_result(&serde_json::json!({
            "file": backup_options.backup_path.display().to_string(),
            "root_key": backup_root_key_status,
        }))
    }
}

impl RestoreArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let restore_options = RestoreOptions {
            decrypted_backup: open_backup(&self.file)?,
            with_root_key: self.with_root_key,
            trust_roster: self.trust_roster,
            node_options: self.options.into(),
            start_daemon: !self.no_up,
        };
        let mut progress_display = ProgressDisplay::default();
        let new_membership = restore::restore_node(
            &command_context.directories,
            restore_options,
            &mut |progress_event| match progress_event {
                ProgressEvent::MembershipStored(membership) => {
                    print_restored_membership(membership)
                }
                progress_event => progress_display.handle_event(progress_event),
            },
        )?;
        if self.no_up {
            start_options::print_start_hint(&new_membership.directories);
        }
        command_context.set_json_result(&start_options::build_membership_json(&new_membership))
    }
}

fn print_restored_membership(new_membership: &NewMembership) {
    start_options::print_membership_notices(new_membership);
    output::print_notice(&format!(
        "Restored {}.{}.internal, at {}. The machine that it was saved from must not run it too. Of its settings, only `advertise_endpoints` and the ports that go with it were in the backup. For the others, copy its config.toml, or `set` them again.",
        new_membership.node_name, new_membership.network_name, new_membership.ipv4
    ));
    if new_membership.is_roster_unconfirmed {
        output::print_notice(&format!(
            "The backup may lack later revocations and policies, so this node admits no new inbound flow until an admin or two members confirm its roster. {} shows whether they have.",
            new_membership
                .directories
                .get_command_formatter()
                .format_backquoted_command(&RemedyAction::ShowStatus)
        ));
    }
}

impl RootKeyArgs {
    pub(super) fn send_request<R: Request>(
        &self,
        command_context: &CommandContext,
        api_request: &R,
    ) -> anyhow::Result<R::Response> {
        let Some(backup_path) = &self.root_key else {
            return command_context.send_request(api_request);
        };
        let root_key = open_backup(backup_path)?
            .persisted_state
            .membership
            .root_key;
        let root_key = root_key.with_context(|| {
            format!(
                "{} holds no root key. Give a backup that the founder made while it had the key",
                backup_path.display()
            )
        })?;
        let encoded_root_key = data_encoding::BASE64.encode(root_key.as_bytes()).into();
        client::send_request_with_root_key(
            &command_context.directories,
            api_request,
            Some(encoded_root_key),
        )
    }
}
