use super::CommandContext;
use super::output::{self, format_or_dash};
use crate::api::report::{RouteListReport, RouteReport, ServiceProviderReport};
use crate::api::request::ListRoutes;
use crate::units::Bandwidth;

pub(super) fn run(command_context: &CommandContext) -> anyhow::Result<()> {
    command_context.print_result(
        &command_context.send_request(&ListRoutes {})?,
        |RouteListReport { routes, services }| {
            let route_report = |route_report: &RouteReport| {
                let qos_suffix = route_report
                    .min_bandwidth
                    .map(|bits_per_second| format!(" (qos {})", Bandwidth(bits_per_second)))
                    .unwrap_or_default();
                let destination_label = format!("{}{qos_suffix}", route_report.destination);
                vec![
                    destination_label,
                    route_report.state.clone(),
                    format_or_dash(route_report.via.as_ref()),
                    format_or_dash(route_report.hops),
                    format_or_dash(route_report.metric),
                    output::format_list(&route_report.precursors),
                ]
            };
            let build_service_row = |service_association: &ServiceProviderReport| {
                vec![
                    service_association.service.to_string(),
                    service_association.provider.clone(),
                    output::format_age(service_association.age_seconds),
                ]
            };
            let route_table_text = output::format_table(
                &["DESTINATION", "STATE", "VIA", ">HOPS", ">METRIC", "USED BY"],
                routes.iter().map(route_report),
            );
            if services.is_empty() {
                route_table_text
            } else {
                route_table_text
                    + "\n"
                    + &output::format_table(
                        &["SERVICE", "PROVIDER", ">FOUND"],
                        services.iter().map(build_service_row),
                    )
            }
        },
    )
}
