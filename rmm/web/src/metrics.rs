//! `/metrics`, in Prometheus's text format.

use std::fmt::Display;

use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use rmm_journal::{Rule, Traffic};

use crate::PanelState;

#[derive(Default)]
struct MetricsText(String);

impl MetricsText {
    /// Adds a metric with several samples, each a pair of a label value and a number. An empty `label` means no label.
    fn add_family<'a>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        samples: impl IntoIterator<Item = (&'a str, impl Display)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP rmm_{name} {help}\n# TYPE rmm_{name} {kind}\n");
        for (label_value, value) in samples {
            let label_value = label_value.replace('\\', r"\\").replace('"', r#"\""#);
            let labels = if label.is_empty() { String::new() } else { format!("{{{label}=\"{label_value}\"}}") };
            self.0 += &format!("rmm_{name}{labels} {value}\n");
        }
    }

    fn add_gauge(&mut self, name: &str, help: &str, value: impl Display) {
        self.add_family(name, help, "", [("", value)]);
    }
}

pub(crate) async fn metrics(State(panel): PanelState) -> Response {
    let device = panel.device();
    let journal = panel.journal();
    let mut metrics_text = MetricsText::default();
    let state = device.peek_status().state;
    let health = device.health();
    let history = device.media.history();
    metrics_text.add_family("info", "The module's identity.", "serial", [(device.identity().serial.as_str(), 1)]);
    metrics_text.add_gauge("state", "The state code of .STATUS.", state.code());
    let progress = state.progress().map_or(0.0, |progress| f64::from(progress.0) / 65_536.0);
    metrics_text.add_gauge("job_progress_ratio", "How far the running job has come.", progress);
    metrics_text.add_family(
        "health",
        "The bits of .HEALTH.",
        "bit",
        device.health_bits().map(|(bit, text)| (text, u8::from(health.has(bit)))),
    );
    metrics_text.add_gauge("media_ready", "Whether hosts can read the media.", u8::from(device.media.disk().is_ok()));
    metrics_text.add_gauge("media_capacity_bytes", "The size that hosts see.", device.media.capacity());
    metrics_text.add_gauge("bad_blocks", "Entries of the bad-block table.", history.table.len());
    metrics_text.add_gauge(
        "failed_blocks",
        "Entries of the failed-erase table.",
        history.table.with_standing(rmm_sanitize::EraseStatus::Failed).count(),
    );

    if let Some(recorder) = device.recorder_control() {
        metrics_text.add_family("stream_total", "The counts of .STREAM.", "count", recorder.reception().named());
        let bytes = recorder.bytes();
        // The waiting bytes can go down, so they are a gauge of their own.
        let totals = bytes.named().into_iter().filter(|(name, _)| *name != "waiting");
        metrics_text.add_family("stream_bytes_total", "The counts of .STREAM BYTES.", "fate", totals);
        metrics_text.add_gauge(
            "stream_waiting_bytes",
            "Bytes that have come, and are not yet recorded.",
            bytes.waiting,
        );
    }

    let mut traffic = journal.traffic();
    for service in ["telnet", "ftp", "iscsi"] {
        traffic.entry(service).or_default();
    }
    let mut add_per_service = |name, help, value: fn(&Traffic) -> u64| {
        metrics_text.add_family(
            name,
            help,
            "service",
            traffic.iter().map(|(service, totals)| (*service, value(totals))),
        );
    };
    add_per_service("sessions_open", "Hosts that are connected.", |it| it.open);
    add_per_service("sessions_total", "Sessions since the start.", |it| it.sessions);
    add_per_service("sent_bytes_total", "Bytes sent to hosts.", |it| it.bytes_sent);
    add_per_service("received_bytes_total", "Bytes received from hosts.", |it| it.bytes_received);

    let deviations = journal.settled_deviations();
    let count = |rule: &Rule| deviations.iter().filter(|it| it.rule == *rule).map(|it| it.count).sum::<u64>();
    metrics_text.add_family(
        "deviations_total",
        "Hosts' deviations from the standard.",
        "rule",
        Rule::ALL.iter().map(|it| (it.name, count(it))),
    );
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics_text.0).into_response()
}
