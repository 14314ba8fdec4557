// Small SVG charts over an asset's age, which is in running time.

import { html, number, percent, svg } from "./text.js";

const LEFT = 50, RIGHT = 14, TOP = 8, BOTTOM = 20;
const known = (value) => value !== null;

export const memberColour = (index) => `var(--member-${index % 8})`;

const key = (colour, text) => html("li", {}, html("i", { style: { background: colour } }), text);

function ticks(low, high, about) {
  const rough = (high - low) / about;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= 0.8 * rough);
  const first = Math.ceil(low / step), count = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length: count }, (_, index) => (first + index) * step);
}

function range(values, margin = 0) {
  const finite = values.filter(known);
  if (!finite.length) return [0, 1];
  const low = Math.min(...finite), high = Math.max(...finite);
  const room = high - low > 1e-9 * Math.abs(high) ? margin * (high - low) : 0.05 * Math.abs(high) || 1;
  return [low - room, high + room];
}

/** Runs of consecutive positions at which there is a value. */
function stretches(values) {
  const runs = [[]];
  values.forEach((value, at) => (known(value) ? runs.at(-1).push(at) : runs.push([])));
  return runs.filter((run) => run.length);
}

class Plot {
  constructor(title, { width, height }, [start, end], [low, high], label = (value) => number(value, 5)) {
    this.x = (age) => LEFT + ((age - start) / (end - start)) * (width - LEFT - RIGHT);
    this.y = (value) => TOP + ((high - Math.min(value, high)) / (high - low)) * (height - TOP - BOTTOM);
    this.edge = width - RIGHT;
    this.floor = height - BOTTOM;
    this.node = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title });
    for (const value of ticks(low, high, height / 42)) {
      const y = this.y(value);
      this.add("line", { class: "grid", x1: LEFT, x2: this.edge, y1: y, y2: y });
      this.add("text", { x: LEFT - 6, y: y + 4, "text-anchor": "end" }, label(value));
    }
    for (const age of ticks(start, end, width / 80)) {
      this.add("text", { x: this.x(age), y: height - 4, "text-anchor": "middle" }, number(age, 5));
    }
    this.readout = html("span", { class: "readout" });
    this.figure = html("figure", {}, html("figcaption", {}, html("h3", {}, title), this.readout), this.node);
  }

  add(tag, attributes, ...children) {
    return this.node.appendChild(svg(tag, attributes, ...children));
  }

  points(ages, values, run) {
    return run.map((at) => `${this.x(ages[at]).toFixed(1)},${this.y(values[at]).toFixed(1)}`);
  }

  line(ages, values, attributes = { class: "line" }) {
    const runs = stretches(values).map((run) => `M${this.points(ages, values, run).join("L")}h0`);
    this.add("path", { ...attributes, d: runs.join("") });
  }

  dots(ages, values) {
    const dots = this.points(ages, values, stretches(values).flat());
    this.add("path", { class: dots.length > 30 ? "dots" : "dots sparse", d: dots.map((dot) => `M${dot}h0`).join("") });
  }

  area(ages, lower, upper, attributes) {
    const outline = (run) => [...this.points(ages, upper, run), ...this.points(ages, lower, run).reverse()];
    this.add("path", { ...attributes, d: stretches(upper).map((run) => `M${outline(run).join("L")}Z`).join("") });
  }

  /** Show `describe(position)` for the age nearest to the pointer, and `resting` otherwise. */
  explain(ages, describe, resting = "") {
    const cursor = this.add("line", { class: "cursor", y1: TOP, y2: this.floor, visibility: "hidden" });
    this.readout.textContent = resting;
    this.node.onpointermove = (event) => {
      if (!ages.length) return;
      const x = new DOMPoint(event.clientX, 0).matrixTransform(this.node.getScreenCTM().inverse()).x;
      const distances = ages.map((age) => Math.abs(this.x(age) - x));
      const at = distances.indexOf(Math.min(...distances));
      for (const end of ["x1", "x2"]) cursor.setAttribute(end, this.x(ages[at]));
      cursor.setAttribute("visibility", "visible");
      this.readout.textContent = `age ${number(ages[at], 4)}: ${describe(at)}`;
    };
    this.node.onpointerleave = () => {
      cursor.setAttribute("visibility", "hidden");
      this.readout.textContent = resting;
    };
  }
}

function rulChart({ age, rul }, title, size, ages) {
  // The first intervals of a life can reach the horizon; scaling to them would flatten the rest.
  const medians = rul.p50.filter(known).sort((a, b) => a - b);
  const room = Math.max(3 * (medians[medians.length >> 1] ?? 0), 1.5 * (rul.p50.at(-1) ?? 0), ages[1] - ages[0]);
  const top = Math.min(1.05 * Math.max(0, ...rul.p90.filter(known)), room) || 1;
  const plot = new Plot(title, size, ages, [0, top]);
  plot.area(age, rul.p10, rul.p90, { class: "band" });
  plot.line(age, rul.p50);
  const describe = (at) => `${number(rul.p50[at])} (${number(rul.p10[at])} – ${number(rul.p90[at])})`;
  plot.explain(age, describe, "median and p10–p90, by age");
  return plot.figure;
}

function indicatorChart({ name, threshold, as_measured }, { readings, predictions }, size, ages) {
  const measured = as_measured ? readings.signals[name] : [];
  const levels = range([...predictions.indicator, ...measured, threshold], 0.07);
  const plot = new Plot(as_measured ? name : `${name}, normalised`, size, ages, levels);
  const y = plot.y(threshold);
  plot.dots(readings.age, measured);
  plot.line(predictions.age, predictions.indicator);
  plot.add("line", { class: "threshold", x1: LEFT, x2: plot.edge, y1: y, y2: y });
  const label = `fails at ${number(threshold, 4)}`;
  plot.add("text", { class: "threshold", x: LEFT + 4, y: y < plot.floor / 2 ? y + 14 : y - 6 }, label);
  plot.explain(predictions.age, (at) => number(predictions.indicator[at], 4));
  return plot.figure;
}

function similarChart({ wear, similar, curves }, unit, size) {
  const all = [curves.own, ...curves.similar];
  const plot = new Plot(`${wear.signal} in similar lives`, size,
    range(all.flatMap(({ age }) => age)), range(all.flatMap(({ level }) => level), 0.07));
  // The first colour is too like the asset's own.
  const keys = similar.map(({ asset, failed, duration }, index) => {
    const { age, level } = curves.similar[index], colour = memberColour(index + 1);
    plot.line(age, level, { class: "past", stroke: colour });
    const end = { cx: plot.x(age.at(-1)), cy: plot.y(level.at(-1)), r: 3.5 };
    plot.add("circle", { ...end, stroke: colour, fill: failed ? colour : "var(--card)" });
    return key(colour, `${asset}: ${failed ? "failed at" : "not failed by"} ${number(duration)} ${unit}`);
  });
  plot.line(curves.own.age, curves.own.level);
  plot.figure.append(html("ul", { class: "legend" }, key("var(--accent)", "this asset"), keys));
  return plot.figure;
}

function weightsChart({ age, weights }, size, ages) {
  const plot = new Plot("Member weights", size, ages, [0, 1], percent);
  let lower = age.map(() => 0);
  Object.values(weights).forEach((weight, index) => {
    const upper = lower.map((below, at) => below + (weight[at] ?? 0));
    plot.area(age, lower, upper, { class: "weight", fill: memberColour(index) });
    lower = upper;
  });
  plot.explain(age, (at) => Object.values(weights).map((weight) => percent(weight[at])).join(" · "));
  const keys = Object.entries(weights).map(([name, weight], index) =>
    key(memberColour(index), `${name} ${percent(weight.at(-1))}`));
  plot.figure.append(html("ul", { class: "legend" }, keys));
  return plot.figure;
}

function signalChart(name, age, values, size, ages) {
  const plot = new Plot(name, size, ages, range(values, 0.07));
  const measured = stretches(values).flat();
  plot.dots(age, values);
  plot.explain(measured.map((at) => age[at]), (at) => number(values[measured[at]], 4));
  return plot.figure;
}

/** Every chart of one asset, for a column `width` pixels wide. */
export function assetCharts({ trace, indicator, reasons, unit, rul_running }, width) {
  const { readings, predictions } = trace;
  const ages = range([...readings.age, ...predictions.age]);
  const half = { width: width > 520 ? (width - 16) / 2 : width, height: 100 };
  const others = Object.entries(readings.signals).filter(
    ([name, values]) => values.some(known) && !(indicator?.as_measured && name === indicator.name));
  return [
    reasons?.similar.length > 0 && similarChart(reasons, unit, { width, height: 150 }),
    rulChart(predictions, `Remaining ${rul_running ? "running time" : "life"} (${unit})`, { width, height: 170 }, ages),
    indicator && indicatorChart(indicator, trace, { width, height: 140 }, ages),
    Object.keys(predictions.weights).length > 0 && weightsChart(predictions, { width, height: 100 }, ages),
    html("div", { class: width > 520 ? "signals paired" : "signals" },
      others.map(([name, values]) => signalChart(name, readings.age, values, half, ages))),
  ].filter(Boolean);
}
