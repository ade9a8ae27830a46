use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::examples::{HelpExample, format_examples};
use super::policy_change::{
    PolicyChange, PolicyChangeOptions, print_policy_notes, run_policy_change,
};
use super::{AlreadyReportedError, CommandContext, output};
use crate::api::error_report::ErrorReport;
use crate::api::member_selector::MemberSelector;
use crate::api::remedy::RemedyAction;
use crate::api::request::{CheckPolicy, GetPolicy, PolicyFlowQuery};
use crate::daemon::store::directories::read_text_file;
use crate::roster::policy::{MAX_POLICY_BYTES, Policy, PortSelector};
use crate::text::escape_control_characters;

/// Show, check or apply the network's access policy
#[derive(clap::Args)]
#[command(after_help = format_examples(&[HelpExample::Privileged("hopvine policy apply policy.toml")]))]
pub struct PolicyArgs {
    #[command(subcommand)]
    action: PolicySubcommand,
}

#[derive(clap::Subcommand)]
enum PolicySubcommand {
    /// Print the policy in force
    #[command(after_help = format_examples(&[
        HelpExample::Unprivileged("hopvine policy show > policy.toml"),
    ]))]
    Show,
    /// Check a policy, and explain its verdict on a flow. Exits 1 if the flow is refused
    #[command(
        after_help = format_examples(&[
            HelpExample::Unprivileged("hopvine policy check policy.toml"),
            HelpExample::Unprivileged("hopvine policy check --from ana --to ben --port tcp/22"),
        ])
    )]
    Check {
        /// [default: the policy in force]
        file: Option<PathBuf>,
        /// The member that starts the flow
        #[arg(long, requires_all = ["to", "port"])]
        from: Option<MemberSelector>,
        /// A member, or an address behind a gateway
        #[arg(long, requires = "from")]
        to: Option<String>,
        /// Such as tcp/22, udp/53 or icmp
        #[arg(long, requires = "from")]
        port: Option<PortSelector>,
        /// The multicast group that the flow is sent to
        #[arg(long, requires = "from")]
        group: Option<IpAddr>,
    },
    /// Sign a policy, and put it in force on every member
    #[command(after_help = format_examples(&[
        HelpExample::Privileged("hopvine policy apply policy.toml"),
        HelpExample::Privileged("hopvine policy apply policy.toml --dry-run"),
    ]))]
    Apply {
        file: PathBuf,
        #[command(flatten)]
        change_options: PolicyChangeOptions,
    },
    /// Go back to the policy before this one
    #[command(after_help = format_examples(&[HelpExample::Privileged("hopvine policy revert")]))]
    Revert {
        #[command(flatten)]
        change_options: PolicyChangeOptions,
    },
    /// Remove the policy, so that members may reach each other again
    #[command(after_help = format_examples(&[HelpExample::Privileged("hopvine policy clear")]))]
    Clear,
}

fn read_policy_file(policy_path: &Path) -> anyhow::Result<String> {
    let policy_text = read_text_file(policy_path, MAX_POLICY_BYTES)?;
    ensure!(
        !policy_text.trim().is_empty(),
        ErrorReport::new(format!(
            "{} is empty. To allow nothing, write `allow = []`",
            policy_path.display()
        ))
        .with_action("allow everything", RemedyAction::ClearPolicy)
    );
    Policy::parse(&policy_text).with_context(|| policy_path.display().to_string())?;
    Ok(policy_text)
}

impl PolicyArgs {
    pub(super) fn is_roster_change(&self) -> bool {
        match &self.action {
            PolicySubcommand::Apply { change_options, .. }
            | PolicySubcommand::Revert { change_options } => !change_options.dry_run,
            PolicySubcommand::Clear => true,
            PolicySubcommand::Show | PolicySubcommand::Check { .. } => false,
        }
    }

    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        match self.action {
            PolicySubcommand::Show => show_policy(command_context),
            PolicySubcommand::Check {
                file,
                from,
                to,
                port,
                group,
            } => {
                let flow_query = from
                    .zip(to)
                    .zip(port)
                    .map(|((from, to), port)| PolicyFlowQuery {
                        from,
                        to,
                        port,
                        group,
                    });
                let api_request = CheckPolicy {
                    text: file.as_deref().map(read_policy_file).transpose()?,
                    flow: flow_query,
                };
                check_policy(command_context, &api_request)
            }
            PolicySubcommand::Apply {
                file,
                change_options,
            } => {
                let policy_text = read_policy_file(&file)?;
                run_policy_change(
                    command_context,
                    PolicyChange::Apply { policy_text },
                    &change_options,
                )
            }
            PolicySubcommand::Revert { change_options } => {
                run_policy_change(command_context, PolicyChange::Revert, &change_options)
            }
            PolicySubcommand::Clear => run_policy_change(
                command_context,
                PolicyChange::Clear,
                &PolicyChangeOptions::default(),
            ),
        }
    }
}

fn check_policy(command_context: &CommandContext, request: &CheckPolicy) -> anyhow::Result<()> {
    let mut check_report = command_context.send_request(request)?;
    print_policy_notes(command_context, &mut check_report);
    command_context.print_result(
        &check_report,
        |policy_check_report| match policy_check_report.allowed {
            None => format!(
                "The policy is valid: {}.\n",
                output::format_count(policy_check_report.rules, "rule")
            ),
            Some(true) => format!("Allowed: {}.\n", policy_check_report.reasons.concat()),
            Some(false) => policy_check_report.reasons.iter().fold(
                "Refused, as no rule allows it:\n".to_owned(),
                |refusal_text, refusal_reason| refusal_text + "  " + refusal_reason + "\n",
            ),
        },
    )?;
    if check_report.allowed == Some(false) {
        Err(AlreadyReportedError.into())
    } else {
        Ok(())
    }
}

fn show_policy(command_context: &CommandContext) -> anyhow::Result<()> {
    let api_response = command_context.query_daemon_or_state(GetPolicy {})?;
    if api_response.policy.is_none() && !command_context.is_json_output {
        output::print_notice("There is no policy, so members may reach each other.");
    }
    command_context.print_result(&api_response, |api_response| {
        escape_control_characters(api_response.policy.as_deref().unwrap_or_default())
    })
}
