//! Creates a network with this machine as its founder.

use anyhow::{Context, ensure};
use ipnet::Ipv4Net;

use super::new_node::{self, NewMembership, NewNodePlan, NodeOptions};
use super::progress::ProgressCallback;
use super::{down, repeat, up, wifi};
use crate::api::request::{CreateInvite, StartWifi};
use crate::api::wifi::WifiStatus;
use crate::daemon::control::client;
use crate::daemon::store::StateStore;
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::wifi::HAS_WIFI_BACKEND;
use crate::daemon::wifi::backend::WifiCard;
use crate::daemon::{self, host};
use crate::node::{Node, PersistedState};
use crate::os::{HostNetworkState, clock};
use crate::roster::address::pick_ipv4_range;
use crate::roster::invite::{InviteOptions, InvitePrivileges};
use crate::roster::membership::LocalMembership;
use crate::roster::name::Name;
use crate::roster::record::MESH_RANGE_PREFIX_LENGTHS;
use crate::roster::subnet;
use crate::time::{Duration, seconds};

const FIRST_INVITE_LIFETIME: Duration = seconds(24 * 3600);
/// The number of laptops that the pairing code of `init --wifi` admits.
pub const WIFI_CODE_USES: u32 = 30;

pub struct InitOptions {
    pub network_name: Name,
    /// This node's name. The default is derived from the host name.
    pub node_name: Option<Name>,
    /// The members' IPv4 range. The default is a /16 that this machine does not use.
    pub ipv4_range: Option<Ipv4Net>,
    pub node_options: NodeOptions,
    pub start_daemon: bool,
    /// Whether to host a hotspot for the joiners. It requires `start_daemon`.
    pub use_wifi: bool,
}

pub struct InitResult {
    pub membership: NewMembership,
    /// An invite for one member, which expires after 24 hours. With `use_wifi`, a pairing code for
    /// `WIFI_CODE_USES` members instead. A repeated `init` returns the same one, or `None` if it
    /// was not recorded.
    pub invite_token: Option<String>,
    pub wifi_status: Option<WifiStatus>,
}

/// Returns whether `ipv4_range` can be a network's IPv4 range.
pub fn is_valid_ipv4_range(ipv4_range: Ipv4Net) -> bool {
    MESH_RANGE_PREFIX_LENGTHS.contains(&ipv4_range.prefix_len())
        && ipv4_range == ipv4_range.trunc()
        && (1..224).contains(&ipv4_range.addr().octets()[0])
        && subnet::is_routable(ipv4_range.addr().into())
}

/// Creates the network and its first invite. If the daemon or its Wi-Fi fails to start, the
/// membership is erased again. If this machine has founded the network already, only its daemon is
/// started.
pub fn create_network(
    directories: &NodeDirectories,
    init_options: InitOptions,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<InitResult> {
    if let Some(ipv4_range) = init_options.ipv4_range {
        ensure!(
            is_valid_ipv4_range(ipv4_range),
            "range {ipv4_range} is not a unicast IPv4 prefix from /{} to /{}",
            MESH_RANGE_PREFIX_LENGTHS.start(),
            MESH_RANGE_PREFIX_LENGTHS.end()
        );
    }
    if let Some(init_result) = repeat_init(directories, &init_options, on_progress)? {
        return Ok(init_result);
    }
    require_unused_network_name(directories, &init_options.network_name)?;
    let node_plan = NewNodePlan::new(
        directories,
        &init_options.node_options,
        &init_options.network_name,
    )?;
    if init_options.start_daemon {
        daemon::run_preflight_checks(&node_plan.config)?;
    }
    if init_options.use_wifi {
        ensure!(
            HAS_WIFI_BACKEND,
            "only Linux can host a hotspot. Run `init --wifi` on a Linux laptop, and `join --wifi` on this one"
        );
        wifi::open_and_check_wifi_card(WifiCard::require_hotspot_mode, on_progress)?;
    }
    let host_network_state = host::read_network_state(None)?;
    let ipv4_range = match init_options.ipv4_range {
        Some(ipv4_range) => ipv4_range,
        None => pick_unused_ipv4_range(&node_plan.directories, &host_network_state)?,
    };
    let mut rng = clock::create_rng();
    let membership = LocalMembership::create_network_at(
        init_options.network_name,
        ipv4_range,
        init_options
            .node_name
            .unwrap_or_else(new_node::get_default_node_name),
        clock::get_wall_time().as_millis() as u64,
        &mut rng,
    );
    node_plan
        .config
        .validate_against_roster(&membership.roster)?;

    let now = clock::now();
    let mut node = Node::new(
        now,
        clock::get_wall_time(),
        membership.into(),
        node_plan.config.clone(),
        node_plan.config.listen_port,
        rng,
    );
    node.set_host_addresses(
        now,
        host::list_host_addresses(&host_network_state, &node_plan.config),
    );
    let expiry_time = clock::get_wall_time() + FIRST_INVITE_LIFETIME;
    let invite_options = InviteOptions {
        uses: 1,
        expires: expiry_time.as_secs_f64().ceil() as u64,
        privileges: InvitePrivileges::default(),
    };
    let invite_token = (!init_options.use_wifi)
        .then(|| node.create_invite(now, invite_options, &[]))
        .transpose()?;
    // The sequence number is stored as 0 because the node has sent nothing. Otherwise its first run
    // would wait for delayed routing messages to expire, as after a restart.
    let new_membership = node_plan.store_membership(&PersistedState {
        reserved_seq: 0,
        ..node.to_persisted_state()
    })?;
    let directories = new_membership.directories.clone();
    let token = invite_token.map(|token| token.encode());
    if let Some(token) = &token {
        repeat::write_enrolment_record(&directories, token);
    }
    let start_daemon_and_invite = || {
        if init_options.start_daemon {
            up::launch_daemon(&directories, on_progress)?;
        }
        let (invite, wifi_status) = match token {
            Some(token) => (token, None),
            None => {
                let (pairing_code, wifi_status) = start_hotspot(&directories, on_progress)?;
                repeat::write_enrolment_record(&directories, &pairing_code);
                (pairing_code, Some(wifi_status))
            }
        };
        anyhow::Ok(InitResult {
            membership: new_membership,
            invite_token: Some(invite),
            wifi_status,
        })
    };
    start_daemon_and_invite().inspect_err(|_| {
        // If the daemon cannot be stopped, the membership and the log are kept.
        if down::stop_and_clean_up(&directories, on_progress).is_ok() {
            let _ = StateStore::new(&directories).delete_all_files();
        }
    })
}

/// Returns the result for a network of the requested name that this machine has founded, if any.
fn repeat_init(
    directories: &NodeDirectories,
    init_options: &InitOptions,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<Option<InitResult>> {
    let Some(enrolment) = repeat::list_enrolments(directories)
        .into_iter()
        .find(|enrolment| {
            let membership = &enrolment.initial_membership;
            membership.roster.network_definition.name == init_options.network_name
                && membership.get_local_member().is_founder()
        })
    else {
        return Ok(None);
    };
    let membership = enrolment
        .check_token_membership(init_options.node_name.as_ref(), &init_options.node_options)?;
    if let Some(ipv4_range) = init_options.ipv4_range {
        enrolment.require_match(
            ipv4_range == membership.ipv4_range,
            &format!("its range is {}, not {ipv4_range}", membership.ipv4_range),
            None,
        )?;
    }
    let mut wifi_status = None;
    if init_options.start_daemon {
        wifi_status = enrolment.ensure_started(init_options.use_wifi, on_progress)?;
    }
    Ok(Some(InitResult {
        membership,
        invite_token: enrolment.record_text,
        wifi_status,
    }))
}

/// Starts the founder's hotspot, and returns a pairing code for the laptops around it.
fn start_hotspot(
    directories: &NodeDirectories,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<(String, WifiStatus)> {
    let api_request = StartWifi { adhoc: false };
    let wifi_status = wifi::start_wifi_session(directories, api_request, on_progress)?;
    ensure!(
        wifi_status.hosting,
        "the Wi-Fi card did not start a hotspot. Check that `relay` is on"
    );
    let api_request = CreateInvite {
        uses: std::num::NonZero::new(WIFI_CODE_USES),
        pairing_code: true,
        ..CreateInvite::default()
    };
    Ok((
        client::send_request(directories, &api_request)?.invite,
        wifi_status,
    ))
}

/// Fails if this machine already has a network named `network_name`.
fn require_unused_network_name(
    directories: &NodeDirectories,
    network_name: &Name,
) -> anyhow::Result<()> {
    for other_network_directories in new_node::list_network_directories(directories) {
        let state_store = StateStore::new(&other_network_directories);
        let membership = state_store.load_enrolled_membership().ok();
        if membership
            .is_none_or(|membership| membership.roster.network_definition.name == *network_name)
        {
            state_store.require_no_membership()?;
        }
    }
    Ok(())
}

/// Picks a range that overlaps neither the host's routes nor its other networks.
fn pick_unused_ipv4_range(
    directories: &NodeDirectories,
    host_network_state: &HostNetworkState,
) -> anyhow::Result<Ipv4Net> {
    let used_ranges: Vec<Ipv4Net> = new_node::list_network_directories(directories)
        .iter()
        .filter_map(|other_network_directories| {
            StateStore::new(other_network_directories)
                .load_enrolled_membership()
                .ok()
        })
        .map(|membership| membership.roster.network_definition.ipv4_range)
        .chain(new_node::list_ipv4_ranges_in_use(host_network_state))
        .collect();
    pick_ipv4_range(&used_ranges, &mut clock::create_rng()).context(
        "this machine's networks leave no free range in 10.0.0.0/8. Choose a range with `--range`, such as 172.29.0.0/16",
    )
}
