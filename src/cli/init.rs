use anyhow::bail;
use ipnet::{IpNet, Ipv4Net};

use super::examples::{HelpExample, format_examples};
use super::progress::display_progress;
use super::start_options::{self, StartOptions};
use super::{CommandContext, output, wifi};
use crate::api::remedy::RemedyAction;
use crate::daemon::operations::init::{self, InitOptions, InitResult};
use crate::roster::name::Name;
use crate::roster::pairing_code::PairingCode;
use crate::roster::record::MESH_RANGE_PREFIX_LENGTHS;
use crate::roster::subnet::SubnetPrefix;

/// Create a network with this machine as its founder, start, and print a first invite
#[derive(clap::Args)]
#[command(after_help = format_examples(&[HelpExample::Privileged("hopvine init home --name ana")]))]
pub struct InitArgs {
    /// The network's name. Members are reached as NAME.NETWORK.internal
    network: Name,
    /// This node's name [default: the host name]
    #[arg(long)]
    name: Option<Name>,
    /// The members' IPv4 addresses [default: a /16 that this machine does not use]
    #[arg(long, value_name = "CIDR", value_parser = parse_ipv4_range)]
    range: Option<Ipv4Net>,
    /// Do not start the daemon
    #[arg(long)]
    no_up: bool,
    /// Host a hotspot, and print a code with which laptops nearby join
    #[arg(long, conflicts_with_all = ["no_up", "no_root"])]
    wifi: bool,
    #[command(flatten)]
    pub(super) options: StartOptions,
}

fn parse_ipv4_range(ipv4_range_text: &str) -> anyhow::Result<Ipv4Net> {
    match ipv4_range_text.parse()? {
        SubnetPrefix(IpNet::V4(ipv4_range)) if init::is_valid_ipv4_range(ipv4_range) => {
            Ok(ipv4_range)
        }
        _ => bail!(
            "write a unicast IPv4 prefix from /{} to /{}, as in \"10.87.0.0/16\"",
            MESH_RANGE_PREFIX_LENGTHS.start(),
            MESH_RANGE_PREFIX_LENGTHS.end()
        ),
    }
}

impl InitArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let init_options = InitOptions {
            network_name: self.network,
            node_name: self.name,
            ipv4_range: self.range,
            node_options: self.options.into(),
            start_daemon: !self.no_up,
            use_wifi: self.wifi,
        };
        let InitResult {
            membership,
            invite_token: invite,
            wifi_status,
        } = display_progress(|on_progress| {
            init::create_network(&command_context.directories, init_options, on_progress)
        })?;
        let directories = &membership.directories;
        let mut result_json = start_options::build_membership_json(&membership);
        let is_pairing_code = invite
            .as_deref()
            .map_or(self.wifi, PairingCode::looks_like_pairing_code);
        result_json[if is_pairing_code { "code" } else { "invite" }] = invite.clone().into();
        let print_result = || {
            command_context.print_result(&result_json, |_| {
                invite
                    .as_ref()
                    .map_or_default(|invite| format!("{invite}\n"))
            })
        };
        if membership.is_preexisting {
            start_options::print_unchanged_notice(&membership);
            output::print_notice(&format!(
                "Its first invite may have been used or have expired. {} prints a new one.",
                directories
                    .get_command_formatter()
                    .format_backquoted_command(&RemedyAction::Invite)
            ));
            return print_result();
        }
        start_options::print_membership_notices(&membership);
        output::print_notice(&format!(
            "Created {0}. This machine is {1}.{0}.internal, at {2}.",
            membership.network_name, membership.node_name, membership.ipv4
        ));
        if let Some(wifi_status) = wifi_status {
            output::print_notice(&wifi::format_wifi_summary(command_context, &wifi_status));
            output::print_notice(&format!(
                "Within ten minutes, up to {} laptops can join by running `{} CODE --wifi` with this code:",
                init::WIFI_CODE_USES,
                command_context
                    .get_command_formatter()
                    .for_remote_node()
                    .format_command(&RemedyAction::Join { invite: None })
                    .unwrap_or_default()
            ));
            return print_result();
        }
        if self.no_up {
            start_options::print_start_hint(directories);
        }
        output::print_notice(&format!(
            "For a machine on this LAN, {} prints a short code to type there.",
            directories
                .get_command_formatter()
                .format_backquoted_command(&RemedyAction::InviteByCode)
        ));
        output::print_notice(&format!(
            "For one anywhere, run {} on it with this invite, within 24 hours:",
            command_context
                .get_command_formatter()
                .for_remote_node()
                .format_backquoted_command(&RemedyAction::Join { invite: None })
        ));
        print_result()
    }
}
