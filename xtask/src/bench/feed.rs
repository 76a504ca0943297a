//! Runs frames through a program from inside the kernel.

#[path = "../../../spit-ebpf/probes/plan.rs"]
mod plan;

use super::messages::{CALL_ID, CALLER};
use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::{Array, ProgramArray};
use aya::programs::{Program, ProgramFd, SchedClassifier, TestRun, TestRunOptions, Xdp};
use plan::{MOST_TEMPLATES, Plan, TEMPLATE, Template};
use std::ops::Range;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../spit-ebpf/object/probes.o");

/// Calls, each with one of the `frames` at random, and with a Call-ID of its own. One frame may be
/// given several callers. With no callers, the Call-ID stays too.
#[derive(Clone)]
pub struct Calls<'a> {
    pub frames: &'a [Vec<u8>],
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

    fn prepare(&mut self, calls: &Calls<'_>, resize: bool) -> Result<()> {
        let find = |frame: &[u8], text: &str| {
            let place = frame.windows(text.len()).position(|window| window == text.as_bytes());
            place.map(|place| place as u32).context("not a frame of the reference call")
        };
        let call_at = |frame: &[u8]| if calls.callers == 0 { Ok(0) } else { find(frame, CALL_ID) };
        let (first, count) = (&calls.frames[0], calls.frames.len() as u32);
        ensure!(count <= MOST_TEMPLATES, "too many frames");
        let plan = Plan {
            templates: if resize || count > 1 { count } else { 0 },
            resize: resize.into(),
            call_at: call_at(first)?,
            caller_at: if calls.callers > 1 {
                find(first, CALLER)? + CALLER.len() as u32 - 6
            } else {
                0
            },
            callers: calls.callers,
            counter: calls.numbers.start,
        };
        let mut templates: Array<_, [u8; size_of::<Template>()]> =
            self.0.map_mut("FRAME").context("FRAME")?.try_into()?;
        for (place, frame) in (0..).zip(calls.frames) {
            let mut template = Template {
                length: frame.len() as u32,
                call_at: call_at(frame)?,
                bytes: [0; TEMPLATE],
            };
            template.bytes[..frame.len()].copy_from_slice(frame);
            templates.set(place, bytemuck::cast::<_, [u8; size_of::<Template>()]>(template), 0)?;
        }
        let mut plans: Array<_, [u32; 6]> = self.0.map_mut("PLAN").context("PLAN")?.try_into()?;
        Ok(plans.set(0, bytemuck::cast::<Plan, [u32; 6]>(plan), 0)?)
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

    /// With `resize`, the program may rewrite the frame. The time includes the feeding.
    pub fn incoming(&mut self, calls: &Calls<'_>, resize: bool) -> Result<f64> {
        self.prepare(calls, resize)?;
        let longest = calls.frames.iter().max_by_key(|frame| frame.len()).context("no frames")?;
        time(self.xdp("feed")?, longest, calls.numbers.len() as u32)
    }

    pub fn outgoing(&mut self, calls: &Calls<'_>) -> Result<f64> {
        self.prepare(calls, false)?;
        let program: &SchedClassifier =
            self.0.program("feed_out").context("no such probe")?.try_into()?;
        time(program, &calls.frames[0], calls.numbers.len() as u32)
    }
}
