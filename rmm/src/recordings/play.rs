//! `rmm play`.

use std::iter::Peekable;
use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use indicatif::ProgressBar;
use rmm_device::recorder::Speed;
use rmm_edit::{Selection, Splicer};
use rmm_faults::Step;
use rmm_packet::{Channels, Packet};
use rmm_stream::{Load, Saboteur, Schedule, StreamFaults, Terms, Urgency};

use super::datagrams::Remarks;
use super::input::{Input, Start};
use super::repeats::Repeats;
use super::way::Way;
use crate::cli::Play;
use crate::config;
use crate::output::{self, Verdict, counted};

/// Keeps a loop over a very short recording from spinning at full speed.
const BETWEEN_PASSES: Duration = Duration::from_millis(1);

struct Player {
    way: Way,
    speed: Speed,
    repeats: Repeats,
    schedule: Schedule,
    /// On the way's clock, when the first packet went. Finding it may have taken long.
    start: Option<Duration>,
    steps: Peekable<std::vec::IntoIter<Step>>,
    faults: StreamFaults,
    saboteur: Saboteur,
    ready: Vec<u8>,
    packets: usize,
    bytes: u64,
}

fn load_steps(path: &Path) -> anyhow::Result<Vec<Step>> {
    let steps = config::load_scenario(path)?.into_steps();
    let mut keys = steps.iter().flat_map(Step::keys).map(|(key, _)| key);
    match keys.find(|key| !key.starts_with("stream.") && key != "seed" && key != "clear") {
        Some(key) => bail!("{}: {key} is a fault of a module, and `rmm play` has only a stream", path.display()),
        None => Ok(steps),
    }
}

pub fn run(arguments: &Play) -> anyhow::Result<Verdict> {
    let input = Input::open(&arguments.file, &arguments.part, arguments.port)?;
    let selection = arguments.part.selection();
    let steps = arguments.scenario.as_deref().map(load_steps).transpose()?.unwrap_or_default();
    let needs_time = arguments.now || arguments.passes.is_some() || !selection.is_everything();
    let start = needs_time.then(|| input.start()).transpose()?.flatten();
    ensure!(!arguments.now || start.is_some(), "no packet of {} gives a time for --now to shift", input.path.display());
    for start in start.iter() {
        warn_of_unknown_channel(&selection, start);
    }
    let mut player = Player {
        way: Way::open(arguments)?,
        speed: arguments.speed,
        repeats: Repeats::new(start.as_ref(), arguments.now),
        schedule: Schedule::default(),
        start: None,
        steps: steps.into_iter().peekable(),
        faults: StreamFaults::default(),
        saboteur: Saboteur::default(),
        ready: Vec::new(),
        packets: 0,
        bytes: 0,
    };
    let bar = input.progress_bar();
    let mut verdict = Verdict::Good;
    for pass in 0..arguments.passes.map_or(1, |count| count.map_or(u64::MAX, u64::from)) {
        let remarks = player.play(&input, &selection, start.as_ref(), &bar)?;
        ensure!(player.start.is_some(), "{} has no Chapter 10 packet", input.path.display());
        // Later passes mostly find the same.
        if pass == 0 || (verdict == Verdict::Good && !remarks.losses.is_empty()) {
            verdict = bar.suspend(|| remarks.tell());
        }
        player.repeats.begin_again();
        player.way.wait(BETWEEN_PASSES);
    }
    player.flush(Load::End)?;
    let seconds = player.way.now().saturating_sub(player.start.unwrap_or_default()).as_secs_f64();
    let destination = player.way.close()?;
    bar.finish_and_clear();
    let packets = counted(player.packets, "packet");
    let size = ByteSize(player.bytes);
    let faults = if arguments.scenario.is_some() { ", less what the scenario has lost on the way" } else { "" };
    output::print(format_args!("Sent {packets}, {size}, to {destination} in {seconds:.1} s{faults}."))?;
    Ok(verdict)
}

/// Whether it is there after all shows only at the end, which may be hours away.
fn warn_of_unknown_channel(selection: &Selection, start: &Start) {
    let (Channels::Only(named) | Channels::AllBut(named)) = &selection.channels;
    let described = &start.setup.enabled;
    if let Some(id) = named.iter().find(|&&id| id != 0 && !described.is_empty() && !described.contains_key(&id)) {
        output::warn(format_args!("the setup record describes no channel {id}"));
    }
}

impl Player {
    fn play(
        &mut self,
        input: &Input<'_>,
        selection: &Selection,
        start: Option<&Start>,
        bar: &ProgressBar,
    ) -> anyhow::Result<Remarks> {
        let excerpt = (!selection.is_everything()).then(|| input.excerpt(selection, start, Splicer::default()));
        let mut excerpt = excerpt.transpose()?;
        let remarks = input.packets(excerpt.as_mut(), bar, |packets, is_past| {
            Packet::all(packets).try_for_each(|packet| self.send(packet))?;
            Ok(if is_past { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        excerpt.map(|it| it.finish(&mut Vec::new())).transpose().with_context(|| input.refusal())?;
        Ok(remarks)
    }

    fn flush(&mut self, load: Load<'_>) -> anyhow::Result<()> {
        self.way.send(load, Terms { faults: &self.faults, late: Duration::ZERO, urgency: Urgency::Replay })
    }

    fn send(&mut self, packet: Packet<'_>) -> anyhow::Result<()> {
        let mut ready = std::mem::take(&mut self.ready);
        ready.clear();
        self.repeats.take(packet, &mut ready);
        let sent = Packet::all(&ready).try_for_each(|packet| self.send_in_time(packet));
        self.ready = ready;
        sent
    }

    fn send_in_time(&mut self, packet: Packet<'_>) -> anyhow::Result<()> {
        let start = *self.start.get_or_insert(self.way.now());
        let due = start.saturating_add(self.speed.scale(self.schedule.due(packet)));
        if due > self.way.now() {
            self.flush(Load::Pause)?;
            self.way.wait(due.saturating_sub(self.way.now()));
        }
        // By when the packet is due, so that a seed gives the same faults in every run.
        let elapsed = if self.speed == Speed::Full { self.way.now() } else { due } - start;
        while let Some(step) = self.steps.next_if(|step| step.time() <= elapsed) {
            self.faults = step.applied_to(std::mem::take(&mut self.faults));
        }
        let Some(packet) = self.saboteur.take(packet, &self.faults) else { return Ok(()) };
        self.packets = self.packets + 1;
        self.bytes = self.bytes + packet.bytes().len() as u64;
        let terms = Terms { faults: &self.faults, late: self.way.now().saturating_sub(due), urgency: Urgency::Replay };
        self.way.send(Load::Packet(packet), terms)
    }
}
