//! Programs that the lab starts, and waiting for what they do.

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};

/// Far longer than anything takes. It only ends a test that would hang.
const PATIENCE: Duration = Duration::from_secs(120);

pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let began = Instant::now();
    while began.elapsed() < PATIENCE {
        if let Some(value) = attempt()? {
            return Ok(value);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    bail!("gave up waiting for {what}")
}

fn missing(command: &Command) -> String {
    format!(
        "cannot run {:?}: `cargo xtask test` installs what the tests need",
        command.get_program()
    )
}

/// The standard output of a command that must succeed. Its failure holds its standard error.
pub fn output(command: &mut Command) -> Result<String> {
    let Output { status, stdout, stderr } = command.output().with_context(|| missing(command))?;
    let (stdout, stderr) = (String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
    ensure!(status.success(), "{:?} failed: {stderr}{stdout}", command.get_program());
    Ok(stdout.into_owned())
}

/// Dropping it ends it.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn start(command: &mut Command, log: &Path) -> Result<Self> {
        let file = File::create(log)?;
        let child: std::io::Result<Child> =
            command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).spawn();
        Ok(Self { child: child.with_context(|| missing(command))?, log: log.to_owned() })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Both of its outputs.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn has_ended(&mut self) -> Result<bool> {
        Ok(self.child.try_wait()?.is_some())
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        if !self.has_ended()? {
            kill(Pid::from_raw(self.id() as i32), signal)?;
        }
        Ok(())
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("a process to end", || Ok(self.child.try_wait()?)).with_context(|| self.log())
    }

    pub fn stop(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.signal(signal)?;
        self.wait()
    }

    /// Waits until `is_ready`, and fails with the log if the process ends first.
    pub fn wait_until(
        &mut self,
        what: &str,
        mut is_ready: impl FnMut(&Self) -> Result<bool>,
    ) -> Result<()> {
        let attempt = || {
            let (ended, ready) = (self.has_ended()?, is_ready(self)?);
            ensure!(ready || !ended, "the process ended before {what}");
            Ok(ready.then_some(()))
        };
        wait_for(what, attempt).with_context(|| self.log())
    }

    pub fn wait_for_log(&mut self, text: &str) -> Result<()> {
        self.wait_until(&format!("it logged {text:?}"), |process: &Self| {
            Ok(process.log().contains(text))
        })
    }

    /// For a server that says nothing when it is ready.
    pub fn wait_for_port(&mut self, protocol: &str, port: u16) -> Result<()> {
        let is_bound = |process: &Self| {
            let tables = ["", "6"].map(|six| {
                fs::read_to_string(format!("/proc/{}/net/{protocol}{six}", process.id()))
                    .unwrap_or_default()
            });
            Ok(tables.concat().lines().any(|line| {
                line.split_whitespace()
                    .nth(1)
                    .is_some_and(|local| local.ends_with(&format!(":{port:04X}")))
            }))
        };
        self.wait_until(&format!("it bound port {port}"), is_bound)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.stop(Signal::SIGTERM).is_err() {
            let _ = self.child.kill();
        }
    }
}
