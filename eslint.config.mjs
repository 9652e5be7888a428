// For the front panel. scripts/setup installs ESLint under target/tools.

import { createRequire } from "node:module";

const require = createRequire(new URL("target/tools/node/", import.meta.url));

export default [
  { ignores: ["rmm/web/panel/vendor"] },
  require("@eslint/js").configs.recommended,
  { languageOptions: { globals: require("globals").browser } },
];
