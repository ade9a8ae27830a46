//! Warnings: the problems that `status` reports, each with a stable code, a subject and parameters.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, UNIX_EPOCH};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::error_report::{ErrorReport, list_remedies};
use super::lan::LanClash;
use super::remedy::{CommandFormatter, Remedy, RemedyAction};
use crate::roster::RecordRejection;
use crate::roster::policy::PolicyIssue;
use crate::units::Bandwidth;

/// What a warning or a note is about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(tag = "type", content = "name", rename_all = "snake_case")]
#[non_exhaustive]
pub enum WarningSubject {
    LocalNode,
    Network,
    Policy,
    Member(String),
    Subnet(IpNet),
    /// A port forward, identified by its local service.
    Forward(String),
    Subsystem(DaemonSubsystem),
}

/// A part of the daemon that reports its own failures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DaemonSubsystem {
    Config,
    ControlSocket,
    StateFile,
    Storage,
    DnsRelay,
    KillSwitch,
    Firewall,
    Gateway,
    HostNetwork,
    LanPreferences,
    Metrics,
    Names,
    PeerLookup,
    Routes,
    Transport,
    Wifi,
    /// A subsystem that a newer release added and this release does not recognise.
    #[serde(other)]
    Unknown,
}

/// The author and time of a member's revocation. A revocation from release 0.1.0 has no time, and
/// has no author if the root key signed it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RevocationAttribution {
    /// The name of the revoking admin, or `None` if only the root key signed the revocation.
    pub author: Option<String>,
    pub unix_seconds: Option<u64>,
}

/// A setting that admins can change concurrently.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum RosterSetting {
    Policy,
    Seal { prefix: IpNet },
    Name { member: String },
    Expiry { member: String },
    Tag { member: String, tag: String },
    Route { gateway: String, prefix: IpNet },
}

/// Why an admission, which a member made while the inviter was unreachable, is void.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum VoidAdmissionReason {
    InviteUsed,
    InviteCancelled,
}

impl fmt::Display for VoidAdmissionReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::InviteUsed => {
                "was used more often than it allows, in partitions that have since merged"
            }
            Self::InviteCancelled => {
                "was cancelled by an admin that had not received the admission"
            }
        })
    }
}

/// Why the destination of a port forward is unreachable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ForwardUnreachableReason {
    NoRoute,
    NoSuchMember,
    NoExitNode,
}

/// A problem that lasts as long as its cause. In JSON, the variant's name is the stable `code` and
/// its fields are the `parameters`. `Display` describes the problem in English, without its remedies.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "code", content = "parameters", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Warning {
    MembershipExpired,
    /// The membership of `member`, which may be this node, expires within a week. `expires` is in
    /// Unix seconds.
    MembershipExpiring {
        member: String,
        expires: u64,
    },
    MembershipRevoked {
        revocation: Option<RevocationAttribution>,
    },
    InviterRevoked {
        inviter: String,
        revocation: Option<RevocationAttribution>,
    },
    InviterDemoted {
        inviter: String,
    },
    /// This node's admission is void.
    AdmissionVoid {
        reason: VoidAdmissionReason,
    },
    /// Another node's admission by the invite with the id `invite` is void.
    MemberAdmissionVoid {
        member: String,
        invite: String,
        reason: VoidAdmissionReason,
    },
    /// An admin received the admissions of `members` only after the invite with the id `invite`
    /// had expired, so they may be backdated.
    AdmissionTimeUnverified {
        members: Vec<String>,
        invite: String,
    },
    NameConflict {
        assigned_name: String,
        current_name: String,
    },
    AddressConflict {
        assigned_address: Ipv4Addr,
        current_address: Ipv4Addr,
    },
    DuplicateIdentity {
        member: String,
    },
    PairingAttemptsExhausted,
    RosterFull,
    RosterUnconfirmed,
    /// A concurrent roster change overrode this node's change to `setting`. `author` is `None` if
    /// only the root key signed the overriding change.
    ChangeOverridden {
        setting: RosterSetting,
        author: Option<String>,
    },
    RevocationPending {
        member: String,
        admin: String,
    },
    RevocationRefused {
        member: String,
        admin: String,
    },
    RevocationRatified {
        member: String,
        admin: String,
    },
    ExpiredByClockChange {
        member: String,
    },
    MemberOrphaned {
        member: String,
        admin: String,
    },
    PolicyUnsupported,
    PolicyMissing,
    PolicySignerRevoked,
    PolicyNameUnconfirmed {
        member: String,
    },
    SubnetNotGranted {
        rule_number: usize,
        rule_prefix: IpNet,
        subnet: IpNet,
        gateway: String,
    },
    PolicySourceIsPrefix {
        rule_number: usize,
        prefix: IpNet,
    },
    PolicySelectorUnmatched {
        rule_number: usize,
        selector: String,
    },
    PolicyPrefixPublicOnly {
        rule_number: usize,
        prefix: IpNet,
    },
    MulticastUnsealed {
        members: Vec<String>,
    },
    LocalReleaseOutdated,
    MemberOutdated {
        member: String,
        version: Option<String>,
        missing_features: Vec<String>,
    },
    JoinerOutdated {
        name: String,
        missing_features: Vec<String>,
    },
    KeyExchangeFailing {
        member: String,
    },
    /// The destination `host` of a port forward is unreachable. `suggestion` is the member name
    /// most similar to `host`.
    ForwardUnreachable {
        service: String,
        host: String,
        reason: ForwardUnreachableReason,
        suggestion: Option<String>,
    },
    SubnetUnapproved {
        gateway: String,
        prefix: IpNet,
    },
    SubnetRouteMissing {
        prefix: IpNet,
    },
    SiteToSiteRefused {
        source: IpAddr,
    },
    ConnectionLimitReached {
        limit: usize,
    },
    ExitNodeUnapproved {
        member: String,
    },
    ExitNodeUnreachable {
        member: String,
    },
    /// No path to `member` meets the QoS constraints. `min_bandwidth` is in bits per second, and 0
    /// if unconstrained.
    QosUnmet {
        member: String,
        max_delay_micros: Option<u32>,
        min_bandwidth: u64,
    },
    GroupLimitExceeded {
        limit: usize,
    },
    BroadcastRateExceeded {
        limit_per_second: u32,
    },
    /// This node's stream to `group` persistently loses packets on the tree link from `from` to `to`.
    GroupBranchOverloaded {
        group: IpAddr,
        from: String,
        to: String,
        loss_percent: u8,
    },
    LanClash(LanClash),
    /// The host firewall drops required traffic, which `description` names.
    FirewallBlocking {
        description: String,
    },
    /// The config file is unusable, so the daemon started with the last working config.
    ConfigFallback {
        path: String,
        error: ErrorReport,
    },
    /// The state file at `path` is corrupt. `quarantine_path` is `None` if the file could not be
    /// renamed and will be overwritten.
    StateFileCorrupt {
        path: String,
        cause: String,
        quarantine_path: Option<String>,
    },
    /// The archive of roster records at `path` is corrupt or missing.
    RosterFileCorrupt {
        path: String,
        cause: String,
    },
    SubsystemFailed {
        subsystem: DaemonSubsystem,
        error: ErrorReport,
    },
    /// A warning that a newer release added and this release does not recognise.
    #[serde(untagged)]
    Unknown {
        code: String,
    },
}

/// The operations that warnings and notes share.
pub trait WarningOrNote: fmt::Display + Serialize {
    fn get_warning_subject(&self) -> WarningSubject;

    fn list_remedies(&self) -> Vec<Remedy>;

    /// Returns the stable identifier, such as `exit_node_unreachable`.
    fn get_warning_code(&self) -> String {
        let json_value = serde_json::to_value(self).unwrap_or_default();
        json_value["code"].as_str().unwrap_or_default().to_owned()
    }
}

/// A warning or a note in the form that the API sends. A front end that does not know the code can
/// still show `message` and offer `remedies`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConditionReport<T> {
    #[serde(flatten)]
    pub condition: T,
    pub subject: WarningSubject,
    /// An English description that contains no command.
    pub message: String,
    pub remedies: Vec<Remedy>,
}

pub type WarningReport = ConditionReport<Warning>;

impl<T: WarningOrNote> From<T> for ConditionReport<T> {
    fn from(warning_condition: T) -> Self {
        Self {
            subject: warning_condition.get_warning_subject(),
            message: warning_condition.to_string(),
            remedies: warning_condition.list_remedies(),
            condition: warning_condition,
        }
    }
}

impl<T> ConditionReport<T> {
    /// Returns the message, followed by the remedies as commands.
    pub fn format_with_remedies(&self, formatter: &CommandFormatter) -> String {
        formatter.format_message(&self.message, &self.remedies)
    }
}

impl Warning {
    /// Whether the other members reject this node, so that only a new enrolment can reconnect it.
    pub fn is_membership_ended(&self) -> bool {
        matches!(
            self,
            Self::MembershipExpired
                | Self::MembershipRevoked { .. }
                | Self::InviterRevoked { .. }
                | Self::InviterDemoted { .. }
                | Self::AdmissionVoid { .. }
        )
    }
}

impl From<PolicyIssue> for Warning {
    fn from(policy_issue: PolicyIssue) -> Self {
        match policy_issue {
            PolicyIssue::SourceIsPrefix {
                rule_number,
                prefix,
            } => Self::PolicySourceIsPrefix {
                rule_number,
                prefix,
            },
            PolicyIssue::SelectorUnmatched {
                rule_number,
                policy_selector: selector,
            } => Self::PolicySelectorUnmatched {
                rule_number,
                selector: selector.to_string(),
            },
            PolicyIssue::PrefixPublicOnly {
                rule_number,
                prefix,
            } => Self::PolicyPrefixPublicOnly {
                rule_number,
                prefix,
            },
            PolicyIssue::SubnetNotGranted {
                rule_number,
                rule_prefix,
                subnet,
                gateway_name: gateway,
            } => Self::SubnetNotGranted {
                rule_number,
                rule_prefix,
                subnet,
                gateway: gateway.to_string(),
            },
        }
    }
}

impl WarningOrNote for Warning {
    fn get_warning_subject(&self) -> WarningSubject {
        match self {
            Self::MembershipExpired
            | Self::MembershipRevoked { .. }
            | Self::InviterRevoked { .. }
            | Self::InviterDemoted { .. }
            | Self::AdmissionVoid { .. }
            | Self::NameConflict { .. }
            | Self::AddressConflict { .. }
            | Self::PairingAttemptsExhausted
            | Self::RosterUnconfirmed
            | Self::LocalReleaseOutdated
            | Self::SiteToSiteRefused { .. }
            | Self::ConnectionLimitReached { .. }
            | Self::GroupLimitExceeded { .. }
            | Self::BroadcastRateExceeded { .. }
            | Self::Unknown { .. } => WarningSubject::LocalNode,
            Self::RosterFull | Self::AdmissionTimeUnverified { .. } => WarningSubject::Network,
            Self::PolicyUnsupported
            | Self::PolicyMissing
            | Self::PolicySignerRevoked
            | Self::PolicySourceIsPrefix { .. }
            | Self::PolicySelectorUnmatched { .. }
            | Self::PolicyPrefixPublicOnly { .. }
            | Self::MulticastUnsealed { .. } => WarningSubject::Policy,
            Self::DuplicateIdentity { member }
            | Self::RevocationPending { member, .. }
            | Self::RevocationRefused { member, .. }
            | Self::RevocationRatified { member, .. }
            | Self::ExpiredByClockChange { member }
            | Self::MemberOrphaned { member, .. }
            | Self::MembershipExpiring { member, .. }
            | Self::MemberAdmissionVoid { member, .. }
            | Self::PolicyNameUnconfirmed { member }
            | Self::MemberOutdated { member, .. }
            | Self::JoinerOutdated { name: member, .. }
            | Self::KeyExchangeFailing { member }
            | Self::ExitNodeUnapproved { member }
            | Self::ExitNodeUnreachable { member }
            | Self::GroupBranchOverloaded { to: member, .. }
            | Self::QosUnmet { member, .. } => WarningSubject::Member(member.clone()),
            Self::SubnetNotGranted { subnet: prefix, .. }
            | Self::SubnetUnapproved { prefix, .. }
            | Self::SubnetRouteMissing { prefix } => WarningSubject::Subnet(*prefix),
            Self::ChangeOverridden { setting, .. } => match setting {
                RosterSetting::Policy => WarningSubject::Policy,
                RosterSetting::Seal { prefix } | RosterSetting::Route { prefix, .. } => {
                    WarningSubject::Subnet(*prefix)
                }
                RosterSetting::Name { member }
                | RosterSetting::Expiry { member }
                | RosterSetting::Tag { member, .. } => WarningSubject::Member(member.clone()),
            },
            Self::LanClash(clash) => WarningSubject::Subnet(clash.network),
            Self::ForwardUnreachable { service, .. } => WarningSubject::Forward(service.clone()),
            Self::FirewallBlocking { .. } => WarningSubject::Subsystem(DaemonSubsystem::Firewall),
            Self::ConfigFallback { .. } => WarningSubject::Subsystem(DaemonSubsystem::Config),
            Self::StateFileCorrupt { .. } | Self::RosterFileCorrupt { .. } => {
                WarningSubject::Subsystem(DaemonSubsystem::StateFile)
            }
            Self::SubsystemFailed { subsystem, .. } => WarningSubject::Subsystem(*subsystem),
        }
    }

    fn list_remedies(&self) -> Vec<Remedy> {
        let list_policy_remedies = || {
            vec![
                Remedy::new("set a new policy", RemedyAction::ApplyPolicy).on_admin(),
                Remedy::new("allow all traffic", RemedyAction::ClearPolicy).on_admin(),
            ]
        };
        let leave_remedy_action = RemedyAction::Leave { force: false };
        let remedy = match self.clone() {
            Self::GroupBranchOverloaded { group, .. } => Remedy::new(
                "see each member's loss and capacity",
                RemedyAction::InspectGroup {
                    group: group.to_string(),
                },
            ),
            Self::MembershipExpired
            | Self::MembershipRevoked { .. }
            | Self::InviterDemoted { .. }
            | Self::AdmissionVoid { .. }
            | Self::InviterRevoked { .. } => Remedy::new(
                "delete this membership before joining with a new invite",
                leave_remedy_action,
            ),
            Self::DuplicateIdentity { .. } => Remedy::new(
                "delete one copy before joining with a new invite",
                leave_remedy_action,
            )
            .on_remote_node("one of the two machines"),
            Self::PairingAttemptsExhausted => {
                Remedy::new("create a new code", RemedyAction::InviteByCode)
            }
            Self::RosterFull => return list_remedies(&RecordRejection::RosterFull),
            Self::RosterUnconfirmed => {
                let list_members_remedy =
                    Remedy::new("check the revocations", RemedyAction::ListMembers);
                return [vec![list_members_remedy], list_policy_remedies()].concat();
            }
            Self::PolicyMissing | Self::PolicySignerRevoked => return list_policy_remedies(),
            Self::ChangeOverridden { setting, .. } => {
                let inspect_setting_action = match setting {
                    RosterSetting::Policy => RemedyAction::ShowPolicy,
                    RosterSetting::Seal { .. } => RemedyAction::ListGroups,
                    RosterSetting::Name { .. }
                    | RosterSetting::Expiry { .. }
                    | RosterSetting::Tag { .. } => RemedyAction::ListMembers,
                    RosterSetting::Route { .. } => RemedyAction::ShowStatus,
                };
                Remedy::new(
                    "check the result before repeating the change",
                    inspect_setting_action,
                )
            }
            Self::RevocationRefused { member, .. } => Remedy::new(
                "revoke it",
                RemedyAction::Revoke {
                    member,
                    with_members: false,
                },
            ),
            Self::RevocationRatified { member, .. } => {
                Remedy::new("readmit it", RemedyAction::Readmit { member }).on_admin()
            }
            Self::ExpiredByClockChange { member } => Remedy::new(
                "restore the membership, if the clock is now correct",
                RemedyAction::Readmit { member },
            ),
            Self::MembershipExpiring { member, .. } => {
                Remedy::new("keep it for 30 days", RemedyAction::Extend { member }).on_admin()
            }
            Self::AdmissionTimeUnverified { members, .. } => {
                let member = match &members[..] {
                    [member_name] => member_name.clone(),
                    _ => "NAME".to_owned(),
                };
                let revoke_action = RemedyAction::Revoke {
                    member,
                    with_members: false,
                };
                Remedy::new("remove a machine that you do not know", revoke_action)
            }
            Self::MemberAdmissionVoid { .. } => {
                let list_members_remedy =
                    Remedy::new("check which machines joined", RemedyAction::ListMembers);
                let invite_remedy = Remedy::new(
                    "invite it again, if you trust that machine",
                    RemedyAction::Invite,
                );
                return vec![list_members_remedy, invite_remedy];
            }
            Self::MemberOrphaned { member: name, .. } => Remedy::new(
                "readmit it, if you trust that machine",
                RemedyAction::InviteNamed { name },
            ),
            Self::PolicyNameUnconfirmed { member } => {
                let new_name = member.clone();
                Remedy::new(
                    "apply them to it",
                    RemedyAction::Rename { member, new_name },
                )
                .on_admin()
            }
            Self::SubnetNotGranted { .. } => {
                Remedy::new("apply the edited policy", RemedyAction::ApplyPolicy).on_admin()
            }
            Self::MulticastUnsealed { .. } => {
                Remedy::new("seal them without upgrading", RemedyAction::SealAllGroups).on_admin()
            }
            Self::ForwardUnreachable {
                reason: ForwardUnreachableReason::NoSuchMember,
                ..
            } => Remedy::new("list the members", RemedyAction::ListMembers),
            Self::SubnetUnapproved { gateway, prefix } => Remedy::new(
                "approve it",
                RemedyAction::ApproveSubnet { gateway, prefix },
            )
            .on_admin(),
            Self::SiteToSiteRefused { .. } => Remedy::new(
                "allow them, with this node's access rights",
                RemedyAction::set_config("site_to_site", true),
            ),
            Self::ExitNodeUnapproved { .. } | Self::ExitNodeUnreachable { .. } => Remedy::new(
                "stop using an exit node",
                RemedyAction::set_config("exit_node", "none"),
            ),
            Self::LanClash(clash) => return clash.get_remedy().into_iter().collect(),
            Self::FirewallBlocking { .. } => {
                Remedy::new("allow that traffic", RemedyAction::Repair)
            }
            Self::ConfigFallback { path, mut error } => {
                let restart_remedy = Remedy::new(
                    format!("load {path} after correcting it"),
                    RemedyAction::Restart,
                );
                error.remedies.push(restart_remedy);
                return error.remedies;
            }
            Self::SubsystemFailed { error, .. } => return error.remedies,
            Self::NameConflict { .. }
            | Self::AddressConflict { .. }
            | Self::RevocationPending { .. }
            | Self::PolicyUnsupported
            | Self::PolicySourceIsPrefix { .. }
            | Self::PolicySelectorUnmatched { .. }
            | Self::PolicyPrefixPublicOnly { .. }
            | Self::LocalReleaseOutdated
            | Self::MemberOutdated { .. }
            | Self::JoinerOutdated { .. }
            | Self::KeyExchangeFailing { .. }
            | Self::ForwardUnreachable { .. }
            | Self::SubnetRouteMissing { .. }
            | Self::ConnectionLimitReached { .. }
            | Self::QosUnmet { .. }
            | Self::GroupLimitExceeded { .. }
            | Self::BroadcastRateExceeded { .. }
            | Self::StateFileCorrupt { .. }
            | Self::RosterFileCorrupt { .. }
            | Self::Unknown { .. } => return Vec::new(),
        };
        vec![remedy]
    }
}

/// The last second of the year 9999, beyond which `humantime` cannot format a time.
pub(super) const MAX_UNIX_SECONDS: u64 = 253_402_300_799;

/// Returns " by AUTHOR at TIME", omitting the parts that are unknown.
fn describe_revocation(revocation: Option<&RevocationAttribution>) -> String {
    revocation.map_or_default(|revocation| {
        let author_name = revocation
            .author
            .as_deref()
            .unwrap_or("the holder of the root key");
        let revocation_time_suffix = revocation.unix_seconds.map_or_default(|unix_seconds| {
            let revoked_at = UNIX_EPOCH + Duration::from_secs(unix_seconds.min(MAX_UNIX_SECONDS));
            format!(" at {}", humantime::format_rfc3339_seconds(revoked_at))
        });
        format!(" by {author_name}{revocation_time_suffix}")
    })
}

impl fmt::Display for RosterSetting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Policy => write!(f, "the policy"),
            Self::Seal { prefix } => write!(f, "the seal of {prefix}"),
            Self::Name { member } => write!(f, "the name of {member}"),
            Self::Expiry { member } => write!(f, "the expiry of {member}"),
            Self::Tag { member, tag } => write!(f, "the tag {tag} of {member}"),
            Self::Route { gateway, prefix } => write!(f, "the route to {prefix} through {gateway}"),
        }
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const EXIT_FAILURE_EFFECT: &str = "so internet traffic and DNS queries are refused, including queries for the host names in `peers`";
        match self {
            Self::MembershipExpired => write!(f, "this node's membership has expired"),
            Self::MembershipRevoked { revocation } => write!(
                f,
                "this node has been revoked{}",
                describe_revocation(revocation.as_ref())
            ),
            Self::InviterRevoked {
                inviter,
                revocation,
            } => write!(
                f,
                "{inviter}, the admin who enrolled this node, has been revoked{}, which also revokes this node",
                describe_revocation(revocation.as_ref())
            ),
            Self::MembershipExpiring { member, expires } => {
                let expiry_time = UNIX_EPOCH + Duration::from_secs(MAX_UNIX_SECONDS.min(*expires));
                write!(
                    f,
                    "the membership of {member} expires at {}",
                    humantime::format_rfc3339_seconds(expiry_time)
                )
            }
            Self::InviterDemoted { inviter } => write!(
                f,
                "{inviter}, the admin who enrolled this node, was demoted by a node that had not received the enrolment, so this node is not a member"
            ),
            Self::AdmissionVoid { reason } => write!(
                f,
                "this node is no longer a member, because its invite {reason}"
            ),
            Self::MemberAdmissionVoid {
                member,
                invite,
                reason,
            } => write!(
                f,
                "a machine that joined as {member} lost its membership, because the invite {invite} {reason}"
            ),
            Self::AdmissionTimeUnverified { members, invite } => write!(
                f,
                "{} joined through another member with the invite {invite}, but an admin learnt of that only after the invite had expired, so the time of joining cannot be verified",
                members.join(", ")
            ),
            Self::NameConflict {
                assigned_name,
                current_name,
            } => write!(
                f,
                "the name {assigned_name} was assigned to two members, so this node is now named {current_name}"
            ),
            Self::AddressConflict {
                assigned_address,
                current_address,
            } => write!(
                f,
                "the address {assigned_address} was assigned to two members, so this node's address is now {current_address}"
            ),
            Self::DuplicateIdentity { member } => write!(
                f,
                "the identity of {member} is running on two machines, for example after a disk was cloned"
            ),
            Self::PairingAttemptsExhausted => write!(
                f,
                "a pairing code was invalidated after three failed attempts. If they were not yours, another host on this LAN is guessing codes"
            ),
            Self::RosterFull => RecordRejection::RosterFull.fmt(f),
            Self::RosterUnconfirmed => write!(
                f,
                "this node was restored from a backup or lost its state, so it may lack later revocations and policies, and refuses new inbound flows until it links to an admin or to two members. If it cannot, an admin must repeat any missing revocation and then set or clear the policy"
            ),
            Self::ChangeOverridden { setting, author } => write!(
                f,
                "this node's change to {setting} was overridden by a concurrent change by {}",
                author.as_deref().unwrap_or("another admin")
            ),
            Self::RevocationPending { member, admin } => write!(
                f,
                "{admin} revoked {member} before being revoked itself. Nodes of release 0.1.0 ignore that revocation until an upgraded admin has signed it again"
            ),
            Self::RevocationRefused { member, admin } => write!(
                f,
                "{admin} revoked {member}, but that record arrived after {admin} was revoked itself, and was not accepted, so {member} is still a member"
            ),
            Self::RevocationRatified { member, admin } => write!(
                f,
                "{member} stays revoked, because a member received {admin}'s revocation of it before {admin} was revoked"
            ),
            Self::ExpiredByClockChange { member } => write!(
                f,
                "{member} is expired on this node, whose clock passed the expiry time and was then set back"
            ),
            Self::MemberOrphaned { member, admin } => write!(
                f,
                "{member} lost its membership, because {admin} enrolled it and was revoked or demoted by a node that had not received the enrolment"
            ),
            Self::PolicyUnsupported => write!(
                f,
                "the network's policy uses syntax of a later release, so new inbound flows are refused. Upgrade Hopvine"
            ),
            Self::PolicyMissing => write!(
                f,
                "this node has not received the network's policy, so new inbound flows are refused until it links to a member that has it"
            ),
            Self::PolicySignerRevoked => write!(
                f,
                "the policy's signer has been revoked. This node enforces its rules until an admin replaces or clears the policy"
            ),
            Self::PolicyNameUnconfirmed { member } => write!(
                f,
                "the policy's rules for {member} do not apply to the member that has this name, because it received the name when a name conflict was resolved, or chose it while its inviter was unreachable"
            ),
            Self::SubnetNotGranted {
                rule_number,
                rule_prefix,
                subnet,
                gateway,
            } => write!(
                f,
                "the policy's rule {rule_number} does not grant the private subnet {subnet} behind {gateway}, because {rule_prefix} covers public addresses only. To grant it, add \"{subnet}\" to that rule's `to`"
            ),
            Self::PolicySourceIsPrefix {
                rule_number,
                prefix,
            } => write!(
                f,
                "rule {rule_number}: `from` cannot be a prefix ({prefix}): name its gateway"
            ),
            Self::PolicySelectorUnmatched {
                rule_number,
                selector,
            } => write!(f, "rule {rule_number}: no member matches {selector}"),
            Self::PolicyPrefixPublicOnly {
                rule_number,
                prefix,
            } => write!(
                f,
                "rule {rule_number}: {prefix} covers public addresses only. To grant a private subnet, add its prefix to `to`; to grant a gateway's own ports, at any of its addresses, add its name"
            ),
            Self::MulticastUnsealed { members } => write!(
                f,
                "multicast and broadcasts from {} are not sealed by the policy, so relays can read and forge them. Upgrade Hopvine there",
                members.join(", ")
            ),
            Self::LocalReleaseOutdated => write!(
                f,
                "the network requires features of a later release, so upgraded members refuse this node. Upgrade Hopvine"
            ),
            Self::MemberOutdated {
                member,
                version,
                missing_features,
            } => write!(
                f,
                "{member} is refused, because it runs {}, which lacks the required features {}. Upgrade Hopvine there",
                version.as_deref().unwrap_or("an older release"),
                missing_features.join(", ")
            ),
            Self::JoinerOutdated {
                name,
                missing_features,
            } => write!(
                f,
                "{name} could not join, because its release lacks the required features {}. Upgrade Hopvine there, and join with the same invite",
                missing_features.join(", ")
            ),
            Self::KeyExchangeFailing { member } => write!(
                f,
                "the post-quantum key exchange with {member} does not complete, so traffic to it is blocked. The path is dropping the exchange's datagrams"
            ),
            Self::ForwardUnreachable {
                service,
                host,
                reason,
                suggestion,
            } => {
                write!(
                    f,
                    "the destination of the forward at {service} is unreachable: "
                )?;
                match reason {
                    ForwardUnreachableReason::NoRoute => write!(
                        f,
                        "{host} is not a member's address, and no subnet or exit node routes it"
                    ),
                    ForwardUnreachableReason::NoSuchMember => {
                        write!(f, "no member is called {host}")
                    }
                    ForwardUnreachableReason::NoExitNode => write!(
                        f,
                        "{host} is not a member's name, and resolving other names requires an `exit_node`"
                    ),
                }?;
                suggestion
                    .iter()
                    .try_for_each(|suggested_name| write!(f, ". Did you mean {suggested_name}?"))
            }
            Self::SubnetUnapproved { gateway, prefix } => write!(
                f,
                "the route to {prefix} through {gateway} is not approved, so no member uses it"
            ),
            Self::SubnetRouteMissing { prefix } => write!(
                f,
                "this machine has no route to {prefix}, so it does not advertise that subnet until the route is restored. If the default route now reaches it, add a route for {prefix} itself"
            ),
            Self::SiteToSiteRefused { source } => write!(
                f,
                "flows into the mesh from hosts behind this gateway are refused, most recently from {source}, because `site_to_site` is false"
            ),
            Self::ConnectionLimitReached { limit } => write!(
                f,
                "this machine has reached the limit of {limit} outbound TCP connections under a policy, so new connections are reset"
            ),
            Self::ExitNodeUnapproved { member } => write!(
                f,
                "{member} is not an approved exit node, {EXIT_FAILURE_EFFECT}"
            ),
            Self::ExitNodeUnreachable { member } => write!(
                f,
                "the exit node {member} cannot be reached, {EXIT_FAILURE_EFFECT}"
            ),
            Self::QosUnmet {
                member,
                max_delay_micros,
                min_bandwidth,
            } => {
                let delay_constraint_text = max_delay_micros
                    .map(|delay_micros| format!("at most {} ms", f64::from(delay_micros) / 1000.0));
                let bandwidth_constraint_text = (*min_bandwidth > 0)
                    .then(|| format!("at least {}bit/s", Bandwidth(*min_bandwidth)));
                let constraint_texts: Vec<String> = delay_constraint_text
                    .into_iter()
                    .chain(bandwidth_constraint_text)
                    .collect();
                write!(
                    f,
                    "no path to {member} has {}, so that traffic uses the best-effort route",
                    constraint_texts.join(" and ")
                )
            }
            Self::GroupLimitExceeded { limit } => write!(
                f,
                "applications use more than {limit} multicast groups, and the groups over that limit are not forwarded"
            ),
            Self::BroadcastRateExceeded { limit_per_second } => write!(
                f,
                "broadcasts over the limit of {limit_per_second} a second from each node are being dropped"
            ),
            Self::GroupBranchOverloaded {
                group,
                from,
                to,
                loss_percent,
            } => write!(
                f,
                "the link from {from} to {to} cannot carry this node's stream to {group}, and loses {loss_percent}% of it. Lower the stream's rate"
            ),
            Self::LanClash(clash) => clash.fmt(f),
            Self::FirewallBlocking { description } => f.write_str(description),
            Self::ConfigFallback { error, .. } => {
                write!(f, "{error}. The last working config is in use")
            }
            Self::StateFileCorrupt {
                path,
                cause,
                quarantine_path,
            } => {
                let quarantine_result_text = quarantine_path.as_ref().map_or_else(
                    || "will be overwritten, because it could not be renamed".to_owned(),
                    |quarantine_path| format!("was renamed to {quarantine_path}"),
                );
                write!(
                    f,
                    "{path} was damaged ({cause}) and {quarantine_result_text}. The roster is fetched again from other members; open invites are lost"
                )
            }
            Self::RosterFileCorrupt { path, cause } => write!(
                f,
                "{path} was damaged ({cause}). Its records are fetched again from other members"
            ),
            Self::SubsystemFailed { error, .. } => error.fmt(f),
            Self::Unknown { code } => f.write_str(code),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn report_has_documented_json_form() {
        let warning_report = WarningReport::from(Warning::SubnetUnapproved {
            gateway: "ben".to_owned(),
            prefix: "192.168.7.0/24".parse().unwrap(),
        });
        let expected_json = json!({
            "code": "subnet_unapproved",
            "parameters": {"gateway": "ben", "prefix": "192.168.7.0/24"},
            "subject": {"type": "subnet", "name": "192.168.7.0/24"},
            "message": "the route to 192.168.7.0/24 through ben is not approved, so no member uses it",
            "remedies": [{
                "purpose": "approve it",
                "action": {"type": "approve_subnet", "gateway": "ben", "prefix": "192.168.7.0/24"},
                "target": {"type": "admin"},
            }],
        });
        assert_eq!(
            serde_json::to_value(&warning_report).unwrap(),
            expected_json
        );
        assert_eq!(
            serde_json::from_value::<WarningReport>(expected_json).unwrap(),
            warning_report
        );
    }

    #[test]
    fn warning_without_parameters_survives_round_trip() {
        let warning_report = WarningReport::from(Warning::PolicyMissing);
        let json_text = serde_json::to_string(&warning_report).unwrap();
        assert_eq!(
            serde_json::from_str::<WarningReport>(&json_text).unwrap(),
            warning_report
        );
    }

    #[test]
    fn warning_of_later_release_keeps_code_and_message() {
        let warning_report: WarningReport = serde_json::from_value(json!({
            "code": "radio_disabled",
            "parameters": {"interface": "wlan0"},
            "subject": {"type": "local_node"},
            "message": "wlan0 is disabled",
            "remedies": [],
        }))
        .unwrap();
        assert_eq!(
            warning_report.condition.get_warning_code(),
            "radio_disabled"
        );
        assert_eq!(
            warning_report.format_with_remedies(&CommandFormatter::default()),
            "wlan0 is disabled"
        );
    }
}
