//! Runs frames through a program from inside the kernel.

#[path = "../../../spit-ebpf/probes/plan.rs"]
mod plan;

use super::messages::{CALL_ID, CALLER};
use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{Array, ProgramArray};
use aya::programs::{Program, ProgramFd, SchedClassifier, TestRun, TestRunOptions, Xdp};
use plan::{Plan, TEMPLATE};
use std::ops::Range;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../spit-ebpf/object/probes.o");

/// Frames that are all the same but for their Call-ID, and their caller if there are several. With
/// no callers, they are all one frame.
#[derive(Clone)]
pub struct Calls<'a> {
    pub frame: &'a [u8],
    pub numbers: Range<u32>,
    pub callers: u32,
}

pub struct Feed(Ebpf);

/// The nanoseconds that each of `repeat` runs takes.
pub fn time(
    program: &impl for<'a> TestRun<Opts<'a> = TestRunOptions<'a>, Result = aya::programs::TestRunResult>,
    frame: &[u8],
    repeat: u32,
) -> Result<f64> {
    // The call itself also waits some milliseconds for the XDP dispatcher, which the kernel leaves out.
    let options = TestRunOptions { data_in: Some(frame), repeat, ..TestRunOptions::new() };
    Ok(program.test_run(options)?.duration.as_nanos() as f64)
}

impl Feed {
    pub fn load() -> Result<Self> {
        let mut ebpf = Ebpf::load(OBJECT)?;
        for (_, program) in ebpf.programs_mut() {
            match program {
                Program::Xdp(program) => program.load()?,
                Program::SchedClassifier(program) => program.load()?,
                _ => {}
            }
        }
        Ok(Self(ebpf))
    }

    pub fn xdp(&mut self, name: &str) -> Result<&mut Xdp> {
        Ok(self.0.program_mut(name).context("no such probe")?.try_into()?)
    }

    fn prepare(&mut self, calls: &Calls<'_>, plan: Plan) -> Result<()> {
        let find = |text: &str| {
            calls
                .frame
                .windows(text.len())
                .position(|window| window == text.as_bytes())
                .context("not a frame of the reference call")
        };
        let caller_at: usize = if calls.callers > 1 { find(CALLER)? + CALLER.len() - 6 } else { 0 };
        let plan = Plan {
            call_at: if calls.callers == 0 { 0 } else { find(CALL_ID)? as u32 },
            caller_at: caller_at as u32,
            callers: calls.callers,
            counter: calls.numbers.start,
            ..plan
        };
        if plan.restore != 0 {
            let mut template: [u8; TEMPLATE] = [0; TEMPLATE];
            template[..calls.frame.len()].copy_from_slice(calls.frame);
            Array::<_, [u8; TEMPLATE]>::try_from(self.0.map_mut("FRAME").context("FRAME")?)?
                .set(0, template, 0)?;
        }
        Ok(Array::<_, [u32; 5]>::try_from(self.0.map_mut("PLAN").context("PLAN")?)?.set(
            0,
            bytemuck::cast::<Plan, [u32; 5]>(plan),
            0,
        )?)
    }

    /// Makes these the programs that frames are fed to.
    pub fn aim(&mut self, ingress: &ProgramFd, egress: Option<&ProgramFd>) -> Result<()> {
        for (map, program) in [("NEXT", Some(ingress)), ("NEXT_OUT", egress)] {
            if let Some(program) = program {
                ProgramArray::try_from(self.0.map_mut(map).context(map)?)?.set(0, program, 0)?;
            }
        }
        Ok(())
    }

    /// With `restore`, the program may rewrite the frame. The time includes the feeding.
    pub fn incoming(&mut self, calls: &Calls<'_>, restore: bool) -> Result<f64> {
        self.prepare(
            calls,
            Plan { restore: if restore { calls.frame.len() as u32 } else { 0 }, ..Plan::default() },
        )?;
        time(self.xdp("feed")?, calls.frame, calls.numbers.len() as u32)
    }

    pub fn outgoing(&mut self, calls: &Calls<'_>) -> Result<f64> {
        self.prepare(calls, Plan::default())?;
        let program: &SchedClassifier =
            self.0.program("feed_out").context("no such probe")?.try_into()?;
        time(program, calls.frame, calls.numbers.len() as u32)
    }
}
