//! The API's requests. Each is a struct of parameters, and [`Request`] gives its one response type.

use std::net::IpAddr;
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::config::NodeConfig;
use super::error::{ApiError, ErrorCode};
use super::lan::LanClashPreference;
use super::member_selector::MemberSelector;
use super::{counters, report, response, wifi};
use crate::roster::name::Name;
use crate::roster::policy::PortSelector;
use crate::roster::subnet::SubnetPrefix;
use crate::units::{Bandwidth, Expiry, HumanDuration};
use crate::wire::address::PeerAddress;
use crate::wire::routing::ServicePort;

/// The parameters of one control API method.
pub trait Request: Serialize + Send + 'static {
    /// The method's name on the control socket.
    const API_METHOD_NAME: &str;
    type Response: Serialize + DeserializeOwned + Send + 'static;
}

/// Whether a ping measures the links of its path, and whether its response waits for the results.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LinkMeasurementMode {
    /// Reports the existing figures, and measures nothing.
    #[default]
    Skip,
    /// Reports the existing figures, and starts measurements that a later ping reports.
    Start,
    /// Acts as `Wait` if the RTT is far above the path's minimum RTT, and otherwise as `Start`.
    WaitIfDelayed,
    /// Waits up to 2.5 seconds for the measurements.
    Wait,
}

/// Which local users may call a method.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MethodAccess {
    AnyUser,
    /// Only root and the operator user may call the method, which changes state or reveals secrets
    /// or routing traffic.
    Operator,
    /// Only root and the operator user may call the method. It changes the roster, so it also
    /// accepts the network's root key.
    Admin,
}

/// Defines each request's struct and its [`Request`] implementation, and [`AnyRequest`].
macro_rules! define_requests {
    ($(
        $(#[$attribute:meta])*
        $access:ident $method:literal: $name:ident { $($fields:tt)* } -> $response:ty;
    )*) => {
        $(
            $(#[$attribute])*
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(deny_unknown_fields)]
            pub struct $name { $($fields)* }

            impl Request for $name {
                const API_METHOD_NAME: &str = $method;
                type Response = $response;
            }
        )*

        /// A decoded request of any method.
        #[derive(Debug)]
        pub enum AnyRequest {
            $($name($name),)*
        }

        impl AnyRequest {
            #[cfg(test)]
            pub const METHODS: &[(&str, MethodAccess)] = &[$(($method, MethodAccess::$access),)*];

            /// Decodes `params`, a JSON object, as the parameters of `method`.
            pub fn decode(method: &str, params: &str) -> Result<Self, ApiError> {
                match method {
                    $($method => decode_params(method, params).map(Self::$name),)*
                    _ => Err(ApiError::new(
                        ErrorCode::UnknownMethod,
                        format!("the daemon has no method {method:?}"),
                    )),
                }
            }

            pub fn get_access(&self) -> MethodAccess {
                match self {
                    $(Self::$name(_) => MethodAccess::$access,)*
                }
            }
        }
    };
}

fn decode_params<R: DeserializeOwned>(method_name: &str, params_json: &str) -> Result<R, ApiError> {
    serde_json::from_str(params_json).map_err(|error| {
        let error_message = format!("invalid `params` for {method_name}: {error}");
        ApiError::new(ErrorCode::InvalidParams, error_message)
    })
}

define_requests! {
    #[derive(Default)]
    AnyUser "get_status": GetStatus {
        /// Delays the response until every member is known to be online or offline.
        #[serde(default)]
        pub wait_for_presence: bool,
    } -> report::NodeStatus;

    AnyUser "get_config": GetConfig {} -> NodeConfig;
    AnyUser "get_metrics": GetMetrics {} -> counters::NodeMetrics;
    AnyUser "get_convergence": GetConvergence {} -> response::RosterConvergence;
    /// Returns the daemon's diagnostics, and starts path MTU discovery on every link.
    AnyUser "get_diagnostics": GetDiagnostics {} -> response::DaemonDiagnostics;
    AnyUser "list_routes": ListRoutes {} -> report::RouteListReport;
    AnyUser "list_groups": ListGroups {} -> response::MulticastOverview;
    AnyUser "list_members": ListMembers {} -> report::MemberListReport;
    AnyUser "get_history": GetHistory {
        /// Selects the changes by or to this member, which may have been revoked.
        pub member: Option<MemberSelector>,
    } -> super::history::RosterHistory;
    /// Asks every member whether it has this node's roster changes, and waits for the responses.
    AnyUser "list_pending_members": ListPendingMembers {} -> response::PendingMemberList;
    AnyUser "list_lan_clashes": ListLanClashes {} -> response::LanClashList;
    AnyUser "get_wifi_status": GetWifiStatus {} -> wifi::WifiStatus;

    AnyUser "find_member": FindMember {
        /// The member to look up. The default is this node.
        pub member: Option<MemberSelector>,
        /// Resolves an address in an approved subnet to the subnet's gateway.
        #[serde(default)]
        pub include_subnets: bool,
    } -> response::MemberMatch;

    AnyUser "ping": Ping {
        pub member: MemberSelector,
        pub max_delay: Option<HumanDuration>,
        pub min_bandwidth: Option<Bandwidth>,
        #[serde(default)]
        pub link_measurement: LinkMeasurementMode,
    } -> response::PingReport;

    /// Measures this node's links, and responds when their figures in the status are current.
    AnyUser "measure_links": MeasureLinks {
        /// Skips a link that was measured within this time. The default and minimum is 5 seconds.
        pub max_age: Option<HumanDuration>,
    } -> ();

    AnyUser "diagnose_member": DiagnoseMember {
        pub member: MemberSelector,
        /// The flow to check against the policy. The default is the last that the member refused.
        pub port: Option<PortSelector>,
    } -> super::diagnosis::MemberDiagnosis;

    AnyUser "run_speed_test": RunSpeedTest {
        pub member: MemberSelector,
        /// How long data is sent in each direction. The default is 3 seconds.
        pub duration: Option<HumanDuration>,
    } -> super::diagnosis::SpeedTestReport;

    AnyUser "inspect_group": InspectGroup {
        pub group: IpAddr,
    } -> super::diagnosis::GroupInspectionReport;

    AnyUser "find_service": FindService {
        pub service: ServicePort,
    } -> response::ProviderList;

    #[derive(Default)]
    AnyUser "get_topology": GetTopology {
        /// The multicast group whose tree is reported.
        pub group: Option<IpAddr>,
        /// The member to which the route is traced.
        pub route_to: Option<MemberSelector>,
        /// Makes each node measure those of its links whose figures are over a minute old.
        #[serde(default)]
        pub measure_links: bool,
    } -> response::TopologyReport;

    AnyUser "get_policy": GetPolicy {} -> response::PolicyTextResponse;

    AnyUser "check_policy": CheckPolicy {
        /// The policy text to check. The default is the active policy.
        pub text: Option<String>,
        pub flow: Option<PolicyFlowQuery>,
    } -> response::PolicyCheckReport;

    /// After the response, the connection carries one [`Event`](super::event::Event) per line.
    AnyUser "subscribe": Subscribe {} -> ();

    Admin "apply_policy": ApplyPolicy {
        pub text: String,
    } -> response::PolicyCheckReport;

    /// Compares a policy with the one in force, and changes nothing.
    Operator "preview_policy": PreviewPolicy {
        /// The policy's text, which is empty for no policy. The default is the previous policy.
        pub text: Option<String>,
        /// Asks the affected members for their active flows, and waits for the responses.
        #[serde(default)]
        pub check_flows: bool,
    } -> super::policy_preview::PolicyPreview;

    /// Applies the policy that the one in force replaced.
    Admin "revert_policy": RevertPolicy {
        /// Fails unless the policy in force has this serial.
        pub expected_serial: Option<u64>,
    } -> ();

    Admin "clear_policy": ClearPolicy {} -> ();

    #[derive(Default)]
    Admin "create_invite": CreateInvite {
        /// The number of times that the invite can be used. The default is 1.
        pub uses: Option<std::num::NonZeroU32>,
        /// How long, or until when, the invite can be used. The default is 24 hours.
        pub lifetime: Option<Expiry>,
        /// The only name that the joiner may use.
        pub name: Option<Name>,
        #[serde(default)]
        pub admin: bool,
        #[serde(default)]
        pub tags: Vec<Name>,
        /// How long, or until when, the joiner's membership lasts. The default is no limit.
        pub member_lifetime: Option<Expiry>,
        /// Endpoints through which the joiner can reach the mesh, in addition to those that this
        /// node knows.
        #[serde(default)]
        pub endpoints: Vec<PeerAddress>,
        /// The member whose name, address, tags and approvals the joiner takes over.
        pub replace: Option<MemberSelector>,
        /// Creates a short pairing code instead of a token.
        #[serde(default)]
        pub pairing_code: bool,
        /// The IPv4 address that the joiner gets. The default is derived from its key.
        pub address: Option<std::net::Ipv4Addr>,
        /// Lets only this node admit the joiner. By default, any member can.
        #[serde(default)]
        pub require_inviter: bool,
    } -> response::CreatedInvite;

    Operator "list_invites": ListInvites {} -> response::InviteList;

    Operator "cancel_invite": CancelInvite {
        /// The invite's id, in hexadecimal.
        pub id: String,
    } -> ();

    Admin "revoke_member": RevokeMember {
        pub member: MemberSelector,
        /// Also revokes the members that `member` enrolled, and withdraws its approvals.
        #[serde(default)]
        pub with_members: bool,
    } -> response::RevokedMemberReport;

    /// Revokes all of `members` and every member that has one of `tags`, or none of them.
    Admin "revoke_members": RevokeMembers {
        #[serde(default)]
        pub members: Vec<MemberSelector>,
        #[serde(default)]
        pub tags: Vec<Name>,
        #[serde(default)]
        pub with_members: bool,
    } -> response::RevocationList;

    Admin "readmit_member": ReadmitMember {
        pub member: MemberSelector,
    } -> ();

    Admin "promote_member": PromoteMember {
        pub member: MemberSelector,
    } -> response::RoleUpdate;

    Admin "demote_member": DemoteMember {
        pub member: MemberSelector,
    } -> response::RoleUpdate;

    Admin "extend_member": ExtendMember {
        pub member: MemberSelector,
        /// The new expiry. A duration counts from now.
        pub expiry: Expiry,
    } -> response::ExpiryUpdate;

    Admin "rename_member": RenameMember {
        pub member: MemberSelector,
        pub new_name: Name,
    } -> response::MemberUpdate;

    Admin "tag_member": TagMember {
        pub member: MemberSelector,
        #[serde(default)]
        pub add: Vec<Name>,
        #[serde(default)]
        pub remove: Vec<Name>,
    } -> response::MemberUpdate;

    Admin "approve_routes": ApproveRoutes {
        pub member: MemberSelector,
        pub prefixes: Vec<SubnetPrefix>,
    } -> response::RouteApprovals;

    Admin "withdraw_routes": WithdrawRoutes {
        pub member: MemberSelector,
        pub prefixes: Vec<SubnetPrefix>,
    } -> response::MemberUpdate;

    Admin "seal_groups": SealGroups {
        pub groups: Vec<SubnetPrefix>,
        /// `true` enables end-to-end encryption for the multicast `groups`, and `false` disables
        /// it.
        pub sealed: bool,
    } -> response::SealReport;

    Admin "require_features": RequireFeatures {} -> response::FeatureRequirements;
    Operator "forget_root_key": ForgetRootKey {} -> ();

    Operator "set_config": SetConfig {
        pub key: String,
        pub value: String,
    } -> ();

    Operator "reload_config": ReloadConfig {} -> ();

    Operator "prefer_lan": PreferLan {
        pub preference: LanClashPreference,
    } -> response::LanClashList;

    /// Takes over the Wi-Fi card, and responds before it has connected.
    Operator "start_wifi": StartWifi {
        /// Uses ad hoc mode or 802.11s instead of hotspots.
        #[serde(default)]
        pub adhoc: bool,
    } -> wifi::WifiStatus;

    Operator "stop_wifi": StopWifi {} -> ();

    /// After the response, the connection carries a pcap stream.
    Operator "capture": Capture {} -> ();
    /// The connection closes when the daemon has exited or entered standby.
    Operator "stop": Stop {} -> ();

    /// Restarts the daemon. The connection closes when the daemon has exited or replaced its
    /// process with `exec`.
    Operator "restart": Restart {
        /// The path of the client's executable, if the client is able to start a daemon.
        pub program: Option<PathBuf>,
    } -> response::RestartPlan;
}

/// A flow to evaluate against a policy.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PolicyFlowQuery {
    pub from: MemberSelector,
    /// A member's name, or an address behind a gateway.
    pub to: String,
    pub port: PortSelector,
    pub group: Option<IpAddr>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn documentation_lists_every_method_with_its_access() {
        for (method_name, access) in AnyRequest::METHODS {
            let access_label = match access {
                MethodAccess::AnyUser => "any",
                MethodAccess::Operator => "operator",
                MethodAccess::Admin => "admin",
            };
            let expected_markdown_row = format!("| `{method_name}` | {access_label} |");
            assert!(
                include_str!("../../docs/api.md").contains(&expected_markdown_row),
                "docs/api.md lacks {expected_markdown_row}"
            );
        }
    }
}
