//! The HTTP server for the live mesh map. The server listens on the loopback address under a secret
//! URL path, and queries the mesh topology only when it receives a request.

use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};

use anyhow::Context;
use rand::RngExt;
use serde_json::json;
use subtle::ConstantTimeEq;

use super::view::MapRenderer;
use crate::api::request::GetTopology;
use crate::api::response::TopologyReport;
use crate::cli::output;
use crate::daemon::control::client;
use crate::daemon::http::{self, HttpRequest, OutgoingHttpResponse};
use crate::daemon::store::directories::NodeDirectories;
use crate::os::clock;

struct MapServer {
    directories: NodeDirectories,
    access_token: String,
    map_renderer: Mutex<MapRenderer>,
}

pub fn serve_map(
    directories: NodeDirectories,
    port: u16,
    query_string: &str,
) -> anyhow::Result<()> {
    let access_token = format!("{:032x}", clock::create_rng().random::<u128>());
    crate::os::build_runtime()?.block_on(async {
        let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
        let listener = listener.with_context(|| {
            format!("cannot listen on port {port}. Choose another with `--port`")
        })?;
        output::print_notice("Open this in a browser. Press Ctrl-C to stop.");
        output::print_text(&format!(
            "http://{}/{access_token}/{query_string}\n",
            listener.local_addr()?
        ))?;
        let map_server = Arc::new(MapServer {
            directories,
            access_token,
            map_renderer: Mutex::default(),
        });
        let handle_request = move |http_request| {
            let map_server = map_server.clone();
            async move {
                tokio::task::spawn_blocking(move || map_server.build_response(&http_request))
                    .await
                    .expect("responding does not panic")
            }
        };
        http::serve_http(listener, handle_request).await;
        Ok(())
    })
}

impl MapServer {
    fn build_response(&self, http_request: &HttpRequest) -> OutgoingHttpResponse {
        // The host name is checked to prevent DNS rebinding, in which another site points its name
        // at 127.0.0.1. Any port is accepted, to allow port forwarding.
        let request_hostname = http_request.host_header.rsplit_once(':').map_or(
            http_request.host_header.as_str(),
            |(request_hostname, _)| request_hostname,
        );
        if !["127.0.0.1", "localhost"].contains(&request_hostname) {
            return OutgoingHttpResponse::error(
                "403 Forbidden",
                "The map answers only as 127.0.0.1 or localhost.",
            );
        }
        let (url_path, query_string) = http_request
            .request_target
            .split_once('?')
            .unwrap_or((&http_request.request_target, ""));
        let (request_token, file_name) = url_path
            .trim_start_matches('/')
            .split_once('/')
            .unwrap_or_default();
        if !bool::from(request_token.as_bytes().ct_eq(self.access_token.as_bytes())) {
            return OutgoingHttpResponse::error(
                "403 Forbidden",
                "Use the address that `hopvine map` printed.",
            );
        }
        match file_name {
            "" => OutgoingHttpResponse::ok("text/html", include_str!("page.html")),
            "page.css" => OutgoingHttpResponse::ok("text/css", include_str!("page.css")),
            "page.js" => OutgoingHttpResponse::ok("text/javascript", include_str!("page.js")),
            "view" => self
                .build_view_response(query_string)
                .unwrap_or_else(|error| {
                    OutgoingHttpResponse::error("503 Service Unavailable", &format!("{error:#}"))
                }),
            _ => OutgoingHttpResponse::error("404 Not Found", "There is no such page."),
        }
    }

    fn build_view_response(&self, query_string: &str) -> anyhow::Result<OutgoingHttpResponse> {
        let peer_selector = query_string
            .strip_prefix("peer=")
            .map(str::parse)
            .transpose()?;
        let group_address = query_string
            .strip_prefix("group=")
            .map(|url_encoded_group_address| url_encoded_group_address.replace("%3A", ":").parse())
            .transpose()?;
        let api_request = GetTopology {
            group: group_address,
            route_to: peer_selector,
            measure_links: true,
        };
        let TopologyReport {
            topology,
            route: route_node_names,
        } = client::send_request(&self.directories, &api_request)?;
        let svg_text = self
            .map_renderer
            .lock()
            .unwrap_or_else(std::sync::PoisonError::into_inner)
            .render_svg(&topology, &route_node_names);
        let peer_names: Vec<&String> = topology
            .nodes
            .iter()
            .filter(|topology_node| !topology_node.is_local)
            .map(|topology_node| &topology_node.name)
            .collect();
        Ok(OutgoingHttpResponse::ok(
            "application/json",
            json!({ "svg": svg_text, "peers": peer_names, "groups": topology.groups, "route": route_node_names })
                .to_string(),
        ))
    }
}
