// The front panel: its frame, and the view that the address names.

import { render } from "preact";
import { useEffect } from "preact/hooks";
import { adoptToken } from "./api.js";
import { connect } from "./connection.js";
import { rescueFocus } from "./focus.js";
import { Header, Notices } from "./parts/header.js";
import { QuestionDialog } from "./parts/question.js";
import { Link, Words, html } from "./parts/widgets.js";
import { drawWith, page, update } from "./store.js";
import { Bench } from "./views/bench.js";
import { Locked } from "./views/locked.js";
import { Machine } from "./views/machine.js";
import { Recorder } from "./views/recorder.js";
import { Recordings } from "./views/recordings.js";
import { Sanitize } from "./views/sanitize.js";

/** @import { State } from "api" */

/** @type {{path: string, title: string, View: (props: {state: State}) => unknown, applies: (state: State) => unknown}[]} */
const VIEWS = [
  { path: "/recordings", title: "Recordings", View: Recordings, applies: (state) => !state.qualify },
  {
    path: "/sanitize",
    title: "Sanitize",
    View: Sanitize,
    applies: ({ qualify, status, records, appliance }) =>
      !qualify && (!status.media.read_only || records?.has_reports || appliance?.disks),
  },
  { path: "/bench", title: "Test bench", View: Bench, applies: () => true },
  { path: "/recorder", title: "Recorder", View: Recorder, applies: (state) => state.status.profile === "recorder" },
  { path: "/machine", title: "Machine", View: Machine, applies: (state) => state.appliance },
];

function Message() {
  const { message } = page;
  return html`<div id="message" role="status">
    ${message &&
    html`<div class="toast ${message.isError ? "fault" : "note"}">
      <p><${Words} text=${message.text} /></p>
      <button onClick=${() => update({ message: null })}>Dismiss</button>
    </div>`}
  </div>`;
}

function Panel() {
  const { state } = page;
  const views = state?.unlocked ? VIEWS.filter((view) => view.applies(state)) : [];
  const view = views.find(({ path }) => path === page.path) ?? views[0];
  const isLive = page.link === "live";
  // What a silent module has last said may no longer be true.
  const isShown = isLive || Boolean(state?.qualify?.conclusion);
  const title = [isLive ? view?.title : "No answer", state && `${state.status.product} ${state.status.serial}`];
  const titleText = title.filter(Boolean).join(" · ");
  useEffect(() => void (document.title = titleText), [titleText]);
  const View = view?.View ?? Locked;
  return html`
    <header>
      <${Header} state=${state} isLive=${isLive} />
      <nav aria-label="Views" hidden=${views.length < 2 || !isShown}>
        ${views.map((it) => html`<${Link} to=${it.path} aria-current=${it === view ? "page" : null}>${it.title}<//>`)}
      </nav>
    </header>
    <main>
      <${Notices} state=${isShown ? state : null} views=${views.filter((it) => it !== view)} />
      ${state && html`<div id="view" hidden=${!isShown}><${View} key=${state.generation} state=${state} /></div>`}
      <${Message} />
    </main>
    ${state && page.question && html`<${QuestionDialog} key=${page.question} question=${page.question} state=${state} />`}
  `;
}

adoptToken();
addEventListener("popstate", () => update({ path: location.pathname, message: null, question: null }));
const root = /** @type {HTMLElement} */ (document.getElementById("panel"));
drawWith(() => render(html`<${Panel} />`, root));
rescueFocus();
connect();
