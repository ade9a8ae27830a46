//! The `interface` module for systems that remove an interface when its process exits.

use super::tun::Tun;
use crate::wire::NodeId;

pub const IS_PERSISTENT: bool = false;
pub const DEFAULT_INTERFACE_NAME: &str = "hopvine0";

pub fn make_persistent(_tun: &Tun, _node: NodeId) -> anyhow::Result<()> {
    Ok(())
}

pub async fn interface_exists(_node: NodeId) -> anyhow::Result<bool> {
    Ok(false)
}

pub async fn remove_interface(_node: NodeId) -> anyhow::Result<()> {
    Ok(())
}
