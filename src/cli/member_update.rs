//! The `rename` and `tag` commands, which update a member's record.

use super::backup::RootKeyArgs;
use super::examples::{HelpExample, format_examples};
use super::{CommandContext, output};
use crate::api::member_selector::MemberSelector;
use crate::api::remedy::RemedyAction;
use crate::api::request::{RenameMember, TagMember};
use crate::api::response::{MemberUpdate, MemberUpdateEffects};
use crate::roster::name::Name;

/// Give a member a new name. It keeps its addresses and connections
#[derive(clap::Args)]
#[command(after_help = format_examples(&[HelpExample::Privileged("hopvine rename ben ben-laptop")]))]
pub struct RenameArgs {
    old: MemberSelector,
    new: Name,
    #[command(flatten)]
    root_key: RootKeyArgs,
}

/// Change a member's tags, which the policy goes by
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Privileged("hopvine tag ben --add staff --remove guest"),
]))]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
pub struct TagArgs {
    name: MemberSelector,
    /// May be repeated
    #[arg(long, value_name = "TAG", group = "change", value_delimiter = ',', value_parser = parse_tag)]
    add: Vec<Name>,
    /// May be repeated
    #[arg(long, value_name = "TAG", group = "change", value_delimiter = ',', value_parser = parse_tag)]
    remove: Vec<Name>,
    #[command(flatten)]
    root_key: RootKeyArgs,
}

fn parse_tag(tag_text: &str) -> Result<Name, crate::roster::name::InvalidNameError> {
    tag_text.strip_prefix("tag:").unwrap_or(tag_text).parse()
}

impl RenameArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let Self {
            old: old_member,
            new: new_name,
            root_key,
        } = self;
        let api_request = RenameMember {
            member: old_member,
            new_name: new_name.clone(),
        };
        let MemberUpdate {
            name: old_name,
            effects: update_effects,
            ..
        } = root_key.send_request(command_context, &api_request)?;
        output::print_notice(&format!(
            "Renamed {old_name} to {new_name}. An `exit_node`, `qos` or `forwards` setting that gives the old name needs the new one."
        ));
        if !update_effects.rules_with_old_name.is_empty() {
            output::print_notice(&format!(
                "The policy still names {old_name}, in rule {}, which no longer covers this member. Change it with {}.",
                output::format_list(&update_effects.rules_with_old_name),
                command_context.quote_command(&RemedyAction::ApplyPolicy)
            ));
        }
        if !update_effects.rules_with_new_name.is_empty() {
            output::print_notice(&format!(
                "The policy names {new_name} already, in rule {}, which now covers this member.",
                output::format_list(&update_effects.rules_with_new_name)
            ));
        }
        report_outdated_members(command_context, &update_effects, "keep the old name")
    }
}

impl TagArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let api_request = TagMember {
            member: self.name,
            add: self.add,
            remove: self.remove,
        };
        let MemberUpdate {
            name: member_name,
            tags,
            effects: update_effects,
        } = self.root_key.send_request(command_context, &api_request)?;
        output::print_notice(&match &tags[..] {
            [] => format!("{member_name} now has no tags."),
            tags => format!("{member_name} is now tagged {}.", output::format_list(tags)),
        });
        report_outdated_members(command_context, &update_effects, "go by the old tags")
    }
}

/// Prints the members whose software version is too old to apply a member update.
/// `outdated_behaviour_description` describes how those members behave until they are upgraded.
pub(super) fn report_outdated_members(
    command_context: &CommandContext,
    update_effects: &MemberUpdateEffects,
    outdated_behaviour_description: &str,
) -> anyhow::Result<()> {
    if !update_effects.too_old.is_empty() {
        output::print_notice(&format!(
            "Too old to act on this, or not started since joining: {}. They {outdated_behaviour_description} until Hopvine is upgraded there.",
            output::format_list(&update_effects.too_old)
        ));
    }
    command_context.print_result(update_effects, |_| String::new())
}
