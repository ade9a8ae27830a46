use std::io::IsTerminal;

use anyhow::Context;
use qrcode::QrCode;
use qrcode::render::unicode::Dense1x2;
use serde_json::json;

use super::backup::RootKeyArgs;
use super::examples::{HelpExample, format_examples};
use super::{CommandContext, output};
use crate::api::member_selector::MemberSelector;
use crate::api::remedy::RemedyAction;
use crate::api::request::{CancelInvite, CreateInvite, ListInvites};
use crate::api::response::{InviteEntry, InviteState, ReplacedMember};
use crate::roster::name::Name;
use crate::roster::pairing::MAX_PAIRING_ATTEMPTS;
use crate::units::Expiry;
use crate::wire::address::PeerAddress;

/// Print an invite, or list or cancel those that this node has issued
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Privileged("hopvine invite"),
    HelpExample::Privileged("hopvine invite --code"),
    HelpExample::Privileged("hopvine invite --code --uses 20"),
    HelpExample::Privileged("hopvine invite --name ben"),
    HelpExample::Privileged("hopvine invite --replace ben"),
    HelpExample::Privileged("hopvine invite --uses 10 --expires 7d --tag guest --member-expires 30d"),
    HelpExample::Privileged("hopvine invite --endpoint home.example.org:26956"),
]))]
pub struct InviteArgs {
    /// How many machines may join with it
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    uses: u32,
    /// How long it can be used, or until which date
    #[arg(long, value_name = "TIME", default_value = "24h")]
    expires: Expiry,
    /// Admit only this name, so that `join` needs no --name
    #[arg(long, conflicts_with = "uses")]
    name: Option<Name>,
    /// Give the machine this IPv4 address in the mesh
    #[arg(long, value_name = "IP", conflicts_with_all = ["uses", "replace"])]
    address: Option<std::net::Ipv4Addr>,
    /// Print a short code, which works for ten minutes on the LAN of any member
    #[arg(long, conflicts_with_all = ["expires", "qr"])]
    code: bool,
    /// The newcomer takes this member's name, IPv4 address, tags and approvals, and the member is revoked
    #[arg(long, value_name = "NAME", conflicts_with_all = ["uses", "name", "admin", "tag"])]
    replace: Option<MemberSelector>,
    #[command(flatten)]
    root_key: RootKeyArgs,
    /// Make them admins (this takes the root key)
    #[arg(long)]
    admin: bool,
    /// Give them a tag, for the policy. May be repeated
    #[arg(long)]
    tag: Vec<Name>,
    /// End their membership this long after they join, or on a date such as 2027-03-31
    #[arg(long, value_name = "TIME")]
    member_expires: Option<Expiry>,
    /// An address that reaches the mesh and that this node may not know, such as a forwarded port
    #[arg(long, value_name = "HOST:PORT")]
    endpoint: Vec<PeerAddress>,
    /// Let only this node admit them, so that it must be running. By default, any member can
    #[arg(long)]
    require_inviter: bool,
    /// Also draw it as a QR code, on stderr
    #[arg(long)]
    qr: bool,
    /// List this node's invites, and other admins' open invites
    #[arg(long, conflicts_with_all = INVITE_CREATION_ARG_IDS, conflicts_with = "cancel")]
    list: bool,
    /// Cancel an invite, by its id in the list
    #[arg(long, value_name = "ID", conflicts_with_all = INVITE_CREATION_ARG_IDS, value_parser = |id: &str| u32::from_str_radix(id, 16))]
    cancel: Option<u32>,
}

const INVITE_CREATION_ARG_IDS: [&str; 13] = [
    "address",
    "require_inviter",
    "code",
    "replace",
    "root_key",
    "uses",
    "name",
    "expires",
    "admin",
    "tag",
    "member_expires",
    "endpoint",
    "qr",
];

fn print_invite(command_context: &CommandContext, invite_token: &str) -> anyhow::Result<()> {
    command_context.print_result(&json!({ "invite": invite_token }), |_| {
        format!("{invite_token}\n")
    })
}

impl InviteArgs {
    pub(super) fn is_cancellation(&self) -> bool {
        self.cancel.is_some()
    }

    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        if let Some(invite_id) = self.cancel {
            command_context.send_request(&CancelInvite {
                id: format!("{invite_id:08x}"),
            })?;
            output::print_notice(&format!("Cancelled {invite_id:08x}."));
            return command_context.set_json_result(&json!({ "id": format!("{invite_id:08x}") }));
        }
        if self.list {
            return print_invite_list(command_context);
        }
        let api_request = CreateInvite {
            uses: std::num::NonZero::new(self.uses),
            lifetime: Some(self.expires),
            name: self.name,
            admin: self.admin,
            tags: self.tag,
            member_lifetime: self.member_expires,
            endpoints: self.endpoint,
            replace: self.replace,
            pairing_code: self.code,
            address: self.address,
            require_inviter: self.require_inviter,
        };
        let api_response = self.root_key.send_request(command_context, &api_request)?;
        let invite_token = api_response.invite;
        if let Some(ReplacedMember {
            name: replaced_member_name,
            admin: is_admin,
            revoked: is_revoked,
        }) = api_response.replaces
        {
            if is_admin {
                output::print_notice(&format!(
                    "{replaced_member_name} is an admin, and all that it signs until its replacement joins will be kept. If it was stolen, run {} first, and then this command.",
                    command_context.quote_command(&RemedyAction::Revoke {
                        member: replaced_member_name.to_string(),
                        with_members: false
                    })
                ));
            }
            let join_command = command_context
                .get_command_formatter()
                .for_remote_node()
                .format_backquoted_command(&RemedyAction::Join { invite: None });
            output::print_notice(&if is_revoked {
                format!(
                    "{replaced_member_name} has been revoked already. The new machine takes its name and address by running {join_command} with this invite."
                )
            } else {
                format!(
                    "The current {replaced_member_name} is revoked once the new machine runs {join_command} with this invite."
                )
            });
        }
        if let Some(invite_id) = api_response.code_id {
            return print_pairing_code(command_context, &invite_token, &invite_id, self.uses);
        }
        if api_response.requires_inviter && !api_response.outdated_members.is_empty() {
            output::print_notice(&format!(
                "This node must be running when the invite is used, because these members run an older release: {}.",
                output::format_list(&api_response.outdated_members)
            ));
        } else if api_response.requires_inviter {
            output::print_notice("This node must be running when the invite is used.");
        } else if self.admin {
            output::print_notice(
                "A machine that joins while this node is off becomes an admin when this node returns, if that is before the invite expires.",
            );
        }
        output::print_notice(
            "For a machine on the LAN of any member, `--code` prints a short code instead.",
        );
        if self.qr {
            // Upper case gives a smaller QR code, and an invite is case-insensitive.
            let qr_code = QrCode::with_error_correction_level(
                invite_token.to_ascii_uppercase(),
                qrcode::EcLevel::L,
            )
            .map_err(anyhow::Error::msg)?;
            output::print_notice(
                &qr_code
                    .render::<Dense1x2>()
                    .dark_color(Dense1x2::Light)
                    .light_color(Dense1x2::Dark)
                    .build(),
            );
        }
        print_invite(command_context, &invite_token)
    }
}

/// Prints `pairing_code`. If standard output is a terminal, also polls the invite `invite_id`, and
/// reports each failed pairing attempt and each join, until the code has been used `max_uses` times
/// or is invalid.
fn print_pairing_code(
    command_context: &CommandContext,
    pairing_code: &str,
    invite_id: &str,
    max_uses: u32,
) -> anyhow::Result<()> {
    let joiners_description = match max_uses {
        1 => "the other machine".to_owned(),
        _ => format!("up to {max_uses} machines"),
    };
    output::print_notice(&format!(
        "On {joiners_description}, within ten minutes, run {} with this code:",
        command_context
            .get_command_formatter()
            .for_remote_node()
            .format_backquoted_command(&RemedyAction::Join { invite: None })
    ));
    command_context.print_result(&json!({ "code": pairing_code, "id": invite_id }), |_| {
        format!("{pairing_code}\n")
    })?;
    if command_context.is_json_output || !std::io::stdout().is_terminal() {
        return Ok(());
    }
    output::print_notice(&format!(
        "Waiting for {joiners_description} to join. The code stays valid if you stop this with Ctrl-C."
    ));
    let mut use_count = 0;
    let mut failed_attempts = Some(0);
    loop {
        std::thread::sleep(crate::time::millis(200));
        let invites = command_context.send_request(&ListInvites {})?.invites;
        let invite = invites
            .into_iter()
            .find(|invite| invite.id == invite_id)
            .context("the code is no longer in the daemon's list of invites")?;
        if std::mem::replace(&mut failed_attempts, invite.wrong_tries) != invite.wrong_tries {
            output::print_notice(&format!(
                "Someone has tried a wrong code ({} of {MAX_PAIRING_ATTEMPTS}).",
                failed_attempts.unwrap_or(0)
            ));
        }
        if std::mem::replace(&mut use_count, invite.used) != invite.used && max_uses > 1 {
            output::print_notice(&format!("{use_count} of {max_uses} machines have joined."));
        }
        match invite.state {
            InviteState::Open => {}
            InviteState::Used | InviteState::Expired if use_count > 0 => {
                output::print_notice(&format!(
                    "Joined. {} shows the new member{}.",
                    command_context.quote_command(&RemedyAction::ShowStatus),
                    if use_count > 1 { "s" } else { "" }
                ));
                return Ok(());
            }
            _ => anyhow::bail!(
                "the code is no longer valid, and admitted {use_count} of {max_uses} machines. Run the command again for another"
            ),
        }
    }
}

fn print_invite_list(command_context: &CommandContext) -> anyhow::Result<()> {
    let invites = command_context.send_request(&ListInvites {})?.invites;
    let build_row = |invite: &InviteEntry| {
        let role_label = if invite.admin { "admin" } else { "member" };
        vec![
            invite.id.clone(),
            invite.state.to_string(),
            format!("{}/{}", invite.used, invite.uses),
            output::format_date(invite.expires),
            role_label.to_owned(),
            output::format_list(&invite.tags),
            output::format_or_dash(invite.name.as_ref()),
            output::format_or_dash(invite.inviter.as_ref()),
        ]
    };
    command_context.print_result(&json!({ "invites": invites }), |_| {
        output::format_table(
            &[
                "ID", "STATE", ">USED", "EXPIRES", "ROLE", "TAGS", "NAME", "INVITER",
            ],
            invites.iter().map(build_row),
        )
    })
}
