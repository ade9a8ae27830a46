use std::path::PathBuf;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use super::examples::{HelpExample, format_examples};
use super::{Cli, CommandContext};
use crate::os::files;

/// Write shell completions or the man pages
#[derive(clap::Args)]
#[group(required = true, multiple = false)]
#[command(
    after_help = format_examples(&[
        HelpExample::Unprivileged("hopvine generate --completions bash"),
        HelpExample::Unprivileged("hopvine generate --man-pages /usr/local/share/man/man1"),
    ])
)]
pub struct GenerateArgs {
    /// Print the completions for a shell
    #[arg(long, value_name = "SHELL")]
    completions: Option<Shell>,
    /// Write a man page for each command into a directory
    #[arg(long, value_name = "DIR")]
    man_pages: Option<PathBuf>,
}

impl GenerateArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        if let Some(directory) = &self.man_pages {
            let mut root_command = Cli::command().disable_help_subcommand(true);
            root_command.build();
            let write_result = files::create_directory(directory)
                .and_then(|()| write_man_pages(&root_command, directory));
            write_result
                .with_context(|| format!("cannot write man pages into {}", directory.display()))?;
        }
        let mut completion_script = Vec::new();
        self.completions.inspect(|shell| {
            clap_complete::generate(
                *shell,
                &mut Cli::command(),
                "hopvine",
                &mut completion_script,
            )
        });
        let completion_script = String::from_utf8(completion_script)?;
        let result_json = serde_json::json!({
            "completions": self.completions.map(|_| &completion_script),
            "man_pages": self.man_pages.map(|directory| directory.display().to_string()),
        });
        command_context.print_result(&result_json, |_| completion_script)
    }
}

fn write_man_pages(
    clap_command: &clap::Command,
    directory: &std::path::Path,
) -> std::io::Result<()> {
    let man_page = clap_mangen::Man::new(clap_command.clone());
    man_page.render(&mut files::create(
        &directory.join(man_page.get_filename()),
        files::PUBLIC_FILE_MODE,
    )?)?;
    let mut visible_subcommands = clap_command
        .get_subcommands()
        .filter(|subcommand| !subcommand.is_hide_set());
    visible_subcommands.try_for_each(|subcommand| write_man_pages(subcommand, directory))
}
