use super::examples::{HelpExample, format_examples};
use super::{CommandContext, output};
use crate::api::lan::LanClashPreference;
use crate::api::request::{ListLanClashes, PreferLan};
use crate::api::response::LanClashList;

/// Show where this machine's networks clash with the mesh, or choose which one wins
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Unprivileged("hopvine lan"),
    HelpExample::Privileged("hopvine lan prefer local"),
]))]
pub struct LanArgs {
    #[command(subcommand)]
    action: Option<LanSubcommand>,
}

#[derive(clap::Subcommand)]
enum LanSubcommand {
    /// Choose what a range that clashes with a subnet means on this LAN. The choice is remembered
    #[command(after_help = format_examples(&[HelpExample::Privileged("hopvine lan prefer mesh")]))]
    Prefer { preference: LanClashPreference },
}

impl LanArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let api_response = match self.action {
            Some(LanSubcommand::Prefer { preference }) => {
                command_context.send_request(&PreferLan { preference })
            }
            None => command_context.send_request(&ListLanClashes {}),
        }?;
        command_context.print_result(
            &api_response,
            |LanClashList {
                 clashes: lan_clashes,
             }| {
                let formatter = command_context.get_command_formatter();
                let format_lan_clash = |lan_clash: &crate::api::lan::LanClash| {
                    let clash_message = formatter
                        .format_message(&lan_clash.to_string(), lan_clash.get_remedy().as_slice());
                    output::wrap_text("", &format!("{clash_message}."))
                };
                if lan_clashes.is_empty() {
                    "No network of this machine clashes with the mesh.\n".to_owned()
                } else {
                    lan_clashes.iter().map(format_lan_clash).collect()
                }
            },
        )
    }
}
