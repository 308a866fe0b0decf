// The chain as cards. Every edit is a JSON Patch of its preset.

import { control } from "./controls.js";
import { attempt, byId, chooser, decibels, errorLine, levelMeter, make, setText } from "./dom.js";

const SIDES = { playback: "Far end to the loudspeakers", capture: "Microphone to the output" };
const at = (preset, path) => path.reduce((value, key) => value[key], preset);
const pointer = (path) => path.map((key) => `/${String(key).replaceAll("~", "~0").replaceAll("/", "~1")}`).join("");
const holdsPlugins = (field) => field.items != null && (field.items.title === "plugin" || holdsPlugins(field.items));

export class ChainView {
  #plugins; #patch; #layout; #preset;
  #followers = []; // functions that show a new preset's values
  #gauges = []; // in the order of the meters
  #focus = null; // the key of what gets the focus once the cards are made anew

  constructor(plugins, patch) {
    [this.#plugins, this.#patch] = [plugins, patch];
  }

  // The cards stay while only values change, so a slider can be dragged.
  show(preset) {
    const layout = JSON.stringify(Object.keys(SIDES).map((side) => this.#outline(preset[side])));
    this.#preset = preset;
    if (layout !== this.#layout) {
      const key = this.#focus ?? document.activeElement.dataset.key;
      [this.#layout, this.#followers, this.#gauges, this.#focus] = [layout, [], [], null];
      const [playback, capture] = Object.entries(SIDES).map(([side, title]) => this.#series([side], title));
      byId("chain").replaceChildren(playback, make("div", { className: "room" }, "The room"), capture);
      [...byId("chain").querySelectorAll("[data-key]")].find((one) => one.dataset.key === key)?.focus();
    }
    this.#followers.forEach((follow) => follow());
  }

  showMeters(meters) {
    this.#gauges.forEach((show, index) => show(meters[index]));
  }

  knows(preset) {
    const isKnown = (entry) =>
      this.#kind(entry) && this.#branches(entry, []).every(([path]) => at(entry, path).every(isKnown));
    return Object.keys(SIDES).every((side) => preset[side].every(isKnown));
  }

  #outline(entries) {
    return entries.map((entry) => {
      const branches = this.#branches(entry, []).map(([path]) => this.#outline(at(entry, path)));
      return [entry.label, entry.plugin, branches];
    });
  }

  #kind(entry) {
    return this.#plugins.find((plugin) => plugin.name === entry.plugin);
  }

  // Each with its path and its title.
  #branches(entry, path) {
    const fields = Object.entries(this.#kind(entry).schema.properties);
    return fields.filter(([, field]) => holdsPlugins(field)).flatMap(([name, field]) =>
      field.items.title === "plugin"
        ? [[[...path, "params", name], name]]
        : entry.params[name].map((_, index) => [[...path, "params", name, index], `branch ${index + 1}`]));
  }

  #series(path, title) {
    const [side, entries] = [path[0], at(this.#preset, path)];
    const cards = entries.map((_, index) => this.#stage([...path, index], entries.length));
    const offered = this.#plugins.filter((one) => [side, "either"].includes(one.side) && !one.schema.required);
    const groups = [...new Set(offered.map((one) => one.kind))].map((kind) => {
      const options = offered.filter((one) => one.kind === kind).map((one) => make("option", { title: one.summary }, one.name));
      return make("optgroup", { label: kind }, ...options);
    });
    const add = (plugin) => this.#patch([{ op: "add", path: pointer([...path, "-"]), value: { plugin } }]);
    const adding = chooser(`A stage to add to: ${title}`, "Add", groups, add);
    adding.querySelector("button").dataset.key = `${pointer(path)} add`;
    const className = path.length > 1 ? "series branch" : "series";
    return make("section", { className, ariaLabel: title }, make("h3", {}, title), ...cards, adding);
  }

  #stage(path, siblings) {
    const entry = () => at(this.#preset, path);
    const { plugin, label } = entry();
    const { schema, summary } = this.#kind(entry());
    const [title, line, index, parent] = [label ?? plugin, errorLine(), path.at(-1), path.slice(0, -1)];
    // The test fails if another client has put something else in this place.
    const edit = (...operations) => this.#patch([{ op: "test", path: pointer([...path, "plugin"]), value: plugin }, ...operations]);
    const put = (keys, value) => edit({ op: "add", path: pointer([...path, ...keys]), value });
    const button = (text, name, focus, ...operations) => {
      const element = make("button", { ariaLabel: `${name} ${title}`, title: name }, text);
      element.dataset.key = `${pointer(path)} ${name}`;
      element.ariaDisabled = String(!operations.length);
      element.onclick = () => operations.length && attempt(line, () => ((this.#focus = focus), edit(...operations)));
      return element;
    };
    const mover = (text, name, to) => {
      const move = { op: "move", from: pointer(path), path: pointer([...parent, to]) };
      return button(text, name, `${pointer([...parent, to])} ${name}`, ...(0 <= to && to < siblings ? [move] : []));
    };

    const bypass = make("input", { type: "checkbox", role: "switch", ariaLabel: `Bypass ${title}` });
    bypass.onchange = async () => {
      if (!(await attempt(line, () => put(["bypass"], bypass.checked)))) bypass.checked = !bypass.checked;
    };
    const head = make("div", { className: "row" },
      make("h4", {}, title, label && make("small", {}, ` ${plugin}`)),
      make("label", {}, bypass, " Bypass"),
      make("div", { className: "row" },
        mover("↑", "Move up", index - 1),
        mover("↓", "Move down", index + 1),
        button("✕", "Remove", `${pointer(parent)} add`, { op: "remove", path: pointer(path) })));
    const card = make("article", { className: "stage", ariaLabel: title }, head, make("small", {}, summary), this.#gauge(title), line);
    this.#followers.push(() => card.classList.toggle("bypassed", (bypass.checked = Boolean(entry().bypass))));

    for (const [name, field] of Object.entries(schema.properties).filter(([, field]) => !holdsPlugins(field))) {
      const made = control(name, field, schema.$defs ?? {}, (value) => put(["params", name], value));
      this.#followers.push(() => made.show(entry().params[name]));
      card.append(made.element);
    }
    card.append(...this.#branches(entry(), path).map((branch) => this.#series(...branch)));
    if (Array.isArray(entry().params.branches) && holdsPlugins(schema.properties.branches)) {
      const more = [{ op: "add", path: pointer([...path, "params", "branches", "-"]), value: [] }];
      const gain = { op: "add", path: pointer([...path, "params", "gains", "-"]), value: 0 };
      const grow = () => attempt(line, () => edit(...more, ...(entry().params.gains ? [gain] : [])));
      card.append(make("div", {}, make("button", { onclick: grow }, "Add a branch")));
    }
    return card;
  }

  #gauge(title) {
    const [meter, text] = [levelMeter(`Level after ${title}`), make("small")];
    const show = ({ level_db, latency_ms, load } = {}) => {
      meter.value = level_db ?? meter.min;
      const parts = [decibels(level_db), latency_ms && `${latency_ms.toFixed(1)} ms late`, load && `${(100 * load).toFixed(1)}% load`];
      setText(text, parts.filter(Boolean).join(" · "));
    };
    this.#gauges.push(show);
    return make("div", { className: "level" }, meter, text);
  }
}
