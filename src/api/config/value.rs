//! Parses text as the value of a config key, by the same rules for `hopvine set` and for
//! `config.toml`.

use serde::Serialize;
use serde::de::DeserializeOwned;
use toml_edit::{Array, DocumentMut, TableLike, Value};

use crate::text::{TextError, parse_toml, redact_passwords};

/// The value that removes a key from the config file, so that its default applies.
pub const CONFIG_UNSET_KEYWORD: &str = "none";

/// A type to which a config file deserializes. The type's `Default` value determines which config
/// keys hold lists.
pub trait ConfigSchema: Default + Serialize + DeserializeOwned {}

/// Returns the TOML values that `value_text` may denote for `config_key`, in order of preference. A
/// `None` entry unsets the key.
pub fn list_toml_interpretations<T: ConfigSchema>(
    config_key: &str,
    value_text: &str,
) -> Vec<Option<Value>> {
    [value_text.trim(), &value_text.trim().to_lowercase()]
        .into_iter()
        .flat_map(|value_text| list_case_sensitive_candidates::<T>(config_key, value_text))
        .collect()
}

fn list_case_sensitive_candidates<T: ConfigSchema>(
    config_key: &str,
    value_text: &str,
) -> Vec<Option<Value>> {
    // `parse_toml` bounds the nesting depth, which `Value::from_str` does not.
    let is_toml_literal = parse_toml::<toml::Table>(&format!("value = {value_text}")).is_ok();
    match is_toml_literal
        .then(|| value_text.parse::<Value>().ok())
        .flatten()
    {
        _ if value_text.eq_ignore_ascii_case(CONFIG_UNSET_KEYWORD) => vec![None],
        Some(toml_literal) if toml_literal.is_array() => vec![Some(toml_literal)],
        _ if is_list_key::<T>(config_key) => vec![Some(split_list(config_key, value_text).into())],
        _ if value_text.is_empty() => vec![None],
        Some(toml_literal) => vec![Some(toml_literal), Some(value_text.into())],
        None if matches!(value_text, "on" | "yes") => {
            vec![Some(value_text.into()), Some(true.into())]
        }
        None if matches!(value_text, "off" | "no") => {
            vec![Some(value_text.into()), Some(false.into())]
        }
        None => vec![Some(value_text.into())],
    }
}

fn is_list_key<T: ConfigSchema>(config_key: &str) -> bool {
    serde_json::to_value(T::default())
        .is_ok_and(|default_config| default_config[config_key].is_array())
}

/// Splits `value_text` into list items at commas. Spaces also separate items, unless `config_key`
/// lists interface or user names, which may contain a space ("Ethernet 2").
fn split_list(config_key: &str, value_text: &str) -> Array {
    // Text with a password is not split: the password may contain a separator, and its parts would
    // not be recognized and redacted.
    if redact_passwords(value_text) != value_text {
        return Array::from_iter([value_text]);
    }
    let allows_spaces = matches!(
        config_key,
        "ignore_interfaces" | "radio_interfaces" | "proxy_users"
    );
    // The zone of a bracketed IPv6 address is an interface name too, so spaces within brackets do
    // not separate items.
    let mut is_inside_brackets = false;
    let is_separator = |character: char| {
        is_inside_brackets = character == '[' || is_inside_brackets && character != ']';
        character == ',' || character == ' ' && !allows_spaces && !is_inside_brackets
    };
    value_text
        .split(is_separator)
        .map(str::trim)
        .filter(|list_item| !list_item.is_empty())
        .collect()
}

/// Deserializes a config file. A string value of the wrong type or case is parsed like an argument
/// of `hopvine set`, so `listen_port = "26957"` and `metric = "HOPS"` are valid.
pub fn deserialize_config<T: ConfigSchema>(config_toml: &str) -> Result<T, TextError> {
    parse_toml(config_toml).or_else(|error| {
        let (TextError::Invalid { .. }, Ok(_)) = (&error, parse_toml::<toml::Table>(config_toml))
        else {
            return Err(error);
        };
        let mut toml_document: DocumentMut = config_toml.parse().map_err(|_| error)?;
        coerce_toml_strings::<T>(toml_document.as_table_mut(), "");
        parse_toml(&toml_document.to_string())
    })
}

/// Replaces each string in `toml_table` that is invalid for its config key with the first valid
/// value from `list_toml_interpretations`. Values are replaced in place, which preserves line numbers.
/// `config_key_prefix` is the dotted key path of `toml_table`.
fn coerce_toml_strings<T: ConfigSchema>(toml_table: &mut dyn TableLike, config_key_prefix: &str) {
    for (config_key, toml_item) in toml_table.iter_mut() {
        let dotted_key_path = format!(
            "{config_key_prefix}{}",
            toml_edit::Key::new(config_key.get())
        );
        if let Some(child_table) = toml_item.as_table_like_mut() {
            coerce_toml_strings::<T>(child_table, &format!("{dotted_key_path}."));
        } else if let Some(toml_value) = toml_item.as_value_mut()
            && let Some(value_text) = toml_value.as_str()
            && let Some(mut coerced_value) = std::iter::once(value_text.into())
                .chain(
                    list_toml_interpretations::<T>(&dotted_key_path, value_text)
                        .into_iter()
                        .flatten(),
                )
                .find(|candidate_config_value| {
                    parse_toml::<T>(&format!("{dotted_key_path} = {candidate_config_value}"))
                        .is_ok()
                })
        {
            *coerced_value.decor_mut() = toml_value.decor().clone();
            *toml_value = coerced_value;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::config::NodeConfig;

    #[test]
    fn quoted_or_capitalized_value_equals_canonical_form() {
        for (input, canonical_toml) in [
            ("listen_port = \"26957\"", "listen_port = 26957"),
            ("websocket_port = ' 443'", "websocket_port = 443"),
            (
                "relay = \"False\"\nnames = \"off\"",
                "relay = false\nnames = false",
            ),
            ("[routing]\nmetric = \"HOPS\"", "routing.metric = \"hops\""),
            ("routing = { max_hops = \"7\" }", "routing.max_hops = 7"),
            (
                "peers = \"a.example, b.example\"",
                "peers = [\"a.example\", \"b.example\"]",
            ),
            (
                "peers = '[fe80::1%Ethernet 2]:7 b.example'",
                "peers = ['[fe80::1%Ethernet 2]:7', 'b.example']",
            ),
            (
                "ignore_interfaces = \"Ethernet 2\"",
                "ignore_interfaces = [\"Ethernet 2\"]",
            ),
            ("tun = \"yes\"\noperator = \"1000\"", "operator = \"1000\""),
        ] {
            assert_eq!(
                deserialize_config::<NodeConfig>(input).unwrap(),
                parse_toml(canonical_toml).unwrap(),
                "{input}"
            );
        }
    }

    #[test]
    fn invalid_value_error_has_original_line_number() {
        let config_toml = "# comment\nlisten_port = \"26957\"\n\nwebsocket_port = \"https\"\n";
        let error = deserialize_config::<NodeConfig>(config_toml)
            .unwrap_err()
            .to_string();
        assert!(
            error.starts_with("line 4:") && error.contains("\"https\""),
            "{error}"
        );
    }
}
