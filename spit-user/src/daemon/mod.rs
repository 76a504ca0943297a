//! `spit run`: one loop that joins the parts, so nothing is locked.
//!
//! Each part owns its state, works on the `core`, and is told the time. In the order of a call:
//!
//! - `interfaces` keeps the programs attached, and `rules` keeps lists, feeds and reports in force.
//! - `slow_path` reads what the kernel cannot, and `screening` deals with the calls that wait.
//!   `signatures` verifies STIR/SHAKEN, and judges signers.
//! - `calls` answers a proxy's questions, and keeps what became of each call.
//! - `detection` feeds finished calls to the detectors, and enforces what they decide. `customers` judges
//!   each customer and trunk as a whole.
//! - `journal` tells and stores what happened, `sharing` tells the fleet, and `webhooks` other programs.
//!   `operator` answers for all of it.
//!
//! `lifecycle` starts and stops the parts, and `reload` gives them a new config. `dispatch` takes each input
//! to them, and `housekeeping` says which periodic job is due.

mod calls;
pub(crate) mod core;
mod customers;
mod detection;
mod dispatch;
mod heap;
mod housekeeping;
mod interfaces;
mod journal;
mod lifecycle;
mod operator;
mod reload;
mod rules;
mod screening;
mod sharing;
mod signatures;
mod slow_path;
mod webhooks;

pub use lifecycle::checked_config;
pub use rules::lists::try_addition;

use self::core::Core;
use crate::api::control::server::ControlHandle;
use crate::api::http::Keyring;
use crate::api::{http, verdicts};
use crate::config::{Config, RunFlags};
use crate::dataplane::kernel::{Kernel, check_fitness, interface_index};
use crate::state::store::Store;
use anyhow::{Result, ensure};
use customers::{Accounts, TrafficWatch};
use detection::Detection;
use housekeeping::Housekeeping;
use interfaces::Interfaces;
use operator::Watch;
use rules::feedback::SiteFeedback;
use rules::feeds::Feeds;
use rules::lists::{Import, Lists};
use rules::trunk_dns::TrunkDns;
use screening::Screening;
use sd_notify::NotifyState;
use sharing::Sharing;
use slow_path::{HepListener, SlowPath};
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval};
use tracing::info;

/// The event ring is polled, since a wake-up would cost the packet more than all the rest.
const POLL: Duration = Duration::from_millis(25);

struct Daemon {
    core: Core,
    kernel: Kernel,
    detection: Detection,
    traffic: TrafficWatch,
    accounts: Accounts,
    last_rung: calls::last_rung::LastRung,
    lists: Lists,
    feeds: Feeds,
    dropped: rules::dropped::DroppedAddresses,
    feedback: SiteFeedback,
    slow_path: SlowPath,
    screening: Screening,
    signatures: signatures::Signatures,
    sharing: Sharing,
    hep: HepListener,
    trunk_dns: TrunkDns,
    interfaces: Interfaces,
    housekeeping: Housekeeping,
    watch: Watch,
    import: Import,
    reload: reload::Reload,
    tokens: Keyring,
}

pub async fn run(flags: &RunFlags, config: Config) -> Result<()> {
    ensure!(
        !config.interface.is_empty(),
        "no interface was named: give -i IFACE, or `interface` in the config"
    );
    config.interface.iter().try_for_each(|name| interface_index(name).map(drop))?;
    check_fitness()?;
    heap::merge_at_once();
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    // A write past a limit on the size of files then fails like any other.
    let _too_large = signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?;
    let mut store = Store::open(&config.state_dir)?;
    let tokens = Keyring::new(store.tokens()?);
    let (sender, mut requests) = mpsc::channel(16);
    let control = ControlHandle(sender);
    if let Some(address) = config.http {
        http::listen(address.0, &config.web, control.clone(), tokens.clone()).await?;
    }
    let mut questions = verdicts::listen(&config.verdicts).await?;
    let (mut daemon, _socket) = Daemon::start(flags, config, store, control, tokens).await?;
    let mut copies = daemon.kernel.take_copies()?;
    info!("ready, and {}", if daemon.core.config.observe { "observing only" } else { "enforcing" });
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    let mut poll = interval(POLL);
    poll.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv(), if !daemon.reload.is_under_way() => daemon.reload.begin(None),
            Some(request) = requests.recv(), if !daemon.reload.is_under_way() => daemon.take_request(request),
            Some(read) = daemon.reload.reading.join_next() => daemon.finish_reload(read.unwrap_or_else(|failure| Err(failure.into()))).await,
            ready = copies.readable_mut() => {
                let mut ready = ready?;
                if daemon.read_copies(ready.get_inner_mut()) {
                    tokio::task::yield_now().await;
                } else {
                    ready.clear_ready();
                }
            }
            Some(asked) = questions.recv() => daemon.take_question(asked, copies.get_mut()),
            Some(Ok(Some((ticket, result)))) = daemon.screening.pending.join_next() => daemon.carry_out(ticket, result),
            Some(Ok(exchanged)) = daemon.sharing.exchanges.join_next(), if !daemon.import.is_under_way() => daemon.finish_exchange(exchanged),
            Some(Ok((name, servers))) = daemon.trunk_dns.lookups.join_next() => daemon.take_addresses(&name, servers),
            Some(arrival) = daemon.signatures.arrivals.recv() => daemon.take_arrival(arrival),
            _ = poll.tick() => {
                // A signed call that has passed wakes nobody, and its copy is read before its events.
                let has_more = daemon.read_copies(copies.get_mut()) | daemon.read_events() | daemon.hep.receive(daemon.kernel.now()) | daemon.tend_import() | daemon.scan_lists();
                if daemon.feeds.tend(&mut daemon.core, daemon.kernel.now()) || has_more {
                    poll.reset_immediately();
                }
                daemon.tick();
            }
        }
    }
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    daemon.stop().await
}
