//! Sends events to webhooks. Each has a bounded queue and a thread, so none holds up a call or another.

use crate::api::control::replies::WebhookStatus;
use crate::config::{Topic, Webhook};
use crate::model::log_event::LogEvent;
use crate::model::summary::Summary;
use crate::sources::https;
use crate::text::{escape, hex, time_of, timestamp};
use anyhow::Error;
use jiff::tz::TimeZone;
use ring::hmac;
use serde_json::{Value, json};
use spit_common::time::Time;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};
use tracing::{info, warn};
use ureq::Agent;

/// Events about single calls may take half of the queue, so that a flood leaves room for an alert.
const MAX_WAITING: u64 = 10_000;
const ONE_REQUEST: Duration = Duration::from_secs(10);
/// The pause between attempts doubles from the first to the second.
const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(15)];
const LONGEST_RETRY_AFTER: Duration = Duration::from_mins(10);
/// A daemon that stops gives the queues this long to empty.
const LAST_CHANCE: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Health {
    waiting: AtomicU64,
    lost: AtomicU64,
    fault: Mutex<Option<String>>,
}

impl Health {
    fn fault(&self) -> MutexGuard<'_, Option<String>> {
        crate::threads::lock(&self.fault)
    }
}

/// The way to one webhook. Its thread ends once the last of these is dropped.
#[derive(Clone)]
pub struct Queue {
    bodies: Sender<String>,
    health: Arc<Health>,
}

/// A chat shows this as it is, with no link, no markup and no mention of anyone.
fn chat_text(text: &str) -> String {
    let lines = text
        .lines()
        .map(|line| escape(line.replace('`', "'").as_bytes(), |mark| "<>&".contains(mark)));
    match &lines.collect::<Vec<String>>()[..] {
        [one] => format!("`{one}`"),
        several => format!("```\n{}\n```", several.join("\n")),
    }
}

impl Queue {
    fn push(&self, room: u64, message: impl FnOnce() -> (Value, String)) {
        if self.health.waiting.load(Relaxed) >= room {
            self.health.lost.fetch_add(1, Relaxed);
            return;
        }
        let (mut body, text) = message();
        body["text"] = chat_text(&text).into();
        body["id"] = hex(&getrandom::u64().unwrap_or_default().to_be_bytes()).into();
        self.health.waiting.fetch_add(1, Relaxed);
        drop(self.bodies.send(body.to_string()));
    }

    pub fn push_summary(&self, summary: &Summary, now: Time) {
        let body: Value = json!({ "kind": "summary", "time": timestamp(now), "summary": summary });
        self.push(MAX_WAITING, || (body, summary.to_string()));
    }
}

enum Attempt {
    Delivered,
    /// The receiver will never take this message.
    Refused(u16),
    /// It may say how long to wait.
    Failed(Error, Option<Duration>),
}

fn post(agent: &Agent, webhook: &Webhook, body: &str) -> Attempt {
    let mut request = agent.post(&webhook.url).content_type("application/json");
    if let Some(key) = &webhook.key {
        let signature =
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes()), body.as_bytes());
        request = request.header("X-Spit-Signature", format!("sha256={}", hex(signature.as_ref())));
    }
    match request.send(body) {
        Err(error) => Attempt::Failed(https::without_url(error), None),
        Ok(mut response) => {
            // The connection is used again only if its reply has been read.
            drop(response.body_mut().with_config().limit(1 << 16).read_to_vec());
            match response.status().as_u16() {
                200..300 => Attempt::Delivered,
                status @ (400 | 413 | 422) => Attempt::Refused(status),
                _ => Attempt::Failed(
                    anyhow::anyhow!("it said {}", response.status()),
                    https::retry_after(&response),
                ),
            }
        }
    }
}

/// Sends each message in turn, and tries again until the receiver has it.
fn deliver(webhook: &Webhook, bodies: Receiver<String>, health: &Arc<Health>) {
    let agent: Agent = https::client_for(&webhook.url, ONE_REQUEST).max_redirects(0).build().into();
    let host: String = webhook.host();
    for body in bodies {
        let mut pause: Duration = PAUSES[0];
        let refusal: Option<String> = loop {
            match post(&agent, webhook, &body) {
                Attempt::Delivered => break None,
                Attempt::Refused(status) => {
                    break Some(format!("it refused an event with {status}"));
                }
                // It has left the config.
                Attempt::Failed(..) if Arc::strong_count(health) == 1 => return,
                Attempt::Failed(error, wait) => {
                    if health.fault().replace(format!("{error:#}")).is_none() {
                        warn!(
                            "the webhook at {host} is not getting its events, which wait for it: {error:#}"
                        );
                    }
                    std::thread::sleep(
                        pause.max(wait.unwrap_or_default().min(LONGEST_RETRY_AFTER)),
                    );
                    pause = PAUSES[1].min(2 * pause);
                }
            }
        };
        health.lost.fetch_add(refusal.is_some().into(), Relaxed);
        health.waiting.fetch_sub(1, Relaxed);
        match (std::mem::replace(&mut *health.fault(), refusal.clone()), refusal) {
            (Some(_), None) => info!("the webhook at {host} is getting its events again"),
            (None, Some(refusal)) => warn!("the webhook at {host}: {refusal}"),
            _ => {}
        }
    }
}

struct Subscriber {
    webhook: Webhook,
    queue: Queue,
    next_summary: Time,
}

fn next_summary(webhook: &Webhook, now: Time) -> Time {
    let zone = TimeZone::system();
    let today: jiff::civil::Date = zone.to_datetime(timestamp(now)).date();
    let on = |day: jiff::civil::Date| {
        zone.to_timestamp(day.to_datetime(webhook.summary_at)).ok().map(time_of)
    };
    let days = [Some(today), today.tomorrow().ok()].into_iter().flatten();
    days.filter_map(on)
        .find(|time| *time > now)
        .filter(|_| webhook.wants(Topic::Summary))
        .unwrap_or(Time::FOREVER)
}

#[derive(Default)]
pub struct Webhooks(Vec<Subscriber>);

impl Webhooks {
    /// One whose URL and key are as before keeps its queue.
    pub fn configure(&mut self, webhooks: &[Webhook], now: Time) {
        let mut old: Vec<Subscriber> = std::mem::take(&mut self.0);
        for webhook in webhooks {
            let is_same = |it: &mut Subscriber| {
                (&it.webhook.url, &it.webhook.key) == (&webhook.url, &webhook.key)
            };
            let start = || {
                let ((bodies, received), health) = (channel(), Arc::<Health>::default());
                let (webhook, own) = (webhook.clone(), health.clone());
                std::thread::spawn(move || deliver(&webhook, received, &own));
                Queue { bodies, health }
            };
            let queue: Queue =
                old.extract_if(.., is_same).next().map_or_else(start, |kept| kept.queue);
            self.0.push(Subscriber {
                webhook: webhook.clone(),
                queue,
                next_summary: next_summary(webhook, now),
            });
        }
    }

    pub fn send(&self, event: &LogEvent) {
        let room: u64 = if event.kind.is_call() { MAX_WAITING / 2 } else { MAX_WAITING };
        for subscriber in self.0.iter().filter(|it| it.webhook.wants(Topic::Event(event.kind))) {
            subscriber.queue.push(room, || (json!(event), format!("spit: {event}")));
        }
    }

    /// Those whose daily summary is due.
    pub fn awaiting_summary(&mut self, now: Time) -> Vec<Queue> {
        let advance = |it: &mut Subscriber| {
            it.next_summary = next_summary(&it.webhook, now);
            it.queue.clone()
        };
        self.0.iter_mut().filter(|it| now >= it.next_summary).map(advance).collect()
    }

    pub fn status(&self) -> Vec<WebhookStatus> {
        let describe = |Subscriber { webhook, queue, .. }: &Subscriber| WebhookStatus {
            host: webhook.host(),
            waiting: queue.health.waiting.load(Relaxed),
            fault: queue.health.fault().clone(),
        };
        self.0.iter().map(describe).collect()
    }

    pub fn lost(&self) -> u64 {
        self.0.iter().map(|it| it.queue.health.lost.load(Relaxed)).sum()
    }

    pub fn stop(&self) {
        let began = Instant::now();
        while self.status().iter().any(|it| it.waiting > 0 && it.fault.is_none())
            && began.elapsed() < LAST_CHANCE
        {
            std::thread::sleep(Duration::from_millis(10));
        }
        for WebhookStatus { host, waiting, .. } in self.status().iter().filter(|it| it.waiting > 0)
        {
            warn!(
                "the webhook at {host} never got {waiting} events: `spit events --since` has them"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::log_event::EventKind;

    #[test]
    fn a_flood_of_calls_leaves_room_for_an_alert_and_a_caller_cannot_mention_anyone() {
        let (bodies, received) = channel();
        let webhook =
            toml::from_str("url = 'https://a.example/'\nkinds = ['stopped', 'alert']").unwrap();
        let queue = Queue { bodies, health: Arc::default() };
        let all = Webhooks(vec![Subscriber { webhook, queue, next_summary: Time::FOREVER }]);
        let event = |kind| LogEvent::new(Time::from_secs(1), kind, None, "`<!channel>` &");
        (0..MAX_WAITING).for_each(|_| all.send(&event(EventKind::Stopped)));
        all.send(&event(EventKind::Block));
        all.send(&event(EventKind::Alert));
        assert_eq!((all.lost(), all.status()[0].waiting), (MAX_WAITING / 2, MAX_WAITING / 2 + 1));
        let last: Value = serde_json::from_str(&received.try_iter().last().unwrap()).unwrap();
        assert_eq!(last["text"], "`spit: alert: '%3C!channel%3E' %26`");
    }
}
