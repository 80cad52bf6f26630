//! Drawing. It reads the state and changes nothing.

mod details;
mod overview;
mod popup;

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Paragraph, Row, Table, TableState, Wrap};
use serde_json::Value;

use crate::app::App;
use crate::data::{Topic, list, text, time};
use crate::keys::{VIEWS, View};

fn tint(app: &App, colour: Color) -> Style {
    if app.in_colour { Style::new().fg(colour) } else { Style::new() }
}

fn boxed(title: &str) -> Block<'static> {
    Block::bordered().title(format!(" {title} "))
}

fn paragraph(lines: Vec<Line<'static>>, app: &App) -> Paragraph<'static> {
    Paragraph::new(lines).wrap(Wrap { trim: false }).scroll((app.scroll, 0))
}

pub fn draw(frame: &mut Frame, app: &App) {
    let [tabs, body, notice, footer] = Layout::vertical([
        Constraint::Length(1),
        Constraint::Fill(1),
        Constraint::Length(1),
        Constraint::Length(1),
    ])
    .areas(frame.area());
    if !app.is_locked() {
        frame.render_widget(tab_line(app, tabs.width), tabs);
        draw_view(frame, app, body);
        frame.render_widget(notice_line(app), notice);
    }
    let keys = match &app.popup {
        Some(open) => popup::draw(frame, app, open, body),
        None => app.view.keys().map(|(key, _, label)| format!("{key} {label}  ")).collect(),
    };
    frame.render_widget(Line::from(keys).dim(), footer);
}

fn tab_name(view: View, width: u16) -> String {
    match view {
        _ if width >= 110 => format!("{view:?}"),
        View::Overview => "Home".into(),
        View::Approvals => "Inbox".into(),
        View::Networks => "Nets".into(),
        View::Bootstrap => "Drafts".into(),
        View::Schedules => "Sched".into(),
        _ => format!("{view:?}"),
    }
}

fn tab_line(app: &App, width: u16) -> Line<'static> {
    let tab = |(index, view): (usize, &View)| {
        let count = match view {
            View::Approvals => app.data.rows(Topic::Approvals).len(),
            View::Bootstrap => app.drafts.len(),
            _ => 0,
        };
        let label = Span::from(format!(
            "{}{}{}",
            index + 1,
            if count > 0 { '*' } else { ' ' },
            tab_name(*view, width)
        ));
        let label = if count > 0 { label.style(tint(app, Color::Yellow)).bold() } else { label };
        [if *view == app.view { label.reversed() } else { label }, Span::from(" ")]
    };
    VIEWS.iter().enumerate().flat_map(tab).collect()
}

fn notice_line(app: &App) -> Line<'static> {
    let state = match app.data.get(Topic::Status)["frozen"] == true {
        _ if !app.is_connected => "NO DAEMON: trying again. ",
        true => "FROZEN ",
        false => "",
    };
    let notice = match app.data.get(Topic::Status)["problems"][0]["message"].as_str() {
        Some(problem) if app.notice.is_empty() => agentpay_protocol::text::printable(problem, 300),
        _ => app.notice.clone(),
    };
    Line::from(vec![Span::styled(state, tint(app, Color::Red)).bold(), Span::from(notice)])
}

/// Columns are a heading, a key and a width; 0 takes what is left.
fn table(frame: &mut Frame, app: &App, area: Rect, title: &str, columns: &[(&str, &str, u16)]) {
    let cell = |row: &Value, key: &str| match key {
        "created_at" | "at" => time(&row[key]),
        "next_run" => crate::data::date_and_time(&row[key]),
        // A request that is no payment has these in its intent.
        "description" => text(row.get(key).unwrap_or(&row["intent"]["changes"][0])),
        _ => text(row.get(key).unwrap_or(&row["intent"][key])),
    };
    let rows = app.rows().into_iter().map(|row| Row::new(columns.iter().map(|(_, key, _)| cell(row, key))));
    let widths = columns
        .iter()
        .map(|(.., width)| if *width == 0 { Constraint::Fill(1) } else { Constraint::Length(*width) });
    let table = Table::new(rows, widths)
        .header(Row::new(columns.iter().map(|(heading, ..)| heading.to_string())).bold());
    let table = table.block(boxed(title)).row_highlight_style(Style::new().reversed()).highlight_symbol("> ");
    frame.render_stateful_widget(table, area, &mut TableState::new().with_selected(app.position()));
}

/// A table, and below it the selected row in full.
fn with_detail(
    frame: &mut Frame,
    app: &App,
    area: Rect,
    columns: &[(&str, &str, u16)],
    detail: fn(&Value) -> Vec<Line<'static>>,
) {
    let [above, below] = Layout::vertical([Constraint::Fill(1), Constraint::Length(8)]).areas(area);
    table(frame, app, above, &format!("{:?}", app.view), columns);
    frame.render_widget(
        paragraph(app.row().as_ref().map(detail).unwrap_or_default(), app).block(Block::bordered()),
        below,
    );
}

fn draw_view(frame: &mut Frame, app: &App, area: Rect) {
    let columns: &[(&str, &str, u16)] = match app.view {
        View::Overview => return overview::draw(frame, app, area),
        View::Bootstrap => {
            return frame
                .render_widget(paragraph(drafts(app), app).block(boxed("Drafts: + new, ~ changed")), area);
        }
        View::Approvals => {
            let Some(request) = app.row() else {
                return frame.render_widget(
                    Paragraph::new("Nothing waits for approval.").block(boxed("Inbox")),
                    area,
                );
            };
            let height = app.rows().len().min(3) as u16 + 3;
            let [inbox, detail] =
                Layout::vertical([Constraint::Length(height), Constraint::Fill(1)]).areas(area);
            let title = format!("Inbox: {} of {}", app.position() + 1, app.rows().len());
            table(
                frame,
                app,
                inbox,
                &title,
                &[("Asked (UTC)", "created_at", 11), ("Agent", "agent", 14), ("Wants to", "description", 0)],
            );
            return frame.render_widget(
                paragraph(details::request(&request), app).block(boxed("Request (PgDn scrolls)")),
                detail,
            );
        }
        View::Schedules => {
            let columns = [
                ("Name", "name", 0),
                ("Status", "status", 8),
                ("Amount", "amount", 12),
                ("Asset", "asset", 6),
                ("Next (UTC)", "next_run", 16),
                ("Last", "last_status", 10),
            ];
            return with_detail(frame, app, area, &columns, details::schedule);
        }
        View::Alerts => {
            let columns = [("Time (UTC)", "at", 11), ("Kind", "kind", 17), ("Message", "message", 0)];
            return with_detail(frame, app, area, &columns, |alert| vec![text(&alert["message"]).into()]);
        }
        View::Tokens => &[
            ("Key", "key", 10),
            ("Network", "network", 13),
            ("Symbol", "symbol", 8),
            ("Per payment", "per_tx", 0),
            ("Daily", "daily", 0),
            ("Weekly", "weekly", 0),
        ],
        View::Networks => &[
            ("Key", "key", 13),
            ("Chain id", "chain_id", 10),
            ("Depth", "confirmations", 5),
            ("Daily fees", "daily_gas", 10),
            ("Endpoints", "rpc_urls", 0),
        ],
        View::Agents => &[
            ("Name", "name", 18),
            ("Status", "status", 7),
            ("Wallet", "wallet", 10),
            ("Groups", "groups", 10),
            ("Scopes", "scopes", 0),
        ],
        View::History => &[
            ("Time (UTC)", "created_at", 11),
            ("Agent", "agent", 10),
            ("Status", "status", 16),
            ("Payment", "description", 0),
        ],
    };
    let filter = if app.view == View::History && !app.filter.is_empty() {
        format!(": {}", text(&app.filter.as_str().into()))
    } else {
        String::new()
    };
    table(frame, app, area, &format!("{:?}{filter}", app.view), columns);
}

fn drafts(app: &App) -> Vec<Line<'static>> {
    if app.drafts.is_empty() {
        return vec![
            "No drafts. What you save under Tokens and Networks waits here until you apply it.".into(),
        ];
    }
    let changes = list(&app.preview["changes"])
        .iter()
        .map(|change| Line::styled(text(change), tint(app, Color::Green)));
    let warnings = list(&app.preview["warnings"])
        .iter()
        .map(|warning| Line::styled(format!("warning: {}", text(warning)), tint(app, Color::Yellow)));
    let error = app
        .preview
        .get("error")
        .map(|error| Line::styled(format!("error: {}", text(error)), tint(app, Color::Red)));
    [format!("{} draft(s); x discards the last.", app.drafts.len()).into()]
        .into_iter()
        .chain(changes)
        .chain(warnings)
        .chain(error)
        .collect()
}
