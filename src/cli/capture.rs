use std::io::{Read, Write};

use std::path::{Path, PathBuf};

use super::examples::{HelpExample, format_examples};
use super::{CommandContext, output};
use crate::api::error::{ApiError, ErrorCode};
use crate::api::request::Capture;
use crate::daemon::control::client;
use crate::daemon::store::directories::describe_io_error;
use crate::os::files;

/// Write the decrypted routing messages as a pcap file, until interrupted
#[derive(clap::Args)]
#[command(
    after_help = format_examples(&[
        HelpExample::Privileged("hopvine capture -w routing.pcap"),
        HelpExample::Privileged("hopvine capture -w - | tshark -r -"),
    ])
)]
pub struct CaptureArgs {
    /// The file, or - for standard output
    #[arg(short, long = "write", value_name = "FILE")]
    write: PathBuf,
}

impl CaptureArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        anyhow::ensure!(
            !command_context.is_json_output || self.write != Path::new("-"),
            ApiError::new(
                ErrorCode::InvalidUsage,
                "`--json` and `--write -` both write to stdout"
            )
        );
        let ((), mut pcap_stream) =
            client::open_response_stream(&command_context.directories, &Capture {})?;
        let create_output_file = || files::create(&self.write, files::PRIVATE_FILE_MODE);
        let mut output_file_handle = (self.write != Path::new("-"))
            .then(create_output_file)
            .transpose()
            .map_err(|error| describe_io_error(error, "create", &self.write))?;
        output::print_notice("Capturing routing messages. Press Ctrl-C to stop.");
        if command_context.is_json_output {
            let result_json = serde_json::json!({ "file": self.write.display().to_string() });
            command_context.json_output.print_line(&result_json)?;
        }
        // Output is not buffered, so the file is complete whenever the command is interrupted.
        let mut read_buffer = vec![0; 1 << 16];
        loop {
            match (pcap_stream.read(&mut read_buffer)?, &mut output_file_handle) {
                (0, _) => anyhow::bail!(ApiError::new(
                    ErrorCode::DaemonNotRunning,
                    "the daemon has stopped"
                )),
                (bytes_read, Some(output_file)) => output_file
                    .write_all(&read_buffer[..bytes_read])
                    .map_err(|error| describe_io_error(error, "write", &self.write))?,
                (bytes_read, None) => output::write_stdout(&read_buffer[..bytes_read])?,
            }
        }
    }
}
