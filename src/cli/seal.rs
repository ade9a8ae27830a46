use std::net::IpAddr;

use serde_json::json;

use super::examples::{HelpExample, format_examples};
use super::{CommandContext, output};
use crate::api::remedy::RemedyAction;
use crate::api::request::SealGroups;
use crate::api::response::SealReport;
use crate::ip::packet::BROADCAST_GROUP;
use crate::roster::subnet::{self, SubnetPrefix};

/// Make groups secret from relays, and prove who sent each packet. A policy does so for every group
#[derive(clap::Args)]
#[command(
    after_help = format_examples(&[
        HelpExample::Privileged("hopvine seal 239.9.0.0/16"),
        HelpExample::Privileged("hopvine seal --remove 239.9.0.0/16"),
    ])
)]
pub struct SealArgs {
    /// A group, a prefix of groups, or `broadcast`
    #[arg(required = true, value_name = "GROUP", value_parser = parse_group_prefix)]
    groups: Vec<SubnetPrefix>,
    /// Open them again
    #[arg(long)]
    remove: bool,
}

fn parse_group_prefix(prefix_text: &str) -> anyhow::Result<SubnetPrefix> {
    let prefix = match prefix_text.trim().parse::<IpAddr>() {
        _ if prefix_text.eq_ignore_ascii_case("broadcast") => {
            Some(SubnetPrefix(BROADCAST_GROUP.into()))
        }
        Ok(address) => Some(SubnetPrefix(address.into())),
        Err(_) if prefix_text.contains('/') => Some(prefix_text.parse()?),
        Err(_) => None,
    };
    prefix.filter(|prefix| subnet::is_group_prefix(prefix.0)).ok_or_else(|| {
        anyhow::anyhow!("that is not multicast: write a group or a prefix inside 224.0.0.0/4 or ff00::/8, as in \"239.9.0.0/16\", or \"broadcast\"")
    })
}

impl SealArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let SealReport {
            sealed,
            sealed_by_policy,
            too_old: outdated_members,
        } = command_context.send_request(&SealGroups {
            groups: self.groups.clone(),
            sealed: !self.remove,
        })?;
        for SubnetPrefix(prefix) in &self.groups {
            output::print_notice(&match sealed
                .iter()
                .find(|covering_prefix| covering_prefix.contains(prefix))
            {
                _ if !self.remove => format!("Sealed {prefix}."),
                Some(covering_prefix) => {
                    format!("Removed {prefix}, but it stays sealed as part of {covering_prefix}.")
                }
                None if sealed_by_policy => {
                    format!("Removed {prefix}, but it stays sealed while the network has a policy.")
                }
                None => format!("Opened {prefix}."),
            });
        }
        if !self.remove && !sealed_by_policy {
            output::print_notice(&format!(
                "There is no policy, so every member may still request the keys, relays too. To restrict the receivers, run {}.",
                command_context.quote_command(&RemedyAction::ApplyPolicy)
            ));
        }
        if !self.remove && !outdated_members.is_empty() {
            output::print_notice(&format!(
                "Too old to take part, or not started since joining: {}. They still relay, but cannot read these groups. What they send to them is not secret, and newer members drop it. Upgrade Hopvine there.",
                output::format_list(&outdated_members)
            ));
        }
        command_context.print_result(
            &json!({ "sealed": sealed, "too_old": outdated_members }),
            |_| String::new(),
        )
    }
}
