//! Relays live packets to the outlets. It has its own thread, so that no destination delays the recording.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use rmm_device::{Epoch, Setups};
use rmm_edit::{Splicer, StreamPreamble};
use rmm_packet::Packet;
use rmm_stream::{Load, PacketFaultInjector, SendConditions, Urgency};

use crate::Recorder;
use crate::intake::Intake;
use crate::outlets::{Audience, Outlets};
use crate::queues::{LiveBatch, StreamContext};

/// After this long without data, a datagram that was held back for reordering is sent.
const IDLE_FLUSH: Duration = Duration::from_millis(200);

/// Ends the relay thread when dropped.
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
    fault_injector: PacketFaultInjector,
}

impl Recorder {
    pub(crate) fn start_relay(&self) -> io::Result<RelayGuard> {
        let intake = self.intake.clone();
        let outlets = self.outlets.clone();
        let setups = self.setups.clone();
        let mut relay = Relay { intake, outlets, setups, fault_injector: PacketFaultInjector::default() };
        let must_stop = Arc::default();
        let guard = RelayGuard(Arc::clone(&must_stop));
        let span = tracing::Span::current();
        thread::Builder::new().name("publish".into()).spawn(move || span.in_scope(|| relay.run(&must_stop)))?;
        Ok(guard)
    }
}

impl Relay {
    fn run(&mut self, must_stop: &AtomicBool) {
        while !must_stop.load(SeqCst) {
            match self.next_batch(IDLE_FLUSH) {
                Some(first) => {
                    self.send_batch(first);
                    while let Some(batch) = self.next_batch(Duration::ZERO) {
                        self.send_batch(batch);
                    }
                    self.flush(Load::Pause);
                }
                None => self.flush(Load::End),
            }
        }
    }

    fn next_batch(&self, timeout: Duration) -> Option<(LiveBatch, Epoch)> {
        let mut state = self.intake.state.lock();
        if state.queues.live.is_none() && !timeout.is_zero() {
            self.intake.wake_relay.wait_for(&mut state, timeout);
        }
        drop(state);
        let epoch = self.intake.media.epoch();
        self.intake.purge_if_sanitized();
        self.intake.state.lock().queues.live.take().map(|batch| (batch, epoch))
    }

    fn flush(&self, load: Load<'_>) {
        let faults = self.outlets.faults();
        let conditions = SendConditions { faults: &faults, late: Duration::ZERO, urgency: Urgency::Live };
        self.outlets.send(load, conditions, Audience::Live);
    }

    fn send_batch(&mut self, (LiveBatch { packets, context, first_arrived, urgency }, epoch): (LiveBatch, Epoch)) {
        let faults = self.outlets.faults();
        let conditions = || SendConditions { faults: &faults, late: first_arrived.elapsed(), urgency };
        if self.outlets.mark_new_outlets_joining() {
            let setup = context.as_ref().map(|context| self.setup_for(context));
            for packet in Packet::all(&setup.unwrap_or_default()) {
                self.outlets.send(Load::Packet(packet), conditions(), Audience::JoiningOutlets);
            }
            self.outlets.mark_joining_outlets_live(context.is_some());
        }
        for packet in Packet::all(&packets) {
            if self.intake.media.epoch().sanitized_since(epoch) {
                break;
            }
            if let Some(packet) = self.fault_injector.take(packet, &faults) {
                self.outlets.send(Load::Packet(packet), conditions(), Audience::Live);
            }
        }
    }

    /// Builds the setup packets for a receiver that joins mid-stream, which needs them to decode the data.
    fn setup_for(&self, context: &StreamContext) -> Vec<u8> {
        let StreamPreamble { setup, next_on_channel_0, .. } = &context.preamble;
        let mut packets = Vec::new();
        match context.newer_setup(&self.setups) {
            Ok(newer) => Splicer::default().begin_with(
                newer.as_ref().unwrap_or(setup).packets(),
                *next_on_channel_0,
                &mut packets,
            ),
            Err(error) => self
                .outlets
                .shared
                .loss_reporter
                .report_error(format_args!("the newest setup cannot be passed on: {error}")),
        }
        packets
    }
}
