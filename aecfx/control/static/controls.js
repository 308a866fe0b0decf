// A control for one parameter, made from its JSON schema.

import { attempt, errorLine, make } from "./dom.js";

// By the end of a name: its unit, and where a slider ends if the schema does not say.
const UNITS = {
  db: ["dB", -60, 24],
  hz: ["Hz", 20, 20000],
  ms: ["ms", 0, 1000],
  s: ["s", 0, 10],
  seconds: ["s", 0, 2],
  ppm: ["ppm", -300, 300],
};
const SLIDER_STEPS = 200;
const WIDE_RATIO = 200; // of a slider's ends, past which it is logarithmic
let count = 0;

// `send` takes a value and may reject. The result's `show` takes the value that now runs.
export function control(name, field, definitions, send) {
  const options = (field.anyOf ?? [field]).map((one) => definitions[one.$ref?.split("/").pop()] ?? one);
  const kinds = options.filter((one) => one.type !== "null");
  const schema = kinds.length === 1 ? kinds[0] : {};
  const words = name.split("_");
  const [unit, ...usual] = (words.length > 1 && Object.hasOwn(UNITS, words.at(-1)) && UNITS[words.pop()]) || [];
  const id = `control-${count++}`;
  const line = errorLine();
  let running, next, isSending = false;

  // One request at a time. Of the values that come meanwhile, only the last is sent.
  async function submit(value) {
    next = { value };
    if (isSending) return;
    for (isSending = true; next; ) {
      const { value } = next;
      next = null;
      input.ariaInvalid = String(!(await attempt(line, () => send(value))));
    }
    isSending = false;
    if (!line.textContent) part.show(running);
  }

  const isOptional = kinds.length < options.length;
  const part = partFor(schema, isOptional, usual, field.default, submit);
  const input = Object.assign(part.inputs.at(-1), { id });
  const title = words.join(" ") + (unit ? ` (${unit})` : "");
  const note = make("small", { id: `${id}-note` }, [field.description, bounds(schema)].filter(Boolean).join(" "));
  for (const one of part.inputs) {
    one.ariaLabel = one === input ? title : `${title}, slider`;
    one.setAttribute("aria-describedby", note.id);
  }
  const label = make("label", { htmlFor: id }, title);
  return {
    element: make("div", { className: "control" }, label, ...part.inputs, note, line),
    show(value) {
      if (JSON.stringify(value) === JSON.stringify(running)) return;
      running = value;
      if (isSending) return;
      part.show(value);
      [line.textContent, input.ariaInvalid] = ["", "false"];
    },
  };
}

function bounds({ minimum, maximum, exclusiveMinimum, exclusiveMaximum }) {
  const low = minimum != null ? `at least ${minimum}` : exclusiveMinimum != null && `over ${exclusiveMinimum}`;
  const high = maximum != null ? `at most ${maximum}` : exclusiveMaximum != null && `under ${exclusiveMaximum}`;
  if (minimum != null && maximum != null) return `(${minimum} to ${maximum})`;
  return low || high ? `(${[low, high].filter(Boolean).join(", ")})` : "";
}

function partFor(schema, isOptional, usual, first, submit) {
  if (schema.enum || (schema.type === "boolean" && isOptional)) {
    const values = [...(isOptional ? [null] : []), ...(schema.enum ?? [true, false])];
    const select = make("select", {}, ...values.map((value) => make("option", {}, String(value ?? "automatic"))));
    select.onchange = () => submit(values[select.selectedIndex]);
    return { inputs: [select], show: (value) => (select.selectedIndex = values.indexOf(value)) };
  }
  if (schema.type === "boolean") {
    const box = make("input", { type: "checkbox", onchange: () => submit(box.checked) });
    return { inputs: [box], show: (value) => (box.checked = value) };
  }
  if (schema.type === "number" || schema.type === "integer") {
    return numberPart(schema, isOptional, usual, first, submit);
  }
  const isText = schema.type === "string";
  const text = make("input", { type: "text", spellcheck: false });
  text.onchange = () => submit(isOptional && !text.value ? null : isText ? text.value : parsed(text.value));
  return { inputs: [text], show: (value) => (text.value = value == null ? "" : isText ? value : JSON.stringify(value)) };
}

// What is not JSON goes as text, and the plugin says what it wants.
function parsed(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

function numberPart(schema, isOptional, usual, first, submit) {
  const number = make("input", { type: "number", step: "any", placeholder: isOptional ? "auto" : "" });
  number.onchange = () => submit(number.value === "" ? null : number.valueAsNumber);
  const [usualLow = 0, usualHigh = first > 1 ? 10 * first : 1] = usual;
  const stated = [schema.minimum ?? schema.exclusiveMinimum, schema.maximum ?? schema.exclusiveMaximum];
  let [low, high] = stated.includes(undefined)
    ? [Math.max(stated[0] ?? usualLow, usualLow), Math.min(stated[1] ?? usualHigh, usualHigh)]
    : stated;
  if (!(low < high)) return { inputs: [number], show: (value) => (number.value = value ?? "") };
  if (low === schema.exclusiveMinimum) low += (high - low) / SLIDER_STEPS;
  if (high === schema.exclusiveMaximum) high -= (high - low) / SLIDER_STEPS;

  const [warp, unwarp] = low > 0 && high / low > WIDE_RATIO ? [Math.log, Math.exp] : [Number, Number];
  const steps = schema.type === "integer" ? Math.min(SLIDER_STEPS, Math.round(high - low)) : SLIDER_STEPS;
  const step = (warp(high) - warp(low)) / steps;
  const slider = make("input", { type: "range", min: 0, max: steps });
  slider.oninput = () => {
    const exact = unwarp(warp(low) + step * slider.valueAsNumber);
    const rounded = schema.type === "integer" ? Math.round(exact) : Number(Number(exact.toFixed(9)).toPrecision(3));
    number.value = slider.ariaValueText = Math.min(Math.max(rounded, low), high);
    submit(number.valueAsNumber);
  };
  return {
    inputs: [slider, number],
    show(value) {
      const place = (warp(value ?? low) - warp(low)) / step;
      // A value that was rounded must not pull the slider back.
      if (number.valueAsNumber !== value || Math.abs(place - slider.value) > 1) slider.value = place;
      number.value = slider.ariaValueText = value ?? "";
    },
  };
}
