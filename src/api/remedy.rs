//! Remedies: the typed actions that resolve a warning or an error, and their rendering as commands.

use std::path::PathBuf;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// The name of the privileged account on this platform, for use in messages.
pub const SUPERUSER_NAME: &str = if cfg!(windows) {
    "an administrator"
} else {
    "root"
};

/// An action that a user can take. An upper-case parameter value, such as `NAME`, is a placeholder
/// that the user must replace.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum RemedyAction {
    ShowStatus,
    ShowPolicy,
    ListMembers,
    ListGroups,
    ListInvites,
    ListLanClashes,
    Ping {
        member: String,
    },
    Diagnose,
    DiagnoseMember {
        member: String,
    },
    InspectGroup {
        group: String,
    },
    Repair,
    Init,
    /// Runs `hopvine join`. If `invite` is `None`, the command is displayed next to an invite token
    /// that the user must append.
    Join {
        invite: Option<String>,
    },
    Run,
    Up,
    Down,
    Restart,
    Reload,
    Leave {
        force: bool,
    },
    Backup,
    SetConfig {
        key: String,
        value: String,
    },
    PreferLan {
        local: bool,
    },
    Invite,
    InviteByCode,
    InviteNamed {
        name: String,
    },
    InviteReplacement {
        member: String,
    },
    CancelInvite,
    Revoke {
        member: String,
        with_members: bool,
    },
    Extend {
        member: String,
    },
    Readmit {
        member: String,
    },
    Rename {
        member: String,
        new_name: String,
    },
    ApproveSubnet {
        gateway: String,
        prefix: IpNet,
    },
    ApplyPolicy,
    ClearPolicy,
    SealAllGroups,
    RequireFeatures,
    WifiUp,
    /// Run another program. `command` is a complete command line for the daemon's platform.
    RunSystemCommand {
        command: String,
    },
    /// Repeat the failed command with the superuser's privileges.
    Elevate,
    /// Start the container that runs Hopvine with an additional option.
    AddContainerOption {
        option: String,
    },
    /// Run the node with no network interface, which needs no privileges.
    RunWithoutInterface,
    /// An action from a later release, which this release does not recognize.
    #[serde(other)]
    Unknown,
}

impl RemedyAction {
    pub fn set_config(config_key: &str, config_value: impl ToString) -> Self {
        Self::SetConfig {
            key: config_key.to_owned(),
            value: config_value.to_string(),
        }
    }

    pub fn from_system_command(command_line: impl Into<String>) -> Self {
        Self::RunSystemCommand {
            command: command_line.into(),
        }
    }

    /// Returns the arguments of the `hopvine` command that performs the action, or `None` if no such
    /// command does.
    pub fn to_cli_arguments(&self) -> Option<Vec<String>> {
        let arguments: &[&str] = match self {
            Self::ShowStatus => &["status"],
            Self::ShowPolicy => &["policy", "show"],
            Self::ListMembers => &["members"],
            Self::ListGroups => &["groups"],
            Self::ListInvites => &["invite", "--list"],
            Self::ListLanClashes => &["lan"],
            Self::Ping { member } => &["ping", member],
            Self::Diagnose => &["doctor"],
            Self::DiagnoseMember { member } => &["doctor", member],
            Self::InspectGroup { group } => &["groups", group],
            Self::Repair => &["doctor", "--fix"],
            Self::Init => &["init", "NETWORK"],
            Self::Join { invite: None } => &["join"],
            Self::Join {
                invite: Some(invite),
            } => &["join", invite],
            Self::Run => &["run"],
            Self::Up => &["up"],
            Self::Down => &["down"],
            Self::Restart => &["restart"],
            Self::Reload => &["reload"],
            Self::Leave { force: false } => &["leave"],
            Self::Leave { force: true } => &["leave", "--force"],
            Self::Backup => &["backup", "FILE"],
            Self::SetConfig { key, value } => &["set", key, value],
            Self::PreferLan { local: true } => &["lan", "prefer", "local"],
            Self::PreferLan { local: false } => &["lan", "prefer", "mesh"],
            Self::Invite => &["invite"],
            Self::InviteByCode => &["invite", "--code"],
            Self::InviteNamed { name } => &["invite", "--name", name],
            Self::InviteReplacement { member } => &["invite", "--replace", member],
            Self::CancelInvite => &["invite", "--cancel", "ID"],
            Self::Revoke {
                member,
                with_members: false,
            } => &["revoke", member],
            Self::Revoke {
                member,
                with_members: true,
            } => &["revoke", member, "--with-members"],
            Self::Extend { member } => &["extend", member, "30d"],
            Self::Readmit { member } => &["readmit", member],
            Self::Rename { member, new_name } => &["rename", member, new_name],
            Self::ApproveSubnet { gateway, prefix } => &["approve", gateway, &prefix.to_string()],
            Self::ApplyPolicy => &["policy", "apply", "FILE"],
            Self::ClearPolicy => &["policy", "clear"],
            Self::SealAllGroups => &["seal", "224.0.0.0/4", "ff00::/8", "broadcast"],
            Self::RequireFeatures => &["require"],
            Self::WifiUp => &["wifi", "up"],
            Self::RunSystemCommand { .. }
            | Self::Elevate
            | Self::AddContainerOption { .. }
            | Self::RunWithoutInterface
            | Self::Unknown => return None,
        };
        Some(
            arguments
                .iter()
                .map(|&argument| argument.to_owned())
                .collect(),
        )
    }

    /// Whether a user other than the node's owner may perform the action.
    fn is_unprivileged(&self) -> bool {
        matches!(
            self,
            Self::ShowStatus
                | Self::ShowPolicy
                | Self::ListMembers
                | Self::ListGroups
                | Self::ListLanClashes
                | Self::Ping { .. }
                | Self::DiagnoseMember { .. }
                | Self::InspectGroup { .. }
        )
    }
}

/// The node on which an action must be performed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum RemedyTargetNode {
    LocalNode,
    /// Any admin's node, which may be the local node.
    Admin,
    /// A node on another machine, identified by a member's name or a description of its role.
    RemoteNode {
        description: String,
    },
}

/// An action that resolves a warning or an error.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remedy {
    /// What the action achieves, as an English verb phrase such as "approve it".
    pub purpose: String,
    pub action: RemedyAction,
    pub target: RemedyTargetNode,
}

impl Remedy {
    pub fn new(remedy_purpose: impl Into<String>, remedy_action: RemedyAction) -> Self {
        Self {
            purpose: remedy_purpose.into(),
            action: remedy_action,
            target: RemedyTargetNode::LocalNode,
        }
    }

    pub fn elevate_privileges() -> Self {
        Self::new("obtain the required privileges", RemedyAction::Elevate)
    }

    pub fn from_container_option(container_run_option: impl Into<String>) -> Self {
        let container_run_option = container_run_option.into();
        Self::new(
            "run in a container",
            RemedyAction::AddContainerOption {
                option: container_run_option,
            },
        )
    }

    pub fn run_without_interface() -> Self {
        Self::new(
            "reach members through a proxy",
            RemedyAction::RunWithoutInterface,
        )
    }

    pub fn on_admin(self) -> Self {
        Self {
            target: RemedyTargetNode::Admin,
            ..self
        }
    }

    pub fn on_remote_node(self, node_description: impl ToString) -> Self {
        let node_description = node_description.to_string();
        Self {
            target: RemedyTargetNode::RemoteNode {
                description: node_description,
            },
            ..self
        }
    }
}

/// The syntax of a command line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShellSyntax {
    Posix,
    PowerShell,
}

impl ShellSyntax {
    pub const PLATFORM_DEFAULT: Self = if cfg!(windows) {
        Self::PowerShell
    } else {
        Self::Posix
    };

    /// The prefix of a privileged command. PowerShell has none, because the whole shell is elevated.
    pub fn elevation_prefix(self) -> &'static str {
        match self {
            Self::Posix => "sudo ",
            Self::PowerShell => "",
        }
    }

    fn quote_argument(self, argument: &str) -> String {
        let safe_punctuation: &[u8] = match self {
            Self::Posix => b"/._-:,",
            Self::PowerShell => b"/._-:\\",
        };
        let is_shell_safe_byte =
            |byte: u8| byte.is_ascii_alphanumeric() || safe_punctuation.contains(&byte);
        if !argument.is_empty() && argument.bytes().all(is_shell_safe_byte) {
            return argument.to_owned();
        }
        match self {
            Self::Posix => crate::text::quote_shell_argument(argument),
            Self::PowerShell => {
                // PowerShell also accepts U+2018 to U+201B as single quotes. Doubling escapes each.
                let escaped_argument_chars = argument.chars().flat_map(|character| {
                    let is_single_quote = matches!(character, '\'' | '\u{2018}'..='\u{201b}');
                    std::iter::repeat_n(character, 1 + usize::from(is_single_quote))
                });
                format!("'{}'", escaped_argument_chars.collect::<String>())
            }
        }
    }
}

/// The global option that selects a node on the command line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NodeSelectionOption {
    /// The default node, which needs no command-line option.
    Default,
    Network(String),
    Directory(PathBuf),
    CurrentUser,
}

/// Renders remedies as commands for one platform, one user's privileges and one node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CommandFormatter {
    pub shell_syntax: ShellSyntax,
    pub node_selector: NodeSelectionOption,
    /// Whether the user needs the superuser's privileges to change the node.
    pub needs_elevation: bool,
}

/// The default formatter uses this platform's shell and selects the default system-wide network.
impl Default for CommandFormatter {
    fn default() -> Self {
        Self {
            shell_syntax: ShellSyntax::PLATFORM_DEFAULT,
            node_selector: NodeSelectionOption::Default,
            needs_elevation: true,
        }
    }
}

impl CommandFormatter {
    /// Returns the command line that performs `remedy_action` on the local node, or `None` if the
    /// action is not a command.
    pub fn format_command(&self, remedy_action: &RemedyAction) -> Option<String> {
        if let RemedyAction::RunSystemCommand { command } = remedy_action {
            return Some(command.clone());
        }
        let selector_arguments = match &self.node_selector {
            NodeSelectionOption::Default => Vec::new(),
            NodeSelectionOption::Network(name) => vec!["--network".to_owned(), name.clone()],
            NodeSelectionOption::Directory(path) => {
                vec!["--dir".to_owned(), path.display().to_string()]
            }
            NodeSelectionOption::CurrentUser => vec!["--user".to_owned()],
        };
        let arguments: Vec<String> = (selector_arguments.iter())
            .chain(&remedy_action.to_cli_arguments()?)
            .map(|argument| self.shell_syntax.quote_argument(argument))
            .collect();
        let elevation_prefix = if self.needs_elevation && !remedy_action.is_unprivileged() {
            self.shell_syntax.elevation_prefix()
        } else {
            ""
        };
        Some(format!("{elevation_prefix}hopvine {}", arguments.join(" ")))
    }

    /// Returns the command for `remedy_action` in backquotes, for use inside a sentence.
    pub fn format_backquoted_command(&self, remedy_action: &RemedyAction) -> String {
        (self.format_command(remedy_action))
            .map_or_default(|command_line| format!("`{command_line}`"))
    }

    /// Returns one command line that performs `remedy_actions` in order.
    pub fn format_command_sequence(&self, remedy_actions: &[RemedyAction]) -> String {
        let command_lines: Vec<String> = (remedy_actions.iter())
            .filter_map(|remedy_action| self.format_command(remedy_action))
            .collect();
        command_lines.join(match self.shell_syntax {
            ShellSyntax::Posix => " && ",
            ShellSyntax::PowerShell => "; ",
        })
    }

    /// Returns the formatter for another machine, whose directories and networks are unknown.
    pub fn for_remote_node(&self) -> Self {
        Self {
            shell_syntax: self.shell_syntax,
            ..Self::default()
        }
    }

    /// Returns `remedy` as a sentence with no final full stop, or `None` if the remedy is unknown
    /// or does not apply to this user.
    pub fn format_remedy(&self, remedy: &Remedy) -> Option<String> {
        let Remedy {
            purpose,
            action,
            target,
        } = remedy;
        match action {
            // A command run as the superuser would select the system-wide node instead of the
            // user's node.
            RemedyAction::Elevate if !self.needs_elevation => None,
            RemedyAction::Elevate => Some(match self.shell_syntax {
                ShellSyntax::Posix => "Run the command with sudo".to_owned(),
                ShellSyntax::PowerShell => {
                    "Run the command in an administrator's PowerShell".to_owned()
                }
            }),
            RemedyAction::AddContainerOption { option } => {
                Some(format!("In a container, add `{option}`"))
            }
            RemedyAction::RunWithoutInterface => Some(
                "To run without an interface and reach members through a proxy, give `init` or \
                 `join` the flag `--no-root`, or set `tun = false`"
                    .to_owned(),
            ),
            _ => {
                let (command_line, location_suffix) = match target {
                    RemedyTargetNode::LocalNode => (self.format_command(action)?, String::new()),
                    RemedyTargetNode::Admin => (
                        self.format_command(action)?,
                        " on an admin's node".to_owned(),
                    ),
                    RemedyTargetNode::RemoteNode { description } => (
                        self.for_remote_node().format_command(action)?,
                        format!(" on {description}"),
                    ),
                };
                Some(format!(
                    "To {purpose}, run `{command_line}`{location_suffix}"
                ))
            }
        }
    }

    /// Returns `message_text`, followed by a sentence for each of `remedies` that applies.
    pub fn format_message(&self, message_text: &str, remedies: &[Remedy]) -> String {
        let remedy_sentences = remedies
            .iter()
            .filter_map(|remedy| self.format_remedy(remedy));
        remedy_sentences.fold(
            message_text.to_owned(),
            |message_so_far, remedy_sentence| {
                let sentence_separator = if message_so_far.ends_with(['.', '?']) {
                    " "
                } else {
                    ". "
                };
                format!("{message_so_far}{sentence_separator}{remedy_sentence}")
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build_command_formatter(
        shell_syntax: ShellSyntax,
        node_selector: NodeSelectionOption,
    ) -> CommandFormatter {
        CommandFormatter {
            shell_syntax,
            needs_elevation: node_selector != NodeSelectionOption::CurrentUser,
            node_selector,
        }
    }

    #[test]
    fn command_matches_shell_privileges_and_selected_node() {
        use NodeSelectionOption::{CurrentUser, Directory, Network};
        use ShellSyntax::{Posix, PowerShell};
        for (shell_syntax, node_selector, expected_command) in [
            (Posix, NodeSelectionOption::Default, "sudo hopvine up"),
            (
                Posix,
                Network("work".into()),
                "sudo hopvine --network work up",
            ),
            (
                Posix,
                Directory("/a b".into()),
                "sudo hopvine --dir '/a b' up",
            ),
            (Posix, CurrentUser, "hopvine --user up"),
            (PowerShell, NodeSelectionOption::Default, "hopvine up"),
            (
                PowerShell,
                Directory(r"C:\it's".into()),
                r"hopvine --dir 'C:\it''s' up",
            ),
        ] {
            let command_line = build_command_formatter(shell_syntax, node_selector)
                .format_command(&RemedyAction::Up);
            assert_eq!(command_line.as_deref(), Some(expected_command));
        }
    }

    #[test]
    fn remote_remedy_omits_local_selector_and_read_only_remedy_omits_sudo() {
        let formatter = build_command_formatter(
            ShellSyntax::Posix,
            NodeSelectionOption::Network("work".into()),
        );
        let remedies = [
            Remedy::new("list the members", RemedyAction::ListMembers),
            Remedy::new("create an invite", RemedyAction::Invite).on_remote_node("ana"),
        ];
        assert_eq!(
            formatter.format_message("failed", &remedies),
            "failed. To list the members, run `hopvine --network work members`. \
             To create an invite, run `sudo hopvine invite` on ana"
        );
    }

    #[test]
    fn message_text_is_never_rewritten() {
        let message_text = "cannot read /tmp/sudo hopvine with sudo";
        let formatter =
            build_command_formatter(ShellSyntax::PowerShell, NodeSelectionOption::CurrentUser);
        assert_eq!(
            formatter.format_message(message_text, &[Remedy::elevate_privileges()]),
            message_text
        );
    }

    #[test]
    fn action_of_later_release_is_parsed_and_not_rendered() {
        let unknown_remedy_action =
            serde_json::from_str(r#"{"type":"start_wifi","channel":6}"#).unwrap();
        let remedy = Remedy::new("start it", unknown_remedy_action);
        assert_eq!(CommandFormatter::default().format_remedy(&remedy), None);
    }
}
