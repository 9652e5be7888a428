// The module's name and lamps, and the top line.

import { dateAndTime } from "../format.js";
import { page } from "../store.js";
import { Lamp, Link, Words, html } from "./widgets.js";

/** @import { Notice, State } from "api" */

/** @param {{state: State | null, isLive: boolean}} props */
export function Header({ state, isLive }) {
  const status = state?.status;
  const time = status?.time ? `${dateAndTime(status.time)} UTC` : "No clock";
  return html`<div class="masthead">
    <div>
      <h1>${status?.product ?? "RMM"} <span class="serial">${status?.serial}</span></h1>
      <p id="clock">${isLive ? time : "Not connected"}</p>
    </div>
    <ul id="lamps" class="lamps" aria-label="Lamps">
      ${state?.lamps.map(({ name, tone }) => html`<${Lamp} name=${name} tone=${isLive ? tone : null} />`)}
    </ul>
  </div>`;
}

/** @returns {Notice} */
function silence() {
  const plain = { view: null, progress: null };
  if (page.link === "connecting") return { tone: "note", text: "Connecting to the module.", advice: "", ...plain };
  if (page.isShuttingDown) {
    const advice = "Wait until its own lamps are still before you take its power away.";
    return { tone: "note", text: "The machine is shutting down.", advice, ...plain };
  }
  const since = page.lastHeard ? `It was last heard at ${page.lastHeard.toLocaleTimeString("en-GB")}. ` : "";
  const advice = `${since}Check that it is running, and check its power and cable. This page keeps trying.`;
  return { tone: "fault", text: "The module does not answer.", advice, ...plain };
}

/** @param {{state: State | null, views: {path: string, title: string}[]}} props `views` are those that are not shown. */
export function Notices({ state, views }) {
  const [first, ...others] = state && !page.isShuttingDown ? state.notices : [silence()];
  const advice = (/** @type {Notice} */ notice) => {
    const view = views.find(({ path }) => path === `/${notice.view}`);
    return html`<${Words} text=${notice.advice} />${" "}${view && html`<${Link} to=${view.path}>Go to ${view.title}<//>`}`;
  };
  return html`<div id="notices">
    <div id="headline" class="headline ${first.tone}" tabindex="-1">
      <p class="lead" role="status">${first.text}</p>
      <p>${advice(first)}</p>
      ${first.progress !== null &&
      html`<p class="meter"><progress max="100" value=${first.progress} aria-label="Progress" /> ${first.progress}%</p>`}
    </div>
    ${others.map((it) => html`<p class="callout ${it.tone}"><strong>${it.text}</strong>${" "}${advice(it)}</p>`)}
  </div>`;
}
