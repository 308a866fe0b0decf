// What a person wants at a glance.

import { byId, decibels, levelMeter, make, setText } from "./dom.js";

const LEVELS = { mic_db: "Microphone", reference_db: "Loudspeakers", clean_db: "Output" };
const FAR_END_TALKS_DB = -55;

function talking(status) {
  if (status.asleep) return "asleep";
  const isFar = status.reference_db > FAR_END_TALKS_DB;
  return status.near_end_active ? (isFar ? "both" : "you") : isFar ? "the far end" : "nobody";
}

// Remakes the children only if what they show has changed.
function showList(parent, items, made) {
  if (parent.dataset.shown === JSON.stringify(items)) return;
  parent.dataset.shown = JSON.stringify(items);
  parent.replaceChildren(...items.map(made));
}

export function showOverview(status) {
  const isCall = status.kind === "call";
  const figures = {
    ...Object.fromEntries(Object.entries(LEVELS).map(([key, name]) => [name, decibels(status[key])])),
    "Echo removed": status.erle_db != null && status.erle_s !== 0 ? `${Math.round(status.erle_db)} dB` : "not known",
    Delay: status.delay_ms == null ? "no echo" : `${Math.round(status.delay_ms)} ms`,
    ...(isCall ? { Talking: talking(status) } : { Rendering: status.rendered === status.revision ? "done" : "under way" }),
  };
  showList(byId("figures"), Object.keys(figures), (name) => {
    const meter = Object.values(LEVELS).includes(name) ? levelMeter(`${name} level`) : null;
    return make("div", {}, make("dt", {}, name), make("dd", {}, make("span"), meter));
  });
  Object.values(figures).forEach((text, index) => setText(byId("figures").querySelectorAll("span")[index], text));
  byId("figures").querySelectorAll("meter").forEach((meter, index) => {
    meter.value = status[Object.keys(LEVELS)[index]] ?? meter.min;
  });
  showList(byId("devices"), Object.entries(status.devices), ([role, name]) =>
    make("div", {}, make("dt", {}, role), make("dd", {}, name)));
  showList(byId("warnings"), status.warnings, (text) => make("li", {}, text));
  Object.assign(byId("mute"), { hidden: !isCall, ariaPressed: String(Boolean(status.muted)) });
  setText(byId("mute"), status.muted ? "Muted" : "Mute");
}
