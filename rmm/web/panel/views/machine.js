// Machine: an appliance's USB disks, its clock, its power and its backup.

import { post, report } from "../api.js";
import { dateAndTime } from "../format.js";
import { Backup } from "../parts/backup.js";
import { Disks } from "../parts/cartridge.js";
import { ask } from "../parts/question.js";
import { isClockOff } from "../parts/questions.js";
import { Action, Callout, Card, Facts, html } from "../parts/widgets.js";
import { update } from "../store.js";

/** @import { State } from "api" */

const NO_CONTROL = "This module does not control its machine. “sudo rmm setup” lets it.";
const TIME_ORIGINS = {
  "time-server": "The machine takes its time from a time server.",
  "hardware-clock": "The machine takes its time from its battery clock.",
  "front-panel": "The time was set from this panel, and certificates say so.",
  none: "The machine has no battery clock or time server, so its certificates say that their dates are in doubt.",
};

function shutDown() {
  ask({
    verb: "Shut down",
    title: () => "Shut the machine down?",
    consequences: () => ["Every host loses its connection. To start the machine again, take its power away and give it back."],
    whyNot: (state) => state.actions.remove,
    send: async () => {
      await post("/api/appliance/shutdown", {});
      update({ isShuttingDown: true });
    },
  });
}

/** @param {{state: State}} props */
export function Machine({ state }) {
  const { appliance, actions, status } = state;
  if (!appliance) return null;
  const now = new Date();
  const isOff = isClockOff(appliance.time);
  const unlessControlled = appliance.controls_machine ? null : NO_CONTROL;
  const setClock = () => report(post("/api/appliance/clock", { time: new Date().toISOString() }), "The machine's clock is set.");
  const times = [
    ["The machine", `${dateAndTime(appliance.time)} UTC`],
    ["This computer", `${dateAndTime(now.toISOString())} UTC`],
  ];
  const identity = [
    ["Product", `${status.vendor} ${status.product}`],
    ["Serial number", status.serial],
    ["Reached at", location.hostname],
    ["Version", status.firmware],
  ];
  return html`<div class="columns even">
    <div>
      ${appliance.disks && html`<${Card} id="disks" title="USB disks"><${Disks} state=${state} /><//>`}
      <${Card} id="machine-clock" title="Clock">
        ${isOff && html`<${Callout} tone="warning" title="The machine's clock differs from this computer's."><p>Certificates get the machine's time, so set it before you sanitize.</p><//>`}
        <${Facts} rows=${times} />
        ${appliance.time_origin && html`<p id="time-origin">${TIME_ORIGINS[appliance.time_origin]}</p>`}
        <${Action} id="set-clock" label="Set the clock" does="Takes the time from this computer." whyNot=${unlessControlled ?? actions.set_clock} onPress=${setClock} />
      <//>
    </div>
    <div>
      <${Card} id="power" title="This machine">
        <${Facts} rows=${identity} />
        <${Action} id="shut-down" kind="danger" label="Shut down…" does="Do this before you take its power away."
          whyNot=${unlessControlled ?? actions.remove} onPress=${shutDown} />
      <//>
      ${appliance.has_backup && html`<${Backup} state=${state} />`}
    </div>
  </div>`;
}
