use super::backup::RootKeyArgs;
use super::examples::{HelpExample, format_examples};
use super::{CommandContext, output};
use crate::api::member_selector::MemberSelector;
use crate::api::remedy::{CommandFormatter, RemedyAction};
use crate::api::request::RevokeMembers;
use crate::roster::name::{InvalidNameError, Name};
use crate::roster::revoke::{
    DanglingPolicyName, MemberRename, RevocationReport, SubnetRouteApproval,
};

/// Cut a member off everywhere, for good
#[derive(clap::Args)]
#[command(
    after_help = format_examples(&[
        HelpExample::Privileged("hopvine revoke ben"),
        HelpExample::Privileged("hopvine revoke cy dee tag:guest"),
        HelpExample::Privileged("hopvine revoke old-admin --with-members"),
    ])
)]
pub struct RevokeArgs {
    /// One or more members, or tag:TAG for every member that has the tag
    #[arg(value_name = "NAME", required = true, value_parser = parse_revoke_target)]
    targets: Vec<RevokeTarget>,
    #[command(flatten)]
    root_key: RootKeyArgs,
    /// For an admin: also cut off the members that it enrolled, other than this node, and withdraw its approvals
    #[arg(long)]
    with_members: bool,
}

impl RevokeArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let revoke_enrolled_members = self.with_members;
        let is_single_member_target = matches!(self.targets[..], [RevokeTarget::Member(_)]);
        let mut api_request = RevokeMembers {
            members: Vec::new(),
            tags: Vec::new(),
            with_members: revoke_enrolled_members,
        };
        for revocation_target in self.targets {
            match revocation_target {
                RevokeTarget::Member(selector) => api_request.members.push(selector),
                RevokeTarget::Tag(tag) => api_request.tags.push(tag),
            }
        }
        let revocations = self.root_key.send_request(command_context, &api_request)?;
        let formatter = command_context.get_command_formatter();
        let text: String = (revocations.revoked.iter())
            .map(|revocation| {
                let revocation_effects = format_revocation_effects(
                    &revocation.effects,
                    revoke_enrolled_members,
                    &formatter,
                );
                format!("Revoked {}.\n{revocation_effects}", revocation.name)
            })
            .collect();
        match &revocations.revoked[..] {
            [revocation] if is_single_member_target => {
                command_context.print_result(&revocation.effects, |_| text.clone())
            }
            _ => command_context.print_result(&revocations, |_| text.clone()),
        }
    }
}

#[derive(Clone)]
enum RevokeTarget {
    Member(MemberSelector),
    Tag(Name),
}

fn parse_revoke_target(text: &str) -> Result<RevokeTarget, InvalidNameError> {
    match text.strip_prefix("tag:") {
        Some(tag) => tag.parse().map(RevokeTarget::Tag),
        None => text.parse().map(RevokeTarget::Member),
    }
}

fn format_revocation_effects(
    revocation: &RevocationReport,
    revoke_enrolled_members: bool,
    formatter: &CommandFormatter,
) -> String {
    let format_names =
        |member_names: &[Name]| member_names.iter().map(Name::to_string).collect::<Vec<_>>();
    let route_approvals = |route_approvals: &[SubnetRouteApproval]| {
        let format_approval = |route_approval: &SubnetRouteApproval| {
            format!(
                "{} through {}",
                route_approval.prefix, route_approval.gateway
            )
        };
        route_approvals
            .iter()
            .map(format_approval)
            .collect::<Vec<_>>()
    };
    let retained_heading = if revoke_enrolled_members {
        "This node stays, now under the root key's signature"
    } else {
        "The members that it enrolled stay, now under the root key's signature"
    };
    let report_sections = [
        (retained_heading, format_names(&revocation.kept)),
        (
            "The members that it enrolled are cut off too",
            format_names(&revocation.removed),
        ),
        (
            "The members that it revoked stay revoked until they are readmitted",
            format_names(&revocation.still_revoked),
        ),
        (
            "The routes that it approved stay",
            route_approvals(&revocation.routes_kept),
        ),
        (
            "The routes that it approved are withdrawn",
            route_approvals(&revocation.routes_withdrawn),
        ),
        (
            "The invite that admitted it is cancelled",
            revocation.cancelled_invites.clone(),
        ),
    ];
    let mut report_text = String::new();
    for (section_heading, section_items) in report_sections
        .iter()
        .filter(|(_, section_items)| !section_items.is_empty())
    {
        report_text += &format!(
            "{section_heading}: {}.\n",
            output::format_list(section_items)
        );
    }
    if let Some(inviter) = &revocation.inviter {
        report_text += &format!(
            "If the invite that admitted it is still open, {inviter} cancels it on receiving this revocation.\n"
        );
    }
    if !revocation.rotation_blocked_by.is_empty() {
        report_text += &format!(
            "The initial mesh key stays in use, so the revoked machine can still recognise members' beacons. It is rotated as soon as these members are upgraded: {}.\n",
            output::format_list(&revocation.rotation_blocked_by)
        );
    }
    if revocation.policy_kept {
        report_text += &format!(
            "The policy that it signed stays in force. Check it with {}.\n",
            formatter.format_backquoted_command(&RemedyAction::ShowPolicy)
        );
    }
    if revocation.was_admin {
        report_text += &format!(
            "Anything else that it signed, or signs later, is void, except its earlier revocations. So a member that it enrolled, and that this node has not yet heard of, needs a new invite: {} will name it.\n",
            formatter.format_backquoted_command(&RemedyAction::ShowStatus)
        );
    }
    if revocation.was_founder {
        report_text += "That holds only if the root key was taken off its machine, with `backup --remove-root-key`. Whoever has that key can appoint admins, and then only a new network helps.\n";
    }
    for MemberRename { from, to } in &revocation.renamed {
        report_text += &format!(
            "{from} is now called {to}, so policy rules and settings that name {to} now mean it.\n"
        );
    }
    for DanglingPolicyName { name, rules } in &revocation.still_named {
        let rule_noun = if rules.len() == 1 { "rule" } else { "rules" };
        report_text += &format!(
            "The policy still names {name}, in {rule_noun} {}. To give that access to another machine, run {}.\n",
            output::format_list(rules),
            formatter.format_backquoted_command(&RemedyAction::InviteNamed {
                name: name.to_string()
            })
        );
    }
    report_text
}
