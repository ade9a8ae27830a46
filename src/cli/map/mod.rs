//! `hopvine map`: shows the mesh as a live web page or as a static image.

mod server;
mod view;

use std::net::IpAddr;

use super::examples::{HelpExample, format_examples};
use super::{CommandContext, output};
use crate::api::member_selector::MemberSelector;
use crate::api::request::GetTopology;
use crate::api::response::TopologyReport;
use view::MapRenderer;

/// Serve a live picture of the mesh on this machine, or write a still
#[derive(clap::Args)]
#[command(
    after_help = format_examples(&[
        HelpExample::Unprivileged("hopvine map"),
        HelpExample::Unprivileged("hopvine map --svg --peer ben > mesh.svg"),
        HelpExample::Unprivileged("hopvine map --dot --group 239.1.2.3 | dot -Tpng > tree.png"),
    ])
)]
pub struct MapArgs {
    /// Print a still as SVG
    #[arg(long, conflicts_with_all = ["dot", "json", "port"])]
    svg: bool,
    /// Print a still for Graphviz
    #[arg(long, conflicts_with_all = ["json", "port"])]
    dot: bool,
    /// Pick out the route to this member
    #[arg(long, conflicts_with = "group")]
    peer: Option<MemberSelector>,
    /// Pick out this group's tree
    #[arg(long)]
    group: Option<IpAddr>,
    /// The port on 127.0.0.1 [default: any that is free]
    #[arg(long)]
    port: Option<u16>,
}

impl MapArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let api_request = GetTopology {
            group: self.group,
            route_to: self.peer,
            measure_links: true,
        };
        let TopologyReport {
            topology,
            route: route_node_names,
        } = output::run_with_progress("Querying the mesh", || {
            command_context.send_request(&api_request)
        })?;
        if self.svg || self.dot || command_context.is_json_output {
            return command_context.print_result(&topology, |topology| {
                if self.dot {
                    view::render_dot(topology, &route_node_names)
                } else {
                    MapRenderer::default().render_svg(topology, &route_node_names)
                }
            });
        }
        // The web page selects a peer by name, and the last element of `route_node_names` is that
        // peer's name.
        let peer_name = route_node_names.last().cloned().or(api_request
            .route_to
            .map(|member_selector| member_selector.to_string()));
        let query_string = peer_name
            .map(|peer_name| format!("?peer={peer_name}"))
            .or(self.group.map(|group| format!("?group={group}")));
        server::serve_map(
            command_context.directories.clone(),
            self.port.unwrap_or(0),
            &query_string.unwrap_or_default(),
        )
    }
}
