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
use crate::queues::{Batch, StreamContext};

/// When nothing has come for this long, a datagram that was held back to be out of order is sent.
const IDLE_FLUSH: Duration = Duration::from_millis(200);

/// Ends the thread when it is dropped.
pub(crate) struct RelayGuard(Arc<AtomicBool>);

impl Drop for RelayGuard {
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
    pub(crate) fn pass_live_data_on(&self) -> io::Result<RelayGuard> {
        let intake = self.intake.clone();
        let outlets = self.outlets.clone();
        let setups = self.setups.clone();
        let mut relay = Relay { intake, outlets, setups, saboteur: Saboteur::default() };
        let must_end = Arc::default();
        let running = RelayGuard(Arc::clone(&must_end));
        let span = tracing::Span::current();
        thread::Builder::new().name("publish".into()).spawn(move || span.in_scope(|| relay.run(&must_end)))?;
        Ok(running)
    }
}

impl Relay {
    fn run(&mut self, must_end: &AtomicBool) {
        while !must_end.load(SeqCst) {
            match self.next_batch(IDLE_FLUSH) {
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

    fn next_batch(&self, timeout: Duration) -> Option<(Batch, Epoch)> {
        let mut state = self.intake.state.lock();
        if state.queues.live.is_none() && !timeout.is_zero() {
            self.intake.wake_live.wait_for(&mut state, timeout);
        }
        drop(state);
        let epoch = self.intake.media.epoch();
        self.intake.forget_sanitized();
        self.intake.state.lock().queues.live.take().map(|batch| (batch, epoch))
    }

    fn flush(&self, load: Load<'_>) {
        let faults = self.outlets.faults();
        let terms = Terms { faults: &faults, late: Duration::ZERO, urgency: Urgency::Live };
        self.outlets.send(load, terms, Audience::Live);
    }

    fn pass(&mut self, (Batch { packets, context, since, urgency }, epoch): (Batch, Epoch)) {
        let faults = self.outlets.faults();
        let terms = || Terms { faults: &faults, late: since.elapsed(), urgency };
        if self.outlets.select_newcomers() {
            let setup = context.as_ref().map(|context| self.setup_for(context));
            for packet in Packet::all(&setup.unwrap_or_default()) {
                self.outlets.send(Load::Packet(packet), terms(), Audience::Newcomers);
            }
            self.outlets.admit_newcomers(context.is_some());
        }
        for packet in Packet::all(&packets) {
            if self.intake.media.epoch().sanitized_since(epoch) {
                break;
            }
            if let Some(packet) = self.saboteur.take(packet, &faults) {
                self.outlets.send(Load::Packet(packet), terms(), Audience::Live);
            }
        }
    }

    /// The setup record for a receiver that joins the stream, which could decode nothing without it.
    fn setup_for(&self, context: &StreamContext) -> Vec<u8> {
        let Background { setup, next_on_channel_0, .. } = &context.background;
        let mut packets = Vec::new();
        match context.newer_setup(&self.setups) {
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
