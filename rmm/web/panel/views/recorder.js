// Recorder: its switches and lamps, and what comes in and goes out.

import { command, post, report } from "../api.js";
import { bytes, counted, number, sentence } from "../format.js";
import { awaitSelfTest } from "../parts/cartridge.js";
import { ask } from "../parts/question.js";
import { eraseQuestion, sanitizeQuestion } from "../parts/questions.js";
import { Action, Callout, Card, Facts, Lamp, html } from "../parts/widgets.js";

/** @import { Discretes, LatestRecording, RecorderState, State } from "api" */

/** @type {Record<keyof Discretes["lamps"], string>} */
const TONES = { erase: "warning", record: "fault", fault: "fault", bit: "warning", declassify: "good" };
const NEEDS_ENABLE = "It acts only while ENABLE is on.";

async function pressBit() {
  try {
    await post("/api/discretes", { bit: true });
  } finally {
    await post("/api/discretes", { bit: false });
  }
  await awaitSelfTest();
}

/** @param {"erase" | "declassify"} name */
function pressClearing(name) {
  const send = async (/** @type {unknown} */ _, /** @type {string} */ ticket) => {
    await post("/api/discretes/press", { switch: name, ticket });
  };
  const question = name === "erase" ? eraseQuestion(send) : sanitizeQuestion(send);
  ask({ ...question, whyNot: (state) => question.whyNot?.(state) ?? (state.recorder?.discretes.switches.enable ? null : NEEDS_ENABLE) });
}

/** @param {{state: State, recorder: RecorderState}} props */
function Switches({ state: { actions, status }, recorder: { discretes, activity } }) {
  const { switches, lamps } = discretes;
  const toggle = (/** @type {"record" | "enable"} */ name, /** @type {string} */ does) => {
    const move = () => post("/api/discretes", { [name]: !switches[name] });
    // With no cartridge, RECORD waits for one, which is no error.
    const onPress = () => report(move().catch((error) => (error.status === 409 && !status.media.present ? null : Promise.reject(error))));
    return html`<${Action} id="switch-${name}" kind="switch" role="switch" aria-checked=${switches[name]} label=${name.toUpperCase()} does=${does} onPress=${onPress} />`;
  };
  let recordText = "Records while it is on, even on a cartridge that is put in later.";
  if (!activity.recording && !status.media.present) recordText = "There is no cartridge. While this is on, the next one is recorded on.";
  else if (!activity.recording && actions.add) recordText = `Nothing can be recorded now. ${actions.add}`;
  const unlessEnabled = switches.enable ? null : NEEDS_ENABLE;
  const lamp = (/** @type {[string, string]} */ [name, state]) => {
    const tone = state === "off" ? null : TONES[/** @type {keyof TONES} */ (name)];
    return html`<${Lamp} name=${name.toUpperCase()} tone=${tone} flashes=${state === "flash"} />`;
  };
  return html`<${Card} id="discretes" title="Switches and lamps">
    <ul id="discrete-lamps" class="lamps plate" aria-label="The recorder's lamps">${Object.entries(lamps).map(lamp)}</ul>
    ${lamps.erase === "on" && html`<p class="quiet">ERASE is lit while the cartridge is empty.</p>`}
    ${toggle("record", recordText)}
    <${Action} id="press-bit" label="BIT" does="Runs the self-test." whyNot=${actions.self_test} onPress=${() => report(pressBit())} />
    ${toggle("enable", "Lets ERASE or DECLASSIFY act once.")}
    <${Action} id="press-erase" kind="danger" label="ERASE…" does="Empties the directory." whyNot=${actions.erase ?? unlessEnabled}
      onPress=${() => pressClearing("erase")} />
    <${Action} id="press-declassify" kind="danger" label="DECLASSIFY…" does="Sanitizes the cartridge." whyNot=${actions.sanitize ?? unlessEnabled}
      onPress=${() => pressClearing("declassify")} />
  <//>`;
}

/** @param {{recording: LatestRecording, port: number | null}} props */
function Recording({ recording: { name, is_open, lost_datagrams, lost_bytes, overflows, failure, ...recording }, port }) {
  const losses = [
    lost_datagrams > 0 && `${counted(lost_datagrams, "datagram")} never came.`,
    lost_bytes > 0 && `${bytes(lost_bytes)} came, and could not be kept.`,
    overflows > 0 && `The network's buffer has overflowed ${counted(overflows, "time")}.`,
    failure && `It has ended early. ${sentence(failure)}`,
  ].filter(Boolean);
  const title = `${is_open ? "Recording" : "The last recording was"} “${name}”: ${bytes(recording.bytes)}`;
  if (losses.length > 0) return html`<${Callout} tone="fault" title=${title}><p>It is not whole. ${losses.join(" ")}</p><//>`;
  if (!recording.has_data) {
    return html`<${Callout} tone="warning" title=${title}><p>No packet ${is_open ? "has come yet" : "came"}. Check that the source sends to port ${port} of this module.</p><//>`;
  }
  return html`<${Callout} tone=${is_open ? "busy" : "note"} title=${title}><p>No loss has been seen in this recording.</p><//>`;
}

/** @param {{state: State}} props */
export function Recorder({ state }) {
  const { recorder } = state;
  if (!recorder) return html`<p class="empty">Asking the recorder…</p>`;
  const { recording, playing, destinations, tcp_port, stream, bytes: fates } = recorder.activity;
  const totals = [
    ["Received", `${bytes(fates.received)} in ${counted(stream.packets, "packet")}`],
    ["Recorded", bytes(fates.recorded)],
    ["Came while idle", bytes(fates.idle)],
    ["Lost coming in", `${counted(stream.lost, "datagram")}, and ${bytes(fates.discarded + fates.unwritten)}`],
    ["Odd datagrams", `${number(stream.late)} late, ${number(stream.repeated)} repeated, ${number(stream.malformed)} malformed`],
    ["Lost going out", bytes(fates.unsent)],
  ];
  const stop = (/** @type {string} */ what) => report(command(`.STOP ${what}`));
  return html`<div class="columns even">
    <div>
      <${Card} id="recording" title="Recording">
        ${recorder.latest ? html`<${Recording} recording=${recorder.latest} port=${recorder.port} />` : html`<p class="quiet">Nothing is being recorded. Streams come in at port ${recorder.port}, by UDP or TCP.</p>`}
        ${recording && !recorder.discretes.switches.record &&
        html`<${Action} id="stop" label="Stop" does="Ends the recording that a host has begun." onPress=${() => stop("RECORD")} />`}
      <//>
      <${Switches} state=${state} recorder=${recorder} />
    </div>
    <div>
      <${Card} id="outlets" title="What goes out">
        ${playing && html`<${Action} label="Stop" does="${playing.paused ? "Paused in" : "Playing"} “${playing.name}”." onPress=${() => stop("PLAY")} />`}
        <${Facts} rows=${destinations.map(({ to, format, channels }) => [to, `${format ? `UDP format ${format}` : "TCP"}, channels: ${channels}`])} />
        ${tcp_port !== null && html`<p>Readers can connect to TCP port ${tcp_port}.</p>`}
        ${destinations.length === 0 && tcp_port === null && html`<p class="quiet">Nothing is published. <code>.PUBLISH</code> in the console sends the stream on.</p>`}
      <//>
      <${Card} id="totals" title="Since the module has started"><${Facts} rows=${totals} /><//>
    </div>
  </div>`;
}
