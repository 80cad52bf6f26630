//! What a command prints, and how it ends.

use std::io::Write;
use std::sync::{Mutex, PoisonError};

use agentpay_protocol::Error;
use agentpay_protocol::text::is_hidden;
use serde_json::{Value, json};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::context::Context;
use crate::render;

pub const FAILED: u8 = 1;
pub const WAITING: u8 = 2;
pub const STOP_SIGNALS: [i32; 3] = [SIGTERM, SIGINT, SIGHUP];

/// A signal handler may print in the command's place, and only one of the two must.
static PRINTED: Mutex<bool> = Mutex::new(false);

pub struct Output {
    pub json: Value,
    pub text: String,
    pub exit: u8,
    /// Standard output has the real result, so the text goes to standard error.
    pub is_aside: bool,
    /// Runs once the result has really been written.
    pub then: Option<Box<dyn FnOnce() + Send>>,
}

impl Output {
    pub fn new(json: Value, text: impl Into<String>) -> Self {
        Self { json, text: text.into(), exit: 0, is_aside: false, then: None }
    }

    /// For a command that has used standard output itself.
    pub fn nothing() -> Self {
        Self::new(Value::Null, "")
    }

    /// For a result that has no better form than its JSON.
    pub fn as_json(json: Value) -> Self {
        let text = format!("{json:#}");
        Self::new(json, escape_hidden(&text))
    }

    /// Adds an error to a result that still has things to tell.
    pub fn failing(mut self, error: &Error) -> Self {
        self.json["error"] = json!(error);
        let text = if self.text.is_empty() {
            render::error(error)
        } else {
            format!("{}\n{}", self.text, render::error(error))
        };
        Self { text, exit: FAILED, ..self }
    }

    /// Returns the exit status.
    pub fn deliver(self, as_json: bool) -> u8 {
        let mut printed = PRINTED.lock().unwrap_or_else(PoisonError::into_inner);
        if std::mem::replace(&mut *printed, true) || (self.json.is_null() && self.text.is_empty()) {
            return self.exit;
        }
        let text =
            if as_json { escape_hidden(&format!("{:#}", self.json)) } else { render::harmless(&self.text) };
        let written = match (self.exit == FAILED || self.is_aside) && !as_json {
            true => writeln!(std::io::stderr(), "{text}"),
            false => writeln!(std::io::stdout(), "{text}").and_then(|()| std::io::stdout().flush()),
        };
        match (written, self.then) {
            (Err(_), _) => return FAILED,
            (Ok(()), Some(then)) => then(),
            (Ok(()), None) => {}
        }
        self.exit
    }
}

impl From<Error> for Output {
    fn from(error: Error) -> Self {
        Self::new(json!({}), "").failing(&error)
    }
}

/// JSON allows some control and direction characters unescaped, and terminals obey them.
pub fn escape_hidden(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for c in json.chars() {
        if c != '\n' && is_hidden(c) {
            escaped.extend(c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// Progress, on standard error.
pub fn tell(context: &Context, event: Value, text: &str) {
    let line = if context.global.json { escape_hidden(&event.to_string()) } else { render::harmless(text) };
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// Until it is ended, a signal to stop prints an output and ends the process.
pub struct OnSignal(signal_hook::iterator::Handle);

pub fn on_signal(
    as_json: bool,
    output: impl FnOnce() -> Output + Send + 'static,
) -> agentpay_protocol::Result<OnSignal> {
    let mut signals = signal_hook::iterator::Signals::new(STOP_SIGNALS).map_err(Error::internal)?;
    let watch = OnSignal(signals.handle());
    std::thread::spawn(move || {
        if signals.forever().next().is_some() {
            std::process::exit(output().deliver(as_json).into());
        }
    });
    Ok(watch)
}

impl OnSignal {
    /// For a command that goes on to handle signals in its own way.
    pub fn end(self) {
        self.0.close();
    }
}
