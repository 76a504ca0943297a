//! Whole calls over TCP and by HEP, where the daemon does the work, and the verdict service while they run.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use spit_lab::sip::Dialog;
use spit_lab::{GATEWAY, Lab, address, frames};

use super::signatures::{HttpClient, busy_time};
use crate::report::print_table;

const SECONDS: u32 = 4;
/// The calls that are sent at a time.
const BURST: u32 = 20;
const CONNECTIONS: usize = 4;
const CONFIG: &str = "trunk = '198.51.100.0/28'\n[verdicts]\nhttp = 9161\n\
    [hep]\nlisten = '127.0.0.1:9060'\nmessages-per-second = 1000000\n[tables]\ncalls = 400000\ncallers = 400000";

/// Takes the caller's messages, and the gateway's.
type Wire = Box<dyn FnMut(&[String], bool) -> Result<()>>;

fn over_tcp(lab: &Lab) -> Result<Wire> {
    let listener = lab.gateway.bind(|| TcpListener::bind((GATEWAY, 5060)))?;
    let caller: TcpStream = lab.world.enter(|| Ok(TcpStream::connect((GATEWAY, 5060))?))?;
    let (ends, mut buffer) = ([caller, listener.accept()?.0], Vec::<u8>::new());
    ends.iter().try_for_each(|end| end.set_nodelay(true))?;
    Ok(Box::new(move |messages: &[String], is_answer: bool| {
        let text: String = messages.concat();
        (&ends[usize::from(is_answer)]).write_all(text.as_bytes())?;
        buffer.resize(text.len(), 0);
        Ok((&ends[usize::from(!is_answer)]).read_exact(&mut buffer)?)
    }))
}

fn by_hep(lab: &Lab) -> Result<Wire> {
    let socket: UdpSocket = lab.gateway.udp(([127, 0, 0, 1], 0))?;
    socket.connect("127.0.0.1:9060")?;
    Ok(Box::new(move |messages: &[String], is_answer: bool| {
        let ends = if is_answer { [GATEWAY, address(7)] } else { [address(7), GATEWAY] };
        messages
            .iter()
            .try_for_each(|it| Ok(socket.send(&frames::hep_between(ends, "", it)).map(drop)?))
    }))
}

fn place_calls(wire: &mut Wire, rate: u32) -> Result<()> {
    let began = Instant::now();
    for first in (0..rate * SECONDS).step_by(BURST as usize) {
        std::thread::sleep(
            (Duration::from_secs(first.into()) / rate).saturating_sub(began.elapsed()),
        );
        let dialog = |call: u32| Dialog::new(&format!("+1312{}", 2_000_000 + call), "+12025550122");
        let calls: Vec<Dialog> = (first..first + BURST).map(dialog).collect();
        let each =
            |message: fn(&Dialog) -> String| calls.iter().map(message).collect::<Vec<String>>();
        wire(&each(Dialog::invite), false)?;
        wire(&each(|call| call.response(200)), true)?;
        wire(&each(|call| call.request("ACK")), false)?;
        wire(&each(|call| call.request("BYE")), false)?;
        wire(&each(|call| call.response_to("BYE", 200)), true)?;
    }
    Ok(())
}

/// Asks without a pause until `is_done`, and gives how long each answer took.
fn ask(lab: &Lab, is_done: &AtomicBool) -> Result<Vec<Duration>> {
    let (mut client, mut waits) = (HttpClient::connect(lab, 9161)?, Vec::<Duration>::new());
    while !is_done.load(Relaxed) {
        let (began, id) = (Instant::now(), rand::random::<u32>());
        let query = format!(
            "source={}&from=%2B1415{}&to=%2B12025550122",
            address(7),
            2_000_000 + id % 100_000
        );
        client.ask("GET", &format!("/verdict?call-id={id}&{query}"), "")?;
        waits.push(began.elapsed());
    }
    Ok(waits)
}

fn measure(
    name: &str,
    open: fn(&Lab) -> Result<Wire>,
    rate: u32,
    askers: usize,
) -> Result<Vec<String>> {
    let (lab, is_done) = (Lab::new()?, AtomicBool::new(false));
    let daemon = lab.daemon_with(CONFIG)?;
    let (mut wire, before, began) = (open(&lab)?, busy_time(&daemon)?, Instant::now());
    let mut waits: Vec<Duration> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..askers).map(|_| scope.spawn(|| ask(&lab, &is_done))).collect();
        let placed = place_calls(&mut wire, rate);
        std::thread::sleep(Duration::from_secs(SECONDS.into()).saturating_sub(began.elapsed()));
        is_done.store(true, Relaxed);
        let all = threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| anyhow!("a client failed"))?);
        placed.and(all.collect::<Result<Vec<_>>>().map(|all| all.concat()))
    })?;
    let seconds: f64 = began.elapsed().as_secs_f64();
    std::thread::sleep(Duration::from_secs(1));
    let (busy, finished) =
        (busy_time(&daemon)? - before, lab.json(&["status"])?["calls_finished"].as_u64());
    waits.sort_unstable();
    Ok(vec![
        name.to_owned(),
        format!("{:.0}", f64::from(rate * SECONDS) / seconds),
        u64::from(rate * SECONDS).saturating_sub(finished.unwrap_or(0)).to_string(),
        format!("{:.0}", waits.len() as f64 / seconds),
        waits
            .get(waits.len() * 99 / 100)
            .map(|it| format!("{:.1}", it.as_secs_f64() * 1e3))
            .unwrap_or_default(),
        format!("{:.2}", busy as f64 / 1e9 / seconds),
    ])
}

pub fn run() -> Result<()> {
    let mut rows: Vec<Vec<String>> = vec![measure("verdicts alone", by_hep, 0, CONNECTIONS)?];
    for (name, open) in [("TCP", over_tcp as fn(&Lab) -> Result<Wire>), ("HEP", by_hep)] {
        for (rate, askers) in [(10_000, 0), (10_000, CONNECTIONS), (40_000, 0)] {
            rows.push(measure(name, open, rate, askers)?);
        }
    }
    print_table(
        &[
            "Whole calls",
            "a second",
            "lost",
            "verdicts a second",
            "99th percentile, ms",
            "the daemon's cores",
        ],
        rows,
    );
    Ok(())
}
