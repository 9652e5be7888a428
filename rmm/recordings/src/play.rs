//! Sending a recording as a stream. [`Player`] does the timing.

use std::iter::Peekable;
use std::net::IpAddr;
use std::num::NonZeroU64;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use rmm_edit::{Selection, Splicer};
use rmm_jobs::Progress;
use rmm_packet::{Channels, Packet};
use rmm_stream::{Format, Load, Player, ReplayOutput, SendConditions, Sent, Speed, StreamFaults};

use crate::destination::Destination;
use crate::diagnostics::Diagnostics;
use crate::input::InputStart;
use crate::loop_retimer::LoopRetimer;
use crate::{Endpoint, Input};

/// The pause after each pass, which keeps a loop over a very short recording from spinning at full speed.
const PAUSE_BETWEEN_PASSES: Duration = Duration::from_millis(1);

pub struct PlayOptions {
    pub destination: Endpoint,
    pub selection: Selection,
    pub speed: Speed,
    /// How often the recording is played, or `None` to play it for ever.
    pub passes: Option<NonZeroU64>,
    /// Whether times are shifted so that the stream begins now.
    pub begins_now: bool,
    pub format: Format,
    /// The address that UDP is sent from.
    pub bind: Option<IpAddr>,
    /// The hop limit of multicast datagrams.
    pub ttl: u8,
}

/// A timed change to the faults of a played stream. A scenario is a list of these.
pub struct FaultChange {
    /// When the change applies, counted from the first packet.
    pub at: Duration,
    pub apply: Box<dyn FnOnce(StreamFaults) -> StreamFaults>,
}

/// The result of a [`play`].
pub struct Played {
    pub sent: Sent,
    pub time: Duration,
    /// Messages about data in the selected part that were not sent.
    pub losses: Vec<String>,
}

/// The player's output: the destination, and the scenario of faults to apply.
struct ScenarioOutput {
    destination: Destination,
    changes: Peekable<std::vec::IntoIter<FaultChange>>,
    faults: Arc<StreamFaults>,
}

impl ReplayOutput for ScenarioOutput {
    type Error = anyhow::Error;

    fn now(&self) -> Duration {
        self.destination.now()
    }

    fn sleep(&mut self, time: Duration) {
        self.destination.sleep(time);
    }

    fn faults(&mut self, elapsed: Duration) -> Arc<StreamFaults> {
        while let Some(change) = self.changes.next_if(|change| change.at <= elapsed) {
            let before = Arc::unwrap_or_clone(std::mem::take(&mut self.faults));
            self.faults = Arc::new((change.apply)(before));
        }
        self.faults.clone()
    }

    fn send(&mut self, load: Load<'_>, conditions: SendConditions<'_>) -> anyhow::Result<()> {
        self.destination.send(load, conditions)
    }
}

/// Plays `input`. The changes of `scenario` must be in the order of their times.
pub fn play(
    input: &Input<'_>,
    options: &PlayOptions,
    scenario: Vec<FaultChange>,
    progress: &dyn Progress,
) -> anyhow::Result<Played> {
    let passes = options.passes.map_or(u64::MAX, u64::from);
    let needs_time = options.begins_now || passes > 1 || !options.selection.is_everything();
    let start = if needs_time { input.start()? } else { None };
    let path_text = input.path.display();
    ensure!(!options.begins_now || start.is_some(), "no packet of {path_text} gives a time for --now to shift");
    if let Some(start) = &start {
        warn_of_unknown_channel(&options.selection, start, progress);
    }
    let output = ScenarioOutput {
        destination: Destination::open(options)?,
        changes: scenario.into_iter().peekable(),
        faults: Arc::default(),
    };
    let mut player = Player::new(output, options.speed, Duration::ZERO);
    let mut loop_retimer = LoopRetimer::new(start.as_ref(), options.begins_now);
    let mut losses = Vec::new();
    for pass in 1..=passes {
        let diagnostics =
            play_once(input, &options.selection, start.as_ref(), &mut loop_retimer, &mut player, progress)?;
        ensure!(player.running_time().is_some(), "{path_text} has no Chapter 10 packet");
        // Later passes usually find the same losses, so they are reported once.
        let should_report = pass == 1 || (losses.is_empty() && !diagnostics.losses.is_empty());
        if should_report {
            losses = diagnostics.into_losses(progress);
        }
        if pass == passes {
            break;
        }
        if should_report {
            // Warn now, since the result may be hours away, or never come.
            for loss in &losses {
                progress.warn(loss);
            }
        }
        loop_retimer.start_next_pass();
        player.idle(PAUSE_BETWEEN_PASSES)?;
    }
    player.finish()?;
    let played = Played { sent: player.sent(), time: player.running_time().unwrap_or_default(), losses };
    player.output.destination.close()?;
    Ok(played)
}

/// Warns if `selection` names a channel that the setup record does not describe. Whether the recording has that channel
/// anyway is known only at its end, which may be hours away.
fn warn_of_unknown_channel(selection: &Selection, start: &InputStart, progress: &dyn Progress) {
    let (Channels::Only(named) | Channels::AllBut(named)) = &selection.channels;
    let described = &start.setup.enabled;
    if let Some(id) = named.iter().find(|&&id| id != 0 && !described.is_empty() && !described.contains_key(&id)) {
        progress.warn(&format!("the setup record describes no channel {id}"));
    }
}

fn play_once(
    input: &Input<'_>,
    selection: &Selection,
    start: Option<&InputStart>,
    loop_retimer: &mut LoopRetimer,
    player: &mut Player<ScenarioOutput>,
    progress: &dyn Progress,
) -> anyhow::Result<Diagnostics> {
    let mut excerpt =
        if selection.is_everything() { None } else { Some(input.excerpt(selection, start, Splicer::default())?) };
    let mut retimed = Vec::new();
    let diagnostics = input.packets(excerpt.as_mut(), progress, |packets, is_past_end| {
        for packet in Packet::all(packets) {
            retimed.clear();
            loop_retimer.take(packet, &mut retimed, progress);
            if let Some(packet) = Packet::first(&retimed) {
                player.wait_for(packet)?;
                player.send(packet)?;
            }
        }
        Ok(if is_past_end { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    if let Some(excerpt) = excerpt {
        excerpt.finish(&mut Vec::new()).with_context(|| input.refusal_context())?;
    }
    Ok(diagnostics)
}
