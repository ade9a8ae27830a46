use anyhow::ensure;

use super::examples::{HelpExample, format_examples};
use super::{CommandContext, output};
use crate::api::error::ErrorCode;
use crate::api::error_report::ErrorReport;
use crate::api::remedy::{Remedy, RemedyAction};
use crate::api::request::FindService;
use crate::api::response::ServiceProvider;
use crate::wire::routing::ServicePort;

/// Find the nearest members that offer a service
#[derive(clap::Args)]
#[command(after_help = format_examples(&[HelpExample::Unprivileged("hopvine find tcp/631")]))]
pub struct FindServiceArgs {
    /// tcp/PORT or udp/PORT, as in a provider's `services`
    service: ServicePort,
}

impl FindServiceArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let service_port = self.service;
        let api_response =
            output::run_with_progress(&format!("Looking for {service_port}"), || {
                command_context.send_request(&FindService {
                    service: service_port,
                })
            })?;
        let service_providers = &api_response.providers;
        let build_row = |service_provider: &ServiceProvider| {
            vec![
                service_provider.name.clone(),
                service_provider.ipv4.to_string(),
                service_provider.hops.to_string(),
                output::format_milliseconds(service_provider.rtt_ms),
            ]
        };
        let format_table = || {
            output::format_table(
                &["NAME", "ADDRESS", ">HOPS", ">RTT"],
                service_providers.iter().map(build_row),
            )
        };
        command_context.print_result(&api_response, |_| {
            if service_providers.is_empty() {
                String::new()
            } else {
                format_table()
            }
        })?;
        ensure!(
            !service_providers.is_empty(),
            ErrorReport::new(format!("no member in reach offers {service_port}"))
                .with_code(ErrorCode::NotFound)
                .with_remedy(
                    Remedy::new(
                        "advertise it",
                        RemedyAction::set_config("services", service_port)
                    )
                    .on_remote_node("the provider")
                )
        );
        Ok(())
    }
}
