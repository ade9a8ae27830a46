//! The `promote`, `demote` and `extend` commands, which change a member's role or expiry in place.

use super::backup::RootKeyArgs;
use super::examples::{HelpExample, format_examples};
use super::{CommandContext, output};
use crate::api::member_selector::MemberSelector;
use crate::api::request::{DemoteMember, ExtendMember, PromoteMember};
use crate::units::Expiry;

/// Make a member an admin (this takes the root key)
#[derive(clap::Args)]
#[command(after_help = format_examples(&[HelpExample::Privileged("hopvine promote ben")]))]
pub struct PromoteArgs {
    name: MemberSelector,
    #[command(flatten)]
    root_key: RootKeyArgs,
}

/// Make an admin an ordinary member. Its earlier changes stay valid (this takes the root key)
#[derive(clap::Args)]
#[command(after_help = format_examples(&[HelpExample::Privileged("hopvine demote ben")]))]
pub struct DemoteArgs {
    name: MemberSelector,
    #[command(flatten)]
    root_key: RootKeyArgs,
}

/// Change when a membership expires, even if it has expired already
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Privileged("hopvine extend ben 30d"),
    HelpExample::Privileged("hopvine extend ben never"),
]))]
pub struct ExtendArgs {
    name: MemberSelector,
    /// A length of time from now, a date such as 2027-03-31, or `never`
    time: Expiry,
    #[command(flatten)]
    root_key: RootKeyArgs,
}

impl PromoteArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let api_request = PromoteMember { member: self.name };
        let member_update_report = self.root_key.send_request(command_context, &api_request)?;
        command_context.print_result(&member_update_report, |member_update_report| {
            let mut text_to_print = format!("{} is now an admin.\n", member_update_report.name);
            if let Some(expiry) = member_update_report.effects.removed_expiry {
                text_to_print += &format!(
                    "An admin cannot expire, so its expiry at {} is removed.\n",
                    output::format_date(expiry)
                );
            }
            text_to_print
        })
    }
}

impl DemoteArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let api_request = DemoteMember { member: self.name };
        let member_update_report = self.root_key.send_request(command_context, &api_request)?;
        command_context.print_result(&member_update_report, |member_update_report| {
            let mut text_to_print = format!(
                "{} is no longer an admin. Its changes that this node has received stay valid.\n",
                member_update_report.name
            );
            if !member_update_report.effects.cancelled_invites.is_empty() {
                text_to_print += &format!(
                    "The open invites that it made or joined with are cancelled: {}.\n",
                    output::format_list(&member_update_report.effects.cancelled_invites)
                );
            }
            if member_update_report.effects.is_founder {
                text_to_print += "It is the founder, so this holds only if the root key was removed from its machine.\n";
            }
            text_to_print
        })
    }
}

impl ExtendArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let api_request = ExtendMember {
            member: self.name,
            expiry: self.time,
        };
        let member_update_report = self.root_key.send_request(command_context, &api_request)?;
        let format_expiry = |expiry_unix_seconds: Option<u64>| {
            expiry_unix_seconds.map_or("never".to_owned(), output::format_date)
        };
        command_context.print_result(&member_update_report, |member_update_report| {
            format!(
                "The membership of {} expires: {} (previously: {}).\n",
                member_update_report.name,
                format_expiry(member_update_report.expires),
                format_expiry(member_update_report.previous_expires)
            )
        })
    }
}
