//! The admin's screens. [`App`] turns keys into effects and does no I/O; nor does drawing.

mod app;
mod data;
mod draw;
mod form;
mod keys;
mod link;
#[cfg(test)]
mod tests;

use std::sync::mpsc;
use std::time::{Duration, Instant};

use agentpay_protocol::client::Client;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::Home;
use agentpay_protocol::{Error, Period, Result};
use app::{App, Effect};
use link::Link;
use ratatui::crossterm::event::{
    self, Event, KeyEventKind, KeyboardEnhancementFlags, PopKeyboardEnhancementFlags,
    PushKeyboardEnhancementFlags,
};
use ratatui::crossterm::{execute, terminal};

const FRAME: Duration = Duration::from_millis(100);

/// Gives the terminal back, also while a panic unwinds.
struct Screen {
    tells_ctrl_m_from_enter: bool,
}

impl Drop for Screen {
    fn drop(&mut self) {
        if self.tells_ctrl_m_from_enter {
            let _ = execute!(std::io::stdout(), PopKeyboardEnhancementFlags);
        }
        ratatui::restore();
    }
}

pub fn run(home: &Home, password: Secret, lock_after: Period) -> Result<()> {
    Client::admin(home, &password)?;
    let mut terminal = ratatui::try_init().map_err(Error::internal)?;
    let flags = PushKeyboardEnhancementFlags(KeyboardEnhancementFlags::DISAMBIGUATE_ESCAPE_CODES);
    let enhanced = terminal::supports_keyboard_enhancement().unwrap_or(false)
        && execute!(std::io::stdout(), flags).is_ok();
    let _screen = Screen { tells_ctrl_m_from_enter: enhanced };
    let (sender, updates) = mpsc::channel();
    let mut link = Some(Link::open(home, password, &sender));
    let mut app = App::new(
        Duration::from_secs(lock_after.seconds()),
        std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
    );
    let started = Instant::now();
    loop {
        let mut effects: Vec<Effect> = updates.try_iter().flat_map(|update| app.update(update)).collect();
        terminal.draw(|frame| draw::draw(frame, &app)).map_err(Error::internal)?;
        match event::poll(FRAME)
            .and_then(|ready| ready.then(event::read).transpose())
            .map_err(Error::internal)?
        {
            Some(Event::Key(key)) if key.kind != KeyEventKind::Release => {
                effects.extend(app.press(key, started.elapsed()))
            }
            _ => effects.extend(app.rest(started.elapsed())),
        }
        for effect in effects {
            match effect {
                Effect::Quit => return Ok(()),
                Effect::Lock => link = None,
                Effect::Unlock(password) => link::try_password(home, password, &sender),
                Effect::Connect(password) => link = Some(Link::open(home, password, &sender)),
                Effect::Ask(purpose, call) => link.iter().for_each(|link| link.ask(purpose, (*call).clone())),
            }
        }
    }
}
