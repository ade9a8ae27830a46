use super::CommandContext;
use crate::api::request::GetMetrics;

pub(super) fn run(command_context: &CommandContext) -> anyhow::Result<()> {
    command_context.print_result(&command_context.send_request(&GetMetrics {})?, |metrics| {
        metrics.clone().into_prometheus_text()
    })
}
