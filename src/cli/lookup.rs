//! The `ip`, `whois` and `get` commands.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::examples::{HelpExample, format_examples};
use super::{CommandContext, output};
use crate::api::error::{ApiError, ErrorCode};
use crate::api::member_selector::MemberSelector;
use crate::api::request::{FindMember, GetConfig};
use crate::api::response::MemberMatch;
use crate::daemon::control::client;
use crate::daemon::store::config_file;

/// Print this node's address, or another member's
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Unprivileged("hopvine ip"),
    HelpExample::Unprivileged("ssh \"$(hopvine ip ben)\""),
]))]
pub struct IpArgs {
    name: Option<MemberSelector>,
    /// The IPv4 address, which is the default
    #[arg(short = '4', conflicts_with = "ipv6")]
    ipv4: bool,
    /// The IPv6 address
    #[arg(short = '6')]
    ipv6: bool,
}

/// Show the member at an address
#[derive(clap::Args)]
#[command(after_help = format_examples(&[HelpExample::Unprivileged("hopvine whois 10.87.4.2")]))]
pub struct WhoisArgs {
    /// A member's address or name, or an address behind a gateway
    address: MemberSelector,
}

/// Print the settings in force, or one of them
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Unprivileged("hopvine get"),
    HelpExample::Unprivileged("hopvine get exit_node"),
]))]
pub struct GetArgs {
    /// A key, or TABLE.KEY
    key: Option<String>,
}

impl IpArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let api_request = FindMember {
            member: self.name,
            include_subnets: false,
        };
        let member = command_context.query_daemon_or_state(api_request)?.member;
        let (ipv4, ipv6) = (member.ipv4, member.ipv6);
        let address = if self.ipv6 {
            IpAddr::from(ipv6)
        } else {
            ipv4.into()
        };
        command_context.print_result(&json!({ "ipv4": ipv4, "ipv6": ipv6 }), |_| {
            format!("{address}\n")
        })
    }
}

impl WhoisArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let MemberMatch {
            member,
            domain,
            subnet,
        } = command_context.query_daemon_or_state(FindMember {
            member: Some(self.address.clone()),
            include_subnets: true,
        })?;
        if let Some(subnet) = subnet {
            output::print_notice(&format!(
                "{} is in {subnet}, behind this gateway:",
                self.address
            ));
        }
        command_context.print_result(&member, |member| {
            format!(
                "{}.{domain}\n{}  {}\nrole: {}\ntags: {}\n",
                member.name,
                member.ipv4,
                member.ipv6,
                super::members::get_role_label(member),
                output::format_list(&member.tags)
            )
        })
    }
}

impl GetArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let config = if client::is_daemon_running(&command_context.directories) {
            command_context.send_request(&GetConfig {})?
        } else {
            config_file::load_config(&command_context.directories)?
        };
        command_context.print_result(
            &config_file::get_config_value(&config, self.key.as_deref())
                .map_err(|error| ApiError::from_error(&error, ErrorCode::InvalidParams))?,
            |config_value| format_config_lines("", config_value),
        )
    }
}

/// Formats `config_value` as `key = value` lines, in the syntax that `set` accepts.
fn format_config_lines(config_key: &str, config_value: &Value) -> String {
    let format_scalar = |config_value: &Value| {
        crate::text::escape_control_characters(
            &config_value
                .as_str()
                .map_or_else(|| config_value.to_string(), str::to_owned),
        )
        .to_string()
    };
    let formatted_value = match config_value {
        Value::Object(config_table) => {
            let key_separator = if config_key.is_empty() { "" } else { "." };
            return config_table
                .iter()
                .map(|(child_key, child_value)| {
                    format_config_lines(
                        &format!("{config_key}{key_separator}{child_key}"),
                        child_value,
                    )
                })
                .collect();
        }
        Value::Null => "none".to_owned(),
        Value::Array(list_items) if !list_items.is_empty() => list_items
            .iter()
            .map(format_scalar)
            .collect::<Vec<_>>()
            .join(","),
        config_value => format_scalar(config_value),
    };
    match config_key {
        "" => formatted_value + "\n",
        config_key => format!("{config_key} = {formatted_value}\n"),
    }
}
