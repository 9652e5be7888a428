//! Playing a file, on a thread of its own, whose sleeps are finer than the runtime's timers.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rmm_device::recorder::{Destination, Replay, Speed};
use rmm_device::{Download, Error, Refusal};
use rmm_stream::Playback;
use rmm_volume::ConfigurationFile;

use crate::Recorder;
use crate::outlets::Outlets;

/// UDP has no flow control, so we send no faster than Gigabit Ethernet carries.
const UDP_TIME_PER_BYTE: Duration = Duration::from_nanos(8);
/// The most that a sender which has fallen behind makes up at once.
const UDP_BURST: Duration = Duration::from_millis(1);
/// For a reader that connected just before the command to be accepted.
const LEAD_IN: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Order {
    #[default]
    Play,
    Pause,
    Stop,
}

#[derive(Default)]
struct Control {
    order: Mutex<Order>,
    changed: Condvar,
}

pub(crate) struct Player {
    name: String,
    control: Arc<Control>,
    thread: JoinHandle<()>,
}

impl Control {
    fn goes_on(&self) -> bool {
        *self.order.lock() != Order::Stop
    }

    /// Waits until `due` after `start`, which a pause moves on. Says whether to go on.
    fn wait(&self, start: &mut Instant, due: Duration, outlets: &Outlets) -> bool {
        if *self.order.lock() == Order::Play && Instant::now() >= *start + due {
            return true;
        }
        outlets.flush();
        let mut order = self.order.lock();
        loop {
            match *order {
                Order::Stop => return false,
                Order::Play if Instant::now() >= *start + due => return true,
                Order::Play => _ = self.changed.wait_until(&mut order, *start + due),
                Order::Pause => {
                    let since = Instant::now();
                    self.changed.wait(&mut order);
                    *start += since.elapsed();
                }
            }
        }
    }
}

fn play(file: Download, speed: Speed, outlets: &Outlets, control: &Control) -> io::Result<()> {
    let (mut playback, mut start, mut link_is_free) = (Playback::new(file), Instant::now() + LEAD_IN, Duration::ZERO);
    while let Some((packet, recorded)) = playback.peek()?
        && control.wait(&mut start, speed.scale(recorded).max(link_is_free.saturating_sub(UDP_BURST)), outlets)
    {
        let begun = link_is_free.max(start.elapsed());
        link_is_free = begun + UDP_TIME_PER_BYTE * outlets.send(packet, || control.goes_on()) as u32;
        playback.advance();
    }
    Ok(())
}

impl Recorder {
    /// Plays the named file, or else the last recording, to `destination`, or else to all that are
    /// published.
    pub fn play(&self, name: Option<&str>, speed: Speed, destination: Option<Destination>) -> Result<(), Error> {
        let (mut player, volume) = (self.player.lock(), self.media.volume()?);
        let mut names = volume.iter().flat_map(|volume| volume.catalog.files()).map(|file| file.name.as_str());
        let name = name.or_else(|| names.rfind(|name| ConfigurationFile::named(name).is_none()));
        let name = name.ok_or(Error::NoSuchFile)?.to_owned();
        let file = self.media.download(&name)?;
        let own = destination.map(|destination| self.open_udp(destination)).transpose()?;
        let outlets = own.map_or_else(|| self.outlets.clone(), |udp| Arc::new(Outlets::only(udp)));
        let (running, control) = (self.media.begin_playing()?, Arc::<Control>::default());
        let (journal, theirs, shown) = (self.journal.clone(), control.clone(), name.clone());
        journal.note(format_args!("playing {shown}: started"));
        let thread = thread::Builder::new().name("play".into()).spawn(move || {
            let played = play(file, speed, &outlets, &theirs);
            outlets.drain(|| theirs.goes_on());
            match played {
                Ok(()) => journal.note(format_args!("playing {shown}: ended")),
                Err(error) => journal.warn(format_args!("playing {shown} has ended early: {error}")),
            }
            drop(running);
        })?;
        *player = Some(Player { name, control, thread });
        Ok(())
    }

    pub fn pause(&self, is_paused: bool) -> Result<(), Error> {
        let (player, order) = (self.player.lock(), if is_paused { Order::Pause } else { Order::Play });
        let Player { control, .. } = player.as_ref().filter(|it| !it.thread.is_finished()).ok_or(Refusal::AlreadySo)?;
        let old = std::mem::replace(&mut *control.order.lock(), order);
        control.changed.notify_one();
        if old == order { Err(Refusal::AlreadySo.into()) } else { Ok(()) }
    }

    /// Says whether something was playing.
    pub(crate) fn stop_playing(&self) -> bool {
        let player = self.player.lock().take().filter(|it| !it.thread.is_finished());
        player.is_some_and(|Player { control, thread, .. }| {
            *control.order.lock() = Order::Stop;
            control.changed.notify_one();
            thread.join().is_ok()
        })
    }

    pub fn replay(&self) -> Option<Replay> {
        let player = self.player.lock();
        let Player { name, control, .. } = player.as_ref().filter(|it| !it.thread.is_finished())?;
        Some(Replay { name: name.clone(), paused: *control.order.lock() == Order::Pause })
    }
}
