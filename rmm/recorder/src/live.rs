//! Passing packets on as they come, on a thread of its own, so that no destination holds the recording up.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use rmm_device::{Epoch, Setups};
use rmm_edit::{Background, Splicer};
use rmm_packet::Packet;
use rmm_stream::{Load, Saboteur, Terms, Urgency};

use crate::Recorder;
use crate::intake::Intake;
use crate::outlets::{Audience, Outlets};
use crate::tray::{Batch, Past};

/// After this, a datagram that was held back to be out of order goes.
const LULL: Duration = Duration::from_millis(200);

/// Ends the thread when it is dropped.
pub(crate) struct Running(Arc<AtomicBool>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

struct Relay {
    intake: Arc<Intake>,
    outlets: Arc<Outlets>,
    setups: Arc<Setups>,
    saboteur: Saboteur,
}

impl Recorder {
    pub(crate) fn pass_live_data_on(&self) -> io::Result<Running> {
        let intake = self.intake.clone();
        let outlets = self.outlets.clone();
        let setups = self.setups.clone();
        let mut relay = Relay { intake, outlets, setups, saboteur: Saboteur::default() };
        let must_end = Arc::default();
        let running = Running(Arc::clone(&must_end));
        let span = tracing::Span::current();
        thread::Builder::new().name("publish".into()).spawn(move || span.in_scope(|| relay.run(&must_end)))?;
        Ok(running)
    }
}

impl Relay {
    fn run(&mut self, must_end: &AtomicBool) {
        while !must_end.load(SeqCst) {
            match self.next_batch(LULL) {
                Some(first) => {
                    self.pass(first);
                    while let Some(batch) = self.next_batch(Duration::ZERO) {
                        self.pass(batch);
                    }
                    self.flush(Load::Pause);
                }
                None => self.flush(Load::End),
            }
        }
    }

    fn next_batch(&self, patience: Duration) -> Option<(Batch, Epoch)> {
        if let Some(mut state) =
            Some(self.intake.state.lock()).filter(|it| it.tray.live.is_none() && !patience.is_zero())
        {
            self.intake.wake_live.wait_for(&mut state, patience);
        }
        let epoch = self.intake.media.epoch();
        self.intake.forget_sanitized();
        self.intake.state.lock().tray.live.take().map(|batch| (batch, epoch))
    }

    fn flush(&self, load: Load<'_>) {
        let faults = self.outlets.faults();
        let terms = Terms { faults: &faults, late: Duration::ZERO, urgency: Urgency::Live };
        self.outlets.send(load, terms, Audience::Live);
    }

    fn pass(&mut self, (Batch { packets, past, since, urgency }, epoch): (Batch, Epoch)) {
        let faults = self.outlets.faults();
        let terms = || Terms { faults: &faults, late: since.elapsed(), urgency };
        if self.outlets.call_newcomers() {
            let setup = past.as_ref().map(|past| self.setup_for(past));
            for packet in Packet::all(&setup.unwrap_or_default()) {
                self.outlets.send(Load::Packet(packet), terms(), Audience::Newcomers);
            }
            self.outlets.admit_newcomers(past.is_some());
        }
        for packet in Packet::all(&packets).take_while(|_| !self.intake.media.epoch().sanitized_since(epoch)) {
            if let Some(packet) = self.saboteur.take(packet, &faults) {
                self.outlets.send(Load::Packet(packet), terms(), Audience::Live);
            }
        }
    }

    /// Without it, one who joins the stream could decode nothing.
    fn setup_for(&self, past: &Past) -> Vec<u8> {
        let Background { setup, next_on_channel_0, .. } = &past.background;
        let mut packets = Vec::new();
        match past.newer_setup(&self.setups) {
            Ok(newer) => Splicer::default().begin_with(
                newer.as_ref().unwrap_or(setup).packets(),
                *next_on_channel_0,
                &mut packets,
            ),
            Err(error) => self.outlets.shared.alarm.fail(format_args!("the newest setup cannot be passed on: {error}")),
        }
        packets
    }
}
