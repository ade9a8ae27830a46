use super::{CommandContext, output};
use crate::api::report::{MemberListReport, MemberReport};
use crate::api::request::ListMembers;
use crate::roster::MembershipStatus;

pub fn get_role_label(member: &MemberReport) -> &'static str {
    match member.standing {
        MembershipStatus::Revoked => "revoked",
        MembershipStatus::Expired => "expired",
        MembershipStatus::Active if member.founder && member.admin => "founder",
        MembershipStatus::Active if member.admin => "admin",
        MembershipStatus::Active => "member",
    }
}

pub(super) fn run(command_context: &CommandContext) -> anyhow::Result<()> {
    let build_row = |member: &MemberReport| {
        let expiry_text = output::format_or_dash(member.expires.map(output::format_date));
        vec![
            member.name.clone(),
            member.ipv4.to_string(),
            get_role_label(member).to_owned(),
            output::format_or_dash(member.enrolled_by.as_ref()),
            expiry_text,
            output::format_list(&member.tags),
        ]
    };
    command_context.print_result(
        &command_context.query_daemon_or_state(ListMembers {})?,
        |MemberListReport { members }| {
            output::format_table(
                &["NAME", "ADDRESS", "ROLE", "ENROLLED BY", "EXPIRES", "TAGS"],
                members.iter().map(build_row),
            )
        },
    )
}
