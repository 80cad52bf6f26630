//! What lies over a screen. While one is open, only its own keys work, and `f` outside a form.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::Clear;

use super::{boxed, details, paragraph, tint};
use crate::app::{App, Popup};
use crate::data::text;
use crate::form::{Form, Subject};

fn form_lines(app: &App, form: &Form) -> Vec<Line<'static>> {
    let fields = form.fields.iter().enumerate().map(|(index, field)| {
        let typed = if app.is_locked() {
            "•".repeat(field.value.chars().count())
        } else {
            text(&field.value.as_str().into())
        };
        let (marker, cursor) = if index == form.focus { ('>', "_") } else { (' ', "") };
        let blank = if typed.is_empty() && !field.blank.is_empty() {
            format!(" (blank: {})", field.blank)
        } else {
            String::new()
        };
        Line::from(vec![
            Span::from(format!("{marker} {:21}", field.label)).bold(),
            Span::from(typed + cursor),
            Span::from(blank).dim(),
        ])
    });
    fields.chain(form.error.clone().map(|error| Line::styled(error, tint(app, Color::Red)))).collect()
}

/// Returns the keys for the footer.
pub fn draw(frame: &mut Frame, app: &App, popup: &Popup, area: Rect) -> String {
    let (title, lines, keys) = match popup {
        Popup::Form(form) => {
            let keys = match form.subject {
                Subject::Password => "Enter unlock  Ctrl+C quit",
                Subject::Limits(_) => "Enter save  Tab next  Ctrl+U clear  Ctrl+M manual approval  Esc back",
                _ => "Enter save  Tab next  Ctrl+U clear  Esc back",
            };
            (form.title.clone(), form_lines(app, form), keys)
        }
        Popup::Confirm { question, about, .. } => (
            question.clone(),
            about.as_ref().map(details::request).unwrap_or_default(),
            "y yes  PgDn more  any other key: no",
        ),
        Popup::Detail(payment) => {
            ("Payment".into(), details::payment(payment), "PgDn more  any other key: back")
        }
        Popup::Help => {
            let moving = ["1-9, Tab, ←, →  screens", "↑, ↓  rows", "PgUp, PgDn  scroll"].map(Line::from);
            (
                "Keys".into(),
                app.view
                    .keys()
                    .map(|(key, _, label)| format!("{key}  {label}").into())
                    .chain(moving)
                    .collect(),
                "any key: back",
            )
        }
    };
    frame.render_widget(Clear, area);
    frame.render_widget(paragraph(lines, app).block(boxed(&title)), area);
    keys.into()
}
