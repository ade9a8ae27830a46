//! The anti-spoof filter and the kill switch, installed as tc filters on the host's interfaces.
//! Unlike nftables tables, these survive a firewall reload that flushes the ruleset. They are
//! attached to the tcx hooks, or to a `clsact` qdisc where those cannot be used.

use anyhow::Context;
use futures_util::TryStreamExt;
use libc::{
    BPF_H, BPF_JEQ, BPF_JSET, BPF_W, SKF_AD_OFF, SKF_AD_PKTTYPE, SKF_AD_PROTOCOL, SKF_AD_VLAN_TAG,
    SKF_AD_VLAN_TAG_PRESENT, SKF_NET_OFF,
};
use rtnetlink::Handle;
use rtnetlink::packet_core::{DefaultNla, NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST};
use rtnetlink::packet_route::tc::{
    TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcMessage, TcOption,
};

use super::bpf::BpfAssembler;
use super::netlink::{RoutingSlot, ignore_benign_errors};
use super::packet_rules::{self, PacketRule, TC_CONTINUE, TC_DROP};
use super::tcx::{self, InterfacePrograms, TcxFilters};
use super::{anti_spoof_filter, kill_switch};
use crate::os::HostPlan;
use crate::wire::NodeId;

const CLSACT_QDISC_KIND: &str = "clsact";
/// The handle of a filter on a qdisc that a node created. It records the qdisc's ownership in the
/// kernel, for whichever process removes the last filter.
const QDISC_OWNER_FILTER_HANDLE: TcHandle = TcHandle::new(0x686f, 0x7076);
/// The handle of a filter on another program's qdisc.
const FOREIGN_QDISC_FILTER_HANDLE: TcHandle = TcHandle::new(0, 1);
const TCA_BPF_OPS_LEN: u16 = 4;
const TCA_BPF_OPS: u16 = 5;
const ETHERNET_HEADER_BYTES: i32 = 14;

/// A host interface on which tc filters are managed.
pub struct TcLink {
    pub index: u32,
    pub name: String,
    pub ethernet_address: Option<[u8; 6]>,
    /// Whether the interface needs filters. If not, any filters installed earlier are removed.
    pub is_filtered: bool,
}

#[derive(Clone, Copy)]
enum TcDirection {
    Ingress = 0xfff2,
    Egress = 0xfff3,
}

impl TcDirection {
    fn get_parent_handle(self) -> TcHandle {
        TcHandle::new(u16::MAX, self as u16)
    }
}

/// Makes the tc filters of each of `tc_links` match `host_plan`. A failure on one link does not
/// prevent the update of the other links.
pub async fn reconcile_tc_filters(
    netlink_handle: &Handle,
    tcx_filters: &TcxFilters,
    node_id: NodeId,
    host_plan: &HostPlan,
    tc_links: &[TcLink],
) -> anyhow::Result<()> {
    let mut tcx_interface_indices = Vec::new();
    let mut qdisc_programs = Vec::new();
    for tc_interface in tc_links {
        let mut bpf_programs = tc_interface
            .is_filtered
            .then(|| compile_bpf_programs(tc_interface, host_plan));
        let attach_with_tcx = |bpf_programs: &mut InterfacePrograms| {
            tcx_filters
                .attach_programs(node_id, tc_interface.index, bpf_programs)
                .inspect_err(|error| {
                    tracing::debug!("cannot use tcx on {:?}: {error}", tc_interface.name)
                })
                .is_ok()
        };
        if bpf_programs.take_if(attach_with_tcx).is_some() {
            tcx_interface_indices.push(tc_interface.index);
        }
        qdisc_programs.push((tc_interface, bpf_programs));
    }
    // Each mechanism's filters are removed only after the other's are installed.
    let kernel_routing_slot = RoutingSlot::from_node_id(node_id);
    let qdisc_result =
        reconcile_qdisc_filters(netlink_handle, kernel_routing_slot, &qdisc_programs).await;
    let tcx_result = tcx_filters.detach_programs(node_id, &tcx_interface_indices);
    if host_plan.mesh.mesh_ranges.is_empty() {
        for tc_interface in tc_links {
            if let Err(error) = tcx::detach_by_name(node_id, tc_interface.index) {
                tracing::debug!(
                    "cannot list the tcx filters on {:?}: {error}",
                    tc_interface.name
                );
            }
        }
    }
    qdisc_result.and(tcx_result.context("cannot remove a tcx filter's pin in /sys/fs/bpf"))
}

fn compile_bpf_programs(tc_interface: &TcLink, host_plan: &HostPlan) -> InterfacePrograms {
    let ingress_rules = anti_spoof_filter::build_rules(host_plan, &tc_interface.name);
    let egress_rules = kill_switch::build_tc_rules(host_plan);
    [
        compile_bpf_program(tc_interface, TcDirection::Ingress, &ingress_rules),
        compile_bpf_program(tc_interface, TcDirection::Egress, &egress_rules),
    ]
}

/// Installs each link's programs on its `clsact` qdisc, or removes the filters of a link that has no
/// programs.
async fn reconcile_qdisc_filters(
    netlink_handle: &Handle,
    kernel_routing_slot: RoutingSlot,
    tc_links: &[(&TcLink, Option<InterfacePrograms>)],
) -> anyhow::Result<()> {
    let existing_qdiscs: Vec<TcMessage> =
        match netlink_handle.qdisc().dump().execute().try_collect().await {
            // A kernel without traffic control has no filter to remove.
            Err(rtnetlink::Error::NetlinkError(error))
                if -error.code == libc::EOPNOTSUPP
                    && tc_links.iter().all(|(_, programs)| programs.is_none()) =>
            {
                return Ok(());
            }
            result => result?,
        };
    let mut result = Ok(());
    for (link, programs) in tc_links {
        let existing_qdisc = existing_qdiscs.iter().find(|existing_qdisc| {
            (existing_qdisc.header.index, existing_qdisc.header.parent)
                == (link.index as i32, TcHandle::CLSACT)
        });
        let tc_reconcile_result = reconcile_interface_tc_filters(
            netlink_handle,
            kernel_routing_slot,
            link,
            programs.as_ref(),
            existing_qdisc,
        )
        .await;
        let error_code = tc_reconcile_result
            .as_ref()
            .err()
            .and_then(|error| match error {
                rtnetlink::Error::NetlinkError(error) => Some(-error.code),
                _ => None,
            });
        if error_code != Some(libc::ENODEV) {
            let describe_failure = || {
                let operation_verb = if programs.is_some() { "set" } else { "remove" };
                format!("cannot {operation_verb} the tc filter on {:?}", link.name)
            };
            result = result.and(tc_reconcile_result.with_context(describe_failure));
        }
    }
    result
}

async fn reconcile_interface_tc_filters(
    netlink_handle: &Handle,
    kernel_routing_slot: RoutingSlot,
    tc_interface: &TcLink,
    bpf_programs: Option<&InterfacePrograms>,
    existing_qdisc: Option<&TcMessage>,
) -> Result<(), rtnetlink::Error> {
    let clsact_kind = TcAttribute::Kind(CLSACT_QDISC_KIND.to_owned());
    let mut clsact_qdisc = TcMessage::with_index(tc_interface.index as i32);
    clsact_qdisc.header.parent = TcHandle::CLSACT;
    clsact_qdisc.header.handle.major = u16::MAX;
    clsact_qdisc.attributes.push(clsact_kind.clone());
    match (existing_qdisc, bpf_programs.is_some()) {
        (None, false) => return Ok(()),
        (None, true) => {
            // Another node on this host may add the qdisc first.
            ignore_benign_errors(
                netlink_handle
                    .qdisc()
                    .add(clsact_qdisc.clone())
                    .execute()
                    .await,
                false,
            )?;
        }
        (Some(_), _) => {}
    }
    // Another program's `ingress` qdisc may exist instead of `clsact`, and has no egress hook.
    let is_clsact = existing_qdisc
        .is_none_or(|existing_qdisc| existing_qdisc.attributes.contains(&clsact_kind));
    let tc_directions = [TcDirection::Ingress, TcDirection::Egress];
    let (mut has_removed_filter, mut has_foreign_filters) = (false, false);
    let mut is_qdisc_owned = existing_qdisc.is_none();
    for tc_direction in tc_directions.into_iter().take(1 + usize::from(is_clsact)) {
        let mut filter_message = TcMessage::with_index(tc_interface.index as i32);
        filter_message.header.parent = tc_direction.get_parent_handle();
        let mut dump_request = netlink_handle.traffic_filter().dump();
        *dump_request.message_mut() = filter_message.clone();
        let existing_tc_filters: Vec<TcMessage> = dump_request.execute().try_collect().await?;
        is_qdisc_owned |= existing_tc_filters.iter().any(|existing_tc_filter| {
            existing_tc_filter.header.handle == QDISC_OWNER_FILTER_HANDLE
        });

        let ethernet_protocol = (libc::ETH_P_ALL as u16).to_be();
        filter_message.header.info =
            u32::from(kernel_routing_slot.get_tc_priority()) << 16 | u32::from(ethernet_protocol);
        let bpf_kind_attribute = TcAttribute::Kind("bpf".to_owned());
        let (installed_filters, foreign_filters): (Vec<_>, Vec<_>) =
            existing_tc_filters.iter().partition(|existing_tc_filter| {
                existing_tc_filter.header.info == filter_message.header.info
                    && existing_tc_filter.attributes.contains(&bpf_kind_attribute)
            });
        has_foreign_filters |= !foreign_filters.is_empty();
        filter_message.attributes.push(bpf_kind_attribute);
        let Some([ingress_program, egress_program]) = bpf_programs else {
            if !installed_filters.is_empty() {
                ignore_benign_errors(
                    netlink_handle
                        .traffic_filter()
                        .del(filter_message)
                        .execute()
                        .await,
                    false,
                )?;
                has_removed_filter = true;
            }
            continue;
        };
        let tc_bpf_attributes = build_bpf_tc_options(match tc_direction {
            TcDirection::Ingress => ingress_program,
            TcDirection::Egress => egress_program,
        });
        let is_up_to_date = installed_filters.iter().flat_map(|installed_filter| &installed_filter.attributes).any(|tc_attribute| {
            matches!(tc_attribute, TcAttribute::Options(current_options) if tc_bpf_attributes.iter().all(|option| current_options.contains(option)))
        });
        if !is_up_to_date {
            let delete_request = netlink_handle.traffic_filter().del(filter_message.clone());
            let installed_tc_filter_handle = installed_filters
                .iter()
                .map(|installed_filter| installed_filter.header.handle)
                .find(|filter_handle| *filter_handle != TcHandle::UNSPEC);
            filter_message.header.handle =
                installed_tc_filter_handle.unwrap_or(if is_qdisc_owned {
                    QDISC_OWNER_FILTER_HANDLE
                } else {
                    FOREIGN_QDISC_FILTER_HANDLE
                });
            filter_message
                .attributes
                .push(TcAttribute::Options(tc_bpf_attributes));
            let netlink_flags = NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE;
            let netlink_request = netlink_handle
                .traffic_filter()
                .replace(filter_message)
                .set_flags(netlink_flags);
            if let Err(error) = netlink_request.execute().await {
                // The outdated BPF program is deleted, because it would drop traffic that
                // `host_plan` now allows.
                delete_request.execute().await.ok();
                return Err(error);
            }
        }
    }
    if is_clsact && is_qdisc_owned && has_removed_filter && !has_foreign_filters {
        ignore_benign_errors(
            netlink_handle.qdisc().del(clsact_qdisc).execute().await,
            false,
        )?;
    }
    Ok(())
}

/// Compiles `filter_rules` to classic BPF. The program skips frames that only transit `link`: those
/// of a VLAN on it, which has a separate filter, and those of a macvlan guest.
fn compile_bpf_program(
    tc_interface: &TcLink,
    tc_direction: TcDirection,
    filter_rules: &[PacketRule],
) -> Vec<libc::sock_filter> {
    let mut bpf_assembler = BpfAssembler::default();
    let [skip_label, drop_label, untagged_label, filter_label] =
        [(); 4].map(|()| bpf_assembler.create_label());
    bpf_assembler.emit_load(BPF_W, SKF_AD_OFF + SKF_AD_VLAN_TAG_PRESENT);
    bpf_assembler.emit_jump_if(BPF_JEQ, 0, untagged_label);
    bpf_assembler.emit_load(BPF_W, SKF_AD_OFF + SKF_AD_VLAN_TAG);
    bpf_assembler.emit_jump_if(BPF_JSET, 0xfff, skip_label);
    // A second VLAN tag causes a drop: the kernel strips any number of tags with VLAN id 0, but the
    // rules cannot inspect the headers after a second tag.
    bpf_assembler.emit_load(BPF_W, SKF_AD_OFF + SKF_AD_PROTOCOL);
    for ether_type in [libc::ETH_P_8021Q, libc::ETH_P_8021AD] {
        bpf_assembler.emit_jump_if(BPF_JEQ, ether_type.cast_unsigned(), drop_label);
    }
    bpf_assembler.bind_label(untagged_label);
    match (tc_direction, tc_interface.ethernet_address) {
        (TcDirection::Ingress, _) => {
            bpf_assembler.emit_load(BPF_W, SKF_AD_OFF + SKF_AD_PKTTYPE);
            bpf_assembler.emit_jump_if(BPF_JEQ, libc::PACKET_OTHERHOST.into(), skip_label);
        }
        (TcDirection::Egress, Some([a, b, last_four_mac_bytes @ ..])) => {
            bpf_assembler.emit_load(BPF_H, 6);
            bpf_assembler.emit_jump_unless(BPF_JEQ, u16::from_be_bytes([a, b]).into(), skip_label);
            bpf_assembler.emit_load(BPF_W, 8);
            bpf_assembler.emit_jump_unless(
                BPF_JEQ,
                u32::from_be_bytes(last_four_mac_bytes),
                skip_label,
            );
        }
        (TcDirection::Egress, None) => {}
    }
    bpf_assembler.emit_jump(filter_label);
    bpf_assembler.bind_label(skip_label);
    bpf_assembler.emit_return(TC_CONTINUE);
    bpf_assembler.bind_label(drop_label);
    bpf_assembler.emit_return(TC_DROP);
    bpf_assembler.bind_label(filter_label);
    let ip_header_offset = match tc_interface.ethernet_address {
        Some(_) => ETHERNET_HEADER_BYTES,
        None => SKF_NET_OFF,
    };
    packet_rules::assemble_classifier(&mut bpf_assembler, filter_rules, ip_header_offset);
    bpf_assembler.finish()
}

fn build_bpf_tc_options(bpf_program: &[libc::sock_filter]) -> Vec<TcOption> {
    // The program is truncated to one instruction over the limit. The kernel then rejects it,
    // whereas the full length might not fit in a netlink attribute.
    let bpf_program = &bpf_program[..bpf_program.len().min(libc::BPF_MAXINSNS as usize + 1)];
    let mut bytes = Vec::new();
    for bpf_instruction in bpf_program {
        bytes.extend(bpf_instruction.code.to_ne_bytes());
        bytes.extend([bpf_instruction.jt, bpf_instruction.jf]);
        bytes.extend(bpf_instruction.k.to_ne_bytes());
    }
    let instruction_count_bytes = (bpf_program.len() as u16).to_ne_bytes().to_vec();
    [
        TcFilterBpfOption::Other(DefaultNla::new(TCA_BPF_OPS_LEN, instruction_count_bytes)),
        TcFilterBpfOption::Other(DefaultNla::new(TCA_BPF_OPS, bytes)),
        TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
    ]
    .map(TcOption::Bpf)
    .into()
}
