//! Decoding and parsing of user-edited text files (UTF-8 or UTF-16) with line numbers in errors,
//! and helpers that sanitise text for display.

use serde::de::DeserializeOwned;
use toml_parser::parser::{EventReceiver, parse_document};
use toml_parser::{ErrorSink, Source, Span};

/// The maximum nesting depth of TOML arrays, inline tables and dotted keys.
const MAX_TOML_NESTING_DEPTH: usize = 16;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TextError {
    #[error("it is larger than the limit of {} KiB", .0 / 1024)]
    TooLarge(usize),
    #[error("line {0}: this is not UTF-8 or UTF-16. Save the file as UTF-8")]
    InvalidEncoding(usize),
    #[error("line {0}: nested more than {MAX_TOML_NESTING_DEPTH} deep")]
    TooDeep(usize),
    #[error("line {line_number}: {error_message}")]
    Invalid {
        line_number: usize,
        error_message: String,
    },
}

/// Decodes `bytes` as UTF-8, or as UTF-16 if they start with its byte-order mark. Line endings are
/// normalised to LF, and non-empty text gets a final newline. The result may be at most `max_bytes`
/// long.
pub fn decode_unicode_text(bytes: &[u8], max_bytes: usize) -> Result<String, TextError> {
    if bytes.len() > max_bytes * 2 + 2 {
        return Err(TextError::TooLarge(max_bytes));
    }
    let (decoded_text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    if is_malformed {
        let valid_text_prefix = decoded_text
            .split(char::REPLACEMENT_CHARACTER)
            .next()
            .unwrap_or_default();
        return Err(TextError::InvalidEncoding(
            1 + valid_text_prefix.matches('\n').count(),
        ));
    }
    let mut normalised_text = decoded_text.replace("\r\n", "\n").replace('\r', "\n");
    if !normalised_text.is_empty() && !normalised_text.ends_with('\n') {
        normalised_text.push('\n');
    }
    if normalised_text.len() > max_bytes {
        Err(TextError::TooLarge(max_bytes))
    } else {
        Ok(normalised_text)
    }
}

pub fn parse_toml<T: DeserializeOwned>(toml_text: &str) -> Result<T, TextError> {
    check_nesting_depth(toml_text)?;
    toml::from_str(toml_text).map_err(|error| {
        let text_before_error = error
            .span()
            .and_then(|error_span| toml_text.get(..error_span.start))
            .unwrap_or_default();
        let line_number = 1 + text_before_error.matches('\n').count();
        // Look for a confusable character only after a syntax error: inside a string or a comment,
        // such a character is harmless.
        let syntax_error_line_text = toml_text
            .lines()
            .nth(line_number - 1)
            .filter(|_| toml_text.parse::<toml::Table>().is_err());
        let error_message = syntax_error_line_text
            .and_then(describe_confusable_character)
            .unwrap_or_else(|| rewrite_serde_error(error.message()));
        TextError::Invalid {
            line_number,
            error_message: escape_control_characters(&redact_passwords(&error_message)),
        }
    })
}

/// Returns an error message for the first character before any comment in `line` that web pages and
/// word processors substitute for an ASCII one.
fn describe_confusable_character(line: &str) -> Option<String> {
    line.split('#').next()?.chars().find_map(|character| {
        let (description, replacement) = match character {
            '\u{2018}'..='\u{201f}' => ("a curly quote", "a straight one"),
            '\u{200b}'..='\u{200d}' | '\u{feff}' => ("an invisible character", "nothing"),
            _ if character.is_whitespace() && !character.is_ascii() => {
                ("a no-break or wide space", "a plain one")
            }
            _ => return None,
        };
        Some(format!(
            "there is {description} (U+{:04X}). Put {replacement} in its place",
            u32::from(character)
        ))
    })
}

/// Rejects TOML that is nested deeply enough to overflow the stack when its value is built or
/// dropped. The depth is counted from the parser's events, so strings, comments and syntax errors
/// cannot distort it.
pub fn check_nesting_depth(toml_text: &str) -> Result<(), TextError> {
    let mut depth_tracker = NestingDepthTracker::default();
    parse_document(
        &Source::new(toml_text).lex().into_vec(),
        &mut depth_tracker,
        &mut (),
    );
    match depth_tracker.limit_exceeded_offset {
        None => Ok(()),
        Some(byte_offset) => Err(TextError::TooDeep(
            1 + toml_text
                .bytes()
                .take(byte_offset)
                .filter(|byte| *byte == b'\n')
                .count(),
        )),
    }
}

#[derive(Default)]
struct NestingDepthTracker {
    current_depth: usize,
    /// The depth immediately inside each array or inline table that is still open.
    open_container_depths: Vec<usize>,
    limit_exceeded_offset: Option<usize>,
}

impl NestingDepthTracker {
    /// Increments the depth, and returns whether the parser may continue into the nested value.
    fn increment_depth(&mut self, source_span: Span) -> bool {
        self.current_depth += 1;
        if self.current_depth > MAX_TOML_NESTING_DEPTH {
            self.limit_exceeded_offset
                .get_or_insert(source_span.start());
        }
        self.limit_exceeded_offset.is_none()
    }

    fn enter_container(&mut self, source_span: Span) -> bool {
        let is_within_depth_limit = self.increment_depth(source_span);
        self.open_container_depths.push(self.current_depth);
        is_within_depth_limit
    }
}

impl EventReceiver for NestingDepthTracker {
    fn key_sep(&mut self, source_span: Span, _: &mut dyn ErrorSink) {
        self.increment_depth(source_span);
    }

    fn inline_table_open(&mut self, source_span: Span, _: &mut dyn ErrorSink) -> bool {
        self.enter_container(source_span)
    }

    fn array_open(&mut self, source_span: Span, _: &mut dyn ErrorSink) -> bool {
        self.enter_container(source_span)
    }

    fn inline_table_close(&mut self, _: Span, _: &mut dyn ErrorSink) {
        self.current_depth = self
            .open_container_depths
            .pop()
            .map_or(0, |inner_depth| inner_depth - 1);
    }

    fn array_close(&mut self, source_span: Span, error_sink: &mut dyn ErrorSink) {
        self.inline_table_close(source_span, error_sink);
    }

    fn value_sep(&mut self, _: Span, _: &mut dyn ErrorSink) {
        self.current_depth = self.open_container_depths.last().copied().unwrap_or(0);
    }

    fn newline(&mut self, _: Span, _: &mut dyn ErrorSink) {
        if self.open_container_depths.is_empty() {
            self.current_depth = 0;
        }
    }
}

/// Rewrites a serde `error_message` for users: the list of all valid keys becomes a suggestion of
/// the closest one, and a Rust integer type becomes its range.
fn rewrite_serde_error(error_message: &str) -> String {
    let rewrite_unknown_key = || {
        let (unknown_key, allowed_keys) = error_message
            .strip_prefix("unknown field `")?
            .split_once("`, expected")?;
        let valid_key_names = allowed_keys.split('`').skip(1).step_by(2);
        Some(
            match find_closest_match(unknown_key, valid_key_names.clone()) {
                Some(closest_key) => {
                    format!("unknown key `{unknown_key}`. Did you mean `{closest_key}`?")
                }
                None => format!(
                    "unknown key `{unknown_key}`. The keys are {}",
                    valid_key_names.collect::<Vec<_>>().join(", ")
                ),
            },
        )
    };
    let rewrite_integer_type_error = || {
        let (message_prefix, expected_type) = error_message.trim().rsplit_once(", expected ")?;
        let integer_range_description = match expected_type {
            "u8" => "from 0 to 255",
            "a nonzero u8" => "from 1 to 255",
            "u16" => "from 0 to 65535",
            "a nonzero u16" => "from 1 to 65535",
            "u32" | "u64" | "usize" => "of 0 or more",
            "a nonzero u32" => "of 1 or more",
            _ => return None,
        };
        Some(format!(
            "{message_prefix}, expected a whole number {integer_range_description}, with no quotes"
        ))
    };
    rewrite_unknown_key()
        .or_else(rewrite_integer_type_error)
        .unwrap_or_else(|| error_message.trim().replace('\n', "; "))
}

pub fn find_closest_match<T: AsRef<str>>(
    typed_text: &str,
    suggestion_candidates: impl IntoIterator<Item = T>,
) -> Option<T> {
    let typed_text = typed_text.to_lowercase();
    let compute_match_distance = |suggestion_candidate: &T| {
        let suggestion_candidate = suggestion_candidate.as_ref();
        let edit_distance = strsim::osa_distance(&typed_text, suggestion_candidate);
        let is_word_prefix = typed_text.len() >= 4
            && suggestion_candidate
                .split('_')
                .any(|word| word.starts_with(&typed_text));
        (edit_distance <= (typed_text.len().max(suggestion_candidate.len()) / 4).max(1)
            || is_word_prefix)
            .then_some(edit_distance)
    };
    let close_matches = suggestion_candidates
        .into_iter()
        .filter_map(|suggestion_candidate| {
            Some((
                compute_match_distance(&suggestion_candidate)?,
                suggestion_candidate,
            ))
        });
    close_matches
        .min_by_key(|(edit_distance, _)| *edit_distance)
        .map(|(_, candidate_name)| candidate_name)
}

/// Returns " Did you mean X?", with a leading space, for the candidate closest to `typed_text`, or
/// an empty string if none is close.
pub fn format_suggestion<T: AsRef<str>>(
    typed_text: &str,
    suggestion_candidates: impl IntoIterator<Item = T>,
) -> String {
    find_closest_match(typed_text, suggestion_candidates)
        .map_or_default(|closest_match| format!(" Did you mean {}?", closest_match.as_ref()))
}

/// Escapes the control and bidirectional formatting characters in `text`, except newlines and tabs,
/// so that it is safe to print to a terminal.
pub fn escape_control_characters(text: &str) -> String {
    let needs_escape = |character: char| {
        character.is_control() && !matches!(character, '\n' | '\t')
            || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.chars()
        .map(|character| {
            if needs_escape(character) {
                character.escape_unicode().to_string()
            } else {
                character.to_string()
            }
        })
        .collect()
}

/// Replaces the `USER:PASSWORD` of each URL in `text` with `***`. A mistyped password may contain
/// any character, so everything from the scheme to the last `@` is redacted. Without a scheme,
/// redaction starts after the opening quote, or at the start of `text` if there is no quote.
pub fn redact_passwords(text: &str) -> String {
    let redact_part = |(part_index, text_part): (usize, &str)| {
        let Some((text_before_at_sign, text_after_at_sign)) = text_part.rsplit_once('@') else {
            return text_part.to_owned();
        };
        let opening_quote_position = text_before_at_sign
            .find(['"', '\'', '`'])
            .filter(|_| part_index == 0);
        let (unredacted_prefix, credentials) = text_before_at_sign.split_at(
            opening_quote_position.map_or(0, |opening_quote_offset| opening_quote_offset + 1),
        );
        if (part_index > 0 || credentials.contains(':')) && credentials != "USER:PASSWORD" {
            format!("{unredacted_prefix}***@{text_after_at_sign}")
        } else {
            text_part.to_owned()
        }
    };
    let redacted_parts: Vec<String> = text.split("://").enumerate().map(redact_part).collect();
    redacted_parts.join("://")
}

/// Quotes `text`, if necessary, so that a POSIX shell parses it as one argument.
pub fn quote_shell_argument(text: &str) -> String {
    let shell_quoter = shlex::Quoter::new().allow_nul(true);
    let quoted_text = shell_quoter.quote(text);
    quoted_text
        .expect("only a NUL byte is an error")
        .into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct SampleConfig {
        listen_port: Option<u16>,
        peers: Option<Vec<String>>,
    }

    #[cfg(unix)]
    #[test]
    fn shell_parses_quoted_argument_as_original_text() {
        for argument_text in [
            "",
            "/a/b",
            "a b",
            "it's",
            "$HOME `x` \"y\" \\",
            "*,{a,b};#~!^",
            "é\n",
        ] {
            let shell_script = format!("printf '[%s]' {}", quote_shell_argument(argument_text));
            let shell_output = std::process::Command::new("sh")
                .args(["-c", &shell_script])
                .output();
            assert_eq!(
                shell_output.unwrap().stdout,
                format!("[{argument_text}]").as_bytes()
            );
        }
    }

    #[test]
    fn decoding_normalises_encodings_and_line_endings() {
        let expected_text = "# café\nlisten_port = 1\n";
        let bom_crlf_text = "\u{feff}# café\r\nlisten_port = 1";
        let encode_utf16 = |text: &str, code_unit_to_bytes: fn(u16) -> [u8; 2]| {
            text.encode_utf16()
                .flat_map(code_unit_to_bytes)
                .collect::<Vec<u8>>()
        };
        for bytes in [
            bom_crlf_text.as_bytes().to_vec(),
            encode_utf16(bom_crlf_text, u16::to_le_bytes),
            encode_utf16(bom_crlf_text, u16::to_be_bytes),
        ] {
            assert_eq!(decode_unicode_text(&bytes, 100).unwrap(), expected_text);
        }
        assert_eq!(
            decode_unicode_text(b"a = 1\n# caf\xe9\n", 100),
            Err(TextError::InvalidEncoding(2))
        );
        assert_eq!(
            decode_unicode_text(&[b' '; 2000], 1024),
            Err(TextError::TooLarge(1024))
        );
    }

    #[test]
    fn nesting_depth_ignores_string_and_comment_contents() {
        let build_nested_toml = |prefix: &str, nesting_open_token: &str, nesting_depth| {
            format!(
                "{prefix}{}1{}",
                nesting_open_token.repeat(nesting_depth),
                "}".repeat(nesting_depth)
            )
        };
        let nested_toml_prefix = format!("{{{}a=", "a.".repeat(70));
        for toml_text in [
            build_nested_toml("\"#\" = ", &nested_toml_prefix, 30),
            build_nested_toml("\"#\" = ", &nested_toml_prefix, 78),
            build_nested_toml("'=' = ", "{\"}\".'#'.a=", 6),
            build_nested_toml("a = ", "{ # }\n a.a.a=", 6),
            build_nested_toml("a = ", "{ ] a.a.a=", 78),
            format!("[\"#\"{}]", ".a".repeat(17)),
        ] {
            assert!(
                parse_toml::<toml::Table>(&toml_text).is_err(),
                "{toml_text}"
            );
            assert!(
                toml_text.contains("{ ]") || check_nesting_depth(&toml_text).is_err(),
                "{toml_text}"
            );
        }
        let shallow_toml = format!(
            "a = \"{}\"\n'{}' = [{}]\nb = [{}]",
            "[".repeat(40),
            ".".repeat(40),
            "1.5,".repeat(40),
            "{a.b.c=[1]},".repeat(40)
        );
        assert!(parse_toml::<toml::Table>(&shallow_toml).is_ok());
    }

    #[test]
    fn passwords_with_special_characters_are_redacted() {
        for (text, expected) in [
            ("wss://ana:p@s/s \"w@hub/vpn", "wss://***@hub/vpn"),
            ("ws://a:1@x,ws://b:2@y", "ws://***@x,ws://***@y"),
            ("ana:p w@hub", "***@hub"),
            (
                "invalid type: string \"ana:pw@hub\"",
                "invalid type: string \"***@hub\"",
            ),
            (
                "write http://USER:PASSWORD@HOST",
                "write http://USER:PASSWORD@HOST",
            ),
            ("no user \"ana@example.org\"", "no user \"ana@example.org\""),
        ] {
            assert_eq!(redact_passwords(text), expected);
        }
    }

    #[test]
    fn toml_errors_report_line_and_closest_key() {
        let get_parse_error = |toml_text: &str| {
            parse_toml::<SampleConfig>(toml_text)
                .unwrap_err()
                .to_string()
        };
        assert_eq!(
            get_parse_error("peers = []\nListenPort = 1"),
            "line 2: unknown key `ListenPort`. Did you mean `listen_port`?"
        );
        assert_eq!(
            get_parse_error(&format!("\npeers = {}", "[".repeat(50_000))),
            "line 2: nested more than 16 deep"
        );
        assert_eq!(
            get_parse_error(&format!("{}a = 1", "a.".repeat(50_000))),
            "line 1: nested more than 16 deep"
        );
        assert!(
            get_parse_error("listen_port\u{a0}= 1").contains("no-break or wide space (U+00A0)")
        );
        assert!(get_parse_error("peers = [\u{201c}a\u{201d}]").contains("a curly quote"));
        assert!(
            get_parse_error("listen_port = \"1\u{a0}\"")
                .contains("from 0 to 65535, with no quotes")
        );
        assert!(!get_parse_error("\"\\u001b[2J\" = 1").contains('\x1b'));
    }
}
