// What a visitor without the token sees.

import { useState } from "preact/hooks";
import { setToken, token } from "../api.js";
import { connect } from "../connection.js";
import { CartridgeFacts } from "../parts/cartridge.js";
import { Hosts } from "../parts/hosts.js";
import { Card, html, submitting, valueOf } from "../parts/widgets.js";
import { page } from "../store.js";

/** @import { State } from "api" */

/** @param {{state: State}} props */
export function Locked({ state }) {
  const [typed, setTyped] = useState("");
  // The module's next message is its answer to the token.
  const [heardBeforeTry, setHeardBeforeTry] = useState(/** @type {Date | null} */ (null));
  const unlock = () => {
    setToken(typed);
    setHeardBeforeTry(page.lastHeard);
    connect();
  };
  const isRefused = (token() !== "" || heardBeforeTry !== null) && page.lastHeard !== heardBeforeTry;
  return html`<div class="columns even">
    <div>
      <${Card} id="unlock" title="This page is locked">
        <form onSubmit=${submitting(unlock)}>
          <label for="token">For the files and the controls, give the token, or paste the whole link that has it.</label>
          <div class="inline">
            <input id="token" type="password" autocomplete="current-password" aria-describedby="token-rule" value=${typed}
              onInput=${(/** @type {Event} */ event) => setTyped(valueOf(event))} />
            <button class="solid">Unlock</button>
          </div>
          <p id="token-error" class="error" role="alert">${isRefused && "That is not this module's token."}</p>
          <p id="token-rule" class="quiet">
            <code>rmm serve</code> prints the link when it starts. On an appliance, <code>sudo rmm doctor</code> prints it, and the token is${" "}
            <code>http.token</code> if you have set that in <code>rmm.toml</code>.
          </p>
        </form>
      <//>
    </div>
    <div>
      <${Card} id="cartridge" title="Cartridge"><${CartridgeFacts} state=${state} /><//>
      <${Hosts} state=${state} />
    </div>
  </div>`;
}
