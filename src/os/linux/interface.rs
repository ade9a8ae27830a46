//! Finds, renames and removes the node's persistent tunnel interface, with or without a daemon.
//!
//! With no daemon attached, the interface has no carrier and drops the packets routed into it. The
//! interface keeps its index, addresses, routes and multicast memberships. The interface alias
//! holds the id of the owning node.

use anyhow::Context;
use futures_util::TryStreamExt;
use rtnetlink::packet_route::link::{LinkAttribute, LinkLayerType, LinkMessage};
use rtnetlink::{Handle, LinkMessageBuilder, LinkUnspec};

use crate::wire::NodeId;

pub const IS_PERSISTENT: bool = true;
/// The kernel replaces `%d` with the lowest free number.
pub const DEFAULT_INTERFACE_NAME: &str = "hopvine%d";

pub struct OwnedInterface {
    pub index: u32,
    pub name: String,
    pub is_tap: bool,
}

fn format_interface_alias(node_id: NodeId) -> String {
    format!("hopvine node {node_id}")
}

fn connect_netlink() -> anyhow::Result<Handle> {
    let (connection, netlink, _) = rtnetlink::new_connection().context("cannot open netlink")?;
    tokio::spawn(connection);
    Ok(netlink)
}

pub(super) async fn find_owned_interface(
    node_id: NodeId,
) -> anyhow::Result<Option<OwnedInterface>> {
    let alias_attribute = LinkAttribute::IfAlias(format_interface_alias(node_id));
    let link_messages: Vec<LinkMessage> = connect_netlink()?
        .link()
        .dump()
        .execute()
        .try_collect()
        .await?;
    let Some(link) = link_messages
        .iter()
        .find(|link_message| link_message.attributes.contains(&alias_attribute))
    else {
        return Ok(None);
    };
    Ok(Some(OwnedInterface {
        index: link.header.index,
        name: get_interface_name(link.header.index)?,
        is_tap: link.header.link_layer_type == LinkLayerType::Ether,
    }))
}

pub async fn interface_exists(node_id: NodeId) -> anyhow::Result<bool> {
    Ok(find_owned_interface(node_id).await?.is_some())
}

pub async fn remove_interface(node_id: NodeId) -> anyhow::Result<()> {
    let Some(interface) = find_owned_interface(node_id).await? else {
        return Ok(());
    };
    let delete_request = connect_netlink()?
        .link()
        .del_ifindex(interface.index)
        .execute();
    delete_request
        .await
        .with_context(|| format!("cannot remove the interface {}", interface.name))
}

pub(super) fn get_interface_name(interface_index: u32) -> std::io::Result<String> {
    let interface_name = nix::net::if_::if_indextoname(interface_index)?;
    Ok(interface_name.to_string_lossy().into_owned())
}

pub(super) async fn update_link(
    interface_index: u32,
    modify_link: impl FnOnce(LinkMessageBuilder<LinkUnspec>) -> LinkMessageBuilder<LinkUnspec>,
) -> anyhow::Result<()> {
    let link_message = modify_link(LinkUnspec::new_with_ifindex(interface_index)).build();
    Ok(connect_netlink()?
        .link()
        .set(link_message)
        .execute()
        .await?)
}

pub(super) async fn set_interface_owner(
    interface_index: u32,
    node_id: NodeId,
) -> anyhow::Result<()> {
    update_link(interface_index, |link_builder| {
        link_builder.alias(format_interface_alias(node_id))
    })
    .await
}

/// Renames the interface. The interface index is unchanged, so sockets keep their multicast
/// memberships.
pub(super) async fn rename_interface(interface_index: u32, new_name: &str) -> anyhow::Result<()> {
    if update_link(interface_index, |link_builder| link_builder.name(new_name))
        .await
        .is_ok()
    {
        return Ok(());
    }
    // Linux before 6.2 renames only an interface that is down. The next reconciliation of the
    // host's configuration brings the interface up again.
    update_link(interface_index, |link_builder| link_builder.down()).await?;
    update_link(interface_index, |link_builder| link_builder.name(new_name)).await
}
