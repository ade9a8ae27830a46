//! Human-readable output: tables, number formatting, colour and progress indicators.

use std::io::{self, IsTerminal, Write};

use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anstream::{AutoStream, ColorChoice};
use clap::builder::styling::{AnsiColor, Style};

use crate::text::{escape_control_characters, redact_passwords};

const SPINNER_DELAY: Duration = Duration::from_secs(1);
const SPINNER_FRAME_INTERVAL: Duration = Duration::from_millis(150);

/// The error for a closed stdout, as when it is piped into `head`. The program then exits
/// successfully.
#[derive(Debug, thiserror::Error)]
#[error("stdout is closed")]
pub struct StdoutClosedError;

fn write_and_flush(mut stdout: impl Write, bytes: &[u8]) -> anyhow::Result<()> {
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(StdoutClosedError.into()),
        result => Ok(result?),
    }
}

/// Writes binary data to stdout.
pub fn write_stdout(bytes: &[u8]) -> anyhow::Result<()> {
    write_and_flush(io::stdout().lock(), bytes)
}

/// Writes `text` to stdout, and converts its styles for a Windows console without ANSI support.
/// Nothing is stripped, because `text` may be a stored file that must be printed unchanged.
pub fn print_text(text: &str) -> anyhow::Result<()> {
    write_and_flush(AutoStream::always(io::stdout().lock()), text.as_bytes())
}

/// Prints a line to stderr, with passwords redacted and terminal control characters escaped.
pub fn print_notice(notice_text: &str) {
    writeln!(
        io::stderr(),
        "{}",
        escape_control_characters(&redact_arguments(notice_text))
    )
    .ok();
}

/// Returns `text` with passwords redacted if any command-line argument contains a password, because
/// `text` may quote the command line.
pub fn redact_arguments(text: &str) -> String {
    let has_password = std::env::args_os().any(|cli_argument| {
        let cli_argument = cli_argument.to_string_lossy();
        redact_passwords(&cli_argument) != cli_argument
    });
    if has_password {
        text.split_inclusive('\n').map(redact_passwords).collect()
    } else {
        text.to_owned()
    }
}

pub fn format_interface_phrase(interface_name: &str) -> String {
    if interface_name.is_empty() {
        "with no interface".to_owned()
    } else {
        format!("on {interface_name}")
    }
}

#[derive(Clone, Copy)]
pub enum TextStyle {
    Bold,
    Dim,
    Red,
    Green,
    Yellow,
}

/// Returns whether stdout may have colour and other escape sequences, which depends on whether it is
/// a terminal and on `NO_COLOR`, `CLICOLOR`, `CLICOLOR_FORCE` and `TERM`.
pub fn supports_escape_sequences() -> bool {
    AutoStream::choice(&io::stdout()) != ColorChoice::Never
}

/// Returns `text` in `text_style` if stdout should have colour.
pub fn apply_style(text_style: TextStyle, text: &str) -> String {
    if !supports_escape_sequences() {
        return text.to_owned();
    }
    let ansi_style = match text_style {
        TextStyle::Bold => Style::new().bold(),
        TextStyle::Dim => Style::new().dimmed(),
        TextStyle::Red => AnsiColor::Red.on_default(),
        TextStyle::Green => AnsiColor::Green.on_default(),
        TextStyle::Yellow => AnsiColor::Yellow.on_default(),
    };
    format!("{ansi_style}{text}{ansi_style:#}")
}

/// Formats the result of a check: `status_label` in `label_text_style`, `check_name`, and the
/// wrapped `detail_text`.
pub fn format_check_result(
    status_label: &str,
    label_text_style: TextStyle,
    check_name: &str,
    detail_text: &str,
) -> String {
    let wrapped_text = wrap_text(&format!("{status_label}  {check_name:12}"), detail_text);
    apply_style(label_text_style, status_label) + &wrapped_text[status_label.len()..]
}

/// Formats a table as lines, with the headings first. A column whose heading starts with `>` is
/// right-aligned.
pub fn format_table_lines(column_headings: &[&str], rows: &[Vec<String>]) -> Vec<String> {
    let column_titles: Vec<String> = column_headings
        .iter()
        .map(|column_heading| column_heading.trim_start_matches('>').to_owned())
        .collect();
    let all_rows = || std::iter::once(&column_titles).chain(rows);
    let column_widths: Vec<usize> = (0..column_titles.len())
        .map(|column_index| {
            all_rows()
                .map(|row| row[column_index].chars().count())
                .max()
                .unwrap_or(0)
        })
        .collect();
    let format_row = |row: &Vec<String>| {
        let cells_with_layout = row.iter().zip(&column_widths).zip(column_headings);
        let padded_cells = cells_with_layout.map(|((cell, width), heading)| {
            if heading.starts_with('>') {
                format!("{cell:>width$}")
            } else {
                format!("{cell:width$}")
            }
        });
        padded_cells
            .collect::<Vec<_>>()
            .join("  ")
            .trim_end()
            .to_owned()
    };
    all_rows().map(format_row).collect()
}

pub fn format_table(
    column_headings: &[&str],
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    let mut table_lines =
        format_table_lines(column_headings, &rows.into_iter().collect::<Vec<_>>());
    table_lines[0] = apply_style(TextStyle::Dim, &table_lines[0]);
    table_lines.join("\n") + "\n"
}

/// Wraps `text` into lines of at most 80 columns. The first line starts with `first_line_prefix`,
/// and the others are indented to align with it.
pub fn wrap_text(first_line_prefix: &str, text: &str) -> String {
    let indent_width = first_line_prefix.chars().count();
    let mut wrapped_text = first_line_prefix.to_owned();
    let mut current_line_width = indent_width;
    let mut words = Vec::<String>::new();
    let mut is_inside_backquotes = false;
    // A command in backquotes stays on one line, so that it can be copied.
    for word in escape_control_characters(text).split_whitespace() {
        match words.last_mut().filter(|_| is_inside_backquotes) {
            Some(backquoted_text) => *backquoted_text += &format!(" {word}"),
            None => words.push(word.to_owned()),
        }
        is_inside_backquotes ^= word.matches('`').count() % 2 == 1;
    }
    for word in words {
        let word_width = word.chars().count();
        if current_line_width > indent_width && current_line_width + 1 + word_width > 80 {
            wrapped_text += &format!("\n{:indent_width$}", "");
            current_line_width = indent_width;
        } else if current_line_width > indent_width {
            wrapped_text.push(' ');
            current_line_width += 1;
        }
        wrapped_text += &word;
        current_line_width += word_width;
    }
    wrapped_text + "\n"
}

pub fn format_or_dash(optional_cell_value: Option<impl ToString>) -> String {
    optional_cell_value.map_or_else(
        || "-".to_owned(),
        |optional_cell_value| optional_cell_value.to_string(),
    )
}

pub fn format_list(items: &[impl ToString]) -> String {
    format_or_dash((!items.is_empty()).then(|| {
        items
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
            .join(",")
    }))
}

pub fn format_count(item_count: usize, singular_noun: &str) -> String {
    format!(
        "{item_count} {singular_noun}{}",
        if item_count == 1 { "" } else { "s" }
    )
}

pub fn format_milliseconds(milliseconds: f64) -> String {
    format!(
        "{milliseconds:.digits$} ms",
        digits = if milliseconds < 1.0 {
            2
        } else {
            usize::from(milliseconds < 100.0)
        }
    )
}

/// Formats a byte count with at most three digits and an SI prefix.
pub fn format_byte_count(byte_count: u64) -> String {
    let si_prefixes = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    match si_prefixes
        .into_iter()
        .find(|(scale, _)| byte_count as f64 >= scale * 0.9995)
    {
        Some((si_scale, si_symbol)) => format!(
            "{:.digits$}{si_symbol}",
            byte_count as f64 / si_scale,
            digits = usize::from((byte_count as f64) < si_scale * 9.95)
        ),
        None => byte_count.to_string(),
    }
}

pub fn format_age(age_seconds: u64) -> String {
    let time_units = [(86_400, "d"), (3600, "h"), (60, "m"), (1, "s")];
    time_units
        .into_iter()
        .find(|(unit_seconds, _)| age_seconds >= *unit_seconds)
        .map_or_else(
            || "now".to_owned(),
            |(unit_seconds, unit_symbol)| format!("{}{unit_symbol}", age_seconds / unit_seconds),
        )
}

pub fn format_date(unix_seconds: u64) -> String {
    // The time is capped, because the formatter supports only years up to 9999.
    let date_as_system_time =
        std::time::UNIX_EPOCH + Duration::from_secs(unix_seconds.min(253_402_300_799));
    humantime::format_rfc3339_seconds(date_as_system_time).to_string()
}

/// A progress indicator on stderr. It appears after `SPINNER_DELAY`, and is removed when this value
/// is dropped. If stderr is not a terminal, only the description is printed, once.
pub struct ProgressSpinner {
    stop_sender: mpsc::Sender<()>,
    drawing_thread: Option<JoinHandle<()>>,
}

impl ProgressSpinner {
    pub fn start(progress_label: &str) -> Self {
        let (stop_sender, stop_receiver) = mpsc::channel();
        let progress_label = progress_label.to_owned();
        let spinner_thread =
            std::thread::spawn(move || draw_spinner(&progress_label, &stop_receiver));
        Self {
            stop_sender,
            drawing_thread: Some(spinner_thread),
        }
    }
}

impl Drop for ProgressSpinner {
    fn drop(&mut self) {
        let _ = self.stop_sender.send(());
        if let Some(drawing_thread) = self.drawing_thread.take() {
            let _ = drawing_thread.join();
        }
    }
}

fn draw_spinner(progress_label: &str, stop_receiver: &mpsc::Receiver<()>) {
    let started_at = Instant::now();
    let wait_for_stop =
        |timeout| stop_receiver.recv_timeout(timeout) != Err(mpsc::RecvTimeoutError::Timeout);
    if wait_for_stop(SPINNER_DELAY) {
        return;
    }
    if !io::stderr().is_terminal() {
        return print_notice(&format!("{progress_label}..."));
    }
    for spinner_character in "|/-\\".chars().cycle() {
        let elapsed_seconds = started_at.elapsed().as_secs();
        let _ = write!(
            io::stderr(),
            "\r{spinner_character} {progress_label} ({elapsed_seconds} s)"
        );
        if wait_for_stop(SPINNER_FRAME_INTERVAL) {
            break;
        }
    }
    let _ = write!(io::stderr(), "\r\x1b[K");
}

/// Runs `operation` with a `ProgressSpinner`.
pub fn run_with_progress<T>(progress_label: &str, operation: impl FnOnce() -> T) -> T {
    let _spinner = ProgressSpinner::start(progress_label);
    operation()
}
