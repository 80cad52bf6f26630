use std::time::Duration;

use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use ratatui::style::Color;
use serde_json::{Value, json};

use crate::app::{App, Effect};
use crate::data::{Purpose, Topic, Update};

const PAYEE: &str = "0x70997970C51812dc3A010C7d01b50e0d17dc79C8";

fn request(number: u8) -> Value {
    let id = format!("00000000-0000-4000-8000-00000000000{number}");
    let (reasons, memo) = (["pocket money: 75 is above 10"], "ticket\u{1b}[2J\u{202e}");
    let summary = json!({
        "command": "transfer", "description": format!("send 75 USDC to {PAYEE}"), "chain_id": 8453, "network_name": "base",
        "from": "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266", "asset": "USDC", "asset_id": "erc20:0x1", "decimals": 6,
        "amount": "75", "amount_wei": "75000000", "counterparty": PAYEE,
    });
    let intent = json!({
        "agent": "research", "summary": summary, "broadcast": true, "max_fee": "0.0001", "fee_asset": "ETH",
        "fee_limit": "0.001", "reasons": reasons, "agent_says": { "memo": memo },
    });
    let budget = json!({
        "rule": "pocket money", "asset": "USDC", "window": "daily", "limit": "100", "used": "95", "remaining": "5",
        "held": "0", "kind": "amount",
    });
    let mut request = json!({
        "id": id, "payment_id": id, "status": "pending", "created_at": "2027-01-15T08:00:00Z",
        "expires_at": "2027-01-16T08:00:00Z", "reasons": reasons, "needs": [], "approved_by": [], "intent": intent,
        "agent": "research", "agent_key_id": id, "recipient": PAYEE, "recipient_is": "new", "broadcast": true,
        "max_fee": "0.0001", "fee_asset": "ETH", "memo": memo, "budget_after": [budget],
    });
    agentpay_protocol::shown::extend(&mut request, summary);
    request
}

fn app(in_colour: bool) -> App {
    let payment = |hour: u8, amount: &str| {
        let (at, description) =
            (format!("2027-01-15T0{hour}:00:00Z"), format!("send {amount} USDC to {PAYEE}"));
        json!({ "payment_id": hour, "created_at": at, "agent": "research", "status": "confirmed", "amount": amount, "asset": "USDC", "description": description })
    };
    let mut app = App::new(Duration::from_secs(300), in_colour);
    app.data.0.extend([
        (Topic::Approvals, json!([request(1)])),
        (Topic::Balances, json!([{ "wallet": "main", "network": "base", "asset": "USDC", "amount": "480" }, { "wallet": "main", "network": "base", "asset": "ETH", "amount": null }])),
        (Topic::Budgets, json!([{ "rule": "pocket money", "window": "daily", "asset": "USDC", "used": "20", "limit": "100" }])),
        (Topic::Payments, json!([payment(7, "15"), payment(2, "5")])),
        (Topic::Alerts, json!([{ "at": "2027-01-15T07:30:00Z", "kind": "stuck", "message": "a payment is stuck" }])),
        (Topic::Schedules, json!([{ "id": 1, "name": "rent", "status": "active", "agent": "research", "network": "base", "asset": "USDC", "to": PAYEE, "amount": "50", "repeats": "monthly from 2027-01-31T09:00:00 UTC, with no end", "next_run": "2027-01-31T09:00:00Z", "next_runs": ["2027-01-31T09:00:00Z", "2027-02-28T09:00:00Z"], "runs_made": 0, "runs_missed": 0 }])),
        (Topic::Tokens, json!([{ "key": "usdc", "network": "base", "chain_id": 8453, "symbol": "USDC", "decimals": 6, "daily": "100" }])),
        (Topic::Networks, json!([{ "key": "base", "chain_id": 8453, "confirmations": 6000, "daily_gas": "0.01", "rpc_urls": ["https://node.example"] }])),
        (Topic::Agents, json!([{ "name": "research", "status": "active", "wallet": "main", "scopes": ["read", "transfer"] }])),
    ]);
    app
}

fn type_at(app: &mut App, keys: &str, milliseconds: u64) -> Vec<Effect> {
    let code = |key| match key {
        '\n' => KeyCode::Enter,
        '\t' => KeyCode::Tab,
        other => KeyCode::Char(other),
    };
    keys.chars().filter_map(|key| app.press(code(key).into(), Duration::from_millis(milliseconds))).collect()
}

fn drawn(app: &App, width: u16, height: u16) -> TestBackend {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| crate::draw::draw(frame, app)).unwrap();
    terminal.backend().clone()
}

#[test]
fn every_view_fits_80_by_24_and_has_no_colour_when_told_so() {
    let views = [
        ("overview", "1"),
        ("approvals", "2"),
        ("tokens", "3"),
        ("limits", "3e"),
        ("manual_approval", "3m\n"),
        ("networks", "4"),
        ("agents", "5"),
        ("history", "6/15\n"),
        ("payment", "6d"),
        ("bootstrap", "3e9\n7"),
        ("schedules", "8"),
        ("alerts", "9"),
        ("help", "2?"),
        ("locked", "lsecret"),
    ];
    for (name, keys) in views {
        let mut app = app(false);
        type_at(&mut app, keys, 0);
        app.update(Update::Answer(
            Purpose::Preview,
            Ok(json!({ "changes": ["~ rule \"usdc on base\": per_tx none → 9"] })),
        ));
        let screen = drawn(&app, 80, 24);
        assert!(
            screen.buffer().content().iter().all(|cell| cell.fg == Color::Reset && cell.bg == Color::Reset),
            "{name}"
        );
        insta::assert_snapshot!(name, screen);
        [(1, 1), (20, 5), (250, 70)].into_iter().for_each(|(width, height)| drop(drawn(&app, width, height)));
    }
}

#[test]
fn a_request_that_arrives_while_keys_are_pressed_is_never_the_one_approved() {
    let mut app = app(true);
    app.update(Update::News(Topic::Approvals, Ok(json!([]))));
    type_at(&mut app, "2", 0);
    app.update(Update::News(Topic::Approvals, Ok(json!([request(1)]))));
    for milliseconds in (0..5_000).step_by(400) {
        app.rest(Duration::from_millis(milliseconds));
        assert!(type_at(&mut app, "ay", milliseconds + 300).is_empty());
    }
    [6, 7].into_iter().for_each(|seconds| drop(app.rest(Duration::from_secs(seconds))));
    type_at(&mut app, "a", 7_100);
    app.update(Update::News(Topic::Approvals, Ok(json!([request(2)]))));
    let [Effect::Ask(_, call)] = &type_at(&mut app, "yay", 7_200)[..] else { panic!("not exactly one call") };
    assert_eq!(json!(call)["params"]["params"]["approval_request_id"], request(1)["id"]);
}

#[test]
fn a_request_and_its_confirmation_are_shown_from_their_top() {
    let mut app = app(true);
    let shows_the_amount = |app: &App| drawn(app, 80, 24).to_string().contains("amount    75 USDC");
    type_at(&mut app, "2", 0);
    app.press(KeyCode::PageDown.into(), Duration::ZERO);
    assert!(!shows_the_amount(&app));
    app.update(Update::News(Topic::Approvals, Ok(json!([request(2)]))));
    assert!(shows_the_amount(&app));

    app.press(KeyCode::PageDown.into(), Duration::ZERO);
    [1, 3].into_iter().for_each(|seconds| drop(app.rest(Duration::from_secs(seconds))));
    type_at(&mut app, "a", 3_100);
    assert!(app.popup.is_some() && shows_the_amount(&app));
}

#[test]
fn ctrl_m_adds_a_manual_approval_in_token_units() {
    let mut app = app(true);
    type_at(&mut app, "3", 0);
    app.press(KeyEvent::new(KeyCode::Char('m'), KeyModifiers::CONTROL), Duration::ZERO);
    type_at(&mut app, "\t\t2.5\n", 0);
    let draft = json!(app.drafts[0]);
    assert_eq!(
        (&draft["min_amount_wei"], &draft["max_amount_wei"], &draft["recipient"]),
        (&json!("0"), &json!("2500000"), &Value::Null)
    );
}

#[test]
fn it_locks_when_idle_and_then_obeys_no_key() {
    let mut app = app(true);
    assert!(app.rest(Duration::from_secs(299)).is_none());
    assert!(matches!(app.rest(Duration::from_secs(300)), Some(Effect::Lock)));
    assert!(type_at(&mut app, "2ayuy", 301_000).is_empty() && app.data.0.is_empty());
}
