//! Monitors route netlink notifications. A socket filter in the kernel discards those about
//! unrelated route tables and neighbours, so their volume costs the daemon nothing.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};

use libc::{BPF_H, BPF_JEQ, BPF_JSET, BPF_W};
use nix::sys::socket::SockProtocol;
use socket2::{SockFilter, Socket};
use tokio::sync::Notify;

use super::bpf::BpfAssembler;
use super::netlink;

/// The maximum number of route tables, and of routers, in the netlink socket filter. If a list is
/// longer, the filter accepts all notifications of that type.
const MAX_WATCH_LIST_LEN: usize = 128;
const NETLINK_MESSAGE_TYPE_OFFSET: i32 = 4;
const NEIGHBOUR_STATE_OFFSET: i32 = 24;
/// The offset of the first attribute's value, after `nlmsghdr` and `rtmsg` or `ndmsg`. The kernel
/// puts `RTA_TABLE` or `NDA_DST` first.
const FIRST_ATTRIBUTE_VALUE_OFFSET: i32 = 32;

#[derive(Clone, Default, PartialEq, Eq)]
struct WatchedTablesAndRouters {
    /// The route tables of other software that affect the host's ordinary traffic.
    host_route_table_ids: BTreeSet<u32>,
    router_addresses: BTreeSet<IpAddr>,
}

pub struct NetlinkMonitor {
    socket: Socket,
    watched_tables_and_routers: Mutex<WatchedTablesAndRouters>,
}

impl NetlinkMonitor {
    /// Starts a task that notifies `change_notifier` on each relevant netlink notification. The
    /// caller must be running on a tokio runtime.
    pub fn start(change_notifier: Arc<Notify>) -> io::Result<Self> {
        let netlink_groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_TC,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV4_NETCONF,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV6_RULE,
            libc::RTNLGRP_IPV6_NETCONF,
        ];
        let group_mask = netlink_groups
            .iter()
            .map(|netlink_group| 1 << (netlink_group - 1))
            .sum();
        let netlink_fd = netlink::subscribe(SockProtocol::NetlinkRoute, group_mask)?;
        let socket = Socket::from(netlink_fd.try_clone()?);
        attach_notification_filter(&socket, &WatchedTablesAndRouters::default());
        tokio::spawn(netlink::receive_notifications(netlink_fd, move |_| {
            change_notifier.notify_one()
        }));
        Ok(Self {
            socket,
            watched_tables_and_routers: Mutex::default(),
        })
    }

    pub fn watch_tables(&self, host_routing_table_ids: &BTreeSet<u32>) {
        self.update_watched_tables_and_routers(|watched_tables_and_routers| {
            watched_tables_and_routers
                .host_route_table_ids
                .clone_from(host_routing_table_ids)
        });
    }

    pub fn watch_routers(&self, router_addresses: BTreeSet<IpAddr>) {
        self.update_watched_tables_and_routers(|watched_tables_and_routers| {
            watched_tables_and_routers.router_addresses = router_addresses
        });
    }

    fn update_watched_tables_and_routers(
        &self,
        apply_update: impl FnOnce(&mut WatchedTablesAndRouters),
    ) {
        let mut watched_tables_and_routers = self
            .watched_tables_and_routers
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let previous_tables_and_routers = watched_tables_and_routers.clone();
        apply_update(&mut watched_tables_and_routers);
        if *watched_tables_and_routers != previous_tables_and_routers {
            attach_notification_filter(&self.socket, &watched_tables_and_routers);
        }
    }
}

/// Attaches a BPF filter that discards netlink notifications about route tables and neighbours that
/// are not relevant to `watched_tables_and_routers`. Netlink fields are in host byte order and BPF
/// loads are big-endian, so the constants are converted with `to_be`.
fn attach_notification_filter(
    socket: &Socket,
    watched_tables_and_routers: &WatchedTablesAndRouters,
) {
    let mut bpf_assembler = BpfAssembler::default();
    let [
        accept_label,
        discard_label,
        check_route_label,
        check_neighbour_label,
    ] = [(); 4].map(|()| bpf_assembler.create_label());
    bpf_assembler.emit_load(BPF_H, NETLINK_MESSAGE_TYPE_OFFSET);
    for (message_type, target_label) in [
        (libc::RTM_NEWROUTE, check_route_label),
        (libc::RTM_DELROUTE, check_route_label),
        (libc::RTM_NEWNEIGH, check_neighbour_label),
        (libc::RTM_DELNEIGH, discard_label),
        (libc::RTM_GETNEIGH, discard_label),
    ] {
        bpf_assembler.emit_jump_if(BPF_JEQ, message_type.to_be().into(), target_label);
    }
    bpf_assembler.emit_jump(accept_label);

    bpf_assembler.bind_label(check_route_label);
    bpf_assembler.emit_load(BPF_W, FIRST_ATTRIBUTE_VALUE_OFFSET);
    for route_table_id in watched_tables_and_routers
        .host_route_table_ids
        .iter()
        .take(MAX_WATCH_LIST_LEN)
    {
        bpf_assembler.emit_jump_if(BPF_JEQ, route_table_id.to_be(), accept_label);
    }
    // The ids of Hopvine's own route tables all have the same upper two bytes.
    bpf_assembler.emit_load(
        BPF_H,
        FIRST_ATTRIBUTE_VALUE_OFFSET + if cfg!(target_endian = "little") { 2 } else { 0 },
    );
    let table_id_upper_bytes = (netlink::FIRST_TABLE_ID >> 16) as u16;
    bpf_assembler.emit_jump_if(BPF_JEQ, table_id_upper_bytes.to_be().into(), accept_label);
    let is_watch_list_over_limit =
        watched_tables_and_routers.host_route_table_ids.len() > MAX_WATCH_LIST_LEN;
    bpf_assembler.emit_jump(if is_watch_list_over_limit {
        accept_label
    } else {
        discard_label
    });

    bpf_assembler.bind_label(check_neighbour_label);
    bpf_assembler.emit_load(BPF_H, NEIGHBOUR_STATE_OFFSET);
    let unresolved_neighbour_states = libc::NUD_INCOMPLETE | libc::NUD_FAILED;
    bpf_assembler.emit_jump_if(
        BPF_JSET,
        unresolved_neighbour_states.to_be().into(),
        discard_label,
    );
    for router_address in watched_tables_and_routers
        .router_addresses
        .iter()
        .take(MAX_WATCH_LIST_LEN)
    {
        // Only the last word of the address is compared. A false match costs at most one
        // unnecessary reconciliation.
        let (word_offset, last_address_word) = match router_address {
            IpAddr::V4(address) => (0, address.to_bits()),
            IpAddr::V6(address) => (12, address.to_bits() as u32),
        };
        bpf_assembler.emit_load(BPF_W, FIRST_ATTRIBUTE_VALUE_OFFSET + word_offset);
        bpf_assembler.emit_jump_if(BPF_JEQ, last_address_word, accept_label);
    }
    let is_watch_list_over_limit =
        watched_tables_and_routers.router_addresses.len() > MAX_WATCH_LIST_LEN;
    bpf_assembler.emit_jump(if is_watch_list_over_limit {
        accept_label
    } else {
        discard_label
    });

    bpf_assembler.bind_label(discard_label);
    bpf_assembler.emit_return(0);
    bpf_assembler.bind_label(accept_label);
    bpf_assembler.emit_return(-1);
    let bpf_program: Vec<SockFilter> = bpf_assembler
        .finish()
        .into_iter()
        .map(|bpf_instruction| {
            SockFilter::new(
                bpf_instruction.code,
                bpf_instruction.jt,
                bpf_instruction.jf,
                bpf_instruction.k,
            )
        })
        .collect();
    if let Err(error) = socket.attach_filter(&bpf_program) {
        tracing::debug!("netlink notifications are not filtered: {error}");
        socket.detach_filter().ok();
    }
}
