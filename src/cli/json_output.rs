//! The output of `--json`. A command's result is buffered until the command ends, so that stdout
//! has exactly one JSON document, with an `error` field if the command failed.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::Serialize;
use serde_json::{Value, json};

use super::output;
use crate::api::error::ApiError;

/// The JSON output of one process. Clones share their state.
#[derive(Clone, Default)]
pub(super) struct JsonOutput(Arc<Mutex<OutputState>>);

#[derive(Default)]
enum OutputState {
    #[default]
    Empty,
    Buffered(Value),
    /// At least one document has been printed, and none is buffered.
    Flushed,
    /// The output is JSON Lines.
    Lines,
}

impl JsonOutput {
    fn lock_state(&self) -> MutexGuard<'_, OutputState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Buffers `result`, after printing any earlier result.
    pub fn buffer_result(&self, result: &impl Serialize) -> anyhow::Result<()> {
        self.flush()?;
        *self.lock_state() = OutputState::Buffered(serde_json::to_value(result)?);
        Ok(())
    }

    /// Sets a field of the buffered result. Returns `false` if no object is buffered.
    pub fn set_field(&self, field_name: &str, field_value: Value) -> bool {
        let OutputState::Buffered(Value::Object(result_fields)) = &mut *self.lock_state() else {
            return false;
        };
        result_fields.insert(field_name.to_owned(), field_value);
        true
    }

    /// Prints the buffered result, for a command that keeps running.
    pub fn flush(&self) -> anyhow::Result<()> {
        let mut output_state = self.lock_state();
        if let OutputState::Buffered(result_json) = &*output_state {
            let json_text = format!("{result_json:#}\n");
            *output_state = OutputState::Flushed;
            output::print_text(&json_text)?;
        }
        Ok(())
    }

    /// Prints `item` immediately, as one line. A later error is also printed as one line.
    pub fn print_line(&self, item: &impl Serialize) -> anyhow::Result<()> {
        *self.lock_state() = OutputState::Lines;
        output::print_text(&(serde_json::to_string(item)? + "\n"))
    }

    /// Prints the result of a command that succeeded, or `{}` if it produced none.
    pub fn finish_with_success(&self) -> anyhow::Result<()> {
        if matches!(*self.lock_state(), OutputState::Empty) {
            self.buffer_result(&json!({}))?;
        }
        self.flush()
    }

    /// Prints the buffered result, if any, with `api_error` added as its `error` field.
    pub fn finish_with_error(&self, mut api_error: ApiError) -> anyhow::Result<()> {
        api_error.message = output::redact_arguments(&api_error.message);
        let error_json = json!({ "error": api_error });
        if matches!(*self.lock_state(), OutputState::Lines) {
            return self.print_line(&error_json);
        }
        if !self.set_field("error", error_json["error"].clone()) {
            *self.lock_state() = OutputState::Buffered(error_json);
        }
        self.flush()
    }
}
