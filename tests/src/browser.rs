//! Chromium on the gateway, worked by WebDriver.

use crate::{Lab, Process, http, wait_for};
use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use std::process::Command;

const DRIVER: &str = "http://127.0.0.1:9515";
pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";

pub struct Browser<'a> {
    lab: &'a Lab,
    session: String,
    _driver: Process,
}

impl<'a> Browser<'a> {
    pub fn start(lab: &'a Lab) -> Result<Self> {
        let mut driver =
            lab.start(&lab.gateway, Command::new("chromedriver").arg("--port=9515"))?;
        driver.wait_for_port("tcp", 9515)?;
        let mut browser = Self { lab, session: "/session".to_owned(), _driver: driver };
        let flags = "--headless --no-sandbox --disable-gpu --disable-dev-shm-usage --no-proxy-server --disable-background-networking";
        let options: Value =
            json!({ "goog:chromeOptions": { "args": flags.split(' ').collect::<Vec<&str>>() } });
        let begun: Value =
            browser.ask("", json!({ "capabilities": { "alwaysMatch": options } }))?;
        browser.session +=
            &format!("/{}", begun["sessionId"].as_str().context("there is no session")?);
        Ok(browser)
    }

    fn ask(&self, path: &str, body: Value) -> Result<Value> {
        let url: String = format!("{DRIVER}{}{path}", self.session);
        let reply = http::request(&self.lab.gateway, "POST", &url, &["--json", &body.to_string()])?;
        ensure!(reply.status == 200, "{path} {body}: {}", reply.json()["value"]["message"]);
        Ok(reply.json()["value"].take())
    }

    pub fn open(&self, url: &str) -> Result<()> {
        self.ask("/url", json!({ "url": url })).map(drop)
    }

    pub fn set_width(&self, width: u32) -> Result<()> {
        let metrics: Value =
            json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        self.ask(
            "/goog/cdp/execute",
            json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": metrics }),
        )
        .map(drop)
    }

    /// The value of an expression in JavaScript.
    pub fn evaluate(&self, expression: &str) -> Result<Value> {
        self.ask("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// Waits until the page shows a text, and gives all that it shows.
    pub fn showing(&self, part: &str) -> Result<String> {
        let text = || {
            self.evaluate("document.body.innerText")
                .unwrap_or_default()
                .as_str()
                .unwrap_or_default()
                .to_owned()
        };
        wait_for(part, || Ok(Some(text()).filter(|text| text.contains(part)))).with_context(text)
    }

    fn element(&self, xpath: &str) -> Result<String> {
        let found: Value = self.ask("/element", json!({ "using": "xpath", "value": xpath }))?;
        let id = found.as_object().and_then(|fields| fields.values().next()?.as_str());
        Ok(format!("/element/{}", id.context("the element has no id")?))
    }

    /// The first link or button with this text or label.
    pub fn click(&self, label: &str) -> Result<()> {
        let element =
            self.element(&format!("(//a | //button)[. = '{label}' or @aria-label = '{label}']"))?;
        self.ask(&format!("{element}/click"), json!({})).map(drop)
    }

    pub fn fill(&self, field: &str, text: &str) -> Result<()> {
        let element =
            self.element(&format!("//input[@name = '{field}' and not(@type = 'hidden')]"))?;
        self.ask(&format!("{element}/value"), json!({ "text": text })).map(drop)
    }

    /// Presses keys, wherever the focus is.
    pub fn press(&self, keys: &str) -> Result<()> {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key })));
        let keyboard: Value =
            json!({ "type": "key", "id": "keyboard", "actions": strokes.collect::<Value>() });
        self.ask("/actions", json!({ "actions": [keyboard] })).map(drop)
    }
}

impl Drop for Browser<'_> {
    fn drop(&mut self) {
        drop(http::request(&self.lab.gateway, "DELETE", &format!("{DRIVER}{}", self.session), &[]));
    }
}
