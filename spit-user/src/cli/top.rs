//! `spit top`.

use super::output::{Output, table};
use crate::api::control::Request;
use crate::api::control::client::Client;
use crate::api::control::replies::{Caller, Status};
use crate::text::{grouped, printable};
use anyhow::Result;
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{Print, PrintStyledContent, Stylize};
use crossterm::terminal::{
    self, Clear, ClearType, DisableLineWrap, EnableLineWrap, EnterAlternateScreen,
    LeaveAlternateScreen,
};
use crossterm::{cursor, execute, queue};
use signal_hook::consts::{SIGINT, SIGTERM};
use spit_detect::Assessment;
use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use unicode_width::UnicodeWidthStr;

const REFRESH: Duration = Duration::from_secs(1);
/// The lines above the first caller.
const HEAD: usize = 4;
/// Where there is no terminal to ask.
pub const WIDTH: usize = 80;
const LEGEND: &str = "\n\nAT is the address that it rings from, and SEEN is what its calls were like.\n\
                      RISK is its score, and after the slash the score that would block it.\n\
                      `spit explain CALLER` has the rest.";

#[derive(Debug, clap::Args)]
pub struct Flags {
    /// Print once and end, as when the output is no terminal
    #[arg(long)]
    once: bool,
    /// The callers to print with --once or --json
    #[arg(long, short = 'n', value_name = "N", default_value_t = 20)]
    count: usize,
}

/// Gives the terminal back when it is dropped.
struct Screen;

impl Screen {
    fn take() -> Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self;
        execute!(io::stdout(), EnterAlternateScreen, DisableLineWrap, cursor::Hide)?;
        Ok(screen)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), cursor::Show, EnableLineWrap, LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

/// To so many columns, of which a Chinese character takes two.
fn shortened(text: &str, width: usize) -> String {
    let text = printable(text);
    if text.width() <= width {
        return text;
    }
    let ends = text.char_indices().map(|(end, _)| end);
    let end = ends.take_while(|end| text[..*end].width() < width).last().unwrap_or(0);
    format!("{}…", &text[..end])
}

pub fn callers_text(callers: &[Caller], width: usize) -> String {
    let row = |caller: &Caller| {
        let evidence: Option<&Assessment> = caller.evidence.as_ref();
        let score = evidence.and_then(|evidence| {
            Some(format!("{:.1}/{:.1}", evidence.score?, evidence.threshold?))
        });
        [
            shortened(&caller.identity, width * 3 / 10),
            shortened(&caller.source, width / 4),
            if caller.blocked_until.is_some() { "blocked" } else { "" }.to_owned(),
            score.unwrap_or("-".to_owned()),
            evidence.map(|evidence| evidence.summary.clone()).unwrap_or_default(),
        ]
    };
    let text = table(["CALLER", "AT", "STATE", ">RISK", "SEEN"], callers.iter().map(row));
    text.lines().map(|line| shortened(line, width)).collect::<Vec<String>>().join("\n")
}

fn draw(status: &Status, callers: &[Caller], width: usize) -> Result<()> {
    let alarms: String = status.alarms.iter().map(|alarm| format!("; ALARM: {alarm}")).collect();
    let totals = format!(
        "{} calls ended, {} blocked by the detectors{alarms}; q quits",
        grouped(status.calls_finished),
        grouped(status.learned_blocks)
    );
    let text = format!(
        "{}\n{totals}\n\n{}{LEGEND}",
        shortened(&status.summary, width),
        callers_text(callers, width)
    );
    let mut out = io::BufWriter::new(io::stdout().lock());
    for (number, line) in text.lines().enumerate() {
        let line: String = line.chars().take(width).collect();
        queue!(out, cursor::MoveTo(0, number as u16), Clear(ClearType::CurrentLine))?;
        match number.checked_sub(HEAD).and_then(|at| callers.get(at)) {
            Some(caller) if caller.blocked_until.is_some() => {
                queue!(out, PrintStyledContent(line.red()))?
            }
            None if number == HEAD - 1 => {
                queue!(out, PrintStyledContent(format!("{line:width$}").reverse()))?
            }
            _ => queue!(out, Print(line))?,
        }
    }
    if text.lines().count() < terminal::size()?.1.into() {
        queue!(out, cursor::MoveToNextLine(1), Clear(ClearType::FromCursorDown))?;
    }
    Ok(out.flush()?)
}

pub fn run(client: &mut Client, flags: &Flags, output: Output) -> Result<()> {
    if flags.once || output.json || !io::stdout().is_terminal() {
        let callers: Vec<Caller> = client.ask(&Request::Top { count: flags.count })?;
        let width = terminal::size()
            .ok()
            .filter(|_| io::stdout().is_terminal())
            .map_or(WIDTH, |size| size.0.into());
        return output.show(&callers, || callers_text(&callers, width) + LEGEND);
    }
    let is_ended: Arc<AtomicBool> = Arc::default();
    for signal in [SIGINT, SIGTERM] {
        // A second signal ends it even while it waits for the daemon.
        signal_hook::flag::register_conditional_default(signal, is_ended.clone())?;
        signal_hook::flag::register(signal, is_ended.clone())?;
    }
    let _screen = Screen::take()?;
    while !is_ended.load(Ordering::Relaxed) {
        let (width, height) = terminal::size()?;
        let callers: Vec<Caller> = client.ask(&Request::Top {
            count: usize::from(height).saturating_sub(HEAD + LEGEND.lines().count()),
        })?;
        draw(&client.ask(&Request::Status)?, &callers, width.into())?;
        if event::poll(REFRESH)?
            && let Event::Key(key) = event::read()?
            && (matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
                || (key.code, key.modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL))
        {
            break;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::shortened;

    #[test]
    fn text_is_cut_by_its_columns() {
        let cut = [("abcde", 5), ("abcdef", 5), ("山田太郎", 8), ("山田太郎", 7), ("山田太郎", 6)];
        let cut = cut.map(|(text, width)| shortened(text, width));
        assert_eq!(cut, ["abcde", "abcd…", "山田太郎", "山田太…", "山田…"]);
    }
}
