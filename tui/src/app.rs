//! The state of the screens, and what each key does to it.

use std::collections::BTreeMap;
use std::time::Duration;

use agentpay_protocol::admin::{AdminCall, Change};
use agentpay_protocol::approver::Verdict;
use agentpay_protocol::call::Call;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::standing::ScheduleAction;
use agentpay_protocol::text::printable;
use agentpay_protocol::{Code, Error};
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use serde_json::Value;

use crate::data::{Data, Purpose, Topic, Update, text};
use crate::form::{Form, Subject};
use crate::keys::{Command, VIEWS, View};

/// A request can be approved only after it has been on the screen this long with no key pressed.
const TIME_TO_READ: Duration = Duration::from_secs(1);

pub enum Effect {
    Ask(Purpose, Box<Call>),
    Lock,
    Unlock(Secret),
    Connect(Secret),
    Quit,
}

pub enum Popup {
    Form(Form),
    /// It keeps its own copy of the call, so nothing that arrives meanwhile can change what `y` does.
    Confirm {
        question: String,
        about: Option<Value>,
        purpose: Purpose,
        call: Box<Call>,
    },
    Detail(Value),
    Help,
}

pub struct App {
    pub view: View,
    pub data: Data,
    pub popup: Option<Popup>,
    pub notice: String,
    pub filter: String,
    pub drafts: Vec<Change>,
    /// What the drafts would change, as the daemon says.
    pub preview: Value,
    pub scroll: u16,
    pub is_connected: bool,
    pub in_colour: bool,
    /// The selected row is kept by what it is and not by its place, as rows come and go.
    selected: Option<String>,
    /// For each request that was shown, since when it has been so undisturbed; `None` once that is long enough.
    shown_since: BTreeMap<String, Option<Duration>>,
    last_key_at: Duration,
    lock_after: Duration,
}

fn identity(row: &Value) -> String {
    ["id", "payment_id", "agent_key_id", "key", "chain_id", "at", "message"]
        .map(|key| text(&row[key]))
        .concat()
}

fn changing(change: Change) -> Box<Call> {
    Box::new(Call::Admin(AdminCall::Change(Box::new(change))))
}

fn deciding(request: &Value, decision: Verdict, reason: Option<String>) -> Option<Box<Call>> {
    Some(Box::new(Call::Admin(AdminCall::Decide {
        approval_request_id: text(&request["id"]).parse().ok()?,
        decision,
        reason,
    })))
}

fn explained(error: &Error) -> String {
    printable(
        &format!("{error}{}", error.hint.as_ref().map(|hint| format!("; {hint}")).unwrap_or_default()),
        500,
    )
}

impl App {
    pub fn new(lock_after: Duration, in_colour: bool) -> Self {
        Self {
            view: View::Overview,
            data: Data::default(),
            popup: None,
            notice: String::new(),
            filter: String::new(),
            drafts: Vec::new(),
            preview: Value::Null,
            scroll: 0,
            is_connected: true,
            in_colour,
            selected: None,
            shown_since: BTreeMap::new(),
            last_key_at: Duration::ZERO,
            lock_after,
        }
    }

    pub fn is_locked(&self) -> bool {
        matches!(&self.popup, Some(Popup::Form(Form { subject: Subject::Password, .. })))
    }

    pub fn rows(&self) -> Vec<&Value> {
        let all = |topic| self.data.rows(topic).iter();
        match self.view {
            View::Overview | View::Bootstrap => Vec::new(),
            // Oldest first, so that a new request never takes the place of one that is being read.
            View::Approvals => all(Topic::Approvals).rev().collect(),
            View::Tokens => all(Topic::Tokens).rev().collect(),
            View::Networks => all(Topic::Networks).rev().collect(),
            View::Agents => all(Topic::Agents).collect(),
            View::Schedules => all(Topic::Schedules).collect(),
            View::Alerts => all(Topic::Alerts).collect(),
            View::History => {
                let has = |payment: &Value, word: &str| {
                    ["status", "agent", "description", "memo", "category", "network_name"]
                        .iter()
                        .any(|key| text(&payment[key]).to_lowercase().contains(word))
                };
                all(Topic::Payments)
                    .filter(|payment| {
                        self.filter.to_lowercase().split_whitespace().all(|word| has(payment, word))
                    })
                    .collect()
            }
        }
    }

    pub fn position(&self) -> usize {
        self.rows().iter().position(|row| Some(identity(row)) == self.selected).unwrap_or(0)
    }

    pub fn row(&self) -> Option<Value> {
        self.rows().get(self.position()).map(|row| (*row).clone())
    }

    /// Whatever comes newly into view is shown from its top, where a request has its amount and recipient.
    fn scrolling_back(&mut self, act: impl FnOnce(&mut Self) -> Option<Effect>) -> Option<Effect> {
        let in_view = |app: &Self| {
            (app.view, app.row().as_ref().map(identity), app.popup.as_ref().map(std::mem::discriminant))
        };
        let (before, effect) = (in_view(self), act(self));
        if in_view(self) != before {
            self.scroll = 0;
        }
        effect
    }

    pub fn update(&mut self, update: Update) -> Option<Effect> {
        self.scrolling_back(|app| app.take_in(update))
    }

    fn take_in(&mut self, update: Update) -> Option<Effect> {
        match update {
            Update::Password(Ok(password)) => {
                self.popup = None;
                return Some(Effect::Connect(password));
            }
            Update::Password(Err(error)) => {
                if let Some(Popup::Form(form)) = &mut self.popup {
                    form.error = Some(explained(&error));
                }
            }
            _ if self.is_locked() => {}
            Update::News(_, Err(error)) if error.code == Code::Unauthorized => return self.lock(),
            Update::News(topic, news) => {
                self.is_connected = if topic == Topic::Status { news.is_ok() } else { self.is_connected };
                self.data.0.extend(news.ok().map(|value| (topic, value)));
            }
            Update::Answer(Purpose::Preview, answer) => {
                self.preview =
                    answer.unwrap_or_else(|error| serde_json::json!({ "error": explained(&error) }))
            }
            Update::Answer(_, Err(error)) => self.notice = explained(&error),
            Update::Answer(purpose, Ok(answer)) => {
                if purpose == Purpose::Apply {
                    (self.drafts, self.preview) = (Vec::new(), Value::Null);
                }
                self.notice = match purpose {
                    _ if answer["status"] == "pending_approval" => "The change waits for a quorum.".into(),
                    Purpose::Act(done) => done.into(),
                    Purpose::Apply | Purpose::Preview => "Applied.".into(),
                };
            }
        }
        None
    }

    /// A frame was drawn, and no key came.
    pub fn rest(&mut self, now: Duration) -> Option<Effect> {
        if let Some(request) = self.row().filter(|_| self.view == View::Approvals && self.popup.is_none()) {
            self.shown_since
                .entry(identity(&request))
                .or_insert(Some(now))
                .take_if(|since| now >= *since + TIME_TO_READ);
        }
        if now >= self.last_key_at + self.lock_after && !self.is_locked() {
            self.scrolling_back(Self::lock)
        } else {
            None
        }
    }

    fn lock(&mut self) -> Option<Effect> {
        (self.data, self.popup) = (Data::default(), Some(Popup::Form(Form::new(Subject::Password))));
        self.notice.clear();
        Some(Effect::Lock)
    }

    pub fn press(&mut self, key: KeyEvent, now: Duration) -> Option<Effect> {
        self.scrolling_back(|app| app.take_key(key, now))
    }

    fn take_key(&mut self, key: KeyEvent, now: Duration) -> Option<Effect> {
        self.last_key_at = now;
        self.shown_since.retain(|_, since| since.is_none());
        let with_control = key.modifiers.contains(KeyModifiers::CONTROL);
        match (self.popup.take(), key.code) {
            (_, KeyCode::Char('c')) if with_control => Some(Effect::Quit),
            (Some(Popup::Form(form)), _) => self.fill(form, key.code, with_control),
            (popup, KeyCode::PageDown | KeyCode::PageUp) => {
                self.scroll =
                    self.scroll.saturating_add_signed(if key.code == KeyCode::PageDown { 5 } else { -5 });
                self.popup = popup;
                None
            }
            (Some(Popup::Confirm { purpose, call, .. }), KeyCode::Char('y')) => {
                Some(Effect::Ask(purpose, call))
            }
            (Some(_), KeyCode::Char('f')) => self.navigate(key.code),
            (Some(_), _) => None,
            (None, code) => {
                self.notice.clear();
                self.navigate(code)
            }
        }
    }

    fn navigate(&mut self, code: KeyCode) -> Option<Effect> {
        let place = VIEWS.iter().position(|view| *view == self.view).unwrap_or(0);
        let view = match code {
            KeyCode::Char(digit @ '1'..='9') => digit as usize - '1' as usize,
            KeyCode::Tab | KeyCode::Right => (place + 1) % VIEWS.len(),
            KeyCode::BackTab | KeyCode::Left => (place + VIEWS.len() - 1) % VIEWS.len(),
            KeyCode::Up | KeyCode::Down => {
                let position =
                    self.position().saturating_add_signed(if code == KeyCode::Down { 1 } else { -1 });
                self.selected = self.rows().get(position).map(|row| identity(row)).or(self.selected.take());
                return None;
            }
            KeyCode::Enter if matches!(self.view, View::Tokens | View::Networks | View::History) => {
                return self.obey(self.view.own_keys()[0].1);
            }
            // Ctrl+M comes here as `m`, on a terminal that can tell it from Enter.
            KeyCode::Char(typed) => return self.obey(self.view.keys().find(|(key, ..)| *key == typed)?.1),
            _ => return None,
        };
        (self.view, self.selected) = (VIEWS[view], None);
        self.ask_preview().filter(|_| self.view == View::Bootstrap)
    }

    fn ask_preview(&mut self) -> Option<Effect> {
        self.preview = Value::Null;
        let call =
            Call::Admin(AdminCall::Preview(Box::new(Change::Several { changes: self.drafts.clone() })));
        (!self.drafts.is_empty()).then(|| Effect::Ask(Purpose::Preview, Box::new(call)))
    }

    fn obey(&mut self, command: Command) -> Option<Effect> {
        let form = |subject| Popup::Form(Form::new(subject));
        let confirm = |question: String, done, change| Popup::Confirm {
            question,
            about: None,
            purpose: Purpose::Act(done),
            call: changing(change),
        };
        self.popup = Some(match (command, self.view) {
            (Command::Quit, _) => return Some(Effect::Quit),
            (Command::Lock, _) => return self.lock(),
            (Command::Freeze, _) => {
                return Some(Effect::Ask(
                    Purpose::Act("Frozen. What is signed can still settle."),
                    changing(Change::Freeze { agent: None, wallet: None }),
                ));
            }
            (Command::Unfreeze, _) => confirm(
                "Let agents sign again?".into(),
                "Unfrozen.",
                Change::Unfreeze { agent: None, wallet: None },
            ),
            (Command::Help, _) => Popup::Help,
            (Command::Approve, _) => {
                let request = self.row()?;
                if self.shown_since.get(&identity(&request)) != Some(&None) {
                    self.notice = "This request has only just been shown. Read it, and press a again.".into();
                    return None;
                }
                let call = deciding(&request, Verdict::Approve, None)?;
                Popup::Confirm {
                    question: "Approve this?".into(),
                    about: Some(request),
                    purpose: Purpose::Act("Approved."),
                    call,
                }
            }
            (Command::Reject, _) => form(Subject::Rejection(self.row()?)),
            (Command::Edit, View::Tokens) => form(Subject::Limits(self.row()?)),
            (Command::Edit, _) => form(Subject::Network(Some(self.row()?))),
            (Command::New, View::Tokens) => form(Subject::NewToken),
            (Command::New, _) => form(Subject::Network(None)),
            (Command::AddApproval, _) => form(Subject::Approval(self.row()?)),
            (Command::Pause, View::Schedules) => {
                let schedule = self.row()?;
                let action = if schedule["status"] == "paused" {
                    ScheduleAction::Resume
                } else {
                    ScheduleAction::Pause
                };
                return Some(Effect::Ask(
                    Purpose::Act("Saved."),
                    changing(Change::SteerSchedule { name: text(&schedule["id"]), action }),
                ));
            }
            (Command::Revoke, View::Schedules) => {
                let schedule = self.row()?;
                let cancel =
                    Change::SteerSchedule { name: text(&schedule["id"]), action: ScheduleAction::Cancel };
                confirm(format!("Cancel {} for good?", text(&schedule["name"])), "Cancelled.", cancel)
            }
            (Command::Pause, _) => {
                let agent = self.row()?;
                let change = Change::PauseAgent {
                    agent: text(&agent["agent_key_id"]),
                    paused: agent["status"] != "paused",
                };
                return Some(Effect::Ask(Purpose::Act("Saved."), changing(change)));
            }
            (Command::Revoke, _) => {
                let agent = self.row()?;
                confirm(
                    format!("Revoke {} for good?", text(&agent["name"])),
                    "Revoked.",
                    Change::RevokeAgent { agent: text(&agent["agent_key_id"]) },
                )
            }
            (Command::Filter, _) => form(Subject::Filter),
            (Command::Detail, _) => Popup::Detail(self.row()?),
            (Command::Apply, _) if self.preview["changes"].is_array() => {
                return Some(Effect::Ask(
                    Purpose::Apply,
                    changing(Change::Several { changes: self.drafts.clone() }),
                ))
                .inspect(|_| self.preview = Value::Null);
            }
            (Command::Apply, _) => return None,
            (Command::Discard, _) => {
                self.drafts.pop();
                return self.ask_preview();
            }
        });
        None
    }

    fn fill(&mut self, mut form: Form, code: KeyCode, with_control: bool) -> Option<Effect> {
        let mut effect = None;
        match (code, form.subject.clone()) {
            (KeyCode::Enter, Subject::Password) => {
                effect = Some(Effect::Unlock(Secret::new(&form.fields[0].value)));
                form = Form::new(Subject::Password);
            }
            (KeyCode::Esc, Subject::Password) => {}
            (KeyCode::Esc, _) => return None,
            (KeyCode::Enter, Subject::Filter) => {
                self.filter = form.value("Words").unwrap_or_default();
                return None;
            }
            (KeyCode::Enter, Subject::Rejection(request)) => {
                return deciding(&request, Verdict::Reject, form.value("Reason"))
                    .map(|call| Effect::Ask(Purpose::Act("Rejected."), call));
            }
            (KeyCode::Enter, _) => match form.change() {
                Ok(change) => {
                    self.drafts.extend(change);
                    self.notice = "Saved as a draft. Press 7 to review and apply the drafts.".into();
                    return None;
                }
                Err(error) => form.error = Some(explained(&error)),
            },
            (KeyCode::Char('m'), Subject::Limits(token)) if with_control => match form.change() {
                Ok(change) => {
                    self.drafts.extend(change);
                    form = Form::new(Subject::Approval(token));
                }
                Err(error) => form.error = Some(explained(&error)),
            },
            _ => form.edit(code, with_control),
        }
        self.popup = Some(Popup::Form(form));
        effect
    }
}
