// Test bench: all that someone needs who tests a ground station against the module.

import { Console } from "../parts/console.js";
import { FaultsCard } from "../parts/faults.js";
import { Hosts, Verdict } from "../parts/hosts.js";
import { EventLog } from "../parts/log.js";
import { QualifyCards } from "../parts/qualify.js";
import { html } from "../parts/widgets.js";

/** @import { State } from "api" */

/** @param {{state: State}} props */
export function Bench({ state }) {
  const { qualify, deviations, faults } = state;
  if (qualify) {
    return html`<div class="columns even">
      <div><${QualifyCards} steps=${qualify} hasHadHost=${Object.keys(state.hosts.totals).length > 0} /></div>
      <div>${!qualify.conclusion && html`<${Hosts} state=${state} /><${EventLog} state=${state} />`}</div>
    </div>`;
  }
  return html`<div class="columns even">
    <div>
      <${Verdict} state=${state} verdict=${deviations} />
      <${FaultsCard} state=${state} faults=${faults} />
      <${Hosts} state=${state} />
    </div>
    <div>
      <${EventLog} state=${state} />
      <${Console} />
    </div>
  </div>`;
}
