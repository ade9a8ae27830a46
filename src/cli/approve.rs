use super::examples::{HelpExample, format_examples};
use super::{CommandContext, output};
use crate::api::member_selector::MemberSelector;
use crate::api::request::{ApproveRoutes, WithdrawRoutes};
use crate::roster::subnet::SubnetPrefix;

/// Let a member be the gateway to a subnet, or an exit node
#[derive(clap::Args)]
#[command(
    after_help = format_examples(&[
        HelpExample::Privileged("hopvine approve ben 192.168.7.0/24"),
        HelpExample::Privileged("hopvine approve ben 0.0.0.0/0 ::/0"),
        HelpExample::Privileged("hopvine approve --remove ben 192.168.7.0/24"),
    ])
)]
pub struct ApproveRoutesArgs {
    name: MemberSelector,
    /// Withdraw the approval
    #[arg(long)]
    remove: bool,
    /// Prefixes, as in that member's `advertise_routes`
    #[arg(required = true, value_name = "CIDR")]
    prefixes: Vec<SubnetPrefix>,
}

impl ApproveRoutesArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let Self {
            name: member,
            remove,
            prefixes,
        } = self;
        if remove {
            let prefix_list_text = output::format_list(&prefixes);
            let member_update_report =
                command_context.send_request(&WithdrawRoutes { member, prefixes })?;
            output::print_notice(&format!(
                "Withdrew {prefix_list_text} through {}.",
                member_update_report.name
            ));
            return super::member_update::report_outdated_members(
                command_context,
                &member_update_report.effects,
                "go on using the route",
            );
        }
        let route_approvals = command_context.send_request(&ApproveRoutes { member, prefixes })?;
        command_context.set_json_result(&route_approvals)?;
        let gateway_name = route_approvals.name;
        for route_approval in route_approvals.routes {
            let not_advertised_notice = if route_approval.advertised {
                String::new()
            } else {
                format!(" It takes effect once {gateway_name} has it in `advertise_routes`.")
            };
            output::print_notice(&format!(
                "Approved {} through {gateway_name}.{not_advertised_notice}",
                route_approval.prefix
            ));
        }
        Ok(())
    }
}
