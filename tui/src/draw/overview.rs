//! The first screen: where the money is, and where it is going.

use agentpay_protocol::Amount;
use jiff::{SignedDuration, Timestamp};
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::Color;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, Sparkline};
use serde_json::Value;

use super::{boxed, tint};
use crate::app::App;
use crate::data::{Topic, amount, text, time};

const GAUGE_WIDTH: usize = 20;
const HOURS: i64 = 24;

/// Cut to a width, with a mark where it is cut.
fn fitted(text: &str, width: usize) -> String {
    if text.chars().count() <= width {
        text.into()
    } else {
        text.chars().take(width.saturating_sub(1)).chain(['…']).collect()
    }
}

/// An amount with at most six decimals.
fn short(amount: &str) -> String {
    fitted(amount, amount.find('.').map_or(usize::MAX, |point| point + 8))
}

fn gauge(app: &App, budget: &Value) -> Line<'static> {
    let percent = usize::from(amount(&budget["used"]).percent_of(amount(&budget["limit"])));
    let filled = (percent * GAUGE_WIDTH).div_ceil(100);
    let colour = match percent {
        100.. => Color::Red,
        80.. => Color::Yellow,
        _ => Color::Green,
    };
    let field = |key: &str| text(&budget[key]);
    Line::from(vec![
        Span::from(format!("{:18.18} {:8.8}", field("rule"), field("window"))),
        Span::styled(
            format!("{}{}", "█".repeat(filled), "░".repeat(GAUGE_WIDTH - filled)),
            tint(app, colour),
        ),
        Span::from(format!(" {} of {} {}", short(&field("used")), field("limit"), field("asset"))),
    ])
}

/// The newest paid asset, by the hour, over the day that ends with its newest payment.
fn spending(app: &App, width: u16) -> (String, Vec<u64>) {
    let paid = || {
        app.data
            .rows(Topic::Payments)
            .iter()
            .filter(|it| it["status"] == "confirmed" && it["agent"].is_string())
    };
    let at = |payment: &Value| text(&payment["created_at"]).parse::<Timestamp>().unwrap_or_default();
    let Some(newest) = paid().next() else { return ("Spending".into(), Vec::new()) };
    let in_hour = |ago: i64| {
        let is_then =
            |it: &&Value| at(newest).duration_since(at(it)).max(SignedDuration::ZERO).as_hours() == ago;
        paid()
            .filter(|it| it["asset"] == newest["asset"])
            .filter(is_then)
            .map(|it| amount(&it["amount"]))
            .sum::<Amount>()
    };
    let hours: Vec<Amount> = (0..HOURS).rev().map(in_hour).collect();
    let (most, total) =
        (hours.iter().max().copied().unwrap_or_default(), hours.iter().copied().sum::<Amount>());
    let columns = usize::from(width.saturating_sub(2));
    let bars =
        (0..columns).map(|column| hours[((column + 1) * hours.len() - 1) / columns].percent_of(most).into());
    (format!("{total} {} in 24 h to {}", text(&newest["asset"]), time(&newest["created_at"])), bars.collect())
}

pub fn draw(frame: &mut Frame, app: &App, area: Rect) {
    let lines = |topic, most, line: &dyn Fn(&Value) -> Line<'static>| {
        app.data.rows(topic).iter().take(most).map(line).collect::<Vec<_>>()
    };
    let budgets = lines(Topic::Budgets, usize::from(area.height / 4), &|budget| gauge(app, budget));
    let alerts = lines(Topic::Alerts, 2, &|alert| {
        Line::styled(
            format!(
                "{} {}",
                time(&alert["at"]),
                fitted(&text(&alert["message"]), area.width.saturating_sub(14).into())
            ),
            tint(app, Color::Red),
        )
    });
    let alerts_height = if alerts.is_empty() { 0 } else { alerts.len() as u16 + 2 };
    let [top, middle, bottom, last] = Layout::vertical([
        Length((app.data.rows(Topic::Balances).len() as u16).min(area.height / 4).max(4) + 2),
        Length(budgets.len().max(1) as u16 + 2),
        Fill(1),
        Length(alerts_height),
    ])
    .areas(area);
    let [left, right] = Layout::horizontal([Fill(1), Fill(1)]).areas(top);

    let balance = |it: &Value| {
        format!(
            "{:7.7} {:8.8} {} {}",
            text(&it["wallet"]),
            text(&it["network"]),
            it["amount"].as_str().map_or("?".into(), |_| short(&text(&it["amount"]))),
            text(&it["asset"])
        )
        .into()
    };
    let balances = lines(Topic::Balances, usize::from(left.height.saturating_sub(2)), &balance);
    let shown = format!("Balances: {} of {}", balances.len(), app.data.rows(Topic::Balances).len());
    frame.render_widget(Paragraph::new(balances).block(boxed(&shown)), left);
    let (title, bars) = spending(app, right.width);
    frame.render_widget(
        Sparkline::default().data(bars).max(100).style(tint(app, Color::Cyan)).block(boxed(&title)),
        right,
    );
    let shown = format!("Budgets: {} of {}", budgets.len(), app.data.rows(Topic::Budgets).len());
    frame.render_widget(Paragraph::new(budgets).block(boxed(&shown)), middle);
    let room = usize::from(bottom.width.saturating_sub(33));
    let payment = |it: &Value| {
        format!(
            "{} {:8.8} {:9.9} {}",
            time(&it["created_at"]),
            text(&it["agent"]),
            text(&it["status"]).replace("_approval", ""),
            fitted(&text(&it["description"]), room)
        )
        .into()
    };
    frame.render_widget(
        Paragraph::new(lines(Topic::Payments, area.height.into(), &payment)).block(boxed("Payments (UTC)")),
        bottom,
    );
    frame.render_widget(Paragraph::new(alerts).block(boxed("Alerts")), last);
}
