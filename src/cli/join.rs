use std::io::{IsTerminal, Read};

use super::examples::{HelpExample, format_examples};
use super::progress::ProgressDisplay;
use super::start_options::{self, StartOptions};
use super::{CommandContext, output, wifi};
use crate::api::config::PeerAddress;
use crate::api::remedy::RemedyAction;
use crate::daemon::operations::join::{self, JoinOptions};
use crate::daemon::operations::new_node::NewMembership;
use crate::daemon::operations::progress::ProgressEvent;
use crate::roster::name::Name;
use crate::roster::token::InviteToken;
use crate::units::HumanDuration;

pub(super) const MAX_INVITE_TEXT_BYTES: usize = 64 * 1024;

/// Join a network with a code or an invite, and start
#[derive(clap::Args)]
#[command(
    after_help = format_examples(&[
        HelpExample::Privileged("hopvine join 4737-apple-river-tiger"),
        HelpExample::Privileged("hopvine join hv1... --name ben"),
        HelpExample::PerShell {
            posix_command: "sudo hopvine join - < invite.txt",
            powershell_command: "Get-Content invite.txt | hopvine join -",
        },
    ])
)]
pub struct JoinArgs {
    /// The code or the invite, or - to read it from standard input, which keeps it out of the process list
    #[arg(required = true, value_name = "CODE|INVITE|-")]
    token: Vec<String>,
    /// This node's name [default: the invite's, or else the host name]
    #[arg(long)]
    name: Option<Name>,
    /// Exit once enrolled, without starting the daemon
    #[arg(long)]
    no_up: bool,
    /// Also try a member at this address. May be repeated
    #[arg(long, value_name = "HOST:PORT")]
    peer: Vec<PeerAddress>,
    /// How long to wait for the inviter
    #[arg(
        long,
        value_name = "TIME",
        default_value = "15s",
        default_value_if("wifi", "true", "90s")
    )]
    timeout: HumanDuration,
    /// Find a member's hotspot, join through it, and extend it. The timeout then defaults to 90s
    #[arg(long, conflicts_with_all = ["no_up", "no_root"])]
    wifi: bool,
    #[command(flatten)]
    pub(super) options: StartOptions,
}

impl JoinArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        // An invite that a chat program has wrapped arrives as several arguments.
        let invite_text = if self.token == ["-"] {
            read_invite_from_stdin()?
        } else {
            self.token.join(" ")
        };
        let join_options = JoinOptions {
            invite_text,
            node_name: self.name,
            peers: self.peer,
            timeout: self.timeout.0,
            retry_after_timeout: false,
            node_options: self.options.into(),
            start_daemon: !self.no_up,
            use_wifi: self.wifi,
        };
        let mut progress_display = ProgressDisplay::default();
        let result = join::join_network(
            &command_context.directories,
            join_options,
            &mut |progress_event| match progress_event {
                ProgressEvent::MembershipStored(membership) => print_membership(membership),
                progress_event => progress_display.handle_event(progress_event),
            },
        )?;
        if result.membership.is_preexisting {
            start_options::print_unchanged_notice(&result.membership);
        }
        if let Some(wifi_status) = &result.wifi_status {
            output::print_notice(&wifi::format_wifi_summary(command_context, wifi_status));
        }
        if self.no_up && !result.membership.is_preexisting {
            start_options::print_start_hint(&result.membership.directories);
        } else if !self.no_up && !result.is_linked {
            let formatter = result.membership.directories.get_command_formatter();
            output::print_notice(&format!(
                "No link is up yet. {} shows when one is, and {} why not.",
                formatter.format_backquoted_command(&RemedyAction::ShowStatus),
                formatter.format_backquoted_command(&RemedyAction::Diagnose)
            ));
        }
        let mut result_json = start_options::build_membership_json(&result.membership);
        result_json["linked"] = result.is_linked.into();
        command_context.set_json_result(&result_json)
    }
}

pub(super) fn print_membership(new_membership: &NewMembership) {
    start_options::print_membership_notices(new_membership);
    output::print_notice(&format!(
        "Joined {0}. This machine is {1}.{0}.internal, at {2}.",
        new_membership.network_name, new_membership.node_name, new_membership.ipv4
    ));
}

fn read_invite_from_stdin() -> anyhow::Result<String> {
    let stdin = std::io::stdin();
    let mut pasted_text = String::new();
    if stdin.is_terminal() {
        output::print_notice("Paste the invite, and press Enter:");
        while stdin.read_line(&mut pasted_text)? > 1
            && matches!(
                InviteToken::extract_from_text(&pasted_text),
                Err(crate::roster::token::ParseTokenError::Truncated(_))
            )
        {}
        return Ok(pasted_text);
    }
    let mut bytes = Vec::new();
    stdin
        .take(MAX_INVITE_TEXT_BYTES as u64)
        .read_to_end(&mut bytes)?;
    // PowerShell saves text as UTF-16. An invite is ASCII, so malformed text around it is harmless.
    Ok(encoding_rs::UTF_8.decode(&bytes).0.into_owned())
}
