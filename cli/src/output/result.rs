//! The result of a command, as text and as JSON, with its exit status.

use std::io::Write;
use std::sync::{Mutex, PoisonError};

use agentpay_protocol::Error;
use agentpay_protocol::shown::{self, extend};
use serde::Serialize;
use serde_json::{Map, Value};

use super::ending::{Ending, FAILED, ShownError};
use super::{compact, render};

/// A signal handler may print in the command's place, and only one of the two must.
static PRINTED: Mutex<bool> = Mutex::new(false);

pub struct Output {
    json: Value,
    pub text: String,
    ending: Ending,
    /// Standard output has the real result, so the text goes to standard error.
    is_aside: bool,
    stays_on_stdout: bool,
    after_delivery: Option<Box<dyn FnOnce() + Send>>,
}

impl Output {
    pub fn new(json: impl Serialize, text: impl Into<String>) -> Self {
        let json = render::to_json(json);
        Self {
            json,
            text: text.into(),
            ending: Ending::Done,
            is_aside: false,
            stays_on_stdout: false,
            after_delivery: None,
        }
    }

    /// For a command that has used standard output itself.
    pub fn nothing() -> Self {
        Self::new(Value::Null, "")
    }

    /// For a result that has no better form than its JSON.
    pub fn as_json(json: impl Serialize) -> Self {
        let json = render::to_json(json);
        let text = render::escape_hidden(&format!("{json:#}"));
        Self::new(json, text)
    }

    /// Adds a key to the JSON. One that is there keeps its place.
    pub fn with_key(mut self, key: &str, value: impl Serialize) -> Self {
        self.json[key] = render::to_json(value);
        self
    }

    /// The value of one of the JSON's keys, if that is text.
    pub fn text_of(&self, key: &str) -> Option<String> {
        Some(self.json[key].as_str()?.into())
    }

    /// Adds the fields of a struct to the JSON, as [`Self::with_key`] does.
    pub fn with_keys(mut self, keys: impl Serialize) -> Self {
        extend(&mut self.json, render::to_json(keys));
        self
    }

    /// Adds an error to a result that still has things to tell.
    pub fn failing(mut self, error: &Error) -> Self {
        if !self.text.is_empty() {
            self.text.push('\n');
        }
        self.text.push_str(&render::error(error));
        self.ending = Ending::of(error);
        self.with_key("error", ShownError::from(error))
    }

    /// Marks the result as waiting for approval.
    pub fn waiting(mut self) -> Self {
        // That is its name in AgentPay SDK 1.0.
        if let Some(next_step) = self.json.get("next_step").cloned() {
            self.json["next_action"] = next_step;
        }
        Self { ending: Ending::Waiting, ..self }
    }

    /// Marks a failure as being for lack of a daemon or an agent.
    pub fn not_set_up(self) -> Self {
        Self { ending: Ending::NotSetUp, ..self }
    }

    /// Adds to the `warnings` of the JSON only, for a warning that people have seen already.
    pub fn with_warning(mut self, warning: String) -> Self {
        match &mut self.json["warnings"] {
            Value::Array(warnings) => warnings.push(warning.into()),
            absent => *absent = vec![warning].into(),
        }
        self
    }

    /// Sends the text to standard error, as standard output has the real result.
    pub fn aside(self) -> Self {
        Self { is_aside: true, ..self }
    }

    /// Keeps the text of a failure on standard output, for a report that is saved to a file.
    pub fn on_stdout(self) -> Self {
        Self { stays_on_stdout: true, ..self }
    }

    /// Runs `action` once the result has really been written.
    pub fn after_delivery(self, action: impl FnOnce() + Send + 'static) -> Self {
        Self { after_delivery: Some(Box::new(action)), ..self }
    }

    pub fn ending(&self) -> Ending {
        self.ending
    }

    pub fn ending_as(self, ending: Ending) -> Self {
        Self { ending, ..self }
    }

    /// Prints one result among several, with its JSON on one line. Returns whether it was written.
    pub fn deliver_line(self, as_json: bool) -> bool {
        let written = if as_json && !self.json.is_null() {
            writeln!(std::io::stdout(), "{}", self.json_line())
        } else if self.text.is_empty() {
            Ok(())
        } else {
            self.write(false)
        };
        if written.is_ok()
            && let Some(action) = self.after_delivery
        {
            action();
        }
        written.is_ok()
    }

    /// Prints it, and returns the exit status.
    pub fn deliver(self, as_json: bool) -> u8 {
        let mut printed = PRINTED.lock().unwrap_or_else(PoisonError::into_inner);
        let was_printed = std::mem::replace(&mut *printed, true);
        if was_printed || (self.json.is_null() && self.text.is_empty()) {
            return self.ending.exit_status();
        }
        if self.write(as_json).is_err() {
            return FAILED;
        }
        if let Some(action) = self.after_delivery {
            action();
        }
        self.ending.exit_status()
    }

    fn json_line(&self) -> String {
        let mut json = self.json.clone();
        if compact::is_on() {
            shown::compact(&mut json);
        }
        render::json_line(json)
    }

    fn write(&self, as_json: bool) -> std::io::Result<()> {
        let text = if as_json && compact::is_on() {
            self.json_line()
        } else if as_json {
            render::escape_hidden(&format!("{:#}", self.json))
        } else {
            render::harmless(&self.text)
        };
        if !as_json && !self.stays_on_stdout && (self.ending.is_failure() || self.is_aside) {
            return writeln!(std::io::stderr(), "{text}");
        }
        writeln!(std::io::stdout(), "{text}")?;
        std::io::stdout().flush()
    }
}

impl From<Error> for Output {
    fn from(error: Error) -> Self {
        Self::new(Map::new(), "").failing(&error)
    }
}
