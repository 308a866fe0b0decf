// Asks for the status ten times a second, and for the chain whenever its revision has risen.

import { ChainView } from "./chain.js";
import { byId, chooser, make } from "./dom.js";
import { showOverview } from "./overview.js";
import { loadAudio } from "./player.js";
import { connect } from "./rpc.js";
import { addColumns } from "./spectrogram.js";

const POLL_MS = 100, RETRY_MS = 500;
const LIVE_COLUMNS = 400; // 8 s
const ENDED = {
  call: "The call has ended. This page goes on when `aecfx live` starts again.",
  recording: "`aecfx panel` has ended. This page goes on when it starts again.",
};
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
let kind = "call";

function showEnded(hasEnded) {
  Object.assign(byId("ended"), { hidden: !hasEnded, textContent: hasEnded ? ENDED[kind] : "" });
  document.querySelector("main").inert = hasEnded;
}

async function follow(ask) {
  let view, shown = 0, rendered = 0, since = null;
  const patch = async (operations) => showChain(await ask("patch", { operations }));

  async function showChain({ revision, text }) {
    const preset = JSON.parse(text);
    if (!view?.knows(preset)) view = new ChainView(await ask("plugins"), patch);
    if (revision < shown) return;
    shown = revision;
    view.show(preset);
    URL.revokeObjectURL(byId("download").href);
    byId("download").href = URL.createObjectURL(new Blob([text], { type: "application/json" }));
  }

  async function showSpectra(parameters, width) {
    const spectra = await ask("spectra", parameters);
    for (const name of ["before", "after"]) addColumns(byId(name), spectra[name], width);
    since = spectra.next;
  }

  const names = (await ask("presets")).map((name) => make("option", { selected: name === "default" }, name));
  const use = async (name) => showChain(await ask("preset", { name }));
  byId("preset-choice").replaceChildren(chooser("A preset", "Use this preset", names, use));
  byId("mute").onclick = () => ask("mute", { on: "toggle" });
  for (;; await sleep(POLL_MS)) {
    const status = await ask("status", { meters: !document.hidden });
    kind = status.kind;
    if (status.revision > shown) await showChain(await ask("chain"));
    showEnded(false);
    showOverview(status);
    view.showMeters(status.meters ?? []);
    if (kind === "call" && !document.hidden) await showSpectra({ since }, LIVE_COLUMNS);
    if (kind === "recording" && status.rendered !== rendered) {
      await Promise.all([showSpectra({}), loadAudio()]);
      rendered = status.rendered;
    }
  }
}

for (let isFirst = true; ; isFirst = false) {
  await connect(isFirst).then(follow).catch((error) => console.info(error));
  showEnded(true);
  await sleep(RETRY_MS);
}
